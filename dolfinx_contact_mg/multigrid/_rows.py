"""Distributed matrices as each rank's rows, with global columns."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse import csr_array as Rows

from .._parallel import Halo, Layout, send
from ._petsc import as_scipy, communicator, owned_rows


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


def compress_columns(rows: Rows, layout: Layout) -> tuple[Rows, NDArray, Layout]:
    """Drop the columns that no rank uses. Return also the owned ones kept, and their layout."""
    halo = layout.halo_for(rows.indices)
    columns, used = halo.to_local(rows.indices), np.zeros(halo.size, bool)
    used[columns] = True
    used = halo.reduce(used, np.logical_or)
    kept = Layout(layout.comm, int(used.sum()))
    numbers = halo.extend(np.cumsum(used) + (kept.first - 1))
    result = Rows((rows.data.copy(), numbers[columns], rows.indptr), (rows.shape[0], kept.size))
    return result, np.flatnonzero(used), kept


def product(left: Rows, right: Rows, layout: Layout) -> Rows:
    """Multiply two distributed matrices. `layout` is that of the rows of `right`. Collective."""
    wanted, places = np.unique(left.indices, return_inverse=True)
    left = Rows((left.data, places, left.indptr), (left.shape[0], len(wanted)))
    return left @ select_rows(right, layout, wanted)


def times(rows: Rows, vector: NDArray, layout: Layout) -> NDArray:
    """Multiply by a distributed vector, once. Collective."""
    terms = rows.data * layout.fetch(vector, rows.indices), rows.indices, rows.indptr
    return Rows(terms, rows.shape).sum(axis=1)


def gather_entries(
    layout: Layout, rows: NDArray, columns: NDArray, values: NDArray, width: int
) -> Rows:
    """Add up entries with global indices on the owners of their rows. Collective."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    rows, columns, values = send(layout.comm, layout.owners(rows), rows, columns, values)
    return Rows((values, (rows - layout.first, columns)), (layout.owned, width))


def transpose(rows: Rows, own: Layout, columns: Layout) -> Rows:
    """Return the owned rows of the transpose. Collective."""
    entries = rows.tocoo()
    numbers = entries.row.astype(np.int64) + own.first
    return gather_entries(columns, entries.col, numbers, entries.data, own.size)


class SparseRows:
    """A few rows of a distributed matrix, which touch only the owned `dofs`. Collective."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self.rows, self.dofs, self.layout = compress_columns(rows, layout)
        self._halo = halo = self.layout.halo_for(self.rows.indices)
        arrays = self.rows.data.copy(), halo.to_local(self.rows.indices), self.rows.indptr
        self._local = Rows(arrays, (rows.shape[0], halo.size))
        self._transposed = self._local.T.tocsr()

    def times(self, values: NDArray, *, absolute: bool = False) -> NDArray:
        """Multiply by a vector that is given at `dofs`."""
        return (abs(self._local) if absolute else self._local) @ self._halo.extend(values)

    def transposed(self, values: NDArray) -> NDArray:
        return self._halo.reduce(self._transposed @ values)
