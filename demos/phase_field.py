"""Steps of a phase field for fracture (AT1). Bounds keep the damage from healing, and below 1."""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=4, help="of the 16 x 16 mesh")
parser.add_argument("--width", type=float, default=0.05, help="the regularisation length")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, 16, 16), args.refinements)
V, x = fem.functionspace(hierarchy.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(hierarchy.mesh)
d, v, before = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
load, width = fem.Constant(hierarchy.mesh, 0.0), args.width
before.interpolate(lambda x: abs(x[0] - 0.5) < 1e-9)  # A crack of length 1.

# The energy is (1 - d)^2 times the elastic one, plus the area of the cracks.
elastic = load * ufl.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
a = (2 * elastic * d * v + 0.75 * width * ufl.inner(ufl.grad(d), ufl.grad(v))) * ufl.dx
L = (2 * elastic - 0.375 / width) * v * ufl.dx
problem = cmg.ContactProblem(a, L, constraints=[cmg.Bounds(before, 1.0)], hierarchy=hierarchy)

for name, load.value in (("at first", 0), ("loaded", 40), ("unloaded", 0)):
    damage = problem.solve()
    density = 0.375 * (damage / width + width * ufl.grad(damage) ** 2)
    length = comm.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx)))
    say(f"Crack length {name}: {length:.4f}, {problem.report.cycles} cycles")
    before.x.array[:] = damage.x.array
problem.write(args.output / "phase_field.bp")
problem.plot(args.output / "phase_field.png")
