"""Lower and upper bounds on single dofs, as a term."""

from contextlib import AbstractContextManager, nullcontext

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import any_rank
from ...algebra._sparse import Csr
from ...kernels._vectors import Iterate, squared_norm
from .._box import Box
from .._null_space import RigidBodyModes
from .._quadratic_problem import Coarser, Fallback, QuadraticProblem
from ..levels._level import Level


class BoundsTerm(Box):
    """The term that keeps an iterate in a box. Its use is collective."""

    smooths = is_convex = True
    _active = np.empty(0, np.int64)

    @staticmethod
    def of(box: Box, block_size: int) -> "BoundsTerm":
        return BoundsTerm(box.limits.lower, box.limits.upper, block_size)

    @property
    def box(self) -> Box:
        return self

    @property
    def fallback(self) -> Fallback | None:
        return None

    def inputs(self) -> list[NDArray]:
        return [self.dofs, self.lower, self.upper]

    def stiffened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix

    def bind(self, level: Level) -> None:
        pass

    def linearised(self, model: QuadraticProblem) -> AbstractContextManager[NDArray]:
        return nullcontext(model.residual)

    def line_minimum(
        self, model: QuadraticProblem, step: NDArray, slope: float, curvature: float
    ) -> float:
        return max(slope / curvature if curvature > 0 else float(slope > 0), 0.0)

    def _on_level_below(self, level: Level) -> "BoundsTerm":
        return BoundsTerm.of(level.coarse_box(self), level.matrix.block_size)

    def coarsen(self, model: QuadraticProblem) -> Coarser | None:
        """Restrict the problem to the level below, if bounds mean something there."""
        level, below = model.level, model.level.below
        if below is None or level.aggregated or not level.transfer.interpolates:
            return None
        level.straighten()
        level.truncate(self.pinned)
        fixed, x = np.concatenate([self.pinned, level.void]), np.zeros_like(model.x)
        x[fixed] = model.x[fixed]
        level.restrict(model.residual_at(x, level.work), load := np.empty_like(below.x))
        box = self._on_level_below(level)
        box.project(guess := np.zeros_like(load))

        def prolong() -> NDArray:
            below.truncate(np.empty(0, np.int64))
            below.straighten()
            level.transfer.prolong(guess, x)
            x[fixed] = model.x[fixed]
            self.project(x)
            return x

        return QuadraticProblem(below, box, load, guess), prolong

    def relax(self, level: Level, point: Iterate, sweeps: int, *, reverse: bool = False) -> None:
        (level.smoother.reverse if reverse else level.smoother.forward)(*point, self, sweeps)

    def rates(self, motions: NDArray) -> NDArray:
        return motions

    def move_rigid_bodies(self, x: NDArray, motions: RigidBodyModes) -> None:
        motions.move_rigid_bodies(x, self, x)

    def truncate(self, level: Level, x: NDArray) -> bool:
        before, self._active = self._active, self.active(x)
        level.truncate(self._active)
        return any_rank(level.matrix.comm, not np.array_equal(before, self._active))

    def inequalities(self, model: QuadraticProblem) -> tuple[Csr, NDArray]:
        dofs, signs, limits = self._one_sided(model)
        arrays = signs, dofs + model.layout.first, np.arange(len(dofs) + 1)
        return Csr(arrays, (len(dofs), model.layout.size)), signs * limits

    def activate(self, model: QuadraticProblem, x: NDArray, active: NDArray) -> None:
        dofs, _, limits = self._one_sided(model)
        x[dofs[active]], self._active = limits[active], np.union1d(self.pinned, dofs[active])
        model.level.truncate(self._active)

    def _one_sided(self, model: QuadraticProblem) -> tuple[NDArray, NDArray, NDArray]:
        """Return the dof, the sign and the value of each bound on a dof that can move."""
        mobile = (self.lower < self.upper) & ~np.isin(self.dofs, model.isolated)
        limits = np.array([self.upper, self.lower])
        sides, places = np.nonzero(np.isfinite(limits) & mobile)
        return self.dofs[places], 1.0 - 2 * sides, limits[sides, places]

    def reactions(self, x: NDArray, residual: NDArray) -> NDArray:
        return self.pressing(x, residual[self.dofs])[None]

    def free_forces(self, forces: NDArray) -> None:
        forces[self._active] = 0.0

    def free_step(self, step: NDArray) -> None:
        step[self._active] = 0.0

    def collisions(self, model: QuadraticProblem, step: NDArray, product: NDArray) -> NDArray:
        wanted = step[self.dofs]
        allowed = np.clip(wanted, *self.room(model.x))
        dofs, c = self.dofs[blocked := allowed != wanted], wanted[blocked]
        forces = model.residual[dofs], product[dofs], model.level.magnitudes[dofs] * c / 2
        return np.array([allowed[blocked] / c, *(c * part for part in forces)])

    def along(self, x: NDArray, steps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        below, above = self.room(x)
        kinks = (steps[:, (below >= 0) | (above <= 0)] != 0).any(axis=1)
        return np.zeros(len(steps)), np.zeros((len(steps),) * 2), kinks

    def squared_residual(self, x: NDArray, residual: NDArray) -> float:
        return squared_norm(residual, self.dofs[self.pressing(x, residual[self.dofs]) != 0])
