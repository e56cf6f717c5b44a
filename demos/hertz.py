"""A rigid cylinder dents a steel block. The pressure is compared with Hertz's. Units: mm, MPa."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=5, help="of the 16 x 8 mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
E, nu, radius, depth, size = 210e3, 0.3, 30.0, 0.05, 20.0
mu, lmbda = E / (2 + 2 * nu), E * nu / (1 + nu) / (1 - 2 * nu)

coarse = mesh.create_rectangle(comm, [(-1, -1), (1, 0)], (16, 8))
coarse.geometry.x[:] = size * np.sinh(2 * coarse.geometry.x) / np.sinh(2)  # Finer at the contact.
hierarchy = cmg.MeshHierarchy.uniform(coarse, args.refinements)
domain = hierarchy.mesh
top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
bottom = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], -size))


def stress(w):
    return 2 * mu * ufl.sym(ufl.grad(w)) + lmbda * ufl.div(w) * ufl.Identity(2)


V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
a = ufl.inner(stress(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bottom), V)
contact = cmg.Contact(top, obstacle=cmg.Sphere((0, radius - depth), radius))
problem = cmg.ContactProblem(a, None, constraints=[contact], bcs=[clamp], hierarchy=hierarchy)
u = problem.solve()

load = -problem.force[1]
half_width = np.sqrt(4 * load * radius * (1 - nu**2) / (np.pi * E))
peak = 2 * load / (np.pi * half_width)
with io.VTXWriter(comm, args.output / "hertz.bp", [u, problem.pressure]) as file:
    file.write(0.0)

cells = V.dofmap.list[: domain.topology.index_map(2).size_local]
vertical = fem.Expression(stress(u)[1, 1], np.full((1, 2), 1 / 3)).eval(
    domain, np.arange(len(cells))
)
fields = V.tabulate_dof_coordinates()[:, :2], u.x.array.reshape(-1, 2), problem.pressure.x.array
parts = comm.gather([*(field[cells.ravel()] for field in fields), vertical.ravel()])
if comm.rank == 0:
    x, displacement, pressure, vertical = map(np.concatenate, zip(*parts, strict=True))
    print(problem.report, f"\nForce: {load:.1f} N/mm")
    print(f"Peak pressure: {pressure.max():.1f} MPa, Hertz: {peak:.1f} MPa")
    print(f"Error against Hertz: {100 * (pressure.max() / peak - 1):+.2f} %")
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    image = left.tripcolor(*(x + 10 * displacement).T, np.arange(len(x)).reshape(-1, 3), -vertical)
    left.set(xlim=(-4, 4), ylim=(-6, 0.5), aspect=1, xlabel="mm", title="Deformed 10 times")
    figure.colorbar(image, label="Vertical compression (MPa)")
    s, near = np.linspace(-1, 1, 200), (x[:, 1] > -1e-9) & (abs(x[:, 0]) < 1.5 * half_width)
    right.plot(half_width * s, peak * np.sqrt(1 - s**2), label="Hertz")
    right.plot(x[near, 0], pressure[near], ".", label="Computed")
    right.set(xlabel="mm", ylabel="MPa", title="Contact pressure")
    right.legend()
    figure.savefig(args.output / "hertz.png", dpi=110)
