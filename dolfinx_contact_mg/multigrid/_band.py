"""More sweeps on a few nodes that the usual ones serve badly, such as those of cut cells."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import Layout, anywhere
from ._levels import Level
from ._operator import Operator
from ._petsc import communicator, from_scipy, owned_rows
from ._rows import Rows, SparseRows

# Slivers along a whole face need the most sweeps in 3D. A large band gets half as many.
_SWEEPS, _LARGE = 40, 20_000


class BandSmoother:
    """Sweeps over the owned `nodes` of a matrix alone. Its use is collective."""

    def __init__(self, matrix: PETSc.Mat, nodes: NDArray) -> None:
        comm, self._width = communicator(matrix), matrix.getBlockSize()
        marks = np.repeat(nodes, self._width)
        self._dofs, self._layout = np.flatnonzero(marks), Layout(comm, len(marks))
        self._own = Layout(comm, len(self._dofs))
        self._numbers = np.where(marks, np.cumsum(marks) + (self._own.first - 1), -1)
        self._sweeps = _SWEEPS if self._own.size < _LARGE else _SWEEPS // 2
        self._rows = Rows((len(self._dofs), self._layout.size))
        self.add(matrix)

    @classmethod
    def on(cls, matrix: PETSc.Mat, nodes: NDArray | None) -> "BandSmoother | None":
        if nodes is None or not anywhere(communicator(matrix), nodes.any()):
            return None
        return cls(matrix, nodes)

    def add(self, change: PETSc.Mat) -> None:
        self._rows = self._rows + owned_rows(change).select(self._dofs).tocsr()
        self._coupling, entries = SparseRows(self._rows, self._layout), self._rows.tocoo()
        columns = self._layout.fetch(self._numbers, entries.col)
        inner = entries.data[columns >= 0], (entries.row[columns >= 0], columns[columns >= 0])
        rows = Rows(inner, (self._own.owned, self._own.size))
        operator = Operator(from_scipy(self._own.comm, rows, self._own.owned, self._width))
        magnitudes = operator.diagonal.copy()
        magnitudes[operator.isolated] = 0.0
        self._smoother = Level(operator.matrix, magnitudes).smoother

    def around(self, cycle: Callable[[NDArray], NDArray], rhs: NDArray) -> NDArray:
        """Sweep, run a symmetric `cycle`, and sweep back."""
        dofs, coupling, rest = self._dofs, self._coupling, rhs.copy()
        self._smoother.forward(step := np.zeros(len(dofs)), rhs[dofs], None, self._sweeps)
        rest[coupling.dofs] -= coupling.transposed(step)
        x = cycle(rest)
        x[dofs] += step
        defect = rhs[dofs] - coupling.times(x[coupling.dofs])
        self._smoother.backward(step := np.zeros(len(dofs)), defect, None, self._sweeps)
        x[dofs] += step
        return x
