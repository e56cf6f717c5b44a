"""The unconnected bodies of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import Layout, gather_all
from ..kernels._compile import kernel
from ._entities import layout_of


def label_bodies(space: fem.FunctionSpace) -> tuple[NDArray, int]:
    """Return the body of each owned node, and the number of bodies. Collective."""
    index_map = space.dofmap.index_map
    nodes = layout_of(space.mesh, index_map)
    labels, count = _components(space.dofmap.list, nodes.owned + index_map.num_ghosts)
    pieces = Layout(nodes.comm, count)
    labels += pieces.first
    owned, ghosts = labels[: nodes.owned], labels[nodes.owned :]
    joints = np.column_stack([ghosts, nodes.fetch(owned, index_map.ghosts)])
    bodies, count = join_bodies(nodes.comm, joints, pieces.size)
    return bodies[owned], count


def join_bodies(comm: MPI.Intracomm, joints: NDArray, count: int) -> tuple[NDArray, int]:
    """Label `count` pieces alike where any rank lists them as a pair in `joints`. Collective."""
    keys = np.unique(joints[:, 0].astype(np.int64) * count + joints[:, 1])
    pairs = np.column_stack(np.divmod(gather_all(comm, keys), max(count, 1))).astype(np.int32)
    pairs.flags.writeable = False  # Like a dofmap, which spares a second compilation.
    return _components(pairs, count)


def _components(groups: NDArray, size: int) -> tuple[NDArray, int]:
    """Label `size` items so that those in a row of `groups` are alike. Also count the labels."""
    labels = np.arange(size, dtype=np.int32)
    return labels, _unite(groups, labels)


@kernel
def _unite(groups: NDArray, roots: NDArray) -> int:
    for g in range(len(groups)):
        first = -1
        for k in range(groups.shape[1]):
            item = groups[g, k]
            while roots[item] != item:
                roots[item] = roots[roots[item]]
                item = roots[item]
            if first >= 0:
                roots[max(first, item)] = item = min(first, item)
            first = item
    count = 0
    for item in range(len(roots)):  # A root comes before its items, so it already has its label.
        is_root = roots[item] == item
        roots[item] = count if is_root else roots[roots[item]]
        count += is_root
    return count
