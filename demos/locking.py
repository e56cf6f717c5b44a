"""One dented square in all three formulations. The displacement one locks."""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=3, help="of the 8 x 8 mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, 8, 8), args.refinements)
lid = cmg.Contact("ymax", gap=lambda x: 0.5 - np.sqrt(0.25 - (x[0] - 0.5) ** 2))
ratios = [1, 10, 100, 1000]
figure = Figure(figsize=(8.4, 3.4), layout="constrained")
peaks, cycles = figure.subplots(1, 2)
for kind in (cmg.PrimalProblem, cmg.LeastSquaresProblem, cmg.DualProblem):
    results = []
    for ratio in ratios:
        body = cmg.ElasticBody(
            hierarchy,
            cmg.Material(1.0, ratio),
            displacements=[("ymin", (0, 0.01))],
            contacts=[lid],
        )
        problem = kind(body, petsc_options={"snes_max_it": 2000})
        problem.solve()
        results.append((problem.peak_pressure, problem.report.cycles))
        say(f"Peak of {kind.__name__} at lambda = {ratio}: {results[-1][0]:.4f}")
    for axes, values in zip((peaks, cycles), zip(*results, strict=True), strict=True):
        axes.semilogx(ratios, values, "o-", label=kind.__name__)
    problem.plot(args.output / f"locking_{kind.__name__}.png")
peaks.set(xlabel="lambda / mu", ylabel="Peak contact pressure")
cycles.set(xlabel="lambda / mu", ylabel="Cycles")
cycles.legend()
if comm.rank == 0:
    figure.savefig(args.output / "locking.png")
