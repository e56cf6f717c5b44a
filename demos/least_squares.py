"""Least-squares contact: a square and Hertz's half disc on a plane, and a stall with its cure.

The examples follow Rovi et al. (2019), and section 7.3 of Rovi (2021).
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
parser.add_argument("--refinements", type=int, default=5, help="of the coarse meshes")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print


def half_disc():
    centre, angles = np.array([[0], [0.5], [0]]), np.linspace(0, np.pi, 5)
    points = [(0, 0.5), *(0.5 * np.column_stack([np.cos(angles), 1 - np.sin(angles)]))]
    cells = np.array([(0, k, k + 1) for k in range(1, 5)])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mine = slice(None if comm.rank == 0 else 0)  # The first rank supplies the cells.
    coarse = mesh.create_mesh(comm, cells[mine], element, np.array(points)[mine])
    arc = mesh.locate_entities_boundary(coarse, 1, lambda x: np.hypot(x[0], x[1] - 0.5) > 0.499)
    snap = {1: lambda x: centre + 0.5 * (x - centre) / np.linalg.norm(x - centre, axis=0)}
    tags = mesh.meshtags(coarse, 1, arc, 1)
    return cmg.MeshHierarchy.uniform(coarse, args.refinements, facet_tags=tags, snap=snap)


square = cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, 1, 1), args.refinements)
examples = ("square", square, "ymin"), ("half_disc", half_disc(), lambda x: x[1] < 0.15)
figure = Figure(figsize=(12.6, 3.4), layout="constrained")
histories = figure.subplots(1, 3)
for (example, hierarchy, where), history in zip(examples, histories, strict=False):
    floor = cmg.Contact(where, obstacle=cmg.Plane((0, 0), (0, 1)))
    conditions = {"displacements": [("ymax", (0, -0.01))], "contacts": [floor]}
    for lmbda in (1.0, math.inf):
        body = cmg.ElasticBody(hierarchy, cmg.Material(1.0, lmbda), **conditions)
        problem = cmg.LeastSquaresProblem(body)
        problem.solve()
        name = f"{example}, lambda = {lmbda:g}"
        say(f"Cycles for the {name}: {problem.report.cycles}, force {problem.force[1]:.5f}")
        history.semilogy(problem.report.residuals, label=name)
    problem.plot(args.output / f"least_squares_{example}.png")

# The prescribed part of the top ends inside a facet of every coarser mesh.
supports = [("ymin", (0, 0)), (lambda x: (x[1] > 0.999) & (x[0] < 1 / 3), (0, -0.01))]
body = cmg.ElasticBody(square, cmg.Material(1.0, math.inf), displacements=supports)
for truncation in ("standard", "divergence"):
    options = {"snes_mmg_truncation": truncation, "snes_mmg_type": "truncated", "snes_max_it": 30}
    problem = cmg.LeastSquaresProblem(body, petsc_options=options)
    with contextlib.suppress(cmg.ConvergenceError):
        problem.solve()
    residuals = problem.report.residuals
    rate = (residuals[-1] / residuals[2]) ** (1 / (len(residuals) - 3))
    say(f"Rate with {truncation} truncation: {rate:.3f}")
    histories[2].semilogy(residuals, label=f"{truncation} truncation")
for history in histories:
    history.set(xlabel="Cycle", ylabel="Residual")
    history.legend()
if comm.rank == 0:
    figure.savefig(args.output / "least_squares.png")
