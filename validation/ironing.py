"""Shallow ironing

A neo-Hookean indenter is pressed 1 mm down towards a slab ten times as soft, and drawn 5 mm along
it, with friction 0.3, in plane strain. The cells are biquadratic. The forces are in N/mm.

Reference: there is no agreed answer. Each row has the middle and the half-width of the band of six
published results, which solids4foam's tutorial collects: code_aster's SSNP153, Hartmann et al.
(2009), Fischer and Wriggers (2006), Yastrebov (2011), Poulios and Renard (2015), and its own.
"""

from _cases import Blocks, Value, solved

import numpy as np
from dolfinx import fem

import dolfinx_contact_mg as cmg

# By the way along the slab, the bands of the horizontal and of the vertical force.
BANDS = {0.0: ((55.0, 71.0), (267.9, 332.0)), 5.0: ((102.1, 188.8), (337.4, 421.0))}


def indenter(s, t):
    angle = (2 * s - 1) * np.arcsin(0.8)
    arc = 4.95 - 0.75 * np.cos(angle)
    return 0.8 + 0.75 * np.sin(angle), arc + t * (5.4 - arc)


def run(level, way=5.0):
    n, values = 4 + 2 * level, []
    slab = (6 * n, n + 2), lambda s, t: (12 * s, 4 - 4 * t * (0.6 + 0.4 * t))
    blocks = Blocks([((n, 4), indenter), slab])
    grip = fem.Constant(blocks.mesh, np.zeros(2))
    touching = np.concatenate([blocks.side(0, 1, 0), blocks.side(0, 0, 1, lambda x: x[1] < 5.2)])
    body = cmg.ElasticBody(
        blocks.hierarchy,
        cmg.Material.from_young({0: 6896.0, 1: 689.6}, 0.32),
        displacements=[("ymin", (0, 0)), ("ymax", grip)],
        contacts=[cmg.Contact(touching, against=blocks.side(1, 1, 0), friction=0.3)],
    )
    problem = cmg.HyperelasticProblem(body, degree=2)
    down = [(0.0, -depth) for depth in (0.4, 0.6, 0.8, 1.0)]
    for x, y in down + [(x, -1.0) for x in np.linspace(0, way, round(5 * way) + 1)[1:]]:
        grip.value = x, y
        solved(problem).advance()
        if y == -1 and x in BANDS:
            for name, force, (low, high) in zip(
                ("Horizontal", "Vertical"), problem.force, BANDS[x], strict=True
            ):
                middle = (low + high) / 2
                values.append(
                    Value(f"{name} force at {x:g} mm", abs(force), middle, high / middle - 1)
                )
    return problem, values
