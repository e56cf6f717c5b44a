"""Two elastic bodies cut from a mesh of cubes: a twisted torus, and a ball pressed on a plane."""

from _unfitted import COMM, Example, panels, parser_for, pressed, profile, save, say, stress, write

import numpy as np
import ufl
from dolfinx import mesh

import dolfinx_contact_mg as cmg

args = parser_for(__doc__, refinements=(2, "of the coarse meshes")).parse_args()
figure, (errors, pressures) = panels(1, 2, (5, 3.6))


def boxes(corner, cells, refinements):
    coarse = mesh.create_box(COMM, [corner, np.abs(corner)], cells, mesh.CellType.hexahedron)
    return cmg.MeshHierarchy.uniform(coarse, refinements)


def torus(refinements):
    hierarchy = boxes((-1, -1, -0.4), (6, 6, 3), refinements)
    domain = cmg.CutDomain(hierarchy, lambda x: np.hypot(np.hypot(x[0], x[1]) - 0.6, x[2]) - 0.3)
    V, x = domain.functionspace(("Lagrange", 1, (3,))), ufl.SpatialCoordinate(domain.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = 0.1 * ufl.as_vector([x[1] ** 2, -x[0] * x[2], x[0] * x[1]])
    a, L = cmg.nitsche(domain, u, v, cmg.Material.from_young(10.0, 0.3), exact)
    a += ufl.inner(stress(ufl.grad(u), 10.0), ufl.grad(v)) * domain.dx
    L -= ufl.inner(ufl.div(stress(ufl.grad(exact), 10.0)), v) * domain.dx
    return Example({"a": a, "L": L}, [domain], [exact])


found = []
for refinements in range(args.refinements + 1):
    example = torus(refinements)
    problem = cmg.LinearProblem(**example.arguments)
    found.append(example.errors(u := problem.solve()))
    say(f"Torus, refined {refinements} times: errors {found[-1]}, {problem.report.cycles} cycles")
say(f"Rate in L2: {np.log2(found[-2][0] / found[-1][0]):.2f}")
write(args.output / "torus.bp", example.domains[0].clip(u))
errors.semilogy(found, "o-", label=["L2", "H1"])
errors.set(xlabel="Refinements", ylabel="Relative error", title="Torus")
errors.legend()

hierarchy = boxes((-1.1, -1.1, -1.1), (6, 6, 6), args.refinements)
for grid in hierarchy.meshes:  # Finer at the contact.
    x = grid.geometry.x
    x[:, :2] = 1.1 * np.sinh(2 * x[:, :2]) / np.sinh(2.2)
    x[:, 2] = 1.02 * np.expm1(x[:, 2] + 1.1) / np.expm1(2.2) - 1.02
floor = cmg.Plane((0, 0, -0.95), (0, 0, 1))
example = pressed(hierarchy, lambda x: (x**2).sum(axis=0) - 1, floor, 0.0)
problem = cmg.ContactProblem(**example.arguments)
write(args.output / "ball.bp", example.domains[0].clip(problem.solve()))
radius = (3 * problem.force[2] * 0.91 / 40) ** (1 / 3)
peak = 1.5 * problem.force[2] / (np.pi * radius**2)
say(f"Ball: {problem.report.cycles} cycles, force {problem.force[2]:.4f}")
say(f"Error against Hertz: {100 * (problem.peak_pressure / peak - 1):+.2f} %")
x, pressure = profile(problem.pressure, lambda x: np.hypot(x[0], x[1]) < 1.5 * radius)
pressures.plot(np.hypot(x[0], x[1])[pressure > 0], pressure[pressure > 0], ".", label="Computed")
s = np.linspace(0, 1, 100)
pressures.plot(radius * s, peak * np.sqrt(1 - s**2), label="Hertz")
pressures.set(xlabel="Radius", ylabel="Pressure", title="Ball")
pressures.legend()
save(figure, args.output / "unfitted_3d.png")
