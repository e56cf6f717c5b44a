"""A ring inside a ring

Two rings with radii 0.2, 0.6 and 1 (E = 1e9, nu = 0.2, plane strain) touch without friction. The
outside carries the pressure 1e7 + 1e5 cos 2t, at the polar angle t. A quarter is meshed, in
biquadratic cells that do not match.

Reference and tolerance: code_aster's SSNP167, an exact solution. It imposes that solution's
displacements; that these tractions give the same problem is derived.
"""

from _cases import Blocks, Value, along, quarter_ring, solved

import numpy as np

import dolfinx_contact_mg as cmg


def rings(level, overlap=0.0, order=2):
    """Return the blocks, their interface, and the supports and the contact as keywords."""
    radii, counts = ((0.2, 0.6 + overlap), (0.6, 1.0)), (27, 39)
    sizes = [(8 * 2**level, n * 2**level) for n in counts]
    blocks = Blocks([(n, quarter_ring(*r)) for n, r in zip(sizes, radii, strict=True)], order)
    sides = blocks.side(0, 0, 1), blocks.side(1, 0, 0)
    supports = [("xmin", (0, None)), ("ymin", (None, 0))]
    contact = cmg.Contact(sides[0], against=sides[1])
    return blocks, sides, {"displacements": supports, "contacts": [contact]}


def run(level):
    blocks, sides, keywords = rings(level)
    outside = blocks.side(1, 0, 1), lambda x: 1e7 + 1e5 * np.cos(2 * np.arctan2(x[1], x[0]))
    material = cmg.Material.from_young(1e9, 0.2)
    body = cmg.ElasticBody(blocks.hierarchy, material, pressures=[outside], **keywords)
    problem = solved(cmg.PrimalProblem(body, degree=2))
    (x, pressure), (_, u) = along(problem.pressure, sides[0]), along(problem.u, sides[0])
    return problem, [
        Value("Pressure at 0°", pressure[-1], 9394977, 0.02),
        Value("Pressure at 45°", np.interp(0.6 / np.sqrt(2), x[:, 0], pressure), 9259259, 0.02),
        Value("Pressure at 90°", pressure[0], 9123541, 0.02),
        Value("Radial displacement at 0°", u[-1, 0], -5.51737e-3, 0.02),
        Value("Radial displacement at 90°", u[0, 1], -5.14930e-3, 0.02),
    ]
