"""Two blocks in contact, beside one block of as many dofs on a rigid obstacle."""

from functools import partial

from measure import COMM, fastest, table

import basix.ufl
import numpy as np
from dolfinx import mesh
from friction import sheared
from hard_models import block

import dolfinx_contact_mg as cmg

# The cells a side of the upper block, the lower one and the single one, and the refinements.
SIZES = [
    ("quadrilateral", 8, 6, 10, 4),
    ("quadrilateral", 12, 9, 15, 5),
    ("hexahedron", 8, 6, 9, 2),
]


def two_blocks(cell, counts, refinements):
    """The lower block lies 0.001 below, which tells the two surfaces apart."""
    dim, cells, points = 2 + (cell == "hexahedron"), [], []
    for n, drop in zip(counts, (0.0, 1.001), strict=True):
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        geometry = create(COMM.Split(COMM.rank), *[n] * dim, mesh.CellType[cell]).geometry
        cells.append(geometry.dofmaps[0] + sum(map(len, points)))
        points.append(geometry.x[:, :dim] - drop * np.eye(dim)[-1])
    cells, points = (np.vstack(part)[: None if COMM.rank == 0 else 0] for part in (cells, points))
    element = basix.ufl.element("Lagrange", cell, 1, shape=(dim,))
    return cmg.MeshHierarchy.uniform(mesh.create_mesh(COMM, cells, element, points), refinements)


def pressed_together(hierarchy, friction, ratio=1.0):
    dim = hierarchy.mesh.geometry.dim
    axes, up = np.eye(dim), "xyz"[dim - 1]
    contact = cmg.Contact(
        lambda x: abs(x[dim - 1]) < 1e-9,
        against=lambda x: abs(x[dim - 1] + 0.001) < 1e-9,
        gap=lambda x: ((x[: dim - 1] - 0.5) ** 2).sum(axis=0) / 4,
        friction=friction,
    )
    young = 2.6 if ratio == 1 else lambda x: np.where(x[dim - 1] > 0, 2.6, 2.6 * ratio)
    supports = [(f"{up}max", 0.002 * axes[0] - 0.01 * axes[-1]), (f"{up}min", 0 * axes[0])]
    material = cmg.Material.from_young(young, 0.3)
    return cmg.PrimalProblem(
        cmg.ElasticBody(hierarchy, material, displacements=supports, contacts=[contact])
    )


def solved(make, *arguments):
    problem = make(*arguments)
    problem.solve()
    return problem.report.cycles, problem.solver.getSolution().getSize()


def bodies(_):
    rows = []
    for cell, upper, lower, single, refinements in SIZES:
        two = two_blocks(cell, (upper, lower), refinements)
        one = block(cell, [single] * two.mesh.geometry.dim, refinements, 1.0)
        for friction in (0.0, 0.3):
            tasks = {"two": (pressed_together, two), "one": (sheared, one)}
            runs = fastest({k: partial(solved, *task, friction) for k, task in tasks.items()}, 2)
            (seconds, (cycles, dofs)), peer = runs["two"], runs["one"][0]
            others = [solved(pressed_together, two, friction, ratio)[0] for ratio in (1e-3, 1e3)]
            rows.append([dofs, friction, cycles, *others, seconds, seconds / peer])
    heading = ["Dofs", "Friction", "Cycles", "Ratio 1e-3", "Ratio 1e3", "s", "Over one body"]
    table("Two bodies, from forms to pressure", heading, rows)
