"""The unconnected bodies of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ..algebra._parallel import Layout, gather_all
from ..kernels._components import components
from ._entities import layout_of


def label_bodies(space: fem.FunctionSpace) -> tuple[NDArray, int]:
    """Return the body of each owned node, and the number of bodies. Collective."""
    index_map = space.dofmap.index_map
    nodes = layout_of(space.mesh, index_map)
    labels, count = components(space.dofmap.list, nodes.owned + index_map.num_ghosts)
    pieces = Layout(nodes.comm, count)
    labels += pieces.first
    owned, ghosts = labels[: nodes.owned], labels[nodes.owned :]
    joints = np.column_stack([ghosts, nodes.fetch(owned, index_map.ghosts)])
    bodies, count = join_bodies(nodes.comm, joints, pieces.size)
    return bodies[owned], count


def join_bodies(comm: MPI.Intracomm, joints: NDArray, count: int) -> tuple[NDArray, int]:
    """Label `count` pieces alike where any rank lists them as a pair in `joints`. Collective."""
    keys = np.unique(joints[:, 0].astype(np.int64) * count + joints[:, 1])
    pairs = np.column_stack(np.divmod(gather_all(comm, keys), max(count, 1)))
    return components(pairs, count)
