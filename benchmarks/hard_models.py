"""Models that plain multigrid finds hard: stretched, graded, layered and slender ones."""

from functools import partial

from measure import COMM

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg


def block(cell, cells, refinements, sides, move=None):
    create = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    coarse = create(COMM, *cells, mesh.CellType[cell])
    x = coarse.geometry.x[:, : len(cells)]
    x[:] = (move(x) if move else x) * sides
    return cmg.MeshHierarchy.uniform(coarse, refinements)


def side(hierarchy, axis, position):
    dim = hierarchy.mesh.topology.dim
    return mesh.locate_entities_boundary(
        hierarchy.mesh, dim - 1, lambda x: np.abs(x[axis] - position) < 1e-12
    )


def pressed(cell, cells, refinements, sides=None, move=None, young=1.0):
    """A block whose top is clamped and lowered, onto a round punch under its corner."""
    dim = len(cells)
    sides = np.ones(dim) if sides is None else np.array(sides, float)
    hierarchy, sink = block(cell, cells, refinements, sides, move), 0.01 * sides[-1]

    def gap(x):
        return 10 * sink * ((x[: dim - 1].T / sides[:-1]) ** 2).sum(axis=1)

    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(young, 0.3),
        displacements=[(side(hierarchy, dim - 1, sides[-1]), -sink * np.eye(dim)[-1])],
        contacts=[cmg.Contact(side(hierarchy, dim - 1, 0), gap=gap)],
    )
    return body, 1


def sagging(cell, cells, refinements, sides, degree):
    """A beam or plate, clamped at one end, whose weight would lower its tip by 100 gaps."""
    dim, gap = len(cells), 0.01
    hierarchy = block(cell, cells, refinements, np.array(sides, float))
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(1.0, 0.3),
        displacements=[(side(hierarchy, 0, 0), np.zeros(dim))],
        body_force=-100 * gap / (1.5 * sides[0] ** 4) * np.eye(dim)[-1],
        contacts=[cmg.Contact(side(hierarchy, dim - 1, 0), gap=gap)],
    )
    return body, degree


def graded(x):
    """Make the cells at the origin about 400 times smaller than those opposite."""
    count = len(np.unique(x[:, 0].round(9))) - 1
    growth = np.log(400) * count / (count - 1)
    return np.expm1(growth * x) / np.expm1(growth)


def layer(x):
    return np.where(np.abs(x[1] - 0.41) < 0.07, 1.0, 1e8)


def inclusions(x):
    return np.where(((x * 3 % 1 - 0.5)[x.any(axis=1)] ** 2).sum(axis=0) < 0.1, 1e8, 1.0)


SQUARE, CUBE = ("triangle", (8, 8), 5), ("hexahedron", (4, 4, 4), 3)
MODELS = {
    "Flat cells 100:1, 2D": partial(pressed, *SQUARE, (1, 0.01)),
    "Flat cells 100:1, 3D": partial(pressed, *CUBE, (1, 1, 0.01)),
    "Long cells 100:1, 3D": partial(pressed, *CUBE, (1, 0.01, 0.01)),
    "Graded 400:1, 2D": partial(pressed, "quadrilateral", (8, 8), 5, move=graded),
    "Graded 400:1, 3D": partial(pressed, "tetrahedron", (8, 8, 8), 2, move=graded),
    "Soft layer 1e8, 2D": partial(pressed, *SQUARE, young=layer),
    "Soft layer 1e8, 3D": partial(pressed, *CUBE, young=layer),
    "Inclusions 1e8, 2D": partial(pressed, *SQUARE, young=inclusions),
    "Inclusions 1e8, 3D": partial(pressed, *CUBE, young=inclusions),
    "Cantilever 1:100": partial(sagging, "triangle", (100, 1), 3, (100, 1), 2),
    "Cantilever 1:1000": partial(sagging, "triangle", (1000, 1), 1, (1000, 1), 2),
    "Plate 1:100, hexahedra": partial(sagging, "hexahedron", (20, 10, 1), 2, (100, 50, 1), 1),
    "Plate 1:100, one mesh": partial(sagging, "tetrahedron", (54, 27, 1), 0, (100, 50, 1), 2),
}
