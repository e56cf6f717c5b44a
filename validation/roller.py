"""A roller on a block (NAFEMS contact benchmark 1)

A steel cylinder of diameter 100 mm presses with 35,000 N/mm on an aluminium block of 200 by 200 mm,
in plane strain. Half is meshed, in biquadratic cells. The load is spread over about 20 mm of the
cylinder's top. The strain is Green-Lagrange's, and the values are at the centre of the block's top,
for the friction f.

Reference and tolerances: code_aster's SSNP154, models B and D, which quote other codes. Hertz's
values are for small strain, so those rows are of a linear solve; their tolerance is ours.
"""

from _cases import Blocks, Value, along, graded, solved

import numpy as np

import dolfinx_contact_mg as cmg

# By friction, the displacement and the pressure, each with its tolerance.
REFERENCES = {0.0: ((-1.3080, 0.026), (3513.4, 0.022)), 0.1: ((-1.3026, 0.025), (3542.7, 0.029))}


def cylinder(s, t):
    a, b = graded(s, 3), 1 - 2 * graded(t, 4)
    return 50 * a * np.sqrt(1 - b**2 / 2), 50 * (1 - b * np.sqrt(1 - a**2 / 2))


def load(x):
    way = 50 * np.arctan2(x[0], x[1] - 50)
    return -35000 / (8 * np.sqrt(np.pi)) * np.exp(-((way / 8) ** 2))


def run(level):
    n = 16 * (level + 1)
    block = (2 * n, n), lambda s, t: (100 * graded(s, 5), -200 * graded(t, 5))
    blocks = Blocks([((3 * n // 2, n), cylinder), block])
    arc, top = (blocks.side(k, 1, 0, lambda x: x[0] < 20) for k in (0, 1))
    contact = cmg.Contact(arc, against=top)
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young({0: 210e3, 1: 70e3}, 0.3),
        displacements=[("xmin", (0, None)), ("ymin", (0, 0))],
        tractions=[(blocks.side(0, 1, 1), (0, load))],
        contacts=[contact],
    )
    linear = solved(cmg.PrimalProblem(body, degree=2))
    values = [
        Value("Hertz's peak pressure, MPa", linear.peak_pressure, 3585.37, 0.02),
        Value("Hertz's half-width, mm", linear.contact_area, 6.21, 0.02),
    ]
    for f, (sink, peak) in REFERENCES.items():
        contact.friction = f
        problem = solved(cmg.HyperelasticProblem(body, energy="st_venant", degree=2))
        u, pressure = along(problem.u, top)[1][0, 1], along(problem.pressure, top)[1][0]
        values.append(Value(f"u_y, mm; f = {f}", u, *sink))
        values.append(Value(f"Pressure, MPa; f = {f}", pressure, *peak))
    return problem, values
