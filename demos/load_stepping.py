"""A cylinder is pressed into a block and drawn back. Each step starts from the last."""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure
from tqdm import tqdm

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=4, help="of the 16 x 16 mesh")
parser.add_argument("--steps", type=int, default=20, help="the number of steps")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, 16, 16), args.refinements)
cylinder = cmg.Sphere((0.5, 2.0), 1.0)
body = cmg.ElasticBody(
    hierarchy,
    cmg.Material.from_young(1.0, 0.3),
    displacements=[("ymin", (0, 0))],
    contacts=[cmg.Contact("ymax", obstacle=cylinder)],
)
problem, history = cmg.PrimalProblem(body), []
times = np.linspace(0, 1, args.steps + 1)
for time in tqdm(times, unit="step", disable=comm.rank > 0):
    cylinder.center = 0.5, 2 - 0.02 * np.sin(np.pi * time)
    problem.solve()
    problem.write(args.output / "load_stepping.bp", t=time)
    history.append((-problem.force[1], problem.peak_pressure, problem.report.cycles))

forces, peaks, cycles = np.transpose(history)
hertz = np.sqrt(np.abs(forces) / (0.91 * np.pi))
say(f"Error against Hertz: {100 * (peaks.max() / hertz.max() - 1):+.2f} %")
say(f"Most cycles: {cycles.max():.0f}")
figure = Figure(figsize=(8.4, 3.4), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(times, forces, "o-")
left.set(xlabel="Time", ylabel="Force")
right.plot(forces, peaks, "o", label="Computed")
right.plot(np.sort(forces), np.sort(hertz), label="Hertz")
right.set(xlabel="Force", ylabel="Peak pressure")
right.legend()
if comm.rank == 0:
    figure.savefig(args.output / "load_stepping.png")
