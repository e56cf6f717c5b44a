"""Steps of a phase field for fracture (AT1). Bounds keep the damage from healing, and below 1."""

from _common import COMM, draw, integral, panels, parser_for, save, say, write

import ufl
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

args = parser_for(
    __doc__, refinements=(4, "of the 16 x 16 mesh"), width=(0.05, "the regularisation length")
).parse_args()
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(COMM, 16, 16), args.refinements)
V, x = fem.functionspace(hierarchy.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(hierarchy.mesh)
d, v, before = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
load, width = fem.Constant(hierarchy.mesh, 0.0), args.width
before.interpolate(lambda x: abs(x[0] - 0.5) < 1e-9)  # A crack of length 1.

# The energy is (1 - d)^2 times the elastic one, plus the area of the cracks.
elastic = load * ufl.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
a = (2 * elastic * d * v + 0.75 * width * ufl.inner(ufl.grad(d), ufl.grad(v))) * ufl.dx
L = (2 * elastic - 0.375 / width) * v * ufl.dx
problem = cmg.ContactProblem(a, L, constraints=[cmg.Bounds(before, 1.0)], hierarchy=hierarchy)

figure, axes = panels(1, 3)
still = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))))
for picture, name, load.value in zip(
    axes, ("at first", "loaded", "unloaded"), (0, 40, 0), strict=True
):
    damage = problem.solve()
    length = integral(0.375 * (damage / width + width * ufl.grad(damage) ** 2) * ufl.dx)
    say(f"Crack length {name}: {length:.4f}, {problem.report.cycles} cycles")
    before.x.array[:] = damage.x.array
    draw(picture, still, damage, title=f"Damage, {name}")
write(args.output / "phase_field.bp", damage)
save(figure, args.output / "phase_field.png")
