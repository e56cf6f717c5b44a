"""What a tie glues, and how it acts across a gap."""

import numpy as np
import pytest
import reference
from assemblies import Assembly, box, everything, level, solved, warnings_of
from cases import dimension, rotation

import dolfinx_contact_mg as cmg

parallel, young = pytest.mark.parallel, cmg.Material.from_young


@parallel
def test_an_overhang_is_not_glued_across_the_air():
    cell, sags = "quadrilateral", []
    bracket = box(cell, (12, 6), (0, 0), (4, 2), without=lambda x: (x[0] > 1) & (x[1] < 1))
    assembly = Assembly(cell, [box(cell, (16, 4), (0, -1), (4, 0)), bracket])
    for side in (level(1, 0), everything):
        body = cmg.ElasticBody(
            assembly.hierarchy,
            young(1e5, 0.3),
            displacements=[("ymin", (0, 0))],
            tractions=[("ymax", (0, -1))],
            ties=[(assembly.side(1, side), assembly.side(0, side))],
        )
        sags.append(reference.values(solved(body).u).min())
    assert sags[1] == pytest.approx(sags[0], rel=1e-6)


def strips(cell, gap):
    dim = dimension(cell)
    low, high = np.zeros(dim), np.array([10, 0.5, 1][:dim])
    shift = (0.5 + gap) * np.eye(dim)[1]
    parts = [
        box(cell, (20, 1, 2)[:dim], low, high),
        box(cell, (15, 1, 1)[:dim], shift, high + shift),
    ]
    assembly = Assembly(cell, parts)
    return assembly.hierarchy, [(assembly.side(0, everything), assembly.side(1, everything))]


@parallel(cell="tetrahedron")
@pytest.mark.parametrize("finite", [False, True])
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_rigid_turn_does_not_stress_a_tie_across_a_gap(cell, finite):
    (hierarchy, ties), dim = strips(cell, 0.05), dimension(cell)
    turn = rotation(dim)
    if finite:
        turn = np.linalg.solve(np.eye(dim) - (turn - turn.T) / 8, np.eye(dim) + (turn - turn.T) / 8)
    slope = turn - np.eye(dim) if finite else 1e-3 * (turn - turn.T)
    supports = [(side, lambda x: slope @ x[:dim]) for side in ("xmin", "xmax")]
    body = cmg.ElasticBody(hierarchy, young(1.0, 0.3), displacements=supports, ties=ties)
    problem = (cmg.HyperelasticProblem if finite else cmg.PrimalProblem)(body)
    assert not warnings_of(problem)
    assert np.abs(reference.values(problem.stress)).max() < 1e-6 * np.abs(slope).max()


@parallel
def test_strips_tied_across_a_gap_bend_as_one_beam():
    hierarchy, ties = strips("quadrilateral", 0.05)
    moment = [("xmax", lambda x: np.stack([1e-4 * (x[1] - 0.525), 0 * x[0]]))]
    body = cmg.ElasticBody(
        hierarchy, young(1.0, 0.0), displacements=[("xmin", (0, 0))], tractions=moment, ties=ties
    )
    sag = reference.values(solved(body, degree=2).u)[1::2].min()
    assert sag == pytest.approx(-1e-4 * 10**2 / 2, rel=0.01)
