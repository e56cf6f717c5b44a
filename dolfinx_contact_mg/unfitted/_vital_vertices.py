"""A stable space of multipliers on a cut surface, by vital vertices (Béchet, Moës and Wohlmuth)."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import Layout, allreduce, any_rank
from ..algebra._sparse import Csr, gather_entries, product, scaled_rows, transpose
from ..cut._cut import Cut
from ..spaces._entities import global_indices, layout_of, node_coordinates

_LAST = np.iinfo(np.int64).max


def multiplier_basis(cut: Cut, space: fem.FunctionSpace, held: NDArray) -> tuple[Csr, Layout]:
    """Return each owned node's weights in the multipliers, and their layout. Collective.

    `space` has the linear functions of the band. A multiplier belongs to a cut edge that shares no
    end with another's, and not to one whose ends are both `held`. Each node's weights sum to one.
    """
    index_map, nodes = space.dofmap.index_map, layout_of(space.mesh, space.dofmap.index_map)
    cells = global_indices(index_map)[space.dofmap.list[: len(cut.cells)]]
    ends = np.array(basix.topology(cut.cell)[1])
    ends = np.concatenate([ends, ends[:, ::-1]])
    crossing = (cut.values[:, ends[:, 0]] < 0) & (cut.values[:, ends[:, 1]] > 0)
    edges = _graph(nodes, *cells[:, ends][crossing].T)
    pairs = edges.tocoo()
    pairs = np.column_stack([pairs.row + np.int64(nodes.first), pairs.col])
    pairs = pairs[~nodes.fetch(held, pairs.ravel()).reshape(-1, 2).all(axis=1)]
    vital = pairs[_matching(nodes, pairs, node_coordinates(space)[: nodes.owned])]
    layout = Layout(nodes.comm, len(vital))
    numbers = np.repeat(layout.first + np.arange(len(vital)), 2)
    weights = gather_entries(nodes, vital.ravel(), numbers, np.ones(len(numbers)), layout.size)
    neighbours = edges + transpose(edges, nodes, nodes)
    in_cells = _graph(nodes, *map(np.ravel, np.broadcast_arrays(cells[:, None], cells[:, :, None])))
    for graph in (neighbours, in_cells, in_cells):  # A corner of a square may be on no cut edge.
        sums = product(graph, weights, nodes)
        size = sums.sum(axis=1)
        shares = (weights.sum(axis=1) == 0) / np.where(size > 0, size, np.inf)
        weights = (weights + scaled_rows(shares, sums)).tocsr()
    return weights, layout


def _graph(nodes: Layout, first: NDArray, second: NDArray) -> Csr:
    result = gather_entries(nodes, first, second, np.ones(len(first)), nodes.size)
    result.data[:] = 1.0
    return result


def _matching(nodes: Layout, pairs: NDArray, x: NDArray) -> NDArray:
    """Mark edges with no common end: first those with few neighbours, then short ones.

    A hash of the position breaks ties, so that the ranks have no say, and few rounds are needed.
    """
    comm, halo = nodes.comm, nodes.halo_for(pairs.ravel())
    ends = halo.to_local(pairs.ravel()).reshape(-1, 2)
    x = halo.extend(x - allreduce(comm, x.min(axis=0, initial=np.inf), MPI.MIN))
    x = x[ends] / allreduce(comm, x.max(initial=0), MPI.MAX)
    crowd = halo.extend(halo.reduce(np.bincount(ends.ravel(), minlength=halo.size)))[ends].sum(
        axis=1
    )
    lengths = np.rint(-3 * np.log2(np.linalg.norm(x[:, 0] - x[:, 1], axis=1)) + 0.123)
    keys = np.zeros(len(ends), np.uint64)
    for column in np.rint(x.reshape(-1, 6) * 1e7 + 0.123).astype(np.uint64).T:
        keys = (keys ^ column) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    order = np.minimum(crowd, 127) << 56 | (255 - lengths.astype(np.int64)) << 48
    keys = order | (keys >> np.uint64(16)).astype(np.int64)
    chosen, undecided = np.zeros(len(ends), bool), np.ones(len(ends), bool)
    while any_rank(comm, undecided.any()):
        least, taken = np.full(halo.size, _LAST), np.zeros(halo.size, bool)
        np.minimum.at(least, ends[undecided], keys[undecided, None])
        least = halo.extend(halo.reduce(least, np.minimum))
        chosen |= (least[ends] == keys[:, None]).all(axis=1)
        taken[ends[chosen]] = True
        undecided &= ~halo.extend(halo.reduce(taken, np.logical_or))[ends].any(axis=1)
    return chosen
