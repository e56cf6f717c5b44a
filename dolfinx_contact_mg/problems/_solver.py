"""The PETSc solver of a problem, and the history of its solves."""

from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import total
from ..multigrid._box import Box
from ..multigrid._frames import Frames
from ..multigrid._options import check_names
from ..multigrid._pc import TruncatedMultigridPC
from ..multigrid._petsc import communicator, release_with, temporary_options, unwrapped_errors
from ..multigrid._snes import MonotoneMultigrid
from ..multigrid.linear._equalities import QR_OBJECTION
from ._report import ConvergenceError, Report

_REASONS = {
    value: name for name, value in vars(PETSc.SNES.ConvergedReason).items() if name.isupper()
}


class BoundedSolver:
    """A SNES for min x^T A x / 2 - b^T x between bounds. Its use is collective.

    PETSc's callbacks hold no reference to this object, so it is freed as soon as it is dropped.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        multigrid: MonotoneMultigrid,
        pc: TruncatedMultigridPC | None,
        prefix: str,
        options: Mapping[str, Any] | None,
        known: str,
    ) -> None:
        """Another type of SNES gets CG with `pc`, or else LU. `known` lists multigrid's options."""
        if not prefix:
            raise ValueError("petsc_options_prefix must not be empty.")
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        if self._options.get("ksp_mmg_type") == "qr":
            raise ValueError(
                f"ksp_mmg_type qr is for the equalities of LinearProblem. {QR_OBJECTION}"
            )
        names = {"snes_mmg_": f"start sweeps cycle_type {known}", "ksp_mmg_": None}
        check_names(self._options, names)
        self._prefix, self._comm = prefix, communicator(matrix)
        self._x, self._rhs, self._value = (matrix.createVecRight() for _ in range(3))
        self.report, self._multigrid = Report(), multigrid
        self._pc = pc or TruncatedMultigridPC()
        self.snes = snes = PETSc.SNES().createPython(multigrid, self._comm)
        snes.setOptionsPrefix(prefix)
        self._operands: list[Any] = []
        self.use(matrix)
        release_with(self, self._operands.clear, multigrid._release, self._pc._release)
        with temporary_options(prefix, self._options), unwrapped_errors():
            kind = PETSc.Options(prefix).getString("snes_type", "python")
            if kind != "python":
                snes.setType(kind)
                snes.setUseKSP(True)
                snes.getKSP().setType("cg" if pc else "preonly")
                snes.getKSP().getPC().setType("python" if pc else "lu")
                if pc:
                    snes.getKSP().getPC().setPythonContext(pc)
                elif PETSc.Sys.hasExternalPackage("mumps"):
                    snes.getKSP().getPC().setFactorSolverType("mumps")
            snes.setFromOptions()

    def use(self, matrix: PETSc.Mat) -> None:
        self._matrix, self._operands[:] = matrix, (matrix, self._rhs)
        self.snes.setFunction(_function, self._value, args=(self._operands,))
        self.snes.setJacobian(_keep_jacobian, matrix, matrix)

    def solve(
        self, x: NDArray, rhs: NDArray, box: Box, fixed: NDArray, frames: Frames, offset: float
    ) -> NDArray:
        """Improve `x` in place, and return its residual b - Ax.

        `offset` is the energy of the `fixed` dofs. `report` is extended, also on failure.
        """
        self._multigrid._cache.frames = self._pc._cache.frames = frames
        self._rhs.array[:] = rhs
        _snap_to_bounds(x, box, self._comm)
        with temporary_options(self._prefix, self._options):
            if self.snes.getType() == "python":
                # PETSc never frees the bounds of a SNES of this type, so it is not given them.
                self._x.array[:], self._multigrid._box = x, box
                _run(self.snes, self._x)
                reference, history = self._multigrid._reference, self._multigrid._history
                cycles, converged = self._multigrid._cycles, self.snes.getConvergedReason() > 0
                reason = _REASONS.get(self.snes.getConvergedReason(), "")
            else:
                reference, history, cycles, converged, reason = self._run_other(x, box, fixed)
        before = self.report
        self.report = Report(
            converged,
            before.cycles + cycles,
            before.residuals
            + [float(norm / reference) if reference else 0.0 for norm, _ in history],
            before.energies + [float(energy + offset) for _, energy in history],
        )
        if not converged:
            raise ConvergenceError(
                f"The solver did not converge ({reason}): after {self.report.cycles} cycles the "
                f"residual is {(self.report.residuals or [np.nan])[-1]:.1e} of the cold start's, "
                f"and the tolerance {self.snes.rtol:.1e}. Allow more cycles with snes_max_it or "
                "more sweeps with snes_mmg_sweeps, and check that the supports hold the body."
            )
        x[:] = self._x.array_r
        return -self._value.array_r

    def _run_other(
        self, x: NDArray, box: Box, fixed: NDArray
    ) -> tuple[float, list[tuple[float, float]], int, bool, str]:
        """Run one of PETSc's own solvers, and judge its answer by our criterion."""
        lower, upper = self._x.duplicate(), self._x.duplicate()
        np.maximum(box.limits.lower, PETSc.NINFINITY, out=lower.array)
        np.minimum(box.limits.upper, PETSc.INFINITY, out=upper.array)
        self.snes.setVariableBounds(lower, upper)
        self._matrix.setNullSpace(PETSc.NullSpace())  # A KSP would drop the load along it.
        snes, (product, dofs) = self.snes, (self._matrix.createVecLeft(), np.flatnonzero(fixed))

        def measure(point: PETSc.Vec) -> tuple[float, float]:
            self._matrix.mult(point, product)
            residual, free = self._rhs.array_r - product.array_r, point.array_r.copy()
            free[dofs] = 0.0
            squares = box.squared_residual(point.array_r, residual)
            sums = total(self._comm, [squares, free @ (self._rhs.array_r + residual)])
            return float(np.sqrt(sums[0])), float(-sums[1] / 2)

        self._x.array[:] = np.where(fixed.ravel(), x, 0.0)
        box.project(self._x.array)
        reference, applications = measure(self._x)[0], self._pc._applications
        if reference > 0:
            self._x.array[:] = x
            box.project(self._x.array)
        history: list[tuple[float, float]] = []
        rtol, atol = snes.rtol, snes.atol
        snes.setTolerances(rtol=0.0, atol=max(atol, rtol * reference))
        snes.setUpdate(lambda solver, _: history.append(measure(solver.getSolution())))
        self._pc._snes = snes  # Only for now: the SNES holds the PC, and a cycle is never freed.
        try:
            _run(snes, self._x)
        finally:
            self._pc._snes = None
            snes.setUpdate(None)
            snes.setTolerances(rtol=rtol, atol=atol)
        _snap_to_bounds(self._x.array, box, self._comm)
        history.append(measure(self._x))
        _function(snes, self._x, self._value, self._operands)
        reason = _REASONS.get(snes.getConvergedReason(), "")
        converged = history[-1][0] <= 2 * max(atol, rtol * reference)
        if not converged and snes.getConvergedReason() > 0:
            reason = f"{snes.getType()} reports {reason}, but its answer is not optimal"
        return reference, history, self._pc._applications - applications, converged, reason


def _snap_to_bounds(x: NDArray, box: Box, comm: Any) -> None:
    """Put `x` on the bounds that it crosses or all but meets, as after a change of basis."""
    values = x[box.dofs]
    tolerance = 1e-10 * np.sqrt(total(comm, values @ values) / max(total(comm, len(values)), 1))
    values = np.where(values > box.upper - tolerance, box.upper, values)
    x[box.dofs] = np.where(values < box.lower + tolerance, box.lower, values)


def _run(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    try:
        with unwrapped_errors():
            snes.solve(None, x)
    except PETSc.Error:
        if snes.getConvergedReason() >= 0:
            raise


def _function(snes: PETSc.SNES, x: PETSc.Vec, value: PETSc.Vec, operands: list[Any]) -> None:
    matrix, rhs = operands
    matrix.mult(x, value)
    value.axpy(-1.0, rhs)


def _keep_jacobian(snes: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, other: PETSc.Mat) -> None:
    """Leave the matrix as it is: the problem is linear."""
