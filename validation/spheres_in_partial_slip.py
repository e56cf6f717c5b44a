"""Two balls in partial slip

Two bodies of one material (E = 1, nu = 0.3) have the gap r² / 2 of two balls of radius 2. They are
pressed together, and then moved sideways under friction 0.3, so that a ring slips around a disc
that sticks. Each is half a block, twelve contact radii deep, in trilinear cells that do not match.

Reference: derived from the textbook formulas of Hertz, Cattaneo and Mindlin, for the forces
on the finest mesh. They hold for half-spaces, and neglect the shear across the load. The
tolerances are ours.
"""

from _cases import Blocks, Value, along, solved

import numpy as np
from dolfinx import fem

import dolfinx_contact_mg as cmg

FRICTION, STIFFNESS = 0.3, 1 / (2 * (1 - 0.3**2))


def half_block(side):
    def spaced(s):  # The cells are even under the contact.
        return 0.09 * s + 0.51 * s**9

    return lambda s, t, r: (spaced(2 * s - 1), spaced(t), side * (0.05 * r + 0.55 * r**4))


def run(level):
    n = 10 + 6 * level
    sizes = (2 * n, n, n // 2 + 2), (2 * n - 4, n - 2, n // 2 + 2)
    blocks = Blocks([(sizes[0], half_block(1)), (sizes[1], half_block(-1))], order=1)
    upper, lower = (blocks.side(body, 2, 0) for body in (0, 1))
    contact = cmg.Contact(upper, against=lower, gap=lambda x: (x[0] ** 2 + x[1] ** 2) / 2)
    top = fem.Constant(blocks.mesh, (0, 0, -0.0025))
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young(1.0, 0.3),
        displacements=[("ymin", (None, 0, None)), ("zmin", (0, 0, 0)), ("zmax", top)],
        contacts=[contact],
    )
    problem = solved(cmg.PrimalProblem(body))
    problem.advance()
    contact.friction, top.value[0] = FRICTION, 5e-4
    problem.solve()
    sideways, _, load = 2 * abs(problem.force)
    a = (0.75 * load / STIFFNESS) ** (1 / 3)
    c = a * (1 - sideways / (FRICTION * load)) ** (1 / 3)
    x, status = along(problem.status, upper)
    # The edge lies between the last node that sticks and the first that slips.
    radii = np.hypot(x[:, 0], x[:, 1])
    stick = (radii[status == 2].max() + radii[status == 1].min()) / 2
    return problem, [
        Value("Peak pressure", problem.peak_pressure, 1.5 * load / (np.pi * a**2), 0.02),
        Value("Contact radius", np.sqrt(2 * problem.contact_area / np.pi), a, 0.02),
        Value("Stick radius", stick, c, 0.05),
    ]
