"""A steel ball is pressed onto a rigid plane, on an adaptive mesh of an eighth. Units: mm, MPa."""

from _common import (
    curved,
    largest,
    panels,
    parser_for,
    profile,
    save,
    say,
    side,
    simplex_mesh,
    write,
)

import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

args = parser_for(__doc__, dofs=(60_000, "refine until there are as many")).parse_args()
radius, E, nu, depth = 30.0, 210e3, 0.3, 0.1
half_width = np.sqrt(radius * depth)
peak = 2 * E / (1 - nu**2) * depth / (np.pi * half_width)

corners = radius * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, -1)])
element = fem.coordinate_element(mesh.CellType.tetrahedron, 2)
hierarchy = curved(
    fem.interpolate_geometry(simplex_mesh([range(4)], corners), element),
    lambda x: np.linalg.norm(x, axis=0) > 0.999 * radius,
    lambda x: radius * x / np.linalg.norm(x, axis=0),
    refinements=2,
)
u, dofs = None, 0
while dofs < args.dofs:
    supports = [
        (side(hierarchy.mesh, 0, 0), (0, None, None)),
        (side(hierarchy.mesh, 1, 0), (None, 0, None)),
        (side(hierarchy.mesh, 2, 0), (None, None, -depth)),
    ]
    contact = cmg.Contact(
        hierarchy.facet_tags.find(1), obstacle=cmg.Plane((0, 0, -radius), (0, 0, 1))
    )
    body = cmg.ElasticBody(
        hierarchy, cmg.Material.from_young(E, nu), displacements=supports, contacts=[contact]
    )
    problem = cmg.PrimalProblem(body, degree=2, initial_guess=u)
    u = problem.solve()
    dofs, computed = 3 * u.function_space.dofmap.index_map.size_global, largest(problem.pressure)
    say(
        f"{dofs:7} dofs, {problem.report.cycles:2} cycles,",
        f"force {4 * problem.force[2]:.0f} N, peak {computed:.0f} MPa",
    )
    hierarchy = hierarchy.refine(cmg.mark_doerfler(cmg.zienkiewicz_zhu(problem.stress), 0.7))

say(f"Hertz: force {2 * np.pi * half_width**2 * peak / 3:.0f} N, peak {peak:.0f} MPa")
say(f"Error against Hertz: {100 * (computed / peak - 1):+.2f} %")
write(args.output / "hertz_sphere.bp", u, problem.pressure)
x, pressure = profile(
    problem.pressure,
    lambda x: (np.hypot(*x[:2]) < 2.4) & (np.linalg.norm(x, axis=0) > radius - 1e-6),
)
figure, (left, right) = panels(1, 2)
figure.colorbar(left.tricontourf(*x[:2], pressure, 20))
left.set(aspect=1, xlabel="mm", title="Contact pressure (MPa)")
r = np.linspace(0, 1, 200)
right.plot(np.hypot(*x[:2]), pressure, "C1.", markersize=2, label="Computed")
right.plot(half_width * r, peak * np.sqrt(1 - r**2), label="Hertz")
right.set(xlabel="Distance from the axis (mm)", ylabel="MPa")
right.legend()
save(figure, args.output / "hertz_sphere.png")
