"""The multigrid cycle. Every method runs this one."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ._box import Box
from ._levels import AnyLevels
from ._options import CycleOptions


class CoarseBounds(Protocol):
    """How a method keeps bounds on the coarse levels."""

    def restrict(self, index: int, box: Box, x: NDArray) -> Box:
        """Return bounds on the coarse correction of `x`, an iterate on level `index`."""

    def limit(self, box: Box, x: NDArray, correction: NDArray) -> None:
        """Make a prolonged correction feasible."""

    def solve_coarsest(self, box: Box) -> None:
        """Solve the bounded problem in the work vectors of level 0."""


class Cycle:
    """A V- or W-cycle, which is linear and symmetric unless it is given coarse `bounds`."""

    def __init__(
        self, levels: AnyLevels, options: CycleOptions, bounds: CoarseBounds | None = None
    ) -> None:
        self._levels, self._options, self._bounds = levels, options, bounds

    def precondition(self, rhs: NDArray, box: Box | None = None) -> NDArray:
        """Return the result of a cycle from zero on the finest level."""
        top, alone, diagonal = self._levels[-1], self._levels.isolated, self._levels.diagonal
        np.copyto(top.rhs, rhs)
        top.rhs[alone] = 0.0
        self.improve(len(self._levels) - 1, box)
        result = top.x.copy()
        result[alone] = rhs[alone] / np.where(diagonal[alone] > 0, diagonal[alone], np.inf)
        return result

    def improve(self, index: int, box: Box | None, *, from_zero: bool = True) -> None:
        """Run a cycle on a level's own `x` and `rhs`."""
        level, sweeps = self._levels[index], self._options.sweeps
        if index == 0:
            if box and self._bounds:
                self._bounds.solve_coarsest(box)
            else:
                self._levels.direct.solve(level.rhs, level.x, level.mask)
            return
        if from_zero:
            level.x.fill(0.0)
            np.copyto(level.residual, level.rhs)
        else:
            level.matrix.residual(level.rhs, level.x, level.residual)
        level.smoother.forward(level.x, level.residual, box, sweeps)
        self.correct(index, level.x, level.residual, box, level.work)
        level.x += level.work
        if box:
            box.project(level.x)
        level.smoother.backward(level.x, level.rhs, box, sweeps)

    def correct(
        self, index: int, x: NDArray, residual: NDArray, box: Box | None, correction: NDArray
    ) -> None:
        """Compute the `correction` that the coarser levels offer to an iterate on level `index`."""
        level = self._levels[index]
        if index == 0:
            self._levels.direct.solve(residual, correction, level.mask)
        else:
            coarse = self._levels[index - 1]
            level.restrict(residual, coarse.rhs)
            coarse_box = self._bounds.restrict(index, box, x) if box and self._bounds else None
            self.improve(index - 1, coarse_box)
            if index > 1 and self._options.visits_twice(coarse.twice):
                self.improve(index - 1, coarse_box, from_zero=False)
            level.transfer.prolong(coarse.x, correction)
        correction[level.truncated] = 0.0
        correction[level.void] = 0.0
        if box and self._bounds:
            self._bounds.limit(box, x, correction)
