"""The monotone iteration: relax, truncate, correct, search, relax."""

import numpy as np
from numpy.typing import NDArray

from .._cycle import CoarseBounds, Cycle
from .._model import Model
from .._options import MethodOptions
from ._line_search import PlaneSearch, search_line

# A symmetric cycle costs more products, but lets the two-step search act as conjugate gradients.
# That pays only if the problem is hard.
_ONE_WAY_STEPS = 8


class MonotoneCycle:
    """One cycle a step, which keeps the iterate feasible and never raises its energy. Collective.

    Without `coarse_bounds` it is truncated nonsmooth Newton multigrid (TNNMG).
    """

    def __init__(
        self,
        model: Model,
        options: MethodOptions,
        coarse_bounds: CoarseBounds | None = None,
        *,
        symmetric: bool = False,
    ) -> None:
        self._model, self._options, self.cycles = model, options, 0
        self._cycle, self._plane = Cycle(options.cycle, coarse_bounds), PlaneSearch(model)
        self._correction = np.empty_like(model.x)
        self._one_way_steps = 0 if symmetric else _ONE_WAY_STEPS
        if options.method == "standard":
            model.level.truncate(model.term.box.pinned)

    def step(self) -> float:
        model, method, sweeps = self._model, self._options.method, self._options.cycle.sweeps
        level, term = model.level, model.term
        self.cycles += 1
        term.relax(level, model.point, sweeps)
        if model.motions:
            term.settle(model.x, model.motions)
        if method != "gs":
            if method != "standard":
                term.truncate(level, model.x)
            search_line(model, self._correct())
            term.relax(level, model.point, sweeps, reverse=self.cycles > self._one_way_steps)
        return self._plane.finish_step(search=method == "tnnmg")

    def _correct(self) -> NDArray:
        model, correction = self._model, self._correction
        term, motions, forces = model.term, model.motions, model.residual
        if motions or not term.smooths:
            term.free_forces(forces := forces.copy())
        if motions:  # The coarse solve would blow up the rounding along loose motions.
            motions.remove_loose(forces)
        if term.smooths:
            self._cycle.correct(model.level, model.x, forces, term.box, correction)
        else:
            correction = self._cycle.precondition(model.level, forces)
        if motions:
            motions.remove_loose(correction)
        term.free_step(correction)
        return correction
