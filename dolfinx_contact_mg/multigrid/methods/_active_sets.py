"""Primal-dual active sets, for saddle points and for exact solves on the coarsest level."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import Layout, allreduce, any_rank
from ...algebra._petsc import Shell, shell_matrix
from .._cycle import Cycle
from .._options import MethodOptions
from .._quadratic_problem import QuadraticProblem
from ..levels._stress import StressLevel
from ._rigid_body_steps import RigidBodyLoad, follow_load
from ._stress_interior import interior_start

# While the active set changes, a rough solve tells as much as an exact one.
_ROUGH = 1e-2
# Algorithm 13 of Rovi (2021) lowers the Robin parameter after a cycle that gains less than this.
_ENOUGH = 10**-0.6
_MOST_KRYLOV_STEPS = 40
# A set that still changes after this many steps stagnates, as it does along a slender body. Rough
# solves mislead there, so the later ones are finer.
_PATIENCE, _INTERIOR = 10, 1e-6


class ActiveSets:
    """Each step fixes the dofs that press on their bounds, and solves for the rest. Collective.

    On the finest level it solves down to the residual `target`; with None, only roughly. For a body
    that is `rigid_body_load`, every set lets the obstacles carry it, or there would be no solution.
    """

    rate = None

    def __init__(
        self,
        model: QuadraticProblem,
        options: MethodOptions,
        target: float | None = None,
        rigid_body_load: RigidBodyLoad | None = None,
    ) -> None:
        self._rigid_body_load = rigid_body_load
        self._model, self._level, self._box = model, model.level, model.term.box
        self._options, self._target, self._comm = options, target, model.comm
        self._seen: list[NDArray] = []
        self._sides = self._supported(self._choose(*model.point), *model.point)
        self._robin, self.cycles = options.stress.robin, 0

    def step(self) -> float:
        """Solve for one active set, and return by how much the Lagrangian fell."""
        level, box, (x, residual) = self._level, self._box, self._model.point
        start, before, norm = x.copy(), residual.copy(), self._model.norm()
        if len(self._seen) == _PATIENCE and self._target is not None:
            self._leap()
        active = box.dofs[self._sides != 0]
        x[active] = np.where(self._sides > 0, box.upper, box.lower)[self._sides != 0]
        level.truncate(active)
        level.matrix.residual(before, x - start, residual)
        repeats = [not any_rank(self._comm, (old != self._sides).any()) for old in self._seen[-4:]]
        self._seen.append(self._sides)
        final = any(repeats) and self._target is not None
        rough = _INTERIOR if len(self._seen) > _PATIENCE else _ROUGH
        x += self._solve(np.where(level.mask, 0.0, residual), 0.0 if final else rough)
        level.matrix.residual(before, x - start, residual)
        sides = self._choose(x, residual)
        if any(repeats[:-1]) and not repeats[-1]:  # Sets that return again only add dofs, for once.
            sides = np.where(sides == 0, self._sides, sides)
        self._sides = self._supported(sides, x, residual)
        box.project(x)
        level.matrix.residual(before, x - start, residual)
        residual[level.void] = 0.0
        if self._options.stress.robin_reduction and self._model.norm() > _ENOUGH * norm:
            self._robin /= 2
        return float(allreduce(self._comm, (x - start) @ (before + residual))) / 2

    def _leap(self) -> None:
        """Take the set from an interior point method, unless it has come to rest."""
        model, box, level = self._model, self._box, self._level
        convex = not (self._rigid_body_load and self._rigid_body_load.direct)
        two_sided = any_rank(self._comm, ((box.lower > -np.inf) & (box.lower < box.upper)).any())
        changing = any_rank(self._comm, (self._sides != self._seen[-1]).any())
        if changing and convex and not two_sided and isinstance(level, StressLevel):
            active = interior_start(model, level, lambda rhs: self._solve(rhs, _INTERIOR))
            self._sides = self._supported(active.astype(int), *model.point)

    def _choose(self, x: NDArray, residual: NDArray) -> NDArray:
        """Return 1 for the bounded dofs to be fixed at the upper bound, and -1 at the lower."""
        box = self._box
        trial = x[box.dofs] + residual[box.dofs] / np.maximum(
            self._level.magnitudes[box.dofs], 1e-300
        )
        return np.where(
            (trial >= box.upper) | (box.lower == box.upper), 1, -1 * (trial <= box.lower)
        )

    def _supported(self, sides: NDArray, x: NDArray, residual: NDArray) -> NDArray:
        """Bring into contact the dofs that the body would fall onto."""
        if self._rigid_body_load is None:
            return sides
        box, (force, rates, direct) = self._box, self._rigid_body_load
        rates = rates[:, box.dofs]
        if direct:
            met = follow_load(self._comm, force, rates, np.array(box.room(x)), sides != 0)[1]
            return np.where(met != 0, met, sides)
        room = np.array([np.full(len(sides), -np.inf), residual[box.dofs]])
        met = follow_load(self._comm, force, rates * (box.lower < box.upper), room, sides == 0)[1]
        return np.where(met != 0, 0, sides)

    def _precondition(self, rhs: NDArray) -> NDArray:
        for level in self._level:
            level.robin = self._robin
        self.cycles += 1
        return Cycle(self._options.cycle).precondition(self._level, rhs)

    def _solve(self, rhs: NDArray, reduction: float) -> NDArray:
        if self._level.is_direct and self._target is None:
            self._level.direct.solve(rhs, result := np.empty_like(rhs), self._level.mask)
            self.cycles += 1
            return result
        if self._options.stress.stationary:
            return self._precondition(rhs)

        def multiply(x: NDArray) -> NDArray:
            self._level.matrix.multiply(x, product := np.empty_like(x))
            return np.where(self._level.mask, 0.0, product)

        operator = shell_matrix(Layout(self._comm, len(rhs)), multiply)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(operator)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_MOST_KRYLOV_STEPS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(Shell(self._precondition))
        ksp.setTolerances(
            rtol=max(reduction, 1e-9), atol=0.7 * (self._target or 0), max_it=_MOST_KRYLOV_STEPS
        )
        if self._target is not None:
            ksp.setFromOptions()
        x, b = operator.createVecs()
        b.array[:] = rhs
        ksp.solve(b, x)
        result = x.array_r.copy()
        for thing in (ksp, operator, x, b):
            thing.destroy()
        return result
