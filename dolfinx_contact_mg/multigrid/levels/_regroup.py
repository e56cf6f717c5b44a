"""Levels whose sizes fall geometrically, made from those of local refinement.

Each local refinement adds a few nodes to a whole mesh, so a cycle over those meshes would cost
their number times the dofs. Here a coarser level is instead made by removing all nodes that no
other node was interpolated from, whichever refinement made them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._parallel import Layout, any_rank, send
from ...algebra._petsc import communicator, from_nodal, owned_rows
from ...algebra._sparse import scaled_rows

# Coarse levels that together hold fewer dofs than this, relative to the finest, are cheap enough.
_AFFORDABLE = 1.0
_LEAST_COARSENING = 1.5
# A level with less than this share of the dofs costs little, however slowly it coarsens.
_NEGLIGIBLE = 0.05


class _Ancestry(NamedTuple):
    """Each owned node's weights on its parents. Nodes of the coarsest mesh have none."""

    layout: Layout
    weights: scipy.sparse.csr_array


def regroup(prolongations: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
    """Return prolongations to the same finest level that make a cheap cycle. Collective.

    If a large coarsest mesh stops the coarsening, they end early.
    """
    sizes = [matrix.getSize() for matrix in prolongations]
    if not sizes or sum(coarse for _, coarse in sizes) <= _AFFORDABLE * sizes[-1][0]:
        return list(prolongations)
    n = prolongations[-1].getBlockSizes()[0]
    if (ancestry := _trace(prolongations, n)) is None:
        return list(prolongations)
    result: list[PETSc.Mat] = []
    finest = ancestry.layout.size
    while (size := ancestry.layout.size) * n > sizes[0][1]:
        ancestry, matrix = _peel(ancestry, n)
        if size < _LEAST_COARSENING * ancestry.layout.size:
            ancestry, second = _peel(ancestry, n)
            matrix = matrix.matMult(second)
        if _NEGLIGIBLE * finest < size < _LEAST_COARSENING * ancestry.layout.size:
            break
        result.insert(0, matrix)
    return result


def _trace(prolongations: Sequence[PETSc.Mat], n: int) -> _Ancestry | None:
    """Return the ancestry of the finest nodes, or None if some coarse node is not among them."""
    comm = communicator(prolongations[-1])
    finest = Layout(comm, prolongations[-1].getLocalSize()[0] // n)
    names, parts = finest.first + np.arange(finest.owned), []
    for matrix in reversed(prolongations):
        height, width = matrix.getLocalSize()
        if any_rank(comm, matrix.getBlockSizes() != (n, n) or height != len(names) * n):
            return None
        coarse, rows = Layout(comm, width // n), owned_rows(matrix).select(np.arange(0, height, n))
        columns = rows.col // n
        coincides = (np.bincount(rows.row, minlength=len(names))[rows.row] == 1) & (rows.data == 1)
        places, coincident = send(
            comm, coarse.owners(columns[coincides]), columns[coincides], names[rows.row[coincides]]
        )
        order = np.argsort(places)
        if any_rank(
            comm, not np.array_equal(places[order], coarse.first + np.arange(coarse.owned))
        ):
            return None
        children, names = names[rows.row[~coincides]], coincident[order]
        parts.append((children, coarse.fetch(names, columns[~coincides]), rows.data[~coincides]))
    children, parents, weights = map(np.concatenate, zip(*parts, strict=True))
    children, parents, weights = send(comm, finest.owners(children), children, parents, weights)
    entries, shape = (weights, (children - finest.first, parents)), (finest.owned, finest.size)
    return _Ancestry(finest, scipy.sparse.csr_array(entries, shape=shape))


def _peel(ancestry: _Ancestry, n: int) -> tuple[_Ancestry, PETSc.Mat]:
    """Remove the nodes without children. Return the rest, and the prolongation from them."""
    layout, weights = ancestry
    halo = layout.halo_for(weights.indices)
    parents, has_child = halo.to_local(weights.indices), np.zeros(halo.size, bool)
    has_child[parents] = True
    kept: NDArray = halo.reduce(has_child, np.logical_or) | (np.diff(weights.indptr) == 0)
    coarse = Layout(layout.comm, int(kept.sum()))
    numbers, shape = np.cumsum(kept) + (coarse.first - 1), (layout.owned, coarse.size)
    weights = scipy.sparse.csr_array(
        (weights.data, halo.extend(numbers)[parents], weights.indptr), shape
    )
    same = scipy.sparse.csr_array(
        (np.ones(coarse.owned), (np.flatnonzero(kept), numbers[kept])), shape
    )
    rows = same + scaled_rows(1.0 - kept, weights)
    return _Ancestry(coarse, weights[kept]), from_nodal(layout.comm, rows, coarse.owned, n)
