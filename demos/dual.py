"""The dual formulation on the five bodies of Rovi (2021), sections 8.9 and 8.10.

The thesis shows the holes and the grading only in figures; their sizes are ours.
"""

import argparse
import contextlib
import math
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=3, help="of the coarse meshes")
parser.add_argument("--mu", type=float, default=1.0, help="the shear modulus")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print


def square(n, hole=lambda x, y: x < 0, move=lambda x, y: (x, y)):
    """Return a unit square without the cells whose midpoints lie in the `hole`."""
    whole = mesh.create_unit_square(MPI.COMM_SELF, n, n).geometry
    x, cells = whole.x[:, :2], whole.dofmaps[0]
    used, cells = np.unique(cells[~hole(*x[cells].mean(axis=1).T)], return_inverse=True)
    points = np.column_stack(move(*x[used].T))
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mine = slice(None if comm.rank == 0 else 0)  # The first rank supplies the cells.
    return mesh.create_mesh(comm, cells.reshape(-1, 3)[mine], element, points[mine])


def holes(x, y):
    eyes = (abs(abs(x - 0.5) - 0.2) < 0.1) & (abs(y - 0.75) < 0.05)
    return eyes | (abs(x - 0.5) < 0.2) & (abs(y - 0.25) < 0.05) | (y > 0.4) & (y < x) & (x < 0.6)


def nose(x):
    return (abs(x[0] - 0.5) < 0.11) & (abs(x[1] - 0.5) < 0.11)


def sill(x):
    return np.isclose(x[1], 0.25) & (abs(x[0] - 0.5) < 0.26)


cook = {"displacements": [("xmin", (0, 0))], "tractions": [("xmax", (0, 0.01 * args.mu))]}
face = {"displacements": [("ymin", (0, lambda x: 0.05 * x[0] ** 2)), (nose, (0, 0))]}
middle, right = (cmg.Contact("ymax", obstacle=cmg.Sphere((x, 1.5), 0.5)) for x in (0.5, 0.75))
inner = cmg.Contact(sill, obstacle=cmg.Sphere((3 / 8, 5 / 12), 1 / 6))
dent = {"displacements": [("ymin", (0, 0.01))], "contacts": [middle]}
frame = dent | {"contacts": [right, inner]}
EXAMPLES = {
    "Cook's membrane": (cook, square(4, move=lambda x, y: (48 * x, 44 * (x + y) - 28 * x * y))),
    "Four holes": (face, square(10, holes)),
    "Dent": (dent, square(4)),
    "Graded dent": (dent, square(4, move=lambda x, y: (x + np.sin(2 * np.pi * x) / 16, y**0.7))),
    "Two obstacles": (frame, square(4, lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25)),
}
most = 0
for name, (conditions, coarse) in EXAMPLES.items():
    for lmbda in (1.0, math.inf):
        hierarchy, cycles = cmg.MeshHierarchy([coarse]), []
        for _ in range(max(1, args.refinements - (conditions is face))):
            hierarchy = hierarchy.refine()
            material = cmg.Material(args.mu, lmbda * args.mu)
            body = cmg.ElasticBody(hierarchy, material, **conditions)
            problem = cmg.DualProblem(body)
            problem.solve()
            cycles.append(problem.report.cycles)
        say(f"{name}, lambda / mu = {lmbda:g}: cycles by level {cycles}")
        most = max(most, *cycles)
    problem.plot(args.output / f"dual_{name[:4].lower()}.png")
say(f"Most cycles: {most}")

shares, hierarchy = [0, 0.5, 2, 5, 10, 30], cmg.MeshHierarchy.uniform(coarse, 2)
body = cmg.ElasticBody(hierarchy, material, **frame)
axes = Figure(figsize=(5, 3.6), layout="constrained").subplots()
for label, options in (("FGMRES", {}), ("Stationary", {"snes_mmg_stationary": True})):
    cycles = []
    for share in shares:
        options |= {"snes_mmg_robin": share, "snes_max_it": 15, "snes_mmg_ksp_max_it": 4}
        problem = cmg.DualProblem(body, petsc_options=options)
        with contextlib.suppress(cmg.ConvergenceError):
            problem.solve()
        cycles.append(problem.report.cycles if problem.report.converged else np.nan)
    say(f"{label}: cycles {cycles} for the Robin parameters {shares}")
    axes.plot(list(map(str, shares)), cycles, "o-", label=label)
axes.set(xlabel="Robin parameter", ylabel="Cycles", ylim=(0, None), title="Two obstacles")
axes.legend()
if comm.rank == 0:
    axes.figure.savefig(args.output / "dual.png")
