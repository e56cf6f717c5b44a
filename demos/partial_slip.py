"""A cylinder is pressed on a rubber block and pushed sideways, beside Cattaneo's solution."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=3, help="of the 16 x 8 mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
# Cattaneo's solution needs a shear that leaves the pressure alone, which holds as nu nears 0.5.
E, nu, radius, depth, friction = 10.0, 0.495, 50.0, 0.05, 0.3

coarse = mesh.create_rectangle(comm, [(-1, -1), (1, 0)], (16, 8), mesh.CellType.quadrilateral)
coarse.geometry.x[:] = 30 * np.sinh(4 * coarse.geometry.x) / np.sinh(4)  # Finer at the contact.
cylinder = cmg.Contact("ymax", gap=lambda x: x[0] ** 2 / (2 * radius) - depth)
body = cmg.ElasticBody(
    cmg.MeshHierarchy.uniform(coarse, args.refinements),
    cmg.Material.from_young(E, nu),
    displacements=[("ymin", (0, 0))],
    contacts=[cylinder],
)
problem = cmg.PrimalProblem(body, degree=2)
problem.solve()
problem.advance()
cylinder.friction, cylinder.motion = friction, (0.75 * friction * depth, 0)
problem.solve()
problem.write(args.output / "partial_slip.xdmf")

sideways, load = problem.force * [1, -1]
a = np.sqrt(4 * load * radius * (1 - nu**2) / (np.pi * E))
c = a * np.sqrt(1 - sideways / (friction * load))
x = problem.status.function_space.tabulate_dof_coordinates()
near = (x[:, 1] > -1e-9) & (abs(x[:, 0]) < 1.3 * a)
fields = x[:, 0], problem.shear.x.array[::2], problem.status.x.array
parts = comm.gather([field[near] for field in fields])
if comm.rank == 0:
    x, shear, status = np.hstack(parts)
    print(f"Stick zone over the contact: {np.ptp(x[status == 2]) / (2 * a):.3f}")
    print(f"Cattaneo: {c / a:.3f}")
    axes, s = Figure(figsize=(5, 3.6), layout="constrained").subplots(), np.linspace(-a, a, 400)
    exact = np.sqrt(a**2 - s**2) - np.sqrt(np.maximum(c**2 - s**2, 0))
    axes.plot(s, 2 * friction * load / (np.pi * a**2) * exact, label="Cattaneo")
    axes.plot(x, shear, ".", markersize=3, label="Computed")
    axes.set(xlabel="x, mm", ylabel="Shear, MPa")
    axes.legend()
    axes.figure.savefig(args.output / "partial_slip.png", dpi=150)
