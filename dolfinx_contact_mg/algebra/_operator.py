"""A PETSc matrix, checked and read into the form that the sweeps use."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..kernels import _convert
from ..kernels._compile import BlockCsr, size_of
from ._block_matrix import SymmetricMatrix
from ._parallel import Halo, Layout, any_rank, raise_if_any
from ._petsc import AijView, as_scipy, communicator, owned_rows

NOT_FINITE = (
    "The matrix contains NaN or infinite entries. Check the coefficients of the bilinear form, and "
    "the mesh for degenerate cells."
)
INDEFINITE = (
    "The matrix is indefinite, so the energy has no minimum. The bilinear form must be positive "
    "semidefinite: check its signs and its material constants."
)


class NotFinite(ValueError):
    """A matrix has NaN or infinite entries."""


class Indefinite(ValueError):
    """An energy has no minimum."""


class Operator:
    """A symmetric matrix, without the dofs whose rows hold only a diagonal. Creation is collective.

    Those `isolated` dofs are how Dirichlet conditions look. They have zero rows and columns in
    `matrix`, so that the arbitrary scale of their diagonal never reaches a coarse level.
    """

    def __init__(self, source: PETSc.Mat) -> None:
        rows, comm = owned_rows(source), communicator(source)
        height, width = source.getLocalSize()
        raise_if_any(
            comm, height != width, "The matrix must be square, with its rows and columns alike."
        )
        self.diagonal, coupled = np.empty(height), np.empty(height, bool)
        _convert.scan_rows(rows.local, self.diagonal, coupled)
        nonzeros = np.flatnonzero(rows.remote.values).astype(rows.remote.starts.dtype)
        coupled[np.searchsorted(rows.remote.starts, nonzeros, side="right") - 1] = True
        self.isolated = np.flatnonzero(~coupled)
        n = source.getBlockSize()
        halo = Halo(Layout(comm, height // n), np.unique(rows.remote_columns // n))
        self.matrix = SymmetricMatrix(_read_triangle(rows, halo, coupled, n), halo)
        self._verify(rows.source)

    def magnitudes(self) -> NDArray:
        """Return the diagonal of `matrix`."""
        result = self.diagonal.copy()
        result[self.isolated] = 0.0
        return result

    def read_change(self, source: PETSc.Mat) -> BlockCsr:
        """Return the nonzero blocks of a matrix within this one's pattern. Collective."""
        kept, n = np.ones(self.matrix.dofs, bool), self.matrix.block_size
        kept[self.isolated] = False
        starts, columns, values, *sizes = _read_triangle(
            owned_rows(source), self.matrix.halo, kept, n
        )
        used = np.flatnonzero(values.reshape(len(values), n * n) != 0) // (n * n)
        used = used[np.diff(used, prepend=-1) > 0]
        starts = np.searchsorted(used, starts).astype(np.uint32)
        return BlockCsr(starts, columns[used], values[used], *sizes)

    def _verify(self, source: PETSc.Mat) -> None:
        """Compare the product of the stored triangle with that of the whole, on a random vector."""
        comm = self.matrix.comm
        probe, product = source.createVecs()
        with np.errstate(all="ignore"):
            scale = np.sqrt(np.abs(self.diagonal))
            scale[self.isolated] = np.inf
            scale[scale == 0] = 1.0
            np.random.default_rng(comm.rank).random(out=probe.array)
            probe.array /= scale
            source.mult(probe, product)
            difference = np.empty_like(scale)
            self.matrix.residual(product.array, probe.array, difference)
            difference /= scale
            worst = np.maximum(difference.max(initial=0), -difference.min(initial=0))
        probe.destroy()
        product.destroy()
        if not any_rank(comm, not worst < 1e-10 or self.diagonal.min(initial=0) < 0):
            return
        raise_if_any(comm, not np.isfinite(worst), NOT_FINITE, NotFinite)
        raise_if_any(
            comm,
            worst >= 1e-10,
            "The matrix is not symmetric, so there is no energy to minimise. Use a symmetric "
            "bilinear form.",
        )
        raise Indefinite(INDEFINITE)


def _read_triangle(rows: AijView, halo: Halo, kept: NDArray, n: int) -> BlockCsr:
    nodes, size = halo.layout.owned, size_of(n)
    remote = as_scipy(rows.remote, len(rows.remote_columns)).tocoo()
    ghost_dofs = rows.remote_columns[remote.col]
    ghosts = np.searchsorted(halo.ghosts, ghost_dofs // n)
    keys, slots = np.unique(ghosts * nodes + remote.row // n, return_inverse=True)
    capacity, count = (len(rows.local.values) // n**2 + nodes) // 2, -1
    while count < 0:  # The first guess is exact if all blocks are full.
        columns = np.empty(capacity + len(keys), np.uint32)
        starts, values = np.zeros(halo.size + 1, np.uint32), np.zeros((len(columns), n, n))
        out = BlockCsr(starts, columns[:capacity], values, size, size)
        count = _convert.lower_triangle(rows.local, kept, np.full(nodes, -1), out)
        capacity = 2 * capacity + 1
    stop = count + len(keys)
    starts[nodes:] = count + np.searchsorted(keys, np.arange(len(halo.ghosts) + 1) * nodes)
    columns[count:stop] = keys % max(nodes, 1)
    both_kept = kept[remote.row] & halo.gather(kept.reshape(-1, n))[ghosts, ghost_dofs % n]
    values[count + slots, ghost_dofs % n, remote.row % n] = np.where(both_kept, remote.data, 0)
    return BlockCsr(starts, columns[:stop], values[:stop], size, size)
