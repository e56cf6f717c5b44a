"""A heavy strip lifted off a floor

A strip 0.1 thick and 12 long, with E / (1 - nu²) = 1e6 and a weight of 0.01 per length, lies on a
smooth floor. One end is raised by 0.01, and is either free to turn or kept level. The cells are
biquadratic. The picture is that of the level end.

Reference: derived from beam theory, which neglects shear and puts the floor's force in one point.
The tolerance is ours.
"""

from _cases import COMM, Value, solved

from dolfinx import mesh

import dolfinx_contact_mg as cmg

WEIGHT, LIFT, BENDING = 0.01, 0.01, 1e6 * 0.1**3 / 12


def run(level):
    coarse = mesh.create_rectangle(COMM, [(0, 0), (12, 0.1)], (60, 1), mesh.CellType.quadrilateral)
    hierarchy, values = cmg.MeshHierarchy.uniform(coarse, level), []
    ends = {
        "free": ([("xmin", (None, LIFT)), ("xmax", (0, None))], 24, 1 / 2),
        "level": ([("xmin", (0, LIFT))], 72, 2 / 3),
    }
    for name, (supports, factor, share) in ends.items():
        body = cmg.ElasticBody(
            hierarchy,
            cmg.Material.from_young(1e6 * (1 - 0.3**2), 0.3),
            displacements=supports,
            body_force=(0, -WEIGHT / 0.1),
            contacts=[cmg.Contact("ymin", obstacle=cmg.Plane((0, 0), (0, 1)))],
        )
        problem = solved(cmg.PrimalProblem(body, degree=2))
        force = share * WEIGHT * (factor * BENDING * LIFT / WEIGHT) ** 0.25
        values.append(Value(f"Lifting force, {name} end", problem.reaction("xmin")[1], force, 0.01))
    return problem, values
