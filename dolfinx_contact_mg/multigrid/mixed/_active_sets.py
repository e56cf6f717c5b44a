"""Primal-dual active sets, for saddle points and for exact solves on the coarsest level."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..._parallel import anywhere, total
from .._box import Box
from .._cycle import Cycle
from .._iteration import BaseIteration
from .._options import MethodOptions
from .._petsc import Shell, shell_matrix
from ..kernels._vectors import Pair
from ._levels import MixedLevels

# While the active set changes, a rough solve tells as much as an exact one.
_ROUGH = 1e-2
# Algorithm 13 of Rovi (2021) lowers the Robin parameter after a cycle that gains less than this.
_ENOUGH = 10**-0.6
_MOST_KRYLOV_STEPS = 40


class ActiveSets(BaseIteration):
    """Each step fixes the dofs that press on their bounds, and solves for the rest. Collective.

    It solves no further than to the residual `target`. The FGMRES has the options of `prefix`.
    """

    def __init__(
        self,
        levels: MixedLevels,
        index: int,
        box: Box,
        point: Pair,
        options: MethodOptions,
        target: float = 0.0,
        prefix: str = "",
    ) -> None:
        super().__init__(levels.comm, box, point)
        self._levels, self._index, self._options = levels, index, options
        self._target, self._prefix = target, prefix
        self._level, self._cycle = levels[index], Cycle(levels, options.cycle)
        self._seen: list[NDArray] = []
        self._sides = self._choose(*point)
        self._robin = options.mixed.robin

    def step(self) -> float:
        """Solve for one active set, and return by how much the Lagrangian fell."""
        level, box, (x, residual) = self._level, self._box, self._point
        start, before, norm = x.copy(), residual.copy(), self.residual_norm()
        active = box.dofs[self._sides != 0]
        x[active] = np.where(self._sides > 0, box.upper, box.lower)[self._sides != 0]
        self._levels.truncate(self._index, active)
        level.matrix.residual(before, x - start, residual)
        repeats = [not anywhere(self._comm, (old != self._sides).any()) for old in self._seen[-4:]]
        self._seen.append(self._sides)
        final = any(repeats) and self._index == len(self._levels) - 1
        x += self._solve(np.where(level.mask, 0.0, residual), 0.0 if final else _ROUGH)
        level.matrix.residual(before, x - start, residual)
        sides = self._choose(x, residual)
        if any(repeats[:-1]) and not repeats[-1]:  # Sets that return again only add dofs, for once.
            sides = np.where(sides == 0, self._sides, sides)
        self._sides = sides
        box.project(x)
        level.matrix.residual(before, x - start, residual)
        residual[level.inherits] = 0.0
        if self._options.mixed.robin_reduction and self.residual_norm() > _ENOUGH * norm:
            self._robin /= 2
        return float(total(self._comm, (x - start) @ (before + residual))) / 2

    def _choose(self, x: NDArray, residual: NDArray) -> NDArray:
        """Return 1 for the bounded dofs to be fixed at the upper bound, and -1 at the lower."""
        box = self._box
        trial = x[box.dofs] + residual[box.dofs] / np.maximum(
            self._level.magnitudes[box.dofs], 1e-300
        )
        return np.where(
            (trial >= box.upper) | (box.lower == box.upper), 1, -1 * (trial <= box.lower)
        )

    def _precondition(self, rhs: NDArray) -> NDArray:
        level = self._level
        for other in self._levels[1:]:
            other.robin = self._robin
        level.rhs[:] = rhs
        self._cycle.improve(self._index, Box.on(level.truncated, 0.0, 0.0, len(rhs), 1))
        self.cycles += 1
        return level.x

    def _solve(self, rhs: NDArray, reduction: float) -> NDArray:
        if self._index == 0 and len(self._levels) > 1:
            self._levels.direct.solve(rhs, result := np.empty_like(rhs), self._level.mask)
            self.cycles += 1
            return result
        if self._options.mixed.stationary:
            return self._precondition(rhs)

        def multiply(x: NDArray) -> NDArray:
            self._level.matrix.multiply(x, product := np.empty_like(x))
            return np.where(self._level.mask, 0.0, product)

        operator = shell_matrix(self._level.matrix.layout, multiply)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(operator)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_MOST_KRYLOV_STEPS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(self._precondition))
        ksp.setTolerances(
            rtol=max(reduction, 1e-9), atol=0.7 * self._target, max_it=_MOST_KRYLOV_STEPS
        )
        if self._prefix:
            ksp.setFromOptions()
        x, b = operator.createVecs()
        b.array[:] = rhs
        ksp.solve(b, x)
        result = x.array_r.copy()
        for thing in (ksp, operator, x, b):
            thing.destroy()
        return result
