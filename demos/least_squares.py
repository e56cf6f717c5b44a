"""Least-squares contact: a square and Hertz's half disc on a plane, and a stall with its cure.

The examples follow Rovi et al. (2019), and section 7.3 of Rovi (2021).
"""

import contextlib
import math

from _common import COMM, curved, draw, facets, panels, parser_for, save, say, side, simplex_mesh

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

args = parser_for(__doc__, refinements=(5, "of the coarse meshes")).parse_args()
FLOOR = cmg.Plane((0, 0), (0, 1))


def pushed_down(hierarchy, lmbda, height, contact):
    top = side(hierarchy.mesh, 1, height)
    return cmg.ElasticBody(
        hierarchy,
        cmg.Material(1.0, lmbda),
        displacements=[(top, (0, -0.01))],
        contacts=[cmg.Contact(contact, obstacle=FLOOR)],
    )


def square(lmbda):
    hierarchy = cmg.MeshHierarchy.uniform(mesh.create_unit_square(COMM, 1, 1), args.refinements)
    return pushed_down(hierarchy, lmbda, 1, side(hierarchy.mesh, 1, 0))


def half_disc(lmbda):
    centre, angles = np.array([[0], [0.5], [0]]), np.linspace(0, np.pi, 5)
    points = [(0, 0.5), *(0.5 * np.column_stack([np.cos(angles), 1 - np.sin(angles)]))]
    hierarchy = curved(
        simplex_mesh([(0, k, k + 1) for k in range(1, 5)], points),
        lambda x: np.linalg.norm(x - centre, axis=0) > 0.499,
        lambda x: centre + 0.5 * (x - centre) / np.linalg.norm(x - centre, axis=0),
        args.refinements,
    )
    return pushed_down(hierarchy, lmbda, 0.5, facets(hierarchy.mesh, lambda x: x[1] < 0.15))


figure, (pictures, histories) = panels(2, 3)
for example, picture, history in zip((square, half_disc), pictures, histories, strict=False):
    for lmbda in (1.0, math.inf):
        problem = cmg.LeastSquaresProblem(example(lmbda))
        problem.solve()
        name = f"{example.__name__}, lambda = {lmbda:g}"
        say(f"Cycles for the {name}: {problem.report.cycles}, force {problem.force[1]:.5f}")
        history.semilogy(problem.report.residuals, label=f"lambda = {lmbda:g}")
    draw(picture, problem.u, problem.von_mises, title=name)

# The prescribed part of the top ends inside a facet of every coarser mesh.
body = square(math.inf)
domain = body.hierarchy.mesh
pushed = facets(domain, lambda x: (x[1] > 0.999) & (x[0] < 1 / 3))
body.displacements, body.contacts = [(side(domain, 1, 0), (0, 0)), (pushed, (0, -0.01))], []
for truncation in ("standard", "divergence"):
    options = {"snes_mmg_truncation": truncation, "snes_mmg_type": "truncated", "snes_max_it": 30}
    problem = cmg.LeastSquaresProblem(body, petsc_options=options)
    with contextlib.suppress(cmg.ConvergenceError):
        problem.solve()
    residuals = problem.report.residuals
    rate = (residuals[-1] / residuals[2]) ** (1 / (len(residuals) - 3))
    say(f"Rate with {truncation} truncation: {rate:.3f}")
    histories[2].semilogy(residuals, label=f"{truncation} truncation")
draw(pictures[2], problem.u, problem.von_mises, scale=5, title="Submesh of the top is pushed")
for history in histories:
    history.set(xlabel="Cycle", ylabel="Residual")
    history.legend()
save(figure, args.output / "least_squares.png")
