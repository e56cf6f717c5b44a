"""Which facets of two surfaces face each other, and the integrals over their overlaps."""

from itertools import chain, product
from typing import NamedTuple

from mpi4py import MPI

import basix
import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import allreduce, any_rank, gather_all
from ...kernels._segments import Moments, integrate
from ...spaces._geometry import tabulate
from ..surface._surface import Surface

# Two facets face each other if the product of their outward normals is below the first of these.
# They count fully from the second on: a jump in between would keep sliding bodies from settling.
_FACING, _FULLY_FACING = -0.3, -0.8
# A facet at a larger angle to the mean normal ends in a true corner, and stands for no curve.
SMOOTH = np.cos(np.radians(20))
_GRID = np.array(list(product([0, 0.5, 1], repeat=2)))
_FIT = np.linalg.inv([[u**i * v**j for i in range(3) for j in range(3)] for u, v in _GRID])


class Facets(NamedTuple):
    """The `shapes` of facets as polynomials, their corners in order, normals and global nodes.

    `smooth` has the normals at the nodes, averaged between facets except at true corners.
    """

    shapes: NDArray
    outlines: NDArray
    normals: NDArray
    nodes: NDArray
    smooth: NDArray

    @property
    def centres(self) -> NDArray:
        return self.outlines.mean(axis=1)

    @property
    def radii(self) -> NDArray:
        return np.linalg.norm(self.outlines - self.centres[:, None], axis=2).max(axis=1)


class Overlaps:
    """The `moments` of this rank's facets of the part `slave` against the part `master`.

    The slave functions are Bernstein's, which unlike quadratic Lagrange functions have a positive
    integral over any piece of a facet. `bernstein` has their values at a facet's nodes. Every rank
    gathers the master's facets. Creation is collective.
    """

    def __init__(self, surface: Surface, slave: int, master: int, weight: NDArray) -> None:
        comm, dim = surface.comm, surface.mesh.geometry.dim
        self.facets = np.flatnonzero(surface.members[slave])
        depth = (
            float(allreduce(comm, surface.areas.min(initial=np.inf), MPI.MIN)) if dim == 2 else 1.0
        )
        mine = _facets(surface, slave, depth)
        others = _facets(surface, master, depth)
        others = Facets(*(gather_all(comm, part) for part in others))
        pairs = _candidates(mine, others)
        self.slave_nodes, self.slave_of = mine.nodes, pairs[:, 0]
        self.master_nodes, self.master_normals = (
            others.nodes[pairs[:, 1]],
            others.smooth[pairs[:, 1]],
        )
        lagrange, self.bernstein = _bases(surface)
        count, degree = lagrange.shape[1], surface.basis.degree
        sizes = (
            (len(self.facets), count, count),
            (len(self.facets), count),
            (len(pairs), count, count),
        )
        self.moments = Moments(*map(np.zeros, sizes))
        # On a distorted facet the functions are no polynomials in x, and need a finer rule.
        bent = [
            np.abs(f.shapes[:, [2, 4, 5, 6, 7, 8]]).max(axis=(1, 2)) > 1e-10 * f.radii
            for f in (mine, others)
        ]
        boxes = dim == 3 and mine.outlines.shape[1] == 4
        order = 2 * degree * (1 + boxes) + 1 + 12 * any_rank(comm, any(map(np.any, bent)))
        rule = basix.make_quadrature(basix.CellType.triangle, order)
        first = mine.outlines[:, 1] - mine.outlines[:, 0]
        first -= mine.normals * (first * mine.normals).sum(axis=1, keepdims=True)
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        axes = np.stack([first, np.cross(mine.normals, first), mine.normals], axis=1)
        both, bases = list(zip(mine, others, strict=True)), (lagrange @ self.bernstein, lagrange)
        weights = weight[self.facets] @ lagrange.T / depth
        cosines = (mine.normals[pairs[:, 0]] * others.normals[pairs[:, 1]]).sum(axis=1)
        shares = np.minimum((cosines - _FACING) / (_FULLY_FACING - _FACING), 1.0) ** 2
        integrate(pairs, shares, both[0], both[1], axes, bases, weights, rule, self.moments)


