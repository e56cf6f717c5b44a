"""Newton's method on loose bodies, wide turns, unloading and saddle points."""

from contextlib import suppress

import numpy as np
import pytest
import reference
import scipy.spatial.transform
from assemblies import Assembly, box, grid, warnings_of
from cases import dimension, known_miss

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:.*touches at only")
MATERIAL = cmg.Material.from_young(1000.0, 0.3)
FLOOR = cmg.Contact("ymin", obstacle=cmg.Plane((0, 0), (0, 1)))


def solved(body, most, **keywords):
    problem = cmg.HyperelasticProblem(body, **keywords)
    problem.solve()
    assert problem.report.linearisations <= most
    return problem


def block(*others):
    return Assembly("triangle", [box("triangle", (7, 4), (0, 0), (2, 1)), *others], 1).hierarchy


def disc(x):
    a, b = (2 * x - 1).T
    return np.column_stack([a * np.sqrt(1 - b * b / 2), b * np.sqrt(1 - a * a / 2)])


@parallel(pressure=100.0)
@pytest.mark.parametrize("pressure", [1.0, 100.0])
def test_a_pressure_holds_a_block_on_a_smooth_floor(pressure):
    body = cmg.ElasticBody(block(), MATERIAL, pressures=[("ymax", pressure)], contacts=[FLOOR])
    problem = solved(body, 12)
    stress = reference.values(problem.stress).reshape(-1, 2, 2)
    assert np.abs(stress - np.diag([0, -pressure])).max() < 1e-5 * pressure


def test_a_pressure_holds_a_block_on_a_smooth_pad():
    body = cmg.ElasticBody(
        block(box("triangle", (9, 3), (-1, -1), (3.3, 0))),
        MATERIAL,
        displacements=[("ymin", (0, 0))],
        pressures=[("ymax", 10.0)],
        contacts=[cmg.Contact.everywhere()],
    )
    assert solved(body, 15).reaction("ymin") == pytest.approx([0, 20], abs=0.1)


@parallel(weight=1.0)
@pytest.mark.parametrize(("weight", "radius", "slope"), [(1.0, 1.5, 0.3), (0.01, 1.01, 0.2)])
def test_a_ball_slides_up_a_smooth_seat(weight, radius, slope):
    """No first linearisation has a solution: all its normals meet in the centre of the seat."""
    seat = cmg.SignedDistance(lambda x: radius - np.hypot(x[0], x[1] + 1 - radius))
    body = cmg.ElasticBody(
        Assembly("quadrilateral", [grid("quadrilateral", 12, disc)]).hierarchy,
        MATERIAL,
        body_force=(slope * weight, -weight),
        contacts=[cmg.Contact(lambda x: x[1] < -0.1, obstacle=seat)],
    )
    problem = solved(body, 30)
    assert problem.force / problem.force[1] == pytest.approx([-slope, 1], abs=1e-3)
    x, y = reference.values(problem.u).reshape(-1, 2).mean(axis=0)
    assert x / (radius - 1 - y) == pytest.approx(slope, abs=2e-3)


@parallel(weight=0.1)
@slow(weight=10.0)
@pytest.mark.parametrize(
    "weight", [0.1, pytest.param(10.0, marks=known_miss("It rocks from facet to facet."))]
)
def test_a_ball_is_not_thrown_off_a_smooth_pad(weight):
    ball = grid("quadrilateral", 10, lambda x: disc(x) + np.array([0.3, 1]))
    body = cmg.ElasticBody(
        Assembly(
            "quadrilateral", [ball, box("quadrilateral", (24, 6), (-3, -1), (3, 0))]
        ).hierarchy,
        MATERIAL,
        body_force=(0, -weight),
        displacements=[("ymin", (0, 0))],
        contacts=[cmg.Contact.everywhere()],
    )
    problem = cmg.HyperelasticProblem(body)
    with suppress(cmg.ConvergenceError):
        problem.solve()
    assert problem.report.converged and problem.report.linearisations <= 40
    assert problem.interfaces[0].normal_force == pytest.approx(np.pi * weight, rel=0.01)
    assert np.abs(reference.values(problem.u)).max() < 0.3


@parallel
@pytest.mark.parametrize("force", [(0, 1), (0.01, -1)])
def test_a_body_that_nothing_holds_is_soon_refused(force):
    body = cmg.ElasticBody(block(), MATERIAL, body_force=force, contacts=[FLOOR])
    problem = cmg.HyperelasticProblem(body)
    with pytest.raises(ValueError, match="no equilibrium"):
        problem.solve()
    assert problem.report.linearisations <= 20 and not reference.values(problem.u).any()


