"""The PETSc solver of a linear problem, and the history of its solves."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import anywhere, total
from ..multigrid._options import CycleOptions, check_names
from ..multigrid._pc import TruncatedMultigridPC
from ..multigrid._petsc import (
    communicator,
    release_with,
    solve_from,
    temporary_options,
    unwrapped_errors,
)
from ..multigrid.linear._equalities import QR_OBJECTION, EqualitySolver
from ..multigrid.linear._projection import Conditions
from ..multigrid.linear._system import ConstrainedSystem
from ._report import ConvergenceError, Report

_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


class KrylovSolver:
    """A KSP for A x = b under equalities. Its use is collective.

    It solves for the step from the cold start, so that is what its tolerance refers to.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prolongations: Sequence[PETSc.Mat],
        near_cut: NDArray,
        prefix: str,
        options: Mapping[str, Any] | None,
    ) -> None:
        if not prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        given = {key.lstrip("-"): value for key, value in (options or {}).items()}
        # One dict of options may serve this class and the contact problems.
        same = {
            f"ksp_{k}": given.pop(f"snes_{k}") for k in ("rtol", "max_it") if f"snes_{k}" in given
        }
        self._options = same | given
        check_names(self._options, {"ksp_mmg_": "type dual_pc", "snes_mmg_": None})
        self._matrix, self._prefix, self._comm = matrix, prefix, communicator(matrix)
        self._pc, self.report = TruncatedMultigridPC(prolongations), Report()
        self._pc._cache.seldom_changes, self._pc._hard_nodes = True, near_cut
        self._pc._options = CycleOptions(4 if anywhere(self._comm, near_cut.any()) else 3)
        self._system: tuple[ConstrainedSystem, Conditions, int] | None = None
        release_with(self, self._pc._release)
        self.ksp = ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-8, divtol=1e300)
        ksp.setOperators(matrix)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self._pc)
        self._history: list[tuple[float, float]] = []
        ksp.setMonitor(_record, args=(self._history,))
        with temporary_options(prefix, self._options), unwrapped_errors():
            ksp.setFromOptions()
            method = PETSc.Options(prefix).getString("ksp_mmg_type", "")
        self.objection = f" {QR_OBJECTION}" if method == "qr" else ""

    def solve(
        self, x: NDArray, rhs: NDArray, conditions: Conditions, fixed: NDArray, offset: float
    ) -> NDArray:
        """Improve `x` in place, and return the multipliers. `offset` is the fixed dofs' energy."""
        self._history.clear()
        rhs, step = np.where(fixed, 0.0, rhs), np.where(fixed, 0.0, x)
        with temporary_options(self._prefix, self._options), unwrapped_errors():
            if anywhere(self._comm, len(conditions.limits)):
                start, energy, cycles, reason, multipliers = self._constrained(
                    step, rhs, conditions, fixed
                )
            else:
                start, energy, multipliers = 0 * step, 0.0, np.empty(0)
                cycles, reason = self._free(step, rhs)
        reference = self._history[0][0] if self._history else 0.0
        self.report = Report(
            reason > 0,
            cycles,
            [norm / reference if reference else 0.0 for norm, _ in self._history],
            [value + energy + offset for _, value in self._history],
        )
        if reason <= 0:
            raise ConvergenceError(
                f"The solver did not converge ({_REASONS.get(reason, reason)}) in {cycles} cycles. "
                "Allow more with ksp_max_it, and check that the form is positive definite: on a "
                "CutDomain it needs a ghost penalty, and a large enough Nitsche parameter."
            )
        np.copyto(x, start + step, where=~fixed)
        return multipliers

    def _free(self, step: NDArray, rhs: NDArray) -> tuple[int, int]:
        (x, b), before = self._matrix.createVecs(), self._pc._applications
        x.array[:], b.array[:] = step, rhs
        if self.ksp.getPC().getType() == "none" and self._system:
            self._system = None
            self.ksp.setOperators(self._matrix)
            self.ksp.getPC().setType("python")
            self.ksp.getPC().setPythonContext(self._pc)
        solve_from(self.ksp, b, x)
        step[:] = x.array_r
        return self._pc._applications - before, self.ksp.getConvergedReason()

    def _constrained(
        self, step: NDArray, rhs: NDArray, conditions: Conditions, fixed: NDArray
    ) -> tuple[NDArray, float, int, int, NDArray]:
        state, levels = self._matrix.stateGet(), self._pc._cache.regrouped or []
        if not self._system or anywhere(
            self._comm, state != self._system[2] or not conditions.same_rows(self._system[1])
        ):
            self._system = None  # Frees the old levels first.
            system = ConstrainedSystem(
                self._matrix, conditions, levels, f"{self._prefix}pc_tmg_", self._pc._hard_nodes
            )
            self._system = system, conditions, state
        system, active = self._system[0], conditions.equal
        projection, start, load = system.projection, np.zeros_like(step), np.empty_like(step)
        dofs, projection.limits = projection.dofs, projection.scale * conditions.limits
        start[dofs] = projection.project(start[dofs], np.zeros(len(active)))
        system.matrix.residual(rhs, start, load)
        energy = -float(total(self._comm, start @ (rhs + load))) / 2
        system.free_forces(load, active)
        system.free_step(step, active)
        solver = EqualitySolver(self.ksp, system, levels, fixed)
        solver.solve(load, step)
        system.matrix.residual(rhs, start + step, load)
        multipliers = projection.solve(projection.B.times(load[dofs] / projection.diagonal))
        return start, energy, solver.cycles, solver.reason, projection.scale * multipliers


def _record(ksp: PETSc.KSP, _: int, norm: float, history: list[tuple[float, float]]) -> None:
    x, b = ksp.buildSolution(), ksp.getRhs()
    ksp.getOperators()[0].mult(x, image := b.duplicate())
    history.append((norm, x.dot(image) / 2 - x.dot(b)))
