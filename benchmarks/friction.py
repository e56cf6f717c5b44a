"""A sheared block with friction, beside the same block without."""

from functools import partial

from measure import fastest, table

import numpy as np
from hard_models import block

import dolfinx_contact_mg as cmg

SIZES = {"quadrilateral": ((8, 8), (4, 6)), "hexahedron": ((5, 5, 5), (2, 3))}


def sheared(hierarchy, coefficient):
    dim = hierarchy.mesh.geometry.dim
    axes, up = np.eye(dim), "xyz"[dim - 1]
    floor = cmg.Contact(
        f"{up}min", gap=lambda x: ((x[: dim - 1] - 0.5) ** 2).sum(axis=0) / 4, friction=coefficient
    )
    supports = [(f"{up}max", 0.002 * axes[0] - 0.01 * axes[-1])]
    material = cmg.Material.from_young(2.6, 0.3)
    return cmg.PrimalProblem(
        cmg.ElasticBody(hierarchy, material, displacements=supports, contacts=[floor])
    )


def solve_anew(problem):
    """Solve from zero with new levels, but keep the assembled matrix."""
    problem.u.x.array[:] = 0.0
    problem._primal.discretisation.levels.release()
    problem.solve()
    return problem.report.cycles


def friction(_):
    rows, coefficients = [], (0.0, 0.1, 0.3, 1.0, 2.0)
    for cell, (cells, depths) in SIZES.items():
        for refinements in depths:
            hierarchy = block(cell, cells, refinements, 1.0)
            problem = sheared(hierarchy, 0.0)
            problem.solve()

            def solve(coefficient, problem=problem):
                problem._primal.constraints[0].friction = coefficient
                return solve_anew(problem)

            runs = fastest({value: partial(solve, value) for value in coefficients}, 2)
            cells_text = [f"{runs[f][1]} ({runs[f][0] / runs[0][0]:.2f})" for f in coefficients]
            rows.append([problem.solver.getSolution().getSize(), runs[0][0], *cells_text])
    heading = ["Dofs", "s without", *(f"Friction {value:g}" for value in coefficients)]
    table("Cycles, and time over the frictionless solve", heading, rows)
