"""A mixed matrix in the basis that the solver works in."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import Layout
from ...algebra._petsc import from_scipy
from ...algebra._sparse import Csr, combine, rows_of, signed_magnitudes, times_blocks
from ._frames import Frames

# Against a diagonal of one, smaller entries are the rounding errors of quadrature.
_NOISE = 4e-15


class ScaledBasis:
    """The `matrix` of dofs that are in `frames` and divided by `scale`. Its use is collective.

    `basis` takes Cartesian dofs to those of `source`. The scale makes the diagonal one, or else
    the Schur complement's, so that residuals have no units.
    """

    def __init__(self, source: PETSc.Mat, layout: Layout, basis: Csr, frames: Frames) -> None:
        self.frames, self._layout = frames, layout
        self.rotation = frames.as_matrix(layout.owned)
        self._basis = basis @ self.rotation
        rows = self._transformed(source)
        sizes = np.abs(signed_magnitudes(rows, layout))
        self.scale = (sizes + (sizes == 0)) ** -0.5
        self.matrix = self._scaled(rows)

    def transform(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self._scaled(self._transformed(matrix))

    def transform_load(self, load: NDArray) -> NDArray:
        return self.scale * (self._basis.T @ load)

    def from_cartesian(self, x: NDArray) -> NDArray:
        return self.frames.inverse().as_matrix(len(x)) @ x / self.scale

    def _transformed(self, matrix: PETSc.Mat) -> Csr:
        return times_blocks(
            combine(self._basis.T.tocsr(), rows_of(matrix)), self._basis, self._layout
        )

    def _scaled(self, rows: Csr) -> PETSc.Mat:
        rows.data *= np.repeat(self.scale, np.diff(rows.indptr))
        rows.data *= self._layout.fetch(self.scale, rows.indices)
        rows.data[np.abs(rows.data) < _NOISE] = 0.0
        rows.eliminate_zeros()
        return from_scipy(self._layout.comm, rows, self._layout.owned)
