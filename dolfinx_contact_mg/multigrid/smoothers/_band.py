"""More sweeps on a few nodes that the usual ones serve badly, such as those of cut cells."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._block_matrix import SymmetricMatrix
from ...algebra._operator import Operator
from ...algebra._parallel import Layout
from ...algebra._petsc import from_scipy
from ...algebra._sparse import CompactMatrix, Csr
from .._box import Box
from ..levels._level import Smoother
from ._gauss_seidel import NodalSmoother

# Slivers along a whole face need the most sweeps in 3D. A large band gets half as many.
_SWEEPS, _LARGE = 40, 20_000


class BandSmoother:
    """Sweeps over the marked `nodes` alone before the `usual` smoother, in linear cycles."""

    def __init__(self, matrix: SymmetricMatrix, nodes: NDArray, usual: Smoother) -> None:
        self._matrix, self._nodes, self._usual = matrix, nodes, usual
        marks = np.repeat(nodes, matrix.block_size)
        self._dofs, self._layout = np.flatnonzero(marks), Layout(matrix.comm, len(marks))
        self._own = Layout(matrix.comm, len(self._dofs))
        self._numbers = np.where(marks, np.cumsum(marks) + (self._own.first - 1), -1)
        self._sweeps = _SWEEPS if self._own.size < _LARGE else _SWEEPS // 2
        self._read()

    def refresh(self, nodes: NDArray) -> None:
        self._usual.refresh(nodes)
        self._read()

    def forward(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        dofs, coupling = self._dofs, self._coupling
        self._band.forward(step := np.zeros(len(dofs)), residual[dofs], None, self._sweeps)
        x[dofs] += step
        residual[coupling.dofs] -= coupling.transposed(step)
        self._usual.forward(x, residual, box, sweeps)

    def backward(self, x: NDArray, rhs: NDArray, box: Box | None, sweeps: int) -> None:
        dofs, coupling = self._dofs, self._coupling
        self._usual.backward(x, rhs, box, sweeps)
        defect = rhs[dofs] - coupling.times(x[coupling.dofs])
        self._band.backward(step := np.zeros(len(dofs)), defect, None, self._sweeps)
        x[dofs] += step

    def reverse(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        self._usual.reverse(x, residual, box, sweeps)

    def _read(self) -> None:
        rows, own = self._matrix.select(self._nodes)[self._dofs], self._own
        self._coupling, entries = CompactMatrix(rows, self._layout), rows.tocoo()
        columns = self._layout.fetch(self._numbers, entries.col)
        inner = entries.data[columns >= 0], (entries.row[columns >= 0], columns[columns >= 0])
        square = Csr(inner, (own.owned, own.size))
        band = Operator(from_scipy(own.comm, square, own.owned, self._matrix.block_size))
        self._band = NodalSmoother(band.matrix, band.magnitudes(), np.empty(own.owned))
