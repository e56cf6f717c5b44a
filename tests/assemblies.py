"""Meshes of several bodies."""

import warnings
from itertools import permutations, product

import basix
import numpy as np
import reference
from cases import dimension, from_arrays
from dolfinx import mesh

import dolfinx_contact_mg as cmg


def grid(cell, counts, move, degree=1):
    """Return the cells and points of a box with `counts` cells, whose points `move` places."""
    dim = dimension(cell)
    shape = degree * np.broadcast_to(counts, dim) + 1
    corners = np.array(list(product(*(range(0, n - 1, degree) for n in shape))))
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell], degree, basix.LagrangeVariant.equispaced
    )
    maps = [np.eye(dim)]
    if cell in ("triangle", "tetrahedron"):
        maps = [np.eye(dim)[list(order)].cumsum(axis=0) for order in permutations(range(dim))]
    offsets = np.rint([degree * element.points @ edges for edges in maps]).astype(int)
    cells = np.ravel_multi_index((corners[:, None, None] + offsets).T, shape).T
    x = np.indices(shape).reshape(dim, -1).T / (shape - 1)
    return cells.reshape(-1, cells.shape[2]), move(x)


def disc(x):
    """Map the unit square onto the disc of radius 1 around the origin."""
    a, b = (2 * x - 1).T
    return np.column_stack([a * np.sqrt(1 - b * b / 2), b * np.sqrt(1 - a * a / 2)])


class Assembly:
    """The `hierarchy` of some parts, each a pair from `grid`."""

    def __init__(self, cell, parts, refinements=0, degree=1):
        starts = np.cumsum([0, *(len(x) for _, x in parts)])
        cells = np.concatenate(
            [part + start for (part, _), start in zip(parts, starts, strict=False)]
        )
        coarse = from_arrays(
            cell, cells, np.concatenate([x for _, x in parts]), degree, ghosted=True
        )
        self.dim, ends = dimension(cell), np.cumsum([len(part) for part, _ in parts])
        bodies = np.searchsorted(ends, coarse.topology.original_cell_index, side="right")
        every = np.arange(len(bodies), dtype=np.int32)
        tags = mesh.meshtags(coarse, self.dim, every, bodies.astype(np.int32))
        self.hierarchy = cmg.MeshHierarchy.uniform(coarse, refinements, cell_tags=tags)

    def side(self, body, marker):
        """Return the boundary facets of a body that a function of x marks."""
        facets, topology = self.hierarchy.facets(marker), self.hierarchy.mesh.topology
        topology.create_connectivity(self.dim - 1, self.dim)
        links = topology.connectivity(self.dim - 1, self.dim)
        return facets[
            np.isin(links.array[links.offsets[facets]], self.hierarchy.cell_tags.find(body))
        ]


def solved(body, **keywords):
    problem = cmg.PrimalProblem(body, **keywords)
    problem.solve()
    return problem


def on(function, facets):
    """Return the points and the values of a Function on some facets."""
    nodes, x = (
        reference.nodes_on(function.function_space, facets),
        reference.points(function.function_space),
    )
    return x[nodes], reference.values(function).reshape(len(x), -1)[nodes].squeeze()


def box(cell, counts, low, high, degree=1, without=None):
    """Return a `grid` between two corners, less the cells at whose centres `without` is true."""
    cells, x = grid(cell, counts, lambda x: low + x * np.subtract(high, low), degree)
    if without:
        cells = cells[~without(x[cells].mean(axis=1).T)]
    used, cells = np.unique(cells, return_inverse=True)
    return cells, x[used]


def everything(x):
    return np.full(x.shape[1], True)


def level(axis, height):
    return lambda x: abs(x[axis] - height) < 1e-9


def warnings_of(problem):
    """Solve, and return the warnings, except that a contact has few nodes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem.solve()
    texts = [str(each.message) for each in caught if each.category is UserWarning]
    return [text for text in texts if "touches at only" not in text]
