"""Two cylinders, of steel and of aluminium, are pressed together. Hertz gives the pressure."""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refinements", type=int, default=3, help="of each body's mesh")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
radius, steel, aluminium, nu, load = 20.0, 210e3, 70e3, 0.3, 2000.0  # In mm and N.


def half_cylinder(n, side):
    """Return the cells and points of a strip of one, with small cells where it touches."""
    s, t = np.expm1(3.5 * np.mgrid[0 : 1 : (n + 1) * 1j, 0 : 1 : (n + 1) * 1j]) / np.expm1(3.5)
    x = 0.6 * radius * s.ravel()
    y = side * (radius - (1 - t.ravel()) * np.sqrt(radius**2 - x**2))
    first = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).reshape(-1, 1)
    return first + np.array([0, n + 1, 1, n + 2]), np.column_stack([x, y])


(upper, x), (lower, y) = half_cylinder(14, 1), half_cylinder(11, -1)
cells, points = np.vstack([upper, lower + len(x)]), np.vstack([x, y])
element, own = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)), comm.rank == 0
coarse = mesh.create_mesh(comm, cells[: own * len(cells)], element, points[: own * len(points)])
hierarchy = cmg.MeshHierarchy.uniform(coarse, args.refinements)


def arc(side):
    """Return the facets of a cylinder's round side, which are told apart by their midpoints."""
    facets = hierarchy.facets(lambda x: abs(x[1]) < 0.21 * radius)
    x, y, _ = mesh.compute_midpoints(hierarchy.mesh, 1, facets).T
    return facets[(side * y > 0) & (x > 1e-9) & (x < 0.6 * radius - 1e-9)]


# The coarse arcs are polygons, so the true gap is given.
contact = cmg.Contact(arc(1), against=arc(-1), gap=lambda x: x[0] ** 2 / radius, normal=(0, -1))
body = cmg.ElasticBody(
    hierarchy,
    cmg.Material.from_young(lambda x: np.where(x[1] > 0, steel, aluminium), nu),
    displacements=[("xmin", (0, None)), ("ymin", (0, 0))],
    pressures=[("ymax", load / (1.2 * radius))],
    contacts=[contact],
)
problem = cmg.PrimalProblem(body)
problem.solve()
problem.write(args.output / "two_cylinders.xdmf")
problem.plot(args.output / "two_cylinders.png")
peak = np.sqrt(2 * load / (np.pi * radius * (1 - nu**2) * (1 / steel + 1 / aluminium)))
if comm.rank == 0:
    print(problem.report)
    print(f"Error against Hertz: {100 * (problem.peak_pressure / peak - 1):+.2f} %")
