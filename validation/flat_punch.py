"""Spence's flat punch

A rigid, rough punch of half-width a is pressed into a block 150 times as wide, in plane strain. It
sticks within a half-width c, which depends on the friction f and on nu, but not on the load. Half
of the model is meshed, in bilinear cells. The picture is that of the last row; the
punch is at its top left corner.

Reference: derived, not published. It solves the half-plane's coupled integral equations by
collocation, to about 0.003. The tolerance is ours.
"""

from _cases import Blocks, Value, along, solved

import numpy as np

import dolfinx_contact_mg as cmg

# By nu and the friction.
STICK = {
    (0.3, 0.1): 0.036,
    (0.3, 0.2): 0.361,
    (0.3, 0.3): 0.689,
    (0.3, 0.5): 0.941,
    (0.0, 0.3): 0.178,
    (0.0, 0.5): 0.523,
    (0.3, 0.237): 0.498,
}


def place(s, t):
    beyond = np.expm1(7 * np.maximum(2 * s - 1, 0))
    return np.minimum(2 * s, 1) + beyond / 7, -np.expm1(9.8 * t) / 120


def run(level, rows=STICK):
    blocks, values = Blocks([((100 * (level + 1), 35 * (level + 1)), place)], order=1), []
    under = blocks.side(0, 1, 0, lambda x: x[0] < 1 + 1e-9)
    for nu, friction in rows:
        body = cmg.ElasticBody(
            blocks.hierarchy,
            cmg.Material.from_young(1.0, nu),
            displacements=[("xmin", (0, None)), ("ymin", (0, 0))],
            contacts=[cmg.Contact(under, gap=-1e-3, friction=friction)],
        )
        problem = solved(cmg.PrimalProblem(body))
        x, status = along(problem.status, under)
        name, stick = f"c / a for nu = {nu}, f = {friction}", x[status == 2, 0].max(initial=0)
        values.append(Value(name, stick, STICK[nu, friction], 0.03, absolute=True))
    return problem, values
