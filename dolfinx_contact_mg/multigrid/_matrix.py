"""The distributed symmetric block matrix of one level."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._parallel import Halo, Layout, send
from .kernels import _galerkin, _sweeps
from .kernels._compile import BlockRows
from .kernels._galerkin import Entries


class SymmetricMatrix:
    """The lower triangle in a rank's numbering: owned nodes first, then the ghosts of `halo`."""

    def __init__(self, rows: BlockRows, halo: Halo) -> None:
        self.rows = rows
        self.halo = halo
        self.comm = halo.layout.comm
        self.nodes = halo.layout.owned
        self.block_size = len(rows.height)
        self.dofs = self.nodes * self.block_size

    def diagonal(self) -> NDArray:
        last, within = self.rows.starts[1 : self.nodes + 1] - 1, np.arange(self.block_size)
        return self.rows.values[last[:, None], within, within].ravel()

    def multiply(self, x: NDArray, result: NDArray) -> None:
        _sweeps.multiply(self.rows, x, result)
        self.add_ghost_product(1.0, x, result)

    def residual(self, rhs: NDArray, x: NDArray, result: NDArray) -> None:
        self.multiply(x, result)
        np.subtract(rhs, result, out=result)

    def add_ghost_product(self, factor: float, x: NDArray, result: NDArray) -> None:
        """Add `factor` times what other ranks' parts of `x` contribute to the product."""
        if len(self.halo.ghosts) or len(self.halo.shared):
            ghosts = self.halo.gather(x.reshape(-1, self.block_size))
            _sweeps.add_ghost_product(self.rows, factor, ghosts, result)

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Copy the owned rows, whole, with global column indices."""
        n, (starts, columns, values, _, _) = self.block_size, self.rows
        rows = np.repeat(np.arange(self.halo.size), np.diff(starts))
        mirrored, owned = rows != columns, rows < self.nodes
        entries = Entries(
            np.concatenate([rows[owned], columns[mirrored]]),
            self.halo.to_global(np.concatenate([columns[owned], rows[mirrored]])),
            np.concatenate([values[owned], values[mirrored].transpose(0, 2, 1)]),
        )
        order = np.lexsort((entries.columns, entries.rows))
        offsets = np.searchsorted(entries.rows[order], np.arange(self.nodes + 1))
        arrays = entries.values[order], entries.columns[order], offsets
        return scipy.sparse.bsr_array(arrays, shape=(self.dofs, self.halo.layout.size * n)).tocsr()


def to_owners(entries: Entries, numbering: Halo, halo: Halo | None) -> tuple[Entries, Halo]:
    """Give each entry to the owners of its row and of its column. Collective.

    The entries come in the local `numbering` and leave in that of `halo`, which is made if None.
    """
    layout: Layout = numbering.layout
    if layout.comm.size == 1:
        return entries, halo or numbering
    leaving = np.flatnonzero(np.maximum(entries.rows, entries.columns) >= layout.owned)
    rows, columns = (numbering.to_global(part[leaving]) for part in entries[:2])
    row_owners, column_owners = layout.owners(rows), layout.owners(columns)
    twice = np.flatnonzero(row_owners != column_owners)
    copies = np.concatenate([np.arange(len(leaving)), twice])
    destinations = np.concatenate([row_owners, column_owners[twice]])
    rows, columns, values = send(
        layout.comm, destinations, rows[copies], columns[copies], entries.values[leaving[copies]]
    )
    halo = halo or layout.halo_for(rows, columns)
    rows, columns = (halo.to_local(part).astype(np.uint32) for part in (rows, columns))
    return _galerkin.replace_entries(entries, leaving, Entries(rows, columns, values)), halo
