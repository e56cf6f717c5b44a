"""The symmetric factorisations of PETSc and of MUMPS, behind one interface."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ._parallel import Layout
from ._petsc import cholesky_stage, from_scipy
from ._sparse import Csr

_SINGULAR = -10  # MUMPS gives this error for a zero pivot.
# Under MUMPS's own 0.01, the heavy weight of equilibrium delays most pivots, and fills the factors.
_LEAST_PIVOT = 1e-5


class Cholesky:
    """PETSc's symmetric factorisation, which analyses the pattern of `rows` only once."""

    def __init__(self, comm: MPI.Intracomm, rows: Csr, *, definite: bool) -> None:
        self._matrix = matrix = from_scipy(comm, _with_diagonal(comm, rows), rows.shape[0])
        self._x, self._rhs = matrix.createVecs()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._pc = pc = PETSc.PC().create(comm)
        pc.setType("cholesky")
        pc.setOperators(matrix)
        self._analyse(definite)

    def factor(self, rows: Csr, shifts: NDArray) -> bool:
        """Factor `rows` with `shifts` on the diagonal. Tell if they are positive definite."""
        starts, columns = (part.astype(PETSc.IntType) for part in (rows.indptr, rows.indices))
        self._matrix.zeroEntries()
        self._matrix.setValuesCSR(starts, columns, rows.data)
        self._matrix.assemble()
        self._rhs.array[:] = shifts
        self._matrix.setDiagonal(self._rhs, PETSc.InsertMode.ADD)
        return self._factor()

    def solve(self, rhs: NDArray) -> NDArray:
        self._rhs.array[:] = rhs
        self._pc.getFactorMatrix().solve(self._rhs, self._x)
        return self._x.array_r

    def cost(self) -> tuple[float, float]:
        return 0.0, 0.0

    def worth_in_solves(self) -> float:
        return 0.0

    def _analyse(self, definite: bool) -> None:
        self._pc.setFactorSolverType("petsc")
        self._pc.setFactorOrdering("qmd")
        self._pc.setFactorPivot(1e-300)

    def _factor(self) -> bool:
        self._pc.setUp()
        size = self._matrix.getSize()[0]
        return not size or self._pc.getFactorMatrix().getInertia()[2] == size


def _with_diagonal(comm: MPI.Intracomm, rows: Csr) -> Csr:
    """Add the diagonal to the pattern. PETSc would move all entries for each one that it lacks."""
    starts = np.arange(rows.shape[0] + 1)
    diagonal = Layout(comm, rows.shape[0]).first + starts[:-1]
    arrays = (
        np.insert(rows.data, rows.indptr[1:], 0.0),
        np.insert(rows.indices, rows.indptr[1:], diagonal),
    )
    result = Csr((*arrays, rows.indptr + starts), rows.shape)
    result.sum_duplicates()
    return result


class Mumps(Cholesky):
    """The parallel factorisation. Its `cost` is known after the analysis."""

    def cost(self) -> tuple[float, float]:
        factor = self._pc.getFactorMatrix()
        return factor.getMumpsRinfog(1), 1e6 * factor.getMumpsInfog(16)

    def worth_in_solves(self) -> float:
        """A solve waits for memory, and takes as long as 50 operations for each entry."""
        factor = self._pc.getFactorMatrix()
        entries = max(count := factor.getMumpsInfog(29), -1e6 * count, 1)
        return 10 + factor.getMumpsRinfog(1) / (50 * entries)

    def _analyse(self, definite: bool) -> None:
        self._matrix.setOption(PETSc.Mat.Option.SPD, definite)
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        factor = self._pc.getFactorMatrix()
        factor.setMumpsIcntl(13, 1)  # With ScaLAPACK it would not count the negative pivots.
        factor.setMumpsIcntl(14, 50 if definite else 400)  # This is room for late pivots.
        factor.setMumpsCntl(1, 0.0 if definite else _LEAST_PIVOT)
        cholesky_stage("Symbolic", factor, self._matrix)

    def _factor(self) -> bool:
        cholesky_stage("Numeric", factor := self._pc.getFactorMatrix(), self._matrix)
        if (code := factor.getMumpsInfog(1)) < 0 and code != _SINGULAR:
            raise MemoryError(f"MUMPS failed with the error {code}, probably for lack of memory.")
        return code >= 0 and not factor.getMumpsInfog(12)
