"""A steel ball is pressed onto a rigid plane, on an adaptive mesh of an eighth. Units: mm, MPa."""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dofs", type=int, default=60000, help="refine until there are as many")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
radius, E, nu, depth = 30.0, 210e3, 0.3, 0.1
half_width = np.sqrt(radius * depth)
peak = 2 * E / (1 - nu**2) * depth / (np.pi * half_width)

corners = radius * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, -1)])
mine = slice(None if comm.rank == 0 else 0)  # The first rank supplies the one cell.
element = basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,))
coarse = mesh.create_mesh(comm, np.array([[0, 1, 2, 3]])[mine], element, corners[mine])
coarse = fem.interpolate_geometry(coarse, fem.coordinate_element(mesh.CellType.tetrahedron, 2))
outside = mesh.locate_entities_boundary(coarse, 2, lambda x: np.linalg.norm(x, axis=0) > radius / 2)
tags, snap = mesh.meshtags(coarse, 2, outside, 1), lambda x: radius * x / np.linalg.norm(x, axis=0)
hierarchy = cmg.MeshHierarchy.uniform(coarse, 2, facet_tags=tags, snap={1: snap})

supports = [("xmin", (0, None, None)), ("ymin", (None, 0, None)), ("zmax", (None, None, -depth))]
steel, floor = cmg.Material.from_young(E, nu), cmg.Plane((0, 0, -radius), (0, 0, 1))
u, dofs = None, 0
while dofs < args.dofs:
    contact = cmg.Contact(1, obstacle=floor)
    body = cmg.ElasticBody(hierarchy, steel, displacements=supports, contacts=[contact])
    problem = cmg.PrimalProblem(body, degree=2, initial_guess=u)
    u = problem.solve()
    dofs, computed = 3 * u.function_space.dofmap.index_map.size_global, problem.peak_pressure
    say(
        f"{dofs:7} dofs, {problem.report.cycles:2} cycles,",
        f"force {4 * problem.force[2]:.0f} N, peak {computed:.0f} MPa,",
        f"area {4 * problem.contact_area:.2f} mm^2",
    )
    hierarchy = hierarchy.refine(cmg.mark_doerfler(cmg.zienkiewicz_zhu(problem.stress), 0.7))

say(f"Hertz: force {2 * np.pi * half_width**2 * peak / 3:.0f} N, peak {peak:.0f} MPa")
say(f"Hertz: area {np.pi * half_width**2:.2f} mm^2")
say(f"Error against Hertz: {100 * (computed / peak - 1):+.2f} %")
problem.write(args.output / "hertz_sphere.bp")
problem.plot(args.output / "hertz_sphere.png")