def test_unloading_to_zero():
    way = np.array([0, -0.05])
    grip = ("ymax", lambda x: way[:, None] + 0 * x[:2])
    problem = solved(cmg.ElasticBody(block(), MATERIAL, displacements=[grip], contacts=[FLOOR]), 8)
    problem.advance()
    way[:] = 0
    assert np.abs(reference.values(problem.solve())).max() < 1e-10
    assert problem.report.linearisations <= 8


@parallel(cell="triangle")
@slow(cell="tetrahedron")
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_half_a_turn_in_one_call(cell):
    dim = dimension(cell)
    axis = np.array([0, 0, 1] if dim == 2 else [0.6, 0, 0.8])
    half = scipy.spatial.transform.Rotation.from_rotvec(np.pi * axis).as_matrix()[:dim, :dim]
    turn, squeeze = np.eye(dim), -0.1 * np.eye(dim)[:, [1]]
    grips = [
        ("ymin", lambda x: turn @ x[:dim] - x[:dim]),
        ("ymax", lambda x: turn @ (x[:dim] + squeeze) - x[:dim]),
    ]
    mesh = Assembly(cell, [box(cell, 4, np.ones(dim), np.full(dim, 2))]).hierarchy
    problem = solved(cmg.ElasticBody(mesh, MATERIAL, displacements=grips), 8)
    x = reference.points(problem.u.function_space)
    before = x + reference.values(problem.u).reshape(-1, dim)
    turn[:] = half
    problem.solve()
    assert x + reference.values(problem.u).reshape(-1, dim) == pytest.approx(before @ half.T)
    assert problem.report.linearisations <= 60


def column(**loads):
    mesh = Assembly("quadrilateral", [box("quadrilateral", (2, 40), (0, 0), (1, 20))]).hierarchy
    body = cmg.ElasticBody(mesh, cmg.Material.from_young(1.0, 0.0), **loads)
    return cmg.HyperelasticProblem(body, degree=2)


# Euler's load of that column with both ends clamped, which shortens it by 20 times as much.
EULER = 4 * np.pi**2 / 12 / 20**2


@parallel(share=2.0)
@pytest.mark.parametrize("share", [0.9, 1.2, 2.0])
def test_a_column_carries_no_more_than_eulers_load(share):
    problem = column(displacements=[("ymin", (0, 0)), ("ymax", (0, -20 * EULER * share))])
    assert not warnings_of(problem) and problem.report.linearisations <= 25
    assert problem.reaction("ymin")[1] == pytest.approx(min(share, 1) * EULER, rel=0.01)


def test_a_column_buckles_onto_a_wall():
    walls = {"xmax": cmg.Plane((3, 0), (-1, 0)), "xmin": cmg.Plane((-2, 0), (1, 0))}
    problem = column(
        displacements=[("ymin", (0, 0)), ("ymax", (0, -1))],
        contacts=[cmg.Contact(side, obstacle=wall) for side, wall in walls.items()],
    )
    assert not warnings_of(problem) and problem.report.linearisations <= 40
    assert problem.contact_area > 0 and EULER < problem.reaction("ymin")[1] < 4 * EULER


def test_a_saddle_is_left_or_else_announced():
    problem = column(displacements=[("ymin", (0, 0))], tractions=[("ymax", (0, -EULER / 8))])
    said, sideways = warnings_of(problem), np.abs(reference.values(problem.u)[::2]).max()
    # At twice Euler's load the tip of the elastica lies 0.797 of the length to the side.
    assert "unstable" in said[0] if said else sideways == pytest.approx(0.797 * 20, rel=0.05)


def test_a_solve_without_headway_ends(monkeypatch):
    monkeypatch.setattr("dolfinx_contact_mg.analysis.nonlinear._continuation._MOST_IN_VAIN", 3)
    monkeypatch.setattr("dolfinx_contact_mg.analysis.nonlinear._continuation._MOST_IN_ALL", 6)
    grips = [("ymin", (0, 0)), ("ymax", (0, -1.5))]
    problem = cmg.HyperelasticProblem(cmg.ElasticBody(block(), MATERIAL, displacements=grips))
    with pytest.raises(cmg.ConvergenceError, match=r"beyond .* % of the way.*little headway"):
        problem.solve()
