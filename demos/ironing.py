"""A stiff indenter is pressed into a slab and drawn along it, with friction. Units: mm, N."""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="along the indenter's arc")
parser.add_argument("--steps", type=int, default=50, help="of the way along the slab")
parser.add_argument("--distance", type=float, default=10.0, help="of that way")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm = parser.parse_args(), MPI.COMM_WORLD
element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))


def grid(m, n):
    """Return cells of second order, and the coordinates of their points in the unit square."""
    first = (2 * np.arange(m)[:, None] * (2 * n + 1) + 2 * np.arange(n)).reshape(-1, 1)
    offsets = np.rint(2 * element.basix_element.points).astype(int) @ [2 * n + 1, 1]
    lattice = np.mgrid[0 : 1 : (2 * m + 1) * 1j, 0 : 1 : (2 * n + 1) * 1j]
    return first + offsets, *lattice.reshape(2, -1)


(slab, s, t), (indenter, p, q) = grid(6 * args.cells, args.cells + 2), grid(args.cells, 4)
angle = (2 * p - 1) * np.arcsin(0.8)
x, y = 0.8 + 0.75 * np.sin(angle), 4.95 - 0.75 * np.cos(angle)
points = np.vstack(
    [
        np.column_stack([12 * s, 4 - 4 * (1 - t) * (0.6 + 0.4 * (1 - t))]),
        np.column_stack([x, y + q * (5.4 - y)]),
    ]
)
cells, own = np.vstack([slab, indenter + len(s)]), comm.rank == 0
domain = mesh.create_mesh(comm, cells[: own * len(cells)], element, points[: own * len(points)])
grip = fem.Constant(domain, np.zeros(2))
contact = cmg.Contact(
    lambda x: (x[1] > 4.1) & (x[1] < 5.2), against=lambda x: abs(x[1] - 4) < 1e-9, friction=0.3
)
body = cmg.ElasticBody(
    domain,
    cmg.Material.from_young(lambda x: np.where(x[1] > 4.1, 6896.0, 689.6), 0.32),
    displacements=[("ymin", (0, 0)), ("ymax", grip)],
    contacts=[contact],
)
problem, forces = cmg.HyperelasticProblem(body, degree=2), []
down = [(0, -depth) for depth in (0.4, 0.6, 0.8, 1.0)]
ways = np.linspace(0, args.distance, args.steps + 1)
along = [(way, -1.0) for way in ways[1:]]
for step, grip.value in enumerate(down + along):
    problem.solve()
    problem.advance()
    problem.write(args.output / "ironing.xdmf", t=step)
    forces.append(problem.force * [-1, 1])
problem.plot(args.output / "ironing_bodies.png")

if comm.rank == 0:
    horizontal, vertical = np.transpose(forces[3:])
    print(f"Vertical force when down: {vertical[0]:.1f}")
    print(f"Horizontal force when down: {abs(horizontal[0]):.1f}")
    print(f"Vertical force half way: {vertical[args.steps // 2]:.1f}")
    print(f"Horizontal force half way: {horizontal[args.steps // 2]:.1f}")
    changes = np.abs(np.diff(vertical) / vertical[1:])[args.steps // 5 : -args.steps // 5]
    print(f"Largest change in a step: {100 * changes.max(initial=0):.1f} %")
    axes = Figure(figsize=(5, 3.6), layout="constrained").subplots()
    axes.plot(ways, vertical, ways, horizontal)
    axes.legend(["Vertical", "Horizontal"])
    axes.set(xlabel="Way along the slab, mm", ylabel="Force, N/mm")
    axes.figure.savefig(args.output / "ironing.png", dpi=150)
