"""A plate on a rough plane

A square of 40 mm in plane strain (E = 130,000 MPa, nu = 0.2) rests on a rigid plane with a
friction of 1. Its right side is a plane of symmetry. 50 MPa press on its top and 150 MPa on its
left side, so that part of it slides. The cells are bilinear.

Reference and tolerance: code_aster's SSNV128, an average of several codes that it calls uncertain.
"""

from _cases import COMM, Value, along, solved

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

SLIDING = {0: 28.6, 1.25: 27.2, 5: 22.8, 7.5: 19.8, 11.25: 15.0}


def run(level):
    coarse = mesh.create_rectangle(COMM, [(0, 0), (40, 40)], (4, 4), mesh.CellType.quadrilateral)
    body = cmg.ElasticBody(
        cmg.MeshHierarchy.uniform(coarse, 3 + level),
        cmg.Material.from_young(130e3, 0.2),
        displacements=[("xmax", (0, None))],
        pressures=[("ymax", 50.0), ("xmin", 150.0)],
        contacts=[cmg.Contact("ymin", gap=0, friction=1.0)],
    )
    problem = solved(cmg.PrimalProblem(body))
    x, u = along(problem.u, body.hierarchy.facets("ymin"))
    return problem, [
        Value(f"Sliding at x = {at}, µm", 1e3 * np.interp(at, x[:, 0], u[:, 0]), reference, 0.05)
        for at, reference in SLIDING.items()
    ]
