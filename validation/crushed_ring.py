"""A crushed ring

A rubber ring with radii 4.15 and 6.35 cm (E = 407 N/cm², nu = 0.48, Hooke's law in logarithmic
strain) is squeezed between smooth plates. A quarter is meshed, in biquadratic cells. The forces are
the quarter's, in N/cm, at each travel of the plate. The source says plane stress; both states are
solved, and the picture is that of plane strain.

Reference and tolerances: code_aster's SSNP501, after Saleeb, Chen and Chang (1994). It is a
straight line read off a printed curve, and each tolerance is code_aster's own distance from it. u_x
is the rim's outward motion at the end, beside code_aster's own value, with our tolerance.
"""

from _cases import Blocks, Value, along, quarter_ring, solved

import ufl

import dolfinx_contact_mg as cmg

E, NU = 407.0, 0.48
# By travel, the force and its tolerance.
FORCES = {
    0.55625: (8.008, 0.078),
    1.1125: (16.017, 0.018),
    1.66875: (24.025, 0.013),
    2.225: (32.033, 0.019),
}
STRESS = (
    "The published forces are 1.3 times ours, which is 1 / (1 - nu²), though the published "
    "displacement is ours. By curved-beam theory, too, the first force is 6.7 in plane stress. So "
    "the reference seems to be that of a stiffer ring than its data say."
)
STRAIN = (
    "In plane strain our forces are within 2 % of code_aster's own, which lie at the edge of the "
    "tolerance."
)


def hencky(plane_stress):
    """Return the density of Hooke's law in the logarithmic strain of the plane."""
    shear = E / (2 + 2 * NU)
    bulk = shear * ((1 + NU) / (1 - NU) if plane_stress else 1 / (1 - 2 * NU))

    def density(F):
        J = F[0, 0] * F[1, 1] - F[0, 1] * F[1, 0]
        w = sum(F[a, b] ** 2 for a in (0, 1) for b in (0, 1)) / (2 * J) - 1
        # The principal strains differ by arcosh(1 + w), whose square has this series.
        difference = 2 * w - w**2 / 3 + 4 * w**3 / 45 - w**4 / 35 + 16 * w**5 / 1575
        return (shear * difference + bulk * ufl.ln(J) ** 2) / 2

    return density


def run(level):
    blocks, values = Blocks([((4 * (level + 1), 20 * (level + 1)), quarter_ring(4.15, 6.35))]), []
    for state, causes in (("stress", [STRESS] * 4), ("strain", [STRAIN, "", STRAIN, ""])):
        plate, rim = cmg.Plane((0, 6.35), (0, -1)), blocks.side(0, 0, 1)
        body = cmg.ElasticBody(
            blocks.hierarchy,
            cmg.Material.from_young(E, NU),
            displacements=[("xmin", (0, None)), ("ymin", (None, 0))],
            contacts=[cmg.Contact(rim, obstacle=plate)],
        )
        problem = cmg.HyperelasticProblem(body, energy=hencky(state == "stress"), degree=2)
        for (travel, reference), cause in zip(FORCES.items(), causes, strict=True):
            plate.point[1] = 6.35 - travel
            force = -solved(problem).force[1]
            values.append(Value(f"Plane {state}, {travel} cm", force, *reference, cause=cause))
        if state == "stress":
            values.append(Value("Plane stress, u_x", along(problem.u, rim)[1][-1, 0], 1.408, 0.01))
    return problem, values
