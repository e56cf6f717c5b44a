"""A press fit

The rings of the case before carry no load, but the inner one is too large by 0.001 in radius.

Reference: derived from Lamé's textbook solution. The tolerance is ours.
"""

from _cases import Value, along, solved

import numpy as np
from ring_in_ring import rings

import dolfinx_contact_mg as cmg


def run(level, overlap=1e-3, order=2, degree=2):
    blocks, sides, keywords = rings(level, overlap, order)
    body = cmg.ElasticBody(blocks.hierarchy, cmg.Material.from_young(1e9, 0.2), **keywords)
    problem = solved(cmg.PrimalProblem(body, degree=degree))
    pressure, lame = along(problem.pressure, np.concatenate(sides))[1], 514403.3e3 * overlap
    return problem, [
        Value("Least pressure", pressure.min(), lame, 0.01),
        Value("Largest pressure", pressure.max(), lame, 0.01),
        Value("Length in contact", problem.contact_area, 0.3 * np.pi, 0.002),
    ]
