"""Distributed matrices as each rank's rows, with global columns."""

from functools import cached_property
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse import csr_array as Csr

from ._parallel import Halo, Layout, send
from ._petsc import as_scipy, communicator, from_scipy, owned_rows

# The square of a longer row would fill a matrix.
_LONGEST_ROW = 400


class Matrix(Protocol):
    """A square matrix with `dofs` owned rows, in blocks of `block_size`. Its use is collective."""

    comm: MPI.Intracomm
    dofs: int
    block_size: int

    def multiply(self, x: NDArray, result: NDArray) -> None: ...

    def residual(self, rhs: NDArray, x: NDArray, result: NDArray) -> None: ...

    def count_nonzeros(self) -> int: ...

    def to_scipy(self) -> Csr:
        """Return the owned rows, with global columns."""


class ScalarMatrix:
    """A PETSc matrix as a `Matrix`."""

    block_size = 1

    def __init__(self, source: PETSc.Mat) -> None:
        self.source, self.comm, self.dofs = source, communicator(source), source.getLocalSize()[0]
        self.layout = Layout(self.comm, self.dofs)
        self._x, self._product = source.createVecs()

    @cached_property
    def rows(self) -> Csr:
        return rows_of(self.source)

    def to_scipy(self) -> Csr:
        return self.rows

    def count_nonzeros(self) -> int:
        return self.comm.allreduce(self.rows.nnz)

    def multiply(self, x: NDArray, result: NDArray) -> None:
        self._x.array[:] = x
        self.source.mult(self._x, self._product)
        result[:] = self._product.array_r

    def residual(self, rhs: NDArray, x: NDArray, result: NDArray) -> None:
        self.multiply(x, result)
        np.subtract(rhs, result, out=result)


def signed_magnitudes(rows: Csr, layout: Layout) -> NDArray:
    """Return the diagonal or, where that is not positive, minus the Schur complement's."""
    diagonal = rows.diagonal(layout.first) if layout.owned else np.empty(0)
    multipliers = np.flatnonzero(diagonal <= 0)
    rows = rows[multipliers]
    inverses = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    terms = rows.data**2 * layout.fetch(inverses, rows.indices)
    owners = np.repeat(np.arange(len(multipliers)), np.diff(rows.indptr))
    diagonal[multipliers] -= np.bincount(owners, terms, len(multipliers))
    return diagonal


def combine(weights: scipy.sparse.sparray, rows: Csr) -> Csr:
    """Return ``weights @ rows`` on one rank, where `rows` may have global columns.

    SciPy's product needs a workspace as long as a row, and so does its sum of unsorted rows.
    """
    if (rows := rows.tocsr()).shape[1] <= rows.nnz:
        return (weights @ rows).tocsr()
    used, places = np.unique(rows.indices, return_inverse=True)
    part = (weights @ Csr((rows.data, places, rows.indptr), (rows.shape[0], len(used)))).tocsr()
    part.sort_indices()
    return Csr((part.data, used[part.indices], part.indptr), (part.shape[0], rows.shape[1]))


def scaled_rows(factors: NDArray, rows: Csr) -> Csr:
    return combine(scipy.sparse.diags_array(factors), rows)


def placed(rows: Csr, places: NDArray, height: int) -> Csr:
    """Return a matrix that is empty but for these `rows`, at some sorted `places`."""
    lengths = np.diff(places, prepend=-1, append=height)
    return Csr((rows.data, rows.indices, np.repeat(rows.indptr, lengths)), (height, rows.shape[1]))


def times_blocks(rows: Csr, block: Csr, layout: Layout) -> Csr:
    """Multiply by the matrix that has each rank's square `block` on its diagonal. Collective."""
    if layout.comm.size == 1:
        return rows @ block
    arrays = block.data, block.indices.astype(np.int64) + layout.first, block.indptr
    block, halo = Csr(arrays, (layout.owned, layout.size)), layout.halo_for(rows.indices)
    rows = Csr((rows.data, halo.to_local(rows.indices), rows.indptr), (rows.shape[0], halo.size))
    return combine(rows, scipy.sparse.vstack([block, fetch_rows(block, halo)], format="csr"))


def rows_of(matrix: PETSc.Mat) -> Csr:
    """Return the owned rows, with global columns. On one rank they are a view of `matrix`."""
    if communicator(matrix).size == 1:
        return as_scipy(owned_rows(matrix).local, matrix.getSize()[1])
    starts, columns, values = matrix.getValuesCSR()
    return Csr((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))


