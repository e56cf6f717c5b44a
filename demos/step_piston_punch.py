"""Mühlhuber's three examples (1997, chapter 6), refined adaptively and solved by four methods.

The thesis shows the piston, the punch and their obstacles only in figures; the sizes are ours.
Every solve reduces the cold start's residual by 1e-8.
"""

from _common import COMM, curved, draw, facets, panels, parser_for, save, say, side, simplex_mesh

import numpy as np
from dolfinx import mesh

import dolfinx_contact_mg as cmg

METHODS = {
    "default": {},
    "truncated": {"snes_mmg_type": "truncated"},
    "standard": {"snes_mmg_type": "standard"},
    "Gauss-Seidel": {"snes_mmg_type": "gs", "snes_max_it": 1000},
}
MATERIAL = cmg.Material.from_young(1.0, 0.2)


def square(n):
    return cmg.MeshHierarchy.uniform(mesh.create_unit_square(COMM, n, n), 1)


def step(hierarchy):
    """A square sags under its weight over the edge of a step."""
    contact = cmg.Contact(side(hierarchy.mesh, 1, 0), gap=lambda x: 0.1 * (x[0] <= 0.42))
    supports = [(side(hierarchy.mesh, 0, 1), (0, None))]
    return cmg.ElasticBody(
        hierarchy, MATERIAL, displacements=supports, body_force=(0, -0.1), contacts=[contact]
    )


def piston_mesh():
    s = np.sqrt(0.5)
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-s, -s), (0, -1), (s, -s)]
    domain = simplex_mesh([(0, k, k % 8 + 1) for k in range(1, 9)], points)
    return curved(domain, lambda x: x[1] < 1e-9, lambda x: x / np.linalg.norm(x, axis=0), 1)


def piston(hierarchy):
    """A piston with a round end of radius 1 is pushed by 0.4 onto a plane."""
    contact = cmg.Contact(hierarchy.facet_tags.find(1), obstacle=cmg.Plane((0, -1), (0, 1)))
    supports = [(side(hierarchy.mesh, 1, 1), (None, -0.4))]
    return cmg.ElasticBody(hierarchy, MATERIAL, displacements=supports, contacts=[contact])


def punch(hierarchy):
    """A square is pushed by 0.4 against a flat punch of width 0.5, which is 0.2 away."""
    under = facets(hierarchy.mesh, lambda x: (x[1] > 0.999) & (abs(x[0] - 0.5) < 0.2501))
    supports = [(side(hierarchy.mesh, 1, 0), (None, 0.4))]
    return cmg.ElasticBody(
        hierarchy, MATERIAL, displacements=supports, contacts=[cmg.Contact(under, gap=0.2)]
    )


args = parser_for(
    __doc__, scale=(1.0, "nodes, relative to the thesis's finest meshes")
).parse_args()
figure, axes = panels(2, 3)
examples = (step, square(1), 507), (piston, piston_mesh(), 17955), (punch, square(2), 926)
for (example, hierarchy, wanted), picture, history in zip(examples, *axes, strict=True):
    say(f"\n{example.__doc__}\n{'level':>6}{'nodes':>8}", *(f"{name:>13}" for name in METHODS))
    u, nodes = None, 0
    while nodes < args.scale * wanted:
        body, nodes = example(hierarchy), hierarchy.mesh.topology.index_map(0).size_global
        problems = [
            cmg.PrimalProblem(body, initial_guess=u, petsc_options=o) for o in METHODS.values()
        ]
        counts = []
        for problem in problems:
            try:
                problem.solve()
                counts.append(problem.report.cycles)
            except cmg.ConvergenceError:
                counts.append(f"> {problem.report.cycles}")
        say(f"{len(hierarchy.meshes):6}{nodes:8}", *(f"{count:>13}" for count in counts))
        best, u = problems[0], problems[0].u
        hierarchy = hierarchy.refine(cmg.mark_doerfler(cmg.zienkiewicz_zhu(best.stress), 0.7))
    say(f"Cycles for the {example.__name__}: {best.report.cycles}")
    draw(
        picture,
        u,
        best.von_mises,
        edges=nodes < 3000,
        title=f"The {example.__name__}: von Mises stress",
    )
    for name, problem in zip(METHODS, problems, strict=True):
        history.semilogy(problem.report.residuals[:30], label=name)
    history.set(xlabel="Cycle", ylabel="Residual")
    history.legend()
save(figure, args.output / "step_piston_punch.png")
