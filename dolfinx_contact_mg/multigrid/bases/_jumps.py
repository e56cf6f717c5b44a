"""The basis in which the jump between two surfaces is an unknown of the slave's nodes."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._parallel import Layout, any_rank
from ...algebra._petsc import as_aij, communicator, detached, from_scipy, galerkin, logged, modes_of
from ...algebra._sparse import CompactMatrix, Csr, combine, product, times_blocks
from ..levels._aggregation import null_space
from ._frames import Frames

_MOST_TERMS = 60


class JumpBasis:
    """The coefficients at `dofs` are `rows` times the Cartesian vector, and then lie in `frames`.

    `matrix` is the `cartesian` one in this basis. Only the finest level changes: the coarser ones
    stay the bodies' own. Its use is collective.
    """

    @logged("MMGSetUp")
    def __init__(self, cartesian: PETSc.Mat, dofs: NDArray, rows: Csr, frames: Frames) -> None:
        self.cartesian, self.frames, self._dofs = cartesian, frames, dofs
        comm, n = communicator(cartesian), cartesian.getBlockSize()
        self._layout = layout = Layout(comm, cartesian.getLocalSize()[0])
        units = scipy.sparse.eye_array(layout.owned, layout.size, k=layout.first, format="csr")
        place = Csr((np.ones(len(dofs)), (dofs, np.arange(len(dofs)))), (layout.owned, len(dofs)))
        inverse = scipy.sparse.diags_array(1 / rows.multiply(units[dofs]).sum(axis=1))
        # A slave's value may rest on other slaves' values, which a short series resolves.
        term = others = (units[dofs] - combine(inverse, rows)).tocsr()
        series, step = units[dofs] + others, combine(place, others)
        for _ in range(_MOST_TERMS):
            term = product(term, step, layout)
            if not any_rank(comm, np.abs(term.data).max(initial=0) > 1e-15):
                break
            series = series + term
        scale = np.ones(layout.owned)
        scale[dofs] = inverse.diagonal()
        series = series.tocsr()
        series.data *= layout.fetch(scale, series.indices)
        rest = units - place @ units[dofs]
        self._from_cartesian = from_scipy(comm, rest + combine(place, rows), layout.owned, n)
        self._to_cartesian = CompactMatrix(series, layout)
        whole = times_blocks(
            (rest + combine(place, series)).tocsr(), frames.as_matrix(layout.owned), layout
        )
        self.matrix = galerkin(cartesian, from_scipy(comm, whole, layout.owned, n))
        modes = modes_of(cartesian, cartesian.getNearNullSpace())
        for mode in modes:
            self.from_cartesian(mode)
        self.matrix.setNearNullSpace(null_space(self.matrix, modes))

    def to_cartesian(self, coefficients: NDArray) -> None:
        self.frames.to_cartesian(coefficients)
        coefficients[self._dofs] = self._to_cartesian.times(coefficients[self._to_cartesian.dofs])

    def from_cartesian(self, vector: NDArray) -> None:
        x, result = self._from_cartesian.createVecs()
        x.array[:] = vector
        self._from_cartesian.mult(x, result)
        vector[:] = result.array_r
        self.frames.from_cartesian(vector)

    def transform_load(self, load: NDArray) -> None:
        forces, load[self._dofs] = load[self._dofs], 0.0
        load[self._to_cartesian.dofs] += self._to_cartesian.transposed(forces)
        self.frames.transform_load(load)

    def transform_prolongation(self, prolongation: PETSc.Mat) -> PETSc.Mat:
        return detached(self._from_cartesian.matMult(as_aij(prolongation)))
