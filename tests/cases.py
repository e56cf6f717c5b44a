"""Meshes and problems that many tests share."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import reference
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.hierarchy._refinement import _stay

COMM = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
TIGHT = {"snes_rtol": 1e-10}
LEFT, RIGHT, BOTTOM, TOP, FRONT, BACK = 1, 2, 3, 4, 5, 6


def known_miss(reason, when=True):
    """Mark a case that misses its bound. It fails if it meets the bound, or raises an error."""
    return pytest.mark.xfail(when, reason=reason, raises=AssertionError, strict=True)


def dimension(cell):
    return 2 if cell in CELLS[:2] else 3


def tag(domain, markers):
    """Tag boundary facets by a dict of markers."""
    dim = domain.topology.dim - 1
    parts = [mesh.locate_entities_boundary(domain, dim, marker) for marker in markers.values()]
    facets, first = np.unique(np.concatenate(parts), return_index=True)
    tags = np.repeat(np.array(list(markers), np.int32), [len(part) for part in parts])
    return mesh.meshtags(domain, dim, facets, tags[first])


def sides_of(domain):
    dim = domain.geometry.dim
    sides = [(axis, end) for axis in [0, dim - 1, 1][:dim] for end in (0, 1)]
    markers = {k: lambda x, a=a, e=e: np.isclose(x[a], e) for k, (a, e) in enumerate(sides, 1)}
    return tag(domain, markers)


def box(cell="triangle", n=4, move=None, ghosts=mesh.GhostMode.shared_facet):
    """Return a unit square or cube and the tags of its sides. Its last axis points up."""
    dim = dimension(cell)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    # ParMETIS, which is DOLFINx's default where it has it, cannot partition a single cell.
    spread = mesh.create_cell_partitioner(_stay, ghosts, 2) if np.all(np.equal(n, 1)) else None
    counts, kind = np.broadcast_to(n, dim), mesh.CellType[cell]
    domain = create(COMM, *counts, kind, ghost_mode=ghosts, partitioner=spread)
    tags = sides_of(domain)
    if move:
        domain.geometry.x[:, :dim] = move(domain.geometry.x[:, :dim].copy())
    return domain, tags


def levels(cell="triangle", n=4, refinements=2, **keywords):
    domain, tags = box(cell, n, **keywords)
    return cmg.MeshHierarchy.uniform(domain, refinements, facet_tags=tags)


def from_arrays(cell, cells, x, degree=1, ghosted=False):
    element = basix.ufl.element("Lagrange", cell, degree, shape=(np.shape(x)[1],))
    cells, x = np.array(cells, np.int64), np.array(x, float)
    if COMM.rank:
        cells, x = cells[:0], x[:0]
    ghosts = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2) if ghosted else None
    return mesh.create_mesh(COMM, cells, element, x, ghosts)


def warp(x):
    """Bend the grid lines of the unit box, and keep its sides in their planes."""
    return x + 0.3 * x * (1 - x) * np.sin(3 * np.roll(x, 1, axis=1) + 1)


def rotation(dim, seed=0):
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(dim, dim)))[0]
    q[:, 0] *= np.linalg.det(q)
    return q


def elasticity(domain, degree=1, mu=1.0, lmbda=1.5, body_force=0.0):
    """Return the space, a and L."""
    dim = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", degree, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu, lmbda = (fem.Constant(domain, float(value)) for value in (mu, lmbda))
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    a = (2 * mu * strains + lmbda * ufl.div(u) * ufl.div(v)) * ufl.dx
    return V, a, ufl.inner(fem.Constant(domain, np.zeros(dim) + body_force), v) * ufl.dx


def dirichlet(V, facets, value, component=None):
    space, dim = V if component is None else V.sub(component), V.mesh.topology.dim - 1
    V.mesh.topology.create_connectivity(dim, dim + 1)
    if not isinstance(value, fem.Constant):
        value = fem.Constant(V.mesh, np.asarray(value, float))
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, dim, facets), space)


class Dent:
    """A unit box whose bottom is clamped and lifted, so that its top meets an obstacle."""

    def __init__(self, hierarchy, degree=1, lift=0.01):
        self.hierarchy, self.dim = hierarchy, hierarchy.mesh.geometry.dim
        self.up = np.eye(self.dim)[-1]
        self.V, self.a, self.L = elasticity(hierarchy.mesh, degree)
        self.top = hierarchy.facet_tags.find(TOP)
        self.lift = fem.Constant(hierarchy.mesh, lift * self.up)
        self.bcs = [dirichlet(self.V, hierarchy.facet_tags.find(BOTTOM), self.lift)]
        self.center = np.append([0.45, 0.55][: self.dim - 1], 1.7)

    def paraboloid(self, x):
        return ((x[: self.dim - 1] - 0.5) ** 2).sum(axis=0) / 4

    def problem(self, *constraints, options=TIGHT, **keywords):
        keywords = {"bcs": self.bcs, "hierarchy": self.hierarchy} | keywords
        constraints = constraints or [cmg.Contact(self.top, gap=self.paraboloid)]
        return cmg.ContactProblem(
            self.a, self.L, constraints=constraints, petsc_options=options, **keywords
        )

    def against_sphere(self, **keywords):
        return self.problem(
            cmg.Contact(self.top, obstacle=cmg.Sphere(self.center, 0.7)), **keywords
        )

    def sphere_reference(self):
        conditions = [(self.top, reference.from_sphere(self.center, 0.7))]
        return reference.contact(self.a, self.L, self.bcs, conditions)


def join(*parts):
    """Return one mesh of several triangle meshes, each given as (cells, points)."""
    offsets = np.cumsum([0, *(len(x) for _, x in parts)])
    cells = [part + offset for (part, _), offset in zip(parts, offsets, strict=False)]
    return from_arrays("triangle", np.concatenate(cells), np.concatenate([x for _, x in parts]))


def scattered(n, dim=2, seed=0):
    """Return the cells and points of an unstructured mesh of the unit box."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dim), axis=-1).reshape(-1, dim)
    x += (x % 1 > 0) * np.random.default_rng(seed).uniform(-0.3, 0.3, x.shape) / n
    return Delaunay(x).simplices, x


def sector(quarters, refinements):
    """Return a hierarchy of the lower right quarter, or the lower half, of the unit disc."""
    angles = np.pi / 2 * np.arange(4 * quarters + 1) / 4
    ring = np.column_stack([np.cos(angles), -np.sin(angles)])
    x, cells = np.concatenate([[[0, 0]], ring, ring[::2] / 2]), []
    for k in range(2 * quarters):
        inner, outer = len(ring) + 1 + k, 1 + 2 * k
        cells += [[0, inner, inner + 1], [inner, outer, outer + 1], [inner, inner + 1, outer + 1]]
        cells += [[inner + 1, outer + 1, outer + 2]]
    domain = from_arrays("triangle", cells, x)
    markers = {
        TOP: lambda x: x[1] > -1e-9,
        BOTTOM: lambda x: np.hypot(x[0], x[1]) > 0.999,
        LEFT: lambda x: np.abs(x[0]) < 1e-9,
    }
    snap = {BOTTOM: lambda x: x / np.linalg.norm(x, axis=0)}
    return cmg.MeshHierarchy.uniform(
        domain, refinements, facet_tags=tag(domain, markers), snap=snap
    )


def where(hierarchy, marker):
    return mesh.locate_entities_boundary(hierarchy.mesh, hierarchy.mesh.topology.dim - 1, marker)


def largest(function):
    return reference.values(function).max()
