"""Mühlhuber's three examples (1997, chapter 6), refined adaptively and solved by four methods.

The thesis shows the piston, the punch and their obstacles only in figures; the sizes are ours.
Every solve reduces the cold start's residual by 1e-8.
"""

import argparse
import contextlib
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scale", type=float, default=1.0, help="nodes, relative to the thesis's")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
args, comm, say = parser.parse_args(), MPI.COMM_WORLD, PETSc.Sys.Print
METHODS = {
    "default": {},
    "truncated": {"snes_mmg_type": "truncated"},
    "standard": {"snes_mmg_type": "standard"},
    "Gauss-Seidel": {"snes_mmg_type": "gs", "snes_max_it": 1000},
}


def square(n):
    return cmg.MeshHierarchy.uniform(mesh.create_unit_square(comm, n, n), 1)


def round_end():
    s = np.sqrt(0.5)
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-s, -s), (0, -1), (s, -s)]
    cells = np.array([(0, k, k % 8 + 1) for k in range(1, 9)])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mine = slice(None if comm.rank == 0 else 0)  # The first rank supplies the cells.
    coarse = mesh.create_mesh(comm, cells[mine], element, np.array(points)[mine])
    arc = mesh.locate_entities_boundary(coarse, 1, lambda x: x[1] < 1e-9)
    tags, snap = mesh.meshtags(coarse, 1, arc, 1), {1: lambda x: x / np.linalg.norm(x, axis=0)}
    return cmg.MeshHierarchy.uniform(coarse, 1, facet_tags=tags, snap=snap)


# A square sags under its weight over the edge of a step.
edge = cmg.Contact("ymin", gap=lambda x: 0.1 * (x[0] <= 0.42))
step = {"displacements": [("xmax", (0, None))], "body_force": (0, -0.1), "contacts": [edge]}
# A piston with a round end of radius 1 is pushed by 0.4 onto a plane.
floor = cmg.Contact(1, obstacle=cmg.Plane((0, -1), (0, 1)))
piston = {"displacements": [("ymax", (None, -0.4))], "contacts": [floor]}
# A square is pushed by 0.4 against a flat punch of width 0.5, which is 0.2 away.
flat = cmg.Contact(lambda x: (x[1] > 0.999) & (abs(x[0] - 0.5) < 0.2501), gap=0.2)
punch = {"displacements": [("ymin", (None, 0.4))], "contacts": [flat]}

for example, conditions, hierarchy, wanted in (
    ("step", step, square(1), 507),
    ("piston", piston, round_end(), 17955),
    ("punch", punch, square(2), 926),
):
    say(f"\nThe {example}\n{'level':>6}{'nodes':>8}", *(f"{name:>13}" for name in METHODS))
    u, nodes = None, 0
    while nodes < args.scale * wanted:
        body = cmg.ElasticBody(hierarchy, cmg.Material.from_young(1.0, 0.2), **conditions)
        nodes, problems, counts = hierarchy.mesh.topology.index_map(0).size_global, [], []
        for options in METHODS.values():
            problem = cmg.PrimalProblem(body, initial_guess=u, petsc_options=options)
            problems.append(problem)
            with contextlib.suppress(cmg.ConvergenceError):
                problem.solve()
            counts.append(f"{'' if problem.report.converged else '> '}{problem.report.cycles}")
        say(f"{len(hierarchy.meshes):6}{nodes:8}", *(f"{count:>13}" for count in counts))
        best, u = problems[0], problems[0].u
        hierarchy = hierarchy.refine(cmg.mark_doerfler(cmg.zienkiewicz_zhu(best.stress), 0.7))
    say(f"Cycles for the {example}: {best.report.cycles}")
    best.plot(args.output / f"{example}.png")
