"""What the cases share: meshes of mapped blocks, results along a surface, and comparisons."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

COMM = MPI.COMM_WORLD


class Value(NamedTuple):
    """Our value beside a reference, with the `tolerance` as a share of that or as `absolute`.

    A `cause` tells why the finest mesh misses the tolerance.
    """

    name: str
    ours: float
    reference: float
    tolerance: float
    absolute: bool = False
    cause: str = ""

    @property
    def difference(self):
        return (self.ours - self.reference) / (1 if self.absolute else self.reference)

    @property
    def agrees(self):
        return abs(self.difference) <= self.tolerance


class Blocks:
    """A mesh of several `bodies`, each the cells by axis and a map from the unit square or cube.

    The cells of each body are tagged with its place in the list.
    """

    def __init__(self, bodies, order=2):
        dim, cells, points = len(bodies[0][0]), [], []
        kind = "quadrilateral" if dim == 2 else "hexahedron"
        element = basix.ufl.element("Lagrange", kind, order, shape=(dim,))
        offsets = np.rint(order * element.basix_element.points).astype(int).T[:, None]
        for k, (counts, _) in enumerate(bodies):  # Unmapped, body k lies from x = 2 k to 2 k + 1.
            shape, corners = order * np.array(counts) + 1, np.indices(counts).reshape(dim, -1, 1)
            nodes = np.ravel_multi_index(tuple(order * corners + offsets), shape)
            cells.append(nodes + sum(map(len, points)))
            points.append(
                np.indices(shape).reshape(dim, -1).T / (shape - 1) + 2 * k * np.eye(dim)[0]
            )
        cells, points = (np.vstack(rows)[: 0 if COMM.rank else None] for rows in (cells, points))
        self.mesh = mesh.create_mesh(COMM, cells, element, points)
        self._unmapped = unmapped = self.mesh.geometry.x.copy()
        owners = (unmapped[:, 0] + 0.5).astype(np.int32) // 2
        for k, (_, place) in enumerate(bodies):
            unit = unmapped[owners == k, :dim] - 2 * k * np.eye(dim)[0]
            self.mesh.geometry.x[owners == k, :dim] = np.column_stack(place(*unit.T))
        tags = owners[self.mesh.geometry.dofmaps[0][:, 0]]
        tags = mesh.meshtags(self.mesh, dim, np.arange(len(tags), dtype=np.int32), tags)
        self.hierarchy = cmg.MeshHierarchy([self.mesh], cell_tags=tags)

    def side(self, body, axis, end, where=None):
        """Return the facets at an end, 0 or 1, of a body's axis, `where` a function of x holds."""
        facets, dim = (
            self.hierarchy.facets(where or (lambda x: x[0] == x[0])),
            self.mesh.geometry.dim,
        )
        x = self._unmapped[mesh.entities_to_geometry(self.mesh, dim - 1, facets)].mean(axis=1)
        x[:, 0] -= 2 * body
        return facets[(abs(x[:, 0] - 0.5) < 1) & np.isclose(x[:, axis], end)]


def graded(s, growth):
    """Map the unit interval to itself, with cells that grow by the factor exp(growth)."""
    return np.expm1(growth * s) / np.expm1(growth)


def half_disc(radius, side, growth, *, quarter):
    """Return the map to a half or a quarter disc whose pole is the origin, with small cells there.

    It lies above the origin if `side` is 1, and below if -1. The arc is at the second axis's start.
    """

    def place(s, t):
        s = s if quarter else 2 * s - 1
        a, b = np.sign(s) * graded(abs(s), growth), 1 - graded(t, growth)
        return radius * a * np.sqrt(1 - b**2 / 2), side * radius * (1 - b * np.sqrt(1 - a**2 / 2))

    return place


def quarter_ring(inner, outer):
    """Return the map from the radius and the angle."""
    return lambda s, t: [(inner + s * (outer - inner)) * f(np.pi / 2 * t) for f in (np.cos, np.sin)]


def along(function, facets):
    """Return the points and the values of a Function on some facets, by rising x, on all ranks."""
    space = function.function_space
    nodes = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    nodes = nodes[nodes < space.dofmap.index_map.size_local]
    parts = space.tabulate_dof_coordinates(), function.x.array.reshape(-1, space.dofmap.bs)
    x, values = (np.concatenate(COMM.allgather(part[nodes])) for part in parts)
    order = np.argsort(x[:, 0])
    return x[order], values[order].squeeze()


def solved(problem):
    problem.solve()
    return problem
