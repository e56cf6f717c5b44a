"""The direct solver. Every rank gathers a small matrix; MUMPS factors a large one in parallel."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._operator import INDEFINITE
from ._parallel import Layout, anywhere, gather_all
from ._petsc import from_scipy, temporary_options
from ._sparse import Csr, Matrix

# Truncated matrices and those of floating bodies are singular, so the diagonal is shifted. The
# first shift that covers the rounding errors is used; a matrix that needs more is indefinite.
_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8)
# With pivoting there is no such test. Under the smaller shift rounding drives a solution far along
# a singular mode, so it serves only a large matrix that is no saddle point.
_SMALL_SHIFT, _SAFE_SHIFT = 1e-13, 1e-9
_LARGE_WITH_PIVOTING, _LARGE_NONZEROS = 3000, 600_000

type Inverse = Callable[[NDArray], NDArray]


class DirectSolver:
    """Solves for the dofs that are not fixed, and factors when needed. Its use is collective.

    `magnitudes` scale the matrix, and are negative at multipliers. A matrix that is not `convex`
    is factored with pivoting.
    """

    def __init__(self, matrix: Matrix, magnitudes: NDArray, *, convex: bool) -> None:
        self._matrix, self._convex, comm = matrix, convex, matrix.comm
        self._layout = layout = Layout(comm, matrix.dofs)
        rows = matrix.to_scipy()
        large = layout.size > _LARGE_WITH_PIVOTING
        self._mumps = PETSc.Sys.hasExternalPackage("mumps") and (
            comm.allreduce(rows.nnz) > _LARGE_NONZEROS if convex else large
        )
        self._signs, self._scale = np.sign(magnitudes), np.zeros_like(magnitudes)
        np.power(np.abs(magnitudes), -0.5, out=self._scale, where=magnitudes != 0)
        small_shift = large and not anywhere(comm, (magnitudes < 0).any())
        self._shifts = _SHIFTS if convex else (_SMALL_SHIFT if small_shift else _SAFE_SHIFT,)
        self._fixed: NDArray | None = None
        self._cholesky: _Cholesky | None = None
        self.factorisations = 0

    def invalidate(self) -> None:
        """Note that the values of the matrix have changed, but not its pattern."""
        self._fixed = None

    def solve(self, rhs: NDArray, x: NDArray, fixed: NDArray) -> None:
        self.factor(fixed)
        result = self._inverse(self._collect(self._weights * rhs))
        first = 0 if self._mumps else self._layout.first
        np.multiply(self._weights, result[first : first + len(x)], out=x)

    def factor(self, fixed: NDArray) -> None:
        """Factor the matrix without the dofs that the mask `fixed` marks, unless that is done."""
        layout, fixed = self._layout, fixed[: self._layout.owned]
        if not anywhere(layout.comm, self._fixed is None or (fixed != self._fixed).any()):
            return
        self._fixed, self._weights = None, self._scale * ~fixed
        rows = self._matrix.to_scipy()
        lengths = np.diff(rows.indptr)
        values = rows.data * np.repeat(self._weights, lengths)
        values *= layout.fetch(self._weights, rows.indices)
        values, columns, lengths, left_out, signs = map(
            self._collect, (values, rows.indices, lengths, self._weights == 0, self._signs)
        )
        starts = np.append(0, np.cumsum(lengths))
        scaled = Csr((values, columns, starts), (len(lengths), layout.size))
        self.factorisations += 1
        for shift in self._shifts:
            if self._try(scaled, np.where(left_out, 1.0, shift * signs)):
                self._fixed = fixed.copy()
                return
        raise ValueError(INDEFINITE)

    def _try(self, scaled: Csr, shifts: NDArray) -> bool:
        if self._convex or self._mumps:
            comm = self._layout.comm if self._mumps else MPI.COMM_SELF
            self._cholesky = self._cholesky or _Cholesky(comm, scaled, self._mumps)
            self._inverse: Inverse = self._cholesky.solve
            return self._cholesky.factor(scaled, shifts) or not self._convex
        from scipy.sparse.linalg import splu  # It is slow to import, and seldom needed.

        self._inverse = splu((scaled + scipy.sparse.diags_array(shifts)).T).solve
        return True

    def _collect(self, values: NDArray) -> NDArray:
        return values if self._mumps else gather_all(self._layout.comm, values)


class _Cholesky:
    """PETSc's symmetric factorisation, which analyses the pattern of `rows` only once."""

    def __init__(self, comm: MPI.Intracomm, rows: Csr, mumps: bool) -> None:
        self._matrix = matrix = from_scipy(comm, rows.copy(), rows.shape[0])
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._pc = pc = PETSc.PC().create(comm)
        pc.setOptionsPrefix("mmg_coarsest_")
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps" if mumps else "petsc")
        if not mumps:
            pc.setFactorOrdering("qmd")
            pc.setFactorPivot(1e-300)
        pc.setOperators(matrix)
        self._x, self._rhs = matrix.createVecs()

    def factor(self, rows: Csr, shifts: NDArray) -> bool:
        """Factor `rows` with `shifts` on the diagonal. Tell if they are positive definite."""
        matrix, size = self._matrix, rows.shape[1]
        starts, columns = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        matrix.zeroEntries()
        matrix.setValuesCSR(starts, columns, rows.data)
        matrix.assemble()
        self._rhs.array[:] = shifts
        matrix.setDiagonal(self._rhs, PETSc.InsertMode.ADD)
        # MUMPS needs room for late pivots, and counts negative ones only without ScaLAPACK.
        options = {"mat_mumps_icntl_14": 400, "mat_mumps_icntl_13": 1}
        with temporary_options("mmg_coarsest_", options, override=False):
            self._pc.setUp()
        if self._pc.getFactorSolverType() == "mumps":
            return not self._pc.getFailedReason() and not self._pc.getFactorMatrix().getMumpsInfog(
                12
            )
        return not size or self._pc.getFactorMatrix().getInertia()[2] == size

    def solve(self, rhs: NDArray) -> NDArray:
        self._rhs.array[:] = rhs
        self._pc.apply(self._rhs, self._x)
        return self._x.array_r
