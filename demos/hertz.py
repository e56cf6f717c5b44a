"""A rigid cylinder dents a steel block. The pressure is compared with Hertz's. Units: mm, MPa."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=5, help="of the 16 x 8 mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
E, nu, radius, depth, size = 210e3, 0.3, 30.0, 0.05, 20.0

coarse = mesh.create_rectangle(comm, [(-1, -1), (1, 0)], (16, 8))
coarse.geometry.x[:] = size * np.sinh(2 * coarse.geometry.x) / np.sinh(2)  # Finer at the contact.
body = cmg.ElasticBody(
    cmg.MeshHierarchy.uniform(coarse, args.refinements),
    cmg.Material.from_young(E, nu),
    displacements=[("ymin", (0, 0))],
    contacts=[cmg.Contact("ymax", obstacle=cmg.Sphere((0, radius - depth), radius))],
)
problem = cmg.PrimalProblem(body)
problem.solve()
problem.write(args.output / "hertz.bp")
problem.plot(args.output / "hertz.png")

load = -problem.force[1]
half_width = np.sqrt(4 * load * radius * (1 - nu**2) / (np.pi * E))
peak = 2 * load / (np.pi * half_width)
x = problem.pressure.function_space.tabulate_dof_coordinates()
near = (x[:, 1] > -1e-9) & (abs(x[:, 0]) < 1.5 * half_width)
parts = comm.gather([x[near, 0], problem.pressure.x.array[near]])
if comm.rank == 0:
    print(problem.report, f"\nForce: {load:.1f} N/mm")
    print(f"Width: {problem.contact_area:.3f} mm, Hertz: {2 * half_width:.3f} mm")
    print(f"Peak pressure: {problem.peak_pressure:.1f} MPa, Hertz: {peak:.1f} MPa")
    print(f"Error against Hertz: {100 * (problem.peak_pressure / peak - 1):+.2f} %")
    axes, s = Figure(figsize=(5, 3.6), layout="constrained").subplots(), np.linspace(-1, 1, 200)
    axes.plot(half_width * s, peak * np.sqrt(1 - s**2), label="Hertz")
    axes.plot(*np.hstack(parts), ".", label="Computed")
    axes.set(xlabel="mm", ylabel="MPa", title="Contact pressure")
    axes.legend()
    axes.figure.savefig(args.output / "hertz_comparison.png")
