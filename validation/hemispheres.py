"""Two hemispheres

Two hemispheres of radius 50 mm (E = 20,000 MPa, nu = 0.3) touch at their poles without friction.
Each flat face is moved 2 mm inwards. The model is axisymmetric, in biquadratic cells.

Reference: Hertz's solution, as in code_aster's SSNV104; the force is derived from it. That test
allows 14 %, and we 5 % for the pressure and the radius. With a contact radius of a fifth of the
body's, Hertz's half-spaces are themselves softer than these bodies.
"""

from _cases import Blocks, Value, half_disc, solved

import numpy as np

import dolfinx_contact_mg as cmg


def run(level):
    sizes = [(n * (level + 2),) * 2 for n in (24, 19)]
    maps = [half_disc(50.0, side, 2.0, quarter=True) for side in (1, -1)]
    blocks = Blocks(list(zip(sizes, maps, strict=True)))
    upper, lower = (blocks.side(k, 1, 0, lambda x: x[0] < 25) for k in (0, 1))
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young(2e4, 0.3),
        displacements=[("ymax", (None, -2.0)), ("ymin", (None, 2.0))],
        contacts=[cmg.Contact(upper, against=lower)],
        axisymmetric=True,
    )
    problem = solved(cmg.PrimalProblem(body, degree=2))
    return problem, [
        Value("Peak pressure, MPa", problem.peak_pressure, 2798.3, 0.05),
        Value("Contact radius, mm", np.sqrt(problem.contact_area / np.pi), 10.0, 0.05),
        Value("Force, N", problem.force[1], 586081, 0.14),
    ]
