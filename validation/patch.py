"""The patch test

Two stacked blocks, each 1 m high (E = 2 MPa, nu = 0), have bilinear cells that do not match. The
base is clamped, and the top is lowered by 0.1 m. A uniform pressure must cross the interface.

Reference and tolerance: code_aster's SSNP121, after El-Abbasi and Bathe (2001).
"""

from _cases import Blocks, Value, along, graded, solved

import numpy as np

import dolfinx_contact_mg as cmg


def run(level):
    n = 2**level
    bodies = [
        ((7 * n, 3 * n), lambda s, t: (2 * graded(s, 1.5), t)),
        ((5 * n, 4 * n), lambda s, t: (2 * s, -t)),
    ]
    blocks = Blocks(bodies, order=1)
    sides = [blocks.side(k, 1, 0) for k in (0, 1)]
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young(2e6, 0.0),
        displacements=[("ymin", (0, 0)), ("ymax", (0, -0.1))],
        contacts=[cmg.Contact(sides[0], against=sides[1])],
    )
    problem, both = solved(cmg.PrimalProblem(body)), np.concatenate(sides)
    pressure, sink = along(problem.pressure, both)[1], along(problem.u, both)[1][:, 1]
    return problem, [
        Value("Least pressure, Pa", pressure.min(), 1e5, 0.01),
        Value("Largest pressure, Pa", pressure.max(), 1e5, 0.01),
        Value("Least u_y, m", sink.min(), -0.05, 0.01),
        Value("Largest u_y, m", sink.max(), -0.05, 0.01),
    ]
