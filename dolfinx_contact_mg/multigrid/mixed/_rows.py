"""A distributed PETSc matrix whose rows can be read, and those of other ranks fetched."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse import csr_array as Rows

from ..._parallel import Halo, Layout, send
from .._petsc import as_scipy, communicator, owned_rows


class RowMatrix:
    """A square matrix, with the products that a cycle needs. Its use is collective."""

    block_size = 1

    def __init__(self, source: PETSc.Mat, layout: Layout) -> None:
        self.source, self.layout, self.comm, self.dofs = source, layout, layout.comm, layout.owned
        self._x, self._product = source.createVecs()

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self.source)

    def multiply(self, x: NDArray, result: NDArray) -> None:
        self._x.array[:] = x
        self.source.mult(self._x, self._product)
        result[:] = self._product.array_r

    def residual(self, rhs: NDArray, x: NDArray, result: NDArray) -> None:
        self.multiply(x, result)
        np.subtract(rhs, result, out=result)


def signed_magnitudes(rows: Rows, layout: Layout) -> NDArray:
    """Return the diagonal or, where that is not positive, minus the Schur complement's."""
    diagonal = rows.diagonal(layout.first) if layout.owned else np.empty(0)
    multipliers = np.flatnonzero(diagonal <= 0)
    rows = rows[multipliers]
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    terms = rows.data**2 * layout.fetch(inverses, rows.indices)
    owners = np.repeat(np.arange(len(multipliers)), np.diff(rows.indptr))
    diagonal[multipliers] -= np.bincount(owners, terms, len(multipliers))
    return diagonal


def times_blocks(rows: Rows, block: Rows, layout: Layout) -> Rows:
    """Multiply by the matrix that has each rank's square `block` on its diagonal. Collective."""
    if layout.comm.size == 1:
        return rows @ block
    arrays = block.data, block.indices.astype(np.int64) + layout.first, block.indptr
    block, halo = Rows(arrays, (layout.owned, layout.size)), layout.halo_for(rows.indices)
    rows = Rows((rows.data, halo.to_local(rows.indices), rows.indptr), (rows.shape[0], halo.size))
    return rows @ scipy.sparse.vstack([block, fetch_rows(block, halo)], format="csr")


def rows_of(matrix: PETSc.Mat) -> Rows:
    """Return the owned rows, with global columns. On one rank they are a view of `matrix`."""
    if communicator(matrix).size == 1:
        return as_scipy(owned_rows(matrix).local, matrix.getSize()[1])
    starts, columns, values = matrix.getValuesCSR()
    return Rows((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def fetch_rows(rows: Rows, halo: Halo) -> Rows:
    """Return the rows of the ghosts of `halo`, given the owned `rows`. Collective."""
    shared = rows[halo.shared]
    lengths = np.diff(shared.indptr)
    readers = np.repeat(halo.readers, lengths)
    columns, values = send(halo.layout.comm, readers, shared.indices.astype(np.int64), shared.data)
    starts = np.concatenate([[0], np.cumsum(halo.deliver(lengths.astype(np.int64)))])
    return Rows((values, columns, starts), (len(halo.ghosts), rows.shape[1]))


def select_rows(rows: Rows, layout: Layout, wanted: NDArray) -> Rows:
    """Return the rows with the sorted global indices `wanted`. Collective."""
    if layout.comm.size == 1:
        return rows[wanted]
    foreign = fetch_rows(rows, layout.halo_for(wanted))
    before = int(np.searchsorted(wanted, layout.first))
    own = rows[wanted[~layout.is_foreign(wanted)] - layout.first]
    return scipy.sparse.vstack([foreign[:before], own, foreign[before:]], format="csr")
