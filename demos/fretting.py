"""A pad rubs to and fro on a steel block. The area of the hysteresis loop is the energy lost."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=3, help="of the 16 x 8 mesh")
parser.add_argument("--steps", type=int, default=8, help="in a quarter of a cycle")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
radius, depth, friction, amplitude = 100.0, 0.02, 0.5, 0.014  # In mm and MPa.

coarse = mesh.create_rectangle(comm, [(-1, -1), (1, 0)], (16, 8), mesh.CellType.quadrilateral)
coarse.geometry.x[:] = 10 * np.sinh(3 * coarse.geometry.x) / np.sinh(3)  # Finer at the contact.
pad = cmg.Contact("ymax", gap=lambda x: x[0] ** 2 / (2 * radius) - depth, friction=friction)
body = cmg.ElasticBody(
    cmg.MeshHierarchy.uniform(coarse, args.refinements),
    cmg.Material.from_young(210e3, 0.3),
    displacements=[("ymin", (0, 0))],
    contacts=[pad],
)
problem, forces = cmg.PrimalProblem(body), []
path = amplitude * np.sin(np.pi / 2 * np.arange(5 * args.steps + 1) / args.steps)
for step, travel in enumerate(path):
    pad.motion = (travel, 0)
    problem.solve()
    problem.advance()
    problem.write(args.output / "fretting.xdmf", t=step)
    forces.append(problem.force)
problem.plot(args.output / "fretting_body.png")

if comm.rank == 0:
    sideways, load = (np.array(forces) * [1, -1]).T
    print(f"Largest shear over load: {np.abs(sideways / load).max():.3f}")
    print(f"Loss in a cycle: {np.trapezoid(sideways[args.steps :], path[args.steps :]):.3f} mJ/mm")
    axes = Figure(figsize=(5, 3.6), layout="constrained").subplots()
    axes.plot(1e3 * path, sideways, ".-")
    axes.set(xlabel="Travel of the pad, µm", ylabel="Sideways force, N/mm")
    axes.figure.savefig(args.output / "fretting.png", dpi=150)
