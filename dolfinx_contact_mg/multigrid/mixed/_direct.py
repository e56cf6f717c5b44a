"""The direct solve of a coarsest level that may be a saddle point. Every rank gathers it."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._parallel import gather_all
from .._petsc import from_scipy, temporary_options
from .._rows import RowMatrix

# Bodies that slide and pressures that nothing fixes make the matrix singular.
# Under the smaller shift, rounding drives a solution far along such modes, so it serves only a
# large definite matrix.
_FINE_SHIFT, _SHIFT = 1e-13, 1e-9
_LARGE = 3000


class PivotingSolver:
    """Factors again when the fixed dofs change. Its use is collective."""

    def __init__(self, matrix: RowMatrix, magnitudes: NDArray) -> None:
        self._layout = layout = matrix.layout
        sizes = gather_all(layout.comm, magnitudes)
        self._void, self._scale = sizes == 0, np.abs(sizes + (sizes == 0)) ** -0.5
        rows = matrix.rows
        lengths, columns, values = (
            gather_all(layout.comm, a) for a in (np.diff(rows.indptr), rows.indices, rows.data)
        )
        values = values * np.repeat(self._scale, lengths) * self._scale[columns]
        whole = scipy.sparse.csr_array(
            (values, columns, np.append(0, np.cumsum(lengths))), (layout.size,) * 2
        )
        shift = _FINE_SHIFT if len(sizes) > _LARGE and sizes.min() >= 0 else _SHIFT
        self._whole = whole + scipy.sparse.diags_array(shift * np.sign(sizes))
        self._free: NDArray | None = None

    def solve(self, rhs: NDArray, x: NDArray, fixed: NDArray) -> None:
        layout = self._layout
        rhs, fixed = gather_all(layout.comm, np.column_stack([rhs, fixed])).T
        free = np.flatnonzero((fixed == 0) & ~self._void)
        if self._free is None or not np.array_equal(free, self._free):
            self._free, self._solve = free, _factor(self._whole[free][:, free])
        result = np.zeros(layout.size)
        result[free] = self._scale[free] * self._solve((self._scale * rhs)[free])
        x[:] = result[layout.first : layout.first + layout.owned]


def _factor(matrix: scipy.sparse.csr_array) -> Callable[[NDArray], NDArray]:
    if matrix.shape[0] < _LARGE or not PETSc.Sys.hasExternalPackage("mumps"):
        from scipy.sparse.linalg import splu  # Slow to import, and seldom needed.

        return splu(matrix.T).solve
    operator, pc = (
        from_scipy(PETSc.COMM_SELF, matrix, matrix.shape[0]),
        PETSc.PC().create(PETSc.COMM_SELF),
    )
    operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    pc.setOptionsPrefix("mmg_coarsest_")
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setOperators(operator)
    with temporary_options("mmg_coarsest_", {"mat_mumps_icntl_14": 400}):  # Room for late pivots.
        pc.setUp()
    x, b = operator.createVecs()

    def solve(rhs: NDArray) -> NDArray:
        b.array[:] = rhs
        pc.apply(b, x)
        return x.array_r

    return solve
