"""The linear correction within a term's present truncation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import allreduce
from .._cycle import Cycle
from .._quadratic_problem import QuadraticProblem

# After this many steps, conjugate gradients give up if they are slower than this.
_PATIENCE, _HOPELESS = 4, 0.7
_TRUSTED = 0.3

type Product = Callable[[NDArray, NDArray], None]


class Correction:
    """Solves for a correction by a `cycle`, or by CG with it. Its use is collective.

    `cycles` counts the cycles, and `rate` is how fast the last CG reduced the error.
    """

    def __init__(self, model: QuadraticProblem, cycle: Cycle) -> None:
        self._model, self._cycle, self._result = model, cycle, np.empty_like(model.x)
        self.cycles = 0
        self.rate: float | None = None

    def by_cycle(self, forces: NDArray, *, smoothed: bool = False) -> NDArray:
        """Run one cycle. If the forces are `smoothed` already, only its coarse part runs."""
        model, correction = self._model, self._result
        term, motions = model.term, model.motions
        if motions or not smoothed:
            term.free_forces(forces := forces.copy())
        if motions:  # The coarse solve would blow up the rounding along unsupported motions.
            motions.remove_unsupported(forces)
        if smoothed:
            self._cycle.correct(model.level, model.x, forces, term.box, correction)
        else:
            correction = self._cycle.precondition(model.level, forces)
        if motions:
            motions.remove_unsupported(correction)
        term.free_step(correction)
        self.cycles += 1
        return correction

    def by_cg(
        self,
        forces: NDArray,
        multiply: Product,
        reduction: float,
        most_steps: int,
    ) -> NDArray:
        """Iterate until the next step would be the share `reduction` of the result."""
        model, before = self._model, self.cycles
        model.term.free_forces(forces := forces.copy())
        result, direction, product = (np.zeros_like(forces) for _ in range(3))
        gains, last = list[float](), np.inf
        while len(gains) < most_steps:
            step = self.by_cycle(forces)
            size = float(allreduce(model.comm, step @ forces))
            direction = step + size / last * direction
            multiply(direction, product)
            curvature, last = float(allreduce(model.comm, direction @ product)), size
            if not (size > 0 and curvature > 0):
                result = result if gains else step  # The line search judges such a direction.
                break
            result += size / curvature * direction
            forces -= size / curvature * product
            model.term.free_forces(forces)
            gains.append(size**2 / curvature)
            if span := min(len(gains) - 1, _PATIENCE):
                self.rate = (gains[-1] / gains[-1 - span]) ** (0.5 / span)
            rate = 1.0 if self.rate is None else min(self.rate, 1.0)
            hopeless = len(gains) > _PATIENCE and rate > _HOPELESS and model.level.may_improve
            # One step of a mediocre cycle is steepest descent, and may miss a slow mode entirely.
            rate = 1.0 if len(gains) == 1 and rate > _TRUSTED else rate
            if gains[-1] * rate**2 <= reduction**2 * sum(gains) or hopeless:
                break
        if model.level.exact:  # These steps only refine one direct solve.
            self.cycles = before + 1
        return result
