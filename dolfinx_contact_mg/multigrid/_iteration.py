"""The monotone iteration: smooth, truncate, correct, search, smooth."""

from mpi4py import MPI

import numpy as np

from .._parallel import total
from ._box import Box
from ._cycle import CoarseBounds, Cycle
from ._floating import NullSpace
from ._levels import AnyLevels
from ._line_search import PlaneSearch, search_line
from ._options import MethodOptions
from .kernels._vectors import Pair

# A symmetric cycle costs more products, but lets the two-step search act as conjugate gradients.
# That pays only if the problem is hard.
_ONE_WAY_STEPS = 8


class BaseIteration:
    """Improves a feasible `point`, an iterate with its residual, in place. Collective."""

    def __init__(self, comm: MPI.Intracomm, box: Box, point: Pair) -> None:
        self._comm, self._box, self._point = comm, box, point
        self.cycles = 0

    def step(self) -> float:
        """Improve the point, and return how much its energy fell."""
        raise NotImplementedError

    def residual_norm(self) -> float:
        return float(np.sqrt(total(self._comm, self._box.squared_residual(*self._point))))

    def solve(self, reduction: float, most_steps: int) -> None:
        """Step until the residual has fallen by the factor `reduction`."""
        target = reduction * self.residual_norm()
        for _ in range(most_steps):
            self.step()
            if self.residual_norm() <= target:
                return


class Iteration(BaseIteration):
    """One cycle a step. No step leaves the bounds or raises the energy."""

    def __init__(
        self,
        levels: AnyLevels,
        index: int,
        box: Box,
        point: Pair,
        options: MethodOptions,
        coarse_bounds: CoarseBounds | None = None,
        null_space: NullSpace | None = None,
        *,
        symmetric: bool = False,
    ) -> None:
        super().__init__(levels.comm, box, point)
        self._levels, self._index = levels, index
        self._options, self._null_space = options, null_space
        self._cycle = Cycle(levels, options.cycle, coarse_bounds)
        self._plane = PlaneSearch(levels[index], box, point)
        self._correction = np.empty_like(point[0])
        self._one_way_steps = 0 if symmetric else _ONE_WAY_STEPS

    def step(self) -> float:
        """Run one cycle, and return how much it lowered the energy."""
        level, box, (x, residual) = self._levels[self._index], self._box, self._point
        method, sweeps = self._options.method, self._options.cycle.sweeps
        self.cycles += 1
        level.smoother.forward(x, residual, box, sweeps)
        if self._null_space:
            self._null_space.settle(x, box)
        if method != "gs":
            if method != "standard":
                self._levels.truncate(self._index, box.active(x))
            self._correct()
            search_line(level, box, self._point, self._correction)
            one_way = self.cycles <= self._one_way_steps
            (level.smoother.forward if one_way else level.smoother.reverse)(
                x, residual, box, sweeps
            )
        return self._plane.finish_step(search=method == "tnnmg")

    def _correct(self) -> None:
        (x, residual), null_space = self._point, self._null_space
        if null_space:  # The coarse solve would blow up the rounding along loose motions.
            null_space.remove_loose(residual := residual.copy())
        self._cycle.correct(self._index, x, residual, self._box, self._correction)
        if null_space:
            null_space.remove_loose(self._correction)
            self._correction[self._levels[self._index].truncated] = 0.0
