"""The direct solve on the coarsest level, which every rank gathers."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._matrix import SymmetricMatrix
from ._operator import INDEFINITE
from ._petsc import from_scipy

# Truncated matrices and those of floating bodies are singular. The first shift that covers their
# rounding errors is used; a matrix that needs more is indefinite.
_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8)


class DirectSolver:
    """PETSc's sparse Cholesky, refactored when the matrix changes. Its use is collective."""

    def __init__(self, matrix: SymmetricMatrix, magnitudes: NDArray) -> None:
        self._matrix = matrix
        layout, n = matrix.halo.layout, matrix.block_size
        self._counts = np.diff(layout.offsets) * n
        self._owned = slice(layout.first * n, layout.first * n + matrix.dofs)
        magnitudes = self._gather(magnitudes)
        self._scale = np.zeros_like(magnitudes)
        self._scale[magnitudes > 0] = magnitudes[magnitudes > 0] ** -0.5
        # The pattern never changes, so find once where each stored value goes.
        numbers = np.arange(1.0, matrix.rows.values.size + 1).reshape(matrix.rows.values.shape)
        owned = SymmetricMatrix(matrix.rows._replace(values=numbers), matrix.halo).to_scipy()
        self._sources = owned.data.astype(np.int64) - 1
        parts = matrix.comm.allgather(owned)
        self._lengths = np.array([part.nnz for part in parts])
        self._whole = scipy.sparse.vstack(parts, format="csr")
        self._rows = np.repeat(np.arange(len(magnitudes)), np.diff(self._whole.indptr))
        self._petsc = from_scipy(PETSc.COMM_SELF, self._whole, len(magnitudes))
        self._petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("petsc")
        self._pc.setFactorOrdering("qmd")
        self._pc.setFactorPivot(1e-300)
        self._pc.setOperators(self._petsc)
        self._solution, self._rhs = self._petsc.createVecs()
        self._weights: NDArray | None = None

    def invalidate(self) -> None:
        self._weights = None

    def factor(self, truncated: NDArray) -> NDArray:
        """Factor the matrix without the dofs that `truncated` marks; return the scaling used."""
        if self._weights is None:
            weights = self._scale * (
                self._gather(truncated[: self._matrix.dofs].astype(float)) == 0
            )
            values = self._gather(self._matrix.rows.values.ravel()[self._sources], self._lengths)
            starts, columns = (
                part.astype(PETSc.IntType) for part in (self._whole.indptr, self._whole.indices)
            )
            values *= weights[self._rows] * weights[columns]
            for shift in _SHIFTS if len(weights) else ():
                self._petsc.setValuesCSR(starts, columns, values + shift * (self._rows == columns))
                self._petsc.assemble()
                self._pc.setUp()
                if self._pc.getFactorMatrix().getInertia()[2] == len(weights):
                    break
                if shift == _SHIFTS[-1]:
                    raise ValueError(INDEFINITE)
            self._weights = weights
        return self._weights

    def solve(self, rhs: NDArray, x: NDArray, truncated: NDArray) -> None:
        weights = self.factor(truncated)
        self._rhs.array[:] = weights * self._gather(rhs)
        self._pc.apply(self._rhs, self._solution)
        np.multiply(weights[self._owned], self._solution.array_r[self._owned], out=x)

    def _gather(self, values: NDArray, counts: NDArray | None = None) -> NDArray:
        counts = self._counts if counts is None else counts
        result = np.empty(counts.sum())
        self._matrix.comm.Allgatherv(values, [result, counts])
        return result
