"""Following a nonlinear problem from its start to its load, by steps that are cut and grown."""

import sys
from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import total
from ..multigrid._report import ConvergenceError

# A load step on the way is done when its linearisation moves the solution by less than this share.
_ROUGHLY = 2e-2
# The last digits come from a mixture of this many steps, once these are below this share.
_MEMORY, _MIXING = 5, 3e-2
_MOST_STALLS, _MOST_ON_THE_WAY, _MOST_AT_THE_END = 5, 10, 80
_EASY = 3
_SHORTEST = 1e-4
_SHORTEST_DAMPING = 0.2


class Failure(Exception):
    """A linearised problem has no solution that the solver can find."""


class Path(Protocol):
    """A family of problems from the start, at the fraction 0, to the stated one at 1."""

    def linearised_solution(self, x: NDArray, fraction: float, accuracy: float) -> NDArray:
        """Solve the problem linearised at `x`, to `accuracy` of the step, or raise `Failure`."""

    def allows(self, x: NDArray, new: NDArray) -> bool:
        """Tell whether a step keeps every cell well away from inverting."""


class Continuation:
    """Solves the last problem of a `path` to the share `tolerance` of its solution. Collective.

    `sizes` has each linearisation's step, as such a share, and `error` estimates what is left.
    """

    def __init__(self, comm: MPI.Intracomm, path: Path, tolerance: float) -> None:
        self._comm, self._path, self._tolerance = comm, path, tolerance
        self.sizes: list[float] = []
        self.error = np.inf

    def run(self, x: NDArray) -> NDArray:
        """Return the solution, which is that of the last linearisation."""
        done, stride, last = 0.0, 1.0, None
        show = _progress_line(self._comm)
        try:
            while done < 1:
                goal, before = 1.0 if done + 1.2 * stride >= 1 else done + stride, len(self.sizes)
                show(f"Load {100 * goal:5.1f} % after {before} linearisations")
                guess = x if last is None else x + (goal - done) * last
                try:
                    new = self._correct(guess if self._path.allows(x, guess) else x, goal)
                except Failure as failure:
                    if (stride := (goal - done) / 2.5) < _SHORTEST:
                        raise ConvergenceError(
                            f"The solver did not converge beyond {100 * done:.3g} % of the way to "
                            f"the stated load: {failure} The body may buckle, snap through or lose "
                            "its support there."
                        ) from None
                    continue
                stride = (goal - done) * (2.0 if len(self.sizes) - before <= _EASY else 1.0)
                x, last, done = new, (new - x) / (goal - done), goal
        finally:
            show("")
        return x

    def _correct(self, x: NDArray, fraction: float) -> NDArray:
        """Linearise again and again, until the solution of one fraction stands still."""
        final, best, stalls, size = fraction == 1, np.inf, 0, 1.0
        points: list[tuple[NDArray, NDArray]] = []
        for _ in range(_MOST_AT_THE_END if final else _MOST_ON_THE_WAY):
            new = self._path.linearised_solution(x, fraction, 1e-2 if size > 1e-3 else 1e-3)
            step = new - x
            length, extent = total(
                self._comm, [np.abs(v).max(initial=0) for v in (step, new)], MPI.MAX
            )
            rate, size = min(length / (extent or 1.0) / size, 0.99), float(length / (extent or 1.0))
            self.sizes.append(size)
            self.error = size * max(rate / (1 - rate), 0.1)
            share = self._allowed_share(x, step)
            best, stalls = (size, 0) if size < 0.9 * best else (best, stalls + 1)
            rounding = stalls > 1 and size <= 100 * self._tolerance
            if share == 1 and (rounding or size <= (self._tolerance if final else _ROUGHLY)):
                return new
            if stalls == _MOST_STALLS * (1 + (best < _MIXING)):
                break
            points = [*points[1 - _MEMORY :], (new, step)] if share == 1 and size < _MIXING else []
            mixed = self._mixture(points) if len(points) > 1 else x + share * step
            x = mixed if len(points) < 2 or self._path.allows(x, mixed) else new
        raise Failure("The linearisations do not settle.")

    def _allowed_share(self, x: NDArray, step: NDArray) -> float:
        share = 1.0
        while not self._path.allows(x, x + share * step):
            if (share := share / 1.5) < _SHORTEST_DAMPING:
                raise Failure("A cell would invert.")
        return share

    def _mixture(self, points: list[tuple[NDArray, NDArray]]) -> NDArray:
        """Return Anderson's mixture: that of the solutions whose mixed step is shortest.

        A linearisation leaves out the obstacles' curvature, so alone it converges only linearly.
        """
        solutions, steps = (np.array(part) for part in zip(*points, strict=True))
        changes = steps[-1] - steps[:-1]
        products = total(self._comm, changes @ np.vstack([changes, steps[-1]]).T)
        scale = np.maximum(products.diagonal(), 1e-300) ** -0.5
        matrix = scale[:, None] * products[:, :-1] * scale
        weights = scale * np.linalg.lstsq(matrix, scale * products[:, -1], rcond=1e-8)[0]
        return solutions[-1] - weights @ (solutions[-1] - solutions[:-1])


def _progress_line(comm: MPI.Intracomm) -> Callable[[str], None]:
    def show(text: str) -> None:
        if comm.rank == 0 and sys.stderr.isatty():
            print(f"\r{text:<60}", end="" if text else "\r", file=sys.stderr, flush=True)

    return show
