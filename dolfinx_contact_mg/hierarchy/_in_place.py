"""Making a refined mesh whose cells stay on their parents' ranks.

`dolfinx.mesh.create_mesh` finds neighbours, owners and an order for any list of cells. Children
inherit all three, which makes their mesh about ten times as fast.
"""

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..spaces._compat import numbered_mesh
from ..spaces._entities import layout_of

_TAG = 1207  # Of the messages by which an index map finds its neighbours.


def mesh_of_children(space: fem.FunctionSpace, cells: NDArray, x: NDArray) -> Mesh:
    """Return the mesh of `cells`, which lists the children of each local cell in turn. Collective.

    They are given as local nodes of a `space`, which lie at `x`. Under MPI the space's mesh must
    have a ghost across each shared facet, and so has the result.
    """
    coarse, node_map = space.mesh, space.dofmap.index_map
    dim, cell = coarse.topology.dim, coarse.basix_cell()
    parent_map = coarse.topology.index_map(dim)
    owned = parent_map.size_local << dim
    ghosts = _across_facets(cells, owned, np.array(basix.topology(cell)[-2]), len(x))
    parents, child = np.divmod(ghosts, 2**dim)
    numbers = (parent_map.ghosts[parents] << dim) + child
    cell_map = IndexMap(coarse.comm, owned, numbers, parent_map.owners[parents], _TAG)
    cells = np.concatenate([cells[:owned], cells[owned + ghosts]])

    # Vertices are numbered as the cells first meet them, like the nodes of a space.
    first = np.full(len(x), cells.size)
    first[cells.ravel()[::-1]] = np.arange(cells.size)[::-1]
    met = cells.ravel()[np.sort(first[first < cells.size])]
    own, foreign = met[met < node_map.size_local], met[met >= node_map.size_local]
    places, order = np.empty(len(x), np.int32), np.concatenate([own, foreign])
    places[order] = np.arange(len(order))
    layout, foreign = layout_of(coarse, node_map), foreign - node_map.size_local
    numbers = layout.fetch(places[: len(own)] + np.int64(layout.first), node_map.ghosts[foreign])
    vertex_map = IndexMap(coarse.comm, len(own), numbers, node_map.owners[foreign], _TAG)

    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    return numbered_mesh(coarse, element, vertex_map, cell_map, places[cells], x[order])


def _across_facets(cells: NDArray, owned: int, facets: NDArray, vertices: int) -> NDArray:
    """Return those cells after the `owned` ones that share a facet with one, counted from there."""
    if owned == len(cells):
        return np.empty(0, np.int64)
    sides = np.zeros((2, vertices), bool)
    sides[0, cells[:owned]] = sides[1, cells[owned:]] = True
    between = sides.all(axis=0)
    near = np.flatnonzero(between[cells.T].sum(axis=0) >= facets.shape[1])
    corners = np.sort(cells[near][:, facets], axis=2).reshape(-1, facets.shape[1])
    names = np.unique(corners, axis=0, return_inverse=True)[1].reshape(len(near), len(facets))
    touches = np.isin(names, names[near < owned]).any(axis=1)
    return near[touches & (near >= owned)] - owned