def _facets(surface: Surface, part: int, depth: float) -> Facets:
    chosen = np.flatnonzero(surface.members[part])
    mean = surface.spread(surface.sum(surface.normals * surface.members[part, :, None, None]))
    mean /= np.maximum(np.linalg.norm(mean, axis=2, keepdims=True), 1e-300)
    gentle = (mean * surface.normals).sum(axis=2, keepdims=True) > SMOOTH
    smooth = np.where(gentle, mean, surface.normals)[chosen]
    dim, sides = surface.mesh.geometry.dim, range(len(surface.closures))
    samples = np.array(
        [origin + _GRID[:, : dim - 1] @ edges for origin, edges in map(surface.facet_map, sides)]
    )
    x = np.pad(surface.deformed_positions(samples)[chosen], ((0, 0), (0, 0), (0, 3 - dim)))
    if dim == 2:
        x[:, :, 2] = depth * _GRID[:, 1]
    triangles = surface.mesh.topology.cell_name() == "tetrahedron"
    outlines = np.ascontiguousarray(x[:, [0, 6, 2] if triangles else [0, 6, 8, 2]])
    shapes = np.einsum("kp,fpa->fka", _FIT, x - x[:, :1])
    shapes[:, 0] = x[:, 0]
    normals = np.cross(outlines[:, 2] - outlines[:, 0], outlines[:, -1] - outlines[:, 1])
    outwards = np.sign((normals[:, :dim] * surface.normals[chosen].mean(axis=1)).sum(axis=1))
    normals *= (outwards / np.linalg.norm(normals, axis=1))[:, None]
    return Facets(
        np.ascontiguousarray(shapes), outlines, normals, surface.global_nodes[chosen], smooth
    )


def _bases(surface: Surface) -> tuple[NDArray, NDArray]:
    """Return a facet's Lagrange functions as polynomials, and Bernstein's at its nodes."""
    basis, dim, closure = surface.basis, surface.mesh.geometry.dim, surface.closures[0]
    origin, edges = surface.facet_map(0)
    lagrange = _FIT @ tabulate(basis, origin + _GRID[:, : dim - 1] @ edges)[:, closure]
    if basis.degree == 1:
        return lagrange, np.eye(len(closure))
    x = np.round((basis.points[closure] - origin) @ np.linalg.pinv(edges), 12)
    if surface.mesh.topology.cell_name() == "tetrahedron":
        factors, count = np.column_stack([x, 1 - x.sum(axis=1)]), 2.0
    else:
        factors, count = np.hstack([x, 1 - x]), 2.0 ** (dim - 1)
    powers = np.rint(2 * factors)
    return lagrange, count * (factors[:, None] ** powers / np.maximum(powers, 1)).prod(axis=2)


def _candidates(slaves: Facets, masters: Facets) -> NDArray:
    """Return the pairs of facets that may overlap, when seen along the slave's normal."""
    from scipy.spatial import KDTree  # It is slow to import, and seldom needed.

    centres, radii, tree = masters.centres, masters.radii, KDTree(masters.centres)
    targets = slaves.centres
    for _ in range(3):  # Follow the normal to the plane of the nearest master facet.
        nearest = tree.query(targets)[1]
        cosines = (slaves.normals * masters.normals[nearest]).sum(axis=1)
        heights = ((centres[nearest] - slaves.centres) * masters.normals[nearest]).sum(axis=1)
        lengths = np.where(cosines < _FACING, heights / np.minimum(cosines, _FACING), 0.0)
        targets = slaves.centres + lengths[:, None] * slaves.normals
    # One search radius for all would be slow on a graded surface, so each size has its own tree.
    sizes, pairs = np.floor(np.log2(radii / radii.max())), [np.empty((0, 2), np.int64)]
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        reach = 1.5 * (slaves.radii + radii[members].max())
        found = KDTree(centres[members]).query_ball_point(targets, reach)
        which = np.repeat(np.arange(len(found)), np.fromiter(map(len, found), np.int64, len(found)))
        pairs.append(np.column_stack([which, members[np.fromiter(chain(*found), np.int64)]]))
    s, m = np.concatenate(pairs).T
    offsets = centres[m] - targets[s]
    heights = (offsets * slaves.normals[s]).sum(axis=1, keepdims=True)
    near = (
        np.linalg.norm(offsets - heights * slaves.normals[s], axis=1) <= slaves.radii[s] + radii[m]
    )
    return np.column_stack([s, m])[
        near & ((slaves.normals[s] * masters.normals[m]).sum(axis=1) < _FACING)
    ]
