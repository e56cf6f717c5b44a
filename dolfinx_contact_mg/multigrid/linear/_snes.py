"""The SNES of problems with linear constraints."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..._parallel import anywhere, total
from .._petsc import logged
from .._setup import view_levels
from .._snes import GOOD_GUESS, LEAST_REDUCTION, MonotoneMultigrid, Stopping, evaluate, own_prefix
from ._iteration import ProjectedIteration
from ._nested import coarse_solution
from ._projection import Conditions
from ._system import ConstrainedSystem


class ConstrainedMultigrid(MonotoneMultigrid):
    """Minimises under the conditions given to `use`, and keeps their `multipliers`."""

    _conditions: Conditions

    def __init__(self, prolongations: Sequence[PETSc.Mat], hard_nodes: NDArray) -> None:
        super().__init__(prolongations)
        self._hard_nodes = hard_nodes
        self._system: ConstrainedSystem | None = None
        self._state = -1
        self.multipliers = np.empty(0)

    def use(self, conditions: Conditions, fixed: NDArray, rhs: NDArray) -> None:
        """Set the conditions, which must not touch the `fixed` dofs, and the load."""
        if self._system and anywhere(self._system.comm, not conditions.same_rows(self._conditions)):
            self._system = None
        self._conditions, self._fixed, self._rhs = conditions, fixed, rhs

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        """Print the method and its levels. Called by PETSc."""
        heading = f"multigrid for linear constraints: {self._options}"
        view_levels(viewer, heading, self._system.levels if self._system else None)

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, solution: PETSc.Vec) -> None:
        """Solve. Called by PETSc; collective."""
        self._history, self._cycles, A = [], 0, snes.getJacobian()[0]
        if self._system is None or anywhere(self._system.comm, self._state != A.stateGet()):
            self._system, self._state = None, A.stateGet()  # Frees the old levels first.
            prolongations = self._cache.regrouped
            self._system = ConstrainedSystem(
                A, self._conditions, prolongations, own_prefix(snes), self._hard_nodes
            )
        system = self._system
        system.projection.limits = system.projection.scale * self._conditions.limits
        iteration = self._first(system, np.where(self._fixed, 0.0, solution.array_r), snes)
        stopping = Stopping(snes, solution, self._reference)
        while True:
            np.copyto(solution.array, iteration.x, where=~self._fixed)
            self._history.append((iteration.norm, iteration.energy))
            forces = system.levels.diagonal * iteration.x
            floor = 8 * np.finfo(float).eps * np.sqrt(total(system.comm, forces @ forces))
            rounding = stopping.tolerance < iteration.norm <= floor
            rounding &= iteration.norm <= LEAST_REDUCTION * self._reference
            reason = int(rounding) * PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS
            if stopping.record(iteration.norm, reason):
                break
            with logged("MMGCycle"):
                iteration.step()
            self._cycles += 1
        self.multipliers = system.projection.scale * iteration.multipliers
        evaluate(snes, solution)

    def _release(self) -> None:
        super()._release()
        self._system = None

    def _first(
        self, system: ConstrainedSystem, guess: NDArray, snes: PETSc.SNES
    ) -> ProjectedIteration:
        """Return the iteration from the best start on offer, and measure the cold one."""
        A, options = system.matrix.source, self._options.cycle
        rhs, given = np.where(self._fixed, 0.0, self._rhs), A.getNullSpace()
        modes = np.array([vector.array_r for vector in given.getVecs()] if given.handle else [])
        best = ProjectedIteration(system, rhs, np.zeros_like(guess), options, modes)
        self._reference = best.norm
        if best.norm > 0 and anywhere(system.comm, guess.any()):
            other = ProjectedIteration(system, rhs, guess, options, modes)
            if other.norm <= GOOD_GUESS * best.norm:
                return other
            best = min(best, other, key=lambda iteration: iteration.energy)
        if best.norm > 0 and self._options.start == "nested":
            with logged("MMGNestedStart"):
                levels = self._cache.regrouped or []
                arguments = self._conditions, levels, self._fixed, options, own_prefix(snes)
                if start := coarse_solution(A, rhs, *arguments):
                    best = ProjectedIteration(system, rhs, start[0], options, modes, start[1])
        return best
