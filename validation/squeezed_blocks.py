"""Squeezed neo-Hookean blocks

Two stacked unit blocks (mu = 1, lambda = 1.5) with free sides are squeezed to 0.7 of their height,
without friction. Their linear cells do not match, and slide as the blocks widen.

Reference: derived. The deformation is uniform, so any mesh must give it to the solver's precision.
"""

from _cases import Blocks, Value, graded, solved

import numpy as np

import dolfinx_contact_mg as cmg

# By dimension, the force per undeformed area and the true pressure.
EXACT = {3: (1.053599, 0.858316), 2: (1.191902, 1.035720)}


def run(level):
    values = []
    for dim, (force, pressure) in EXACT.items():
        upper = (3 + 2 * level,) * dim, lambda s, *rest: (graded(s, 1), *rest)
        lower = (2 + 2 * level,) * dim, lambda *x: (*x[:-1], -x[-1])
        blocks, up = Blocks([upper, lower], order=1), "xyz"[dim - 1]
        # Each side at the least coordinate is on rollers.
        rollers = [
            (f"{'xyz'[a]}min", [0 if a == b else None for b in range(dim)]) for a in range(dim)
        ]
        contact = cmg.Contact(blocks.side(0, dim - 1, 0), against=blocks.side(1, dim - 1, 0))
        plate = cmg.Plane(0.4 * np.eye(dim)[-1], -np.eye(dim)[-1])
        body = cmg.ElasticBody(
            blocks.hierarchy,
            cmg.Material(1.0, 1.5),
            displacements=rollers,
            contacts=[contact, cmg.Contact(f"{up}max", obstacle=plate)],
        )
        problem, name = solved(cmg.HyperelasticProblem(body)), "3D" if dim == 3 else "plane strain"
        values += [
            Value(f"Force, {name}", problem.forces[0, -1], force, 1e-6),
            Value(f"Peak pressure, {name}", problem.peak_pressure, pressure, 1e-6),
        ]
    return problem, values
