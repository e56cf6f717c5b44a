"""The dual formulation on the five bodies of Rovi (2021), sections 8.9 and 8.10.

The thesis shows the holes and the grading only in figures; their sizes are ours.
"""

import contextlib
import math

from mpi4py import MPI

from _common import draw, facets, panels, parser_for, save, say, side, simplex_mesh

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

args = parser_for(
    __doc__, refinements=(3, "of the coarse meshes"), mu=(1.0, "the shear modulus")
).parse_args()


def square(n, hole=lambda x, y: x < 0, move=lambda x, y: (x, y)):
    """Return a unit square without the cells whose midpoints lie in the `hole`."""
    whole = mesh.create_unit_square(MPI.COMM_SELF, n, n).geometry
    x, cells = whole.x[:, :2], whole.dofmaps[0]
    used, cells = np.unique(cells[~hole(*x[cells].mean(axis=1).T)], return_inverse=True)
    return simplex_mesh(cells.reshape(-1, 3), np.column_stack(move(*x[used].T)))


def holes(x, y):
    eyes = (abs(abs(x - 0.5) - 0.2) < 0.1) & (abs(y - 0.75) < 0.05)
    return eyes | (abs(x - 0.5) < 0.2) & (abs(y - 0.25) < 0.05) | (y > 0.4) & (y < x) & (x < 0.6)


def cook(domain):
    load = [(side(domain, 0, 48), (0, 0.01 * args.mu))]
    return {"displacements": [(side(domain, 0, 0), (0, 0))], "tractions": load}


def face(domain):
    nose = facets(domain, lambda x: (abs(x[0] - 0.5) < 0.11) & (abs(x[1] - 0.5) < 0.11))
    bottom = side(domain, 1, 0), (0, lambda x: 0.05 * x[0] ** 2)
    return {"displacements": [bottom, (nose, (0, 0))]}


def dent(domain, centre=0.5):
    above = cmg.Contact(side(domain, 1, 1), obstacle=cmg.Sphere((centre, 1.5), 0.5))
    return {"displacements": [(side(domain, 1, 0), (0, 0.01))], "contacts": [above]}


def frame(domain):
    sill = facets(domain, lambda x: np.isclose(x[1], 0.25) & (abs(x[0] - 0.5) < 0.26))
    result = dent(domain, 0.75)
    result["contacts"].append(cmg.Contact(sill, obstacle=cmg.Sphere((3 / 8, 5 / 12), 1 / 6)))
    return result


EXAMPLES = {
    "Cook's membrane": (cook, square(4, move=lambda x, y: (48 * x, 44 * (x + y) - 28 * x * y))),
    "Four holes": (face, square(10, holes)),
    "Dent": (dent, square(4)),
    "Graded dent": (dent, square(4, move=lambda x, y: (x + np.sin(2 * np.pi * x) / 16, y**0.7))),
    "Two obstacles": (frame, square(4, lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25)),
}
figure, axes = panels(2, 3)
most = 0
for (name, (conditions, coarse)), picture in zip(EXAMPLES.items(), axes.flat, strict=False):
    for lmbda in (1.0, math.inf):
        hierarchy, cycles = cmg.MeshHierarchy([coarse]), []
        for _ in range(max(1, args.refinements - (conditions is face))):
            hierarchy = hierarchy.refine()
            material = cmg.Material(args.mu, lmbda * args.mu)
            body = cmg.ElasticBody(hierarchy, material, **conditions(hierarchy.mesh))
            problem = cmg.DualProblem(body)
            problem.solve()
            cycles.append(problem.report.cycles)
        say(f"{name}, lambda / mu = {lmbda:g}: cycles by level {cycles}")
        most = max(most, *cycles)
    draw(picture, problem.u, problem.von_mises, title=name)
say(f"Most cycles: {most}")

shares, hierarchy = [0, 0.5, 2, 5, 10, 30], cmg.MeshHierarchy.uniform(coarse, 2)
body = cmg.ElasticBody(hierarchy, material, **frame(hierarchy.mesh))
for label, options in (("FGMRES", {}), ("Stationary", {"snes_mmg_stationary": True})):
    cycles = []
    for share in shares:
        options |= {"snes_mmg_robin": share, "snes_max_it": 15, "snes_mmg_ksp_max_it": 4}
        problem = cmg.DualProblem(body, petsc_options=options)
        with contextlib.suppress(cmg.ConvergenceError):
            problem.solve()
        cycles.append(problem.report.cycles if problem.report.converged else np.nan)
    say(f"{label}: cycles {cycles} for the Robin parameters {shares}")
    axes[1, 2].plot(list(map(str, shares)), cycles, "o-", label=label)
axes[1, 2].set(xlabel="Robin parameter", ylabel="Cycles", ylim=(0, None), title="Two obstacles")
axes[1, 2].legend()
save(figure, args.output / "dual.png")
