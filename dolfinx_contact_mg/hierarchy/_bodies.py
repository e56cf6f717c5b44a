"""The unconnected bodies of a mesh."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from .._parallel import Layout
from ..multigrid.kernels._compile import kernel
from ._entities import layout_of


def label_bodies(space: fem.FunctionSpace) -> tuple[NDArray, int]:
    """Return the body of each owned node, and the number of bodies. Collective."""
    index_map = space.dofmap.index_map
    nodes = layout_of(space.mesh, index_map)
    labels, count = _components(space.dofmap.list, nodes.owned + index_map.num_ghosts)
    pieces = Layout(nodes.comm, count)
    labels += pieces.first
    owned, ghosts = labels[: nodes.owned], labels[nodes.owned :]
    joints = np.unique(np.column_stack([ghosts, nodes.fetch(owned, index_map.ghosts)]), axis=0)
    joints = np.concatenate(nodes.comm.allgather(joints))
    joints.flags.writeable = space.dofmap.list.flags.writeable  # Spares a second compilation.
    bodies, count = _components(joints, pieces.size)
    return bodies[owned], count


@kernel
def _components(groups: NDArray, size: int) -> tuple[NDArray, int]:
    """Label `size` items so that those in a row of `groups` are alike, by union and find."""
    roots = np.arange(size).astype(np.int32)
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
    for item in range(size):  # A root comes before its items, so it already has its label.
        is_root = roots[item] == item
        roots[item] = count if is_root else roots[roots[item]]
        count += is_root
    return roots, count
