"""Two cylinders in partial slip

Two half-discs of radius 8 (E = 200, nu = 0.3, plane strain) are pressed together with a force
of 10. Then friction 0.2 acts, and a sideways force of 0.93616. The upper flat face is moved until
the forces are these. The cells are biquadratic, and do not match.

Reference: derived from the formulas of Hertz and Cattaneo, for the data of asimov-contact's demo of
this case. The tolerance is ours.
"""

from _cases import Blocks, Value, along, half_disc, solved

import numpy as np
from dolfinx import fem

import dolfinx_contact_mg as cmg


def run(level):
    sizes = [(n * (level + 1), 10 * (level + 1)) for n in (80, 65)]
    maps = [half_disc(8.0, side, 3.0, quarter=False) for side in (1, -1)]
    blocks = Blocks(list(zip(sizes, maps, strict=True)))
    upper, lower = (blocks.side(k, 1, 0, lambda x: abs(x[0]) < 4) for k in (0, 1))
    contact, top = cmg.Contact(upper, against=lower), fem.Constant(blocks.mesh, (0, -0.15))
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young(200.0, 0.3),
        displacements=[("ymax", top), ("ymin", (0, 0))],
        contacts=[contact],
    )
    problem = solved(cmg.PrimalProblem(body, degree=2))
    while abs(problem.force[1] / 10 - 1) > 1e-3:
        top.value[1] *= (10 / problem.force[1]) ** 0.9
        problem.solve()
    problem.advance()
    contact.friction, top.value[0] = 0.2, 0.03
    while abs(solved(problem).force[0] / 0.93616 + 1) > 1e-3:
        top.value[0] *= -0.93616 / problem.force[0]
    (x, status), (_, shear) = along(problem.status, upper), along(problem.shear, upper)
    return problem, [
        Value("Peak pressure", problem.peak_pressure, 9.3514, 0.02),
        Value("Half-width of the contact", problem.contact_area / 2, 0.68078, 0.02),
        Value("Half-width that sticks", np.ptp(x[status == 2, 0]) / 2, 0.49651, 0.02),
        Value("Shear at the centre", -np.interp(0, x[:, 0], shear[:, 0]), 0.50623, 0.02),
    ]
