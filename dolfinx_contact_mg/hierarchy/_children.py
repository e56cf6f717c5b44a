"""How uniform refinement splits each cell. The new vertices are the cell's nodes of degree 2."""

from functools import cache
from itertools import combinations

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from ..algebra._parallel import allreduce, persistent_comm
from ..spaces._geometry import cell_points, lagrange_basis

# A triangle whose shortest edge is longer than this share of its longest gets similar children.
# It is just above that of a right isosceles one, which is bisected however it is turned.
_SHAPELY = 0.707107
# Lengths that agree to this share are equal, so that rounding does not choose among them.
_STEP = 1e-6
# Of two equal edges, that which lies farther in this direction counts as the longer.
_SKEW = 1.0, 0.6180339887, 0.2718281828


def lattice(mesh: Mesh) -> NDArray:
    """Return the reference coordinates, times two, of the nodes of degree 2."""
    return np.rint(2 * lagrange_basis(mesh, 2).points).astype(np.int8)


def children(mesh: Mesh) -> tuple[NDArray, NDArray]:
    """Return a table of splits, as nodes by (split, child, corner), and each local cell's split.

    Simplices are split as `dolfinx.mesh.refine` does, by the rule of Plaza and Carey. Collective.
    """
    cell, count = mesh.basix_cell(), len(mesh.geometry.dofmaps[0])
    if not mesh.topology.cell_name().startswith(("tri", "tet")):
        vertices = basix.geometry(cell).astype(np.int8)
        corners = vertices[:, None] + vertices[None, :]
        table = (corners[:, :, None] == lattice(mesh)).all(axis=-1).argmax(axis=-1)
        return table[None], np.zeros(count, np.intp)
    edges = tuple(map(tuple, basix.topology(cell)[1]))
    orders, shapely = _edges_by_length(mesh, np.array(edges))
    keys = np.where(shapely, 0, orders @ len(edges) ** np.arange(len(edges)))
    _, first, splits = np.unique(keys, return_index=True, return_inverse=True)
    table = [_split(edges, () if shapely[k] else tuple(orders[k].tolist())) for k in first]
    return np.reshape(table, (-1, 2**mesh.topology.dim, mesh.topology.dim + 1)).astype(int), splits


def _edges_by_length(mesh: Mesh, edges: NDArray) -> tuple[NDArray, NDArray]:
    """List each cell's edges from short to long, and mark the shapely triangles.

    Neighbours agree on the order, which depends neither on the unit nor on the partition.
    """
    x = cell_points(mesh, slice(None)).transpose(2, 0, 1)
    starts, ends = x[:, :, edges[:, 0]], x[:, :, edges[:, 1]]
    squares = sum((a - b) ** 2 for a, b in zip(starts, ends, strict=True))
    places = sum(w * (a + b) for w, a, b in zip(_SKEW, starts, ends, strict=False))
    longest = allreduce(persistent_comm(mesh.comm), np.max(squares, initial=0), MPI.MAX)
    with np.errstate(divide="ignore"):
        steps = np.rint(np.log(squares / longest) / (2 * _STEP))
    orders = np.lexsort((places, steps))
    extremes = np.take_along_axis(np.asarray(squares), orders[:, [0, -1]], axis=1)
    return orders, (len(edges) == 3) & (extremes[:, 0] > _SHAPELY**2 * extremes[:, 1])


@cache
def _split(edges: tuple[tuple[int, int], ...], order: tuple[int, ...]) -> list[list[int]]:
    """Bisect the `edges`, from the last in `order` on. With no order, halve a triangle's sides."""
    vertices = range(1 + max(map(max, edges)))
    middles = {edge: len(vertices) + k for k, edge in enumerate(edges)}
    if not order:
        tips = [[middles.get((min(v, w), max(v, w)), v) for w in vertices] for v in vertices]
        return [*tips, [middles[edge] for edge in combinations(vertices, 2)]]
    cells = [list(vertices)]
    for edge in (edges[k] for k in reversed(order)):
        cells = [
            [middles[edge] if node == end else node for node in cell]
            for cell in cells
            for end in (edge[::-1] if set(edge) <= set(cell) else [None])
        ]
    return cells
