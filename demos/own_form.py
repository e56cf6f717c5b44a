"""Your own form: a block with slanted fibres is heated, and swells against a rippled lid."""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=4, help="of the 8 x 8 mesh")
parser.add_argument("--angle", type=float, default=30.0, help="of the fibres, in degrees")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, 8, 8), args.refinements)
domain, mu, lmbda, fibres, swelling = hierarchy.mesh, 1.0, 1.0, 5.0, 0.01
angle = fem.Constant(domain, np.radians(args.angle))
along = ufl.outer(*[ufl.as_vector([ufl.sin(angle), ufl.cos(angle)])] * 2)


def stress(strain):
    isotropic = 2 * mu * strain + lmbda * ufl.tr(strain) * ufl.Identity(2)
    return isotropic + fibres * ufl.inner(strain, along) * along


V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v, thermal = ufl.TrialFunction(V), ufl.TestFunction(V), swelling * ufl.Identity(2)
a, L = ufl.system(ufl.inner(stress(ufl.sym(ufl.grad(u)) - thermal), ufl.grad(v)) * ufl.dx)
bottom = fem.locate_dofs_topological(V.sub(1), 1, hierarchy.facets("ymin"))
rollers = fem.dirichletbc(0.0, bottom, V.sub(1))
lid = cmg.Contact("ymax", gap=0.0)
problem = cmg.ContactProblem(a, L, constraints=[lid], bcs=[rollers], hierarchy=hierarchy)

# Under a flat lid the stress is a uniform compression, which the compliance gives.
problem.solve()
s, c = np.sin(angle.value), np.cos(angle.value)
direction, trace = np.array([s * s, c * c, 2**0.5 * s * c]), np.array([1, 1, 0])
law = 2 * mu * np.eye(3) + lmbda * np.outer(trace, trace) + fibres * np.outer(direction, direction)
exact = swelling / np.linalg.inv(law)[1, 1]
say(f"Error under a flat lid: {abs(-problem.force[1] / exact - 1):.1e}")

lid.gap = lambda x: 0.01 * np.sin(3 * np.pi * x[0]) ** 2
problem.solve()
say(f"Force under the rippled lid: {-problem.force[1]:.5f}, {problem.report.cycles} cycles")
problem.write(args.output / "own_form.bp")
problem.plot(args.output / "own_form.png")