def fetch_rows(rows: Csr, halo: Halo) -> Csr:
    """Return the rows of the ghosts of `halo`, given the owned `rows`. Collective."""
    shared = rows[halo.shared]
    lengths = np.diff(shared.indptr)
    readers = np.repeat(halo.readers, lengths)
    columns, values = send(halo.layout.comm, readers, shared.indices.astype(np.int64), shared.data)
    starts = np.concatenate([[0], np.cumsum(halo.deliver(lengths.astype(np.int64)))])
    return Csr((values, columns, starts), (len(halo.ghosts), rows.shape[1]))


def select_rows(rows: Csr, layout: Layout, wanted: NDArray) -> Csr:
    """Return the rows with the sorted global indices `wanted`. Collective."""
    if layout.comm.size == 1:
        return rows[wanted]
    foreign = fetch_rows(rows, layout.halo_for(wanted))
    before = int(np.searchsorted(wanted, layout.first))
    own = rows[wanted[~layout.is_foreign(wanted)] - layout.first]
    return scipy.sparse.vstack([foreign[:before], own, foreign[before:]], format="csr")


def compress_columns(rows: Csr, layout: Layout) -> tuple[Csr, NDArray, Layout]:
    """Drop the columns that no rank uses. Return also the owned ones kept, and their layout."""
    halo = layout.halo_for(rows.indices)
    columns, used = halo.to_local(rows.indices), np.zeros(halo.size, bool)
    used[columns] = True
    used = halo.reduce(used, np.logical_or)
    kept = Layout(layout.comm, int(used.sum()))
    numbers = halo.extend(np.cumsum(used) + (kept.first - 1))
    result = Csr((rows.data.copy(), numbers[columns], rows.indptr), (rows.shape[0], kept.size))
    return result, np.flatnonzero(used), kept


def product(left: Csr, right: Csr, layout: Layout) -> Csr:
    """Multiply two distributed matrices. `layout` is that of the rows of `right`. Collective."""
    wanted, places = np.unique(left.indices, return_inverse=True)
    left = Csr((left.data, places, left.indptr), (left.shape[0], len(wanted)))
    return combine(left, select_rows(right, layout, wanted))


def times(rows: Csr, vector: NDArray, layout: Layout) -> NDArray:
    """Multiply by a distributed vector, once. Collective."""
    terms = rows.data * layout.fetch(vector, rows.indices), rows.indices, rows.indptr
    return Csr(terms, rows.shape).sum(axis=1)


def gather_entries(
    layout: Layout, rows: NDArray, columns: NDArray, values: NDArray, width: int
) -> Csr:
    """Add up entries with global indices on the owners of their rows. Collective."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    rows, columns, values = send(layout.comm, layout.owners(rows), rows, columns, values)
    return Csr((values, (rows - layout.first, columns)), (layout.owned, width))


def transpose(rows: Csr, own: Layout, columns: Layout) -> Csr:
    """Return the owned rows of the transpose. Collective."""
    entries = rows.tocoo()
    numbers = entries.row.astype(np.int64) + own.first
    return gather_entries(columns, entries.col, numbers, entries.data, own.size)


def short_rows(rows: Csr) -> NDArray:
    return np.diff(rows.indptr) <= _LONGEST_ROW


def squares(rows: Csr, weights: NDArray, columns: Layout, block_size: int) -> PETSc.Mat:
    """Return B^T W B for the `short_rows` of B, and the diagonal matrix W. Collective."""
    own = Layout(columns.comm, len(weights))
    weighted = scaled_rows(weights * short_rows(rows), rows)
    result = product(transpose(weighted, own, columns), rows, own)
    return from_scipy(columns.comm, result, columns.owned, block_size)


class LocalRows:
    """This rank's `rows` of a matrix, for products. The `layout` is its columns'. Collective."""

    def __init__(self, rows: Csr, layout: Layout) -> None:
        self.rows, self.layout = rows, layout
        self._halo = halo = layout.halo_for(rows.indices)
        arrays = rows.data.copy(), halo.to_local(rows.indices), rows.indptr
        self._local = Csr(arrays, (rows.shape[0], halo.size))
        self._transposed = self._local.T

    def times(self, values: NDArray, *, absolute: bool = False) -> NDArray:
        return (abs(self._local) if absolute else self._local) @ self._halo.extend(values)

    def transposed(self, values: NDArray, *, absolute: bool = False) -> NDArray:
        return self._halo.reduce((abs(self._transposed) if absolute else self._transposed) @ values)


class CompactMatrix(LocalRows):
    """A few rows, which touch only the owned `dofs`. Vectors are given at these. Collective."""

    def __init__(self, rows: Csr, layout: Layout) -> None:
        rows, self.dofs, layout = compress_columns(rows, layout)
        super().__init__(rows, layout)
