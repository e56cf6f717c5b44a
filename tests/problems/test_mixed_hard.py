"""Floating, slender and layered bodies, far obstacles and guesses, in the stress formulations."""

import numpy as np
import pytest
import ufl
from cases import BOTTOM, LEFT, TOP, Dent, box, elasticity, levels, rotation, sector
from dolfinx import fem
from reference import integral, values

import dolfinx_contact_mg as cmg

LS, DUAL = cmg.LeastSquaresProblem, cmg.DualProblem
both = pytest.mark.parametrize("kind", [LS, DUAL])
STEEL = cmg.Material.from_young(2e11, 0.3)
pytestmark = pytest.mark.filterwarnings("error:The least-squares solution")


def solved(kind, body, **keywords):
    problem = kind(body, **keywords)
    problem.solve()
    return problem


@pytest.mark.parallel(kind=LS)
@pytest.mark.parallel(kind=DUAL)
@both
@pytest.mark.parametrize("one_mesh", [True, False])
def test_a_light_half_disc_rests_on_a_tilted_floor(kind, one_mesh):
    hierarchy, up, weight = sector(2, 2), np.array([np.sin(0.05), np.cos(0.05)]), 2e7
    floor = cmg.Contact(hierarchy.facet_tags.find(BOTTOM), obstacle=cmg.Plane(-1.1 * up, up))
    meshes = hierarchy.mesh if one_mesh else hierarchy
    body = cmg.ElasticBody(meshes, STEEL, body_force=tuple(-weight * up), contacts=[floor])
    problem, area = solved(kind, body), integral(1 * ufl.dx(hierarchy.mesh))
    assert problem.force == pytest.approx(weight * area * up, rel=1e-2 if kind is LS else 1e-5)
    assert problem.report.cycles <= 30


@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.parallel(kind=LS)
@pytest.mark.parallel(kind=DUAL)
@both
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
@pytest.mark.parametrize("gap", [1e6, 1e300])
def test_a_far_obstacle_leaves_a_floating_block_in_uniform_compression(kind, cell, gap):
    dim, load = 2 if cell == "triangle" else 3, 1e6
    turn = rotation(dim)
    hierarchy, up = levels(cell, 4 - dim, 1, move=lambda x: 1e-2 * x @ turn.T), turn[:, -1]
    tags = hierarchy.facet_tags
    contacts = [cmg.Contact(tags.find(BOTTOM), gap=1e-4), cmg.Contact(tags.find(LEFT), gap=gap)]
    loads = [(tags.find(TOP), tuple(-load * up))]
    problem = solved(kind, cmg.ElasticBody(hierarchy, STEEL, tractions=loads, contacts=contacts))
    stress = values(problem.stress).reshape(-1, dim, dim)
    assert np.abs(stress + load * np.outer(up, up)).max() < 1e-4 * load


@pytest.mark.parallel(kind=DUAL)
@both
@pytest.mark.parametrize("floats", [True, False])
def test_a_far_obstacle_acts_once_it_is_reached(kind, floats):
    hierarchy = levels("triangle", 2, 1)
    tags, gap = hierarchy.facet_tags, 1e3
    rollers = [(tags.find(LEFT), (0, None))] + [(tags.find(TOP), (None, 0))] * (not floats)
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(1.0, 0.0),
        displacements=rollers,
        tractions=[(tags.find(BOTTOM), (0, -3e3))],
        contacts=[cmg.Contact(tags.find(BOTTOM), gap=gap)],
    )
    assert solved(kind, body).force[1] == pytest.approx(3e3 if floats else 2e3, rel=1e-5)


def cantilever(length, refinements):
    """Return a beam that would sag by four gaps, and the floor's force by beam theory."""
    hierarchy = levels("triangle", (length, 1), refinements, move=lambda x: x * (length, 1))
    tags, gap, rigidity = hierarchy.facet_tags, 0.01, 2e11 / 12
    weight = 32 * gap * rigidity / length**4
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(2e11, 0.0),
        displacements=[(tags.find(LEFT), (0, 0))],
        body_force=(0, -weight),
        contacts=[cmg.Contact(tags.find(BOTTOM), gap=gap)],
    )
    return body, 3 / 4 * 3 / 8 * weight * length


@pytest.mark.parallel
@pytest.mark.parametrize("length", [60, 20])
def test_least_squares_warns_of_a_slender_beam(length):
    with pytest.warns(UserWarning, match="DualProblem or PrimalProblem"):
        solved(LS, cantilever(length, 1)[0])


@pytest.mark.parallel
@pytest.mark.parametrize("refinements", [0, 1])
def test_the_dual_force_on_a_slender_beam_is_that_of_beam_theory(refinements):
    body, force = cantilever(60, refinements)
    assert solved(DUAL, body).force[1] == pytest.approx(force, rel=0.01)


@pytest.mark.parallel
def test_least_squares_is_silent_about_a_rigid_motion():
    hierarchy = levels("triangle", 2, 2)
    turned = [(hierarchy.facet_tags.find(BOTTOM), lambda x: 0.1 * np.array([1 - x[1], x[0]]))]
    problem = solved(LS, cmg.ElasticBody(hierarchy, STEEL, displacements=turned))
    assert np.abs(values(problem.stress)).max() < 1e-6 * 2e11


@pytest.mark.parallel(kind=LS)
@both
@pytest.mark.parametrize("contrast", [1.0, 1e8])
def test_a_soft_layer_under_a_ball_takes_few_cycles(kind, contrast):
    hierarchy = levels("triangle", 4, 3 if kind is LS else 2)
    tags = hierarchy.facet_tags
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material.from_young(lambda x: np.where(x[1] < 0.5, contrast, 1.0), 0.3),
        displacements=[(tags.find(BOTTOM), (0, 0))],
        contacts=[cmg.Contact(tags.find(TOP), obstacle=cmg.Sphere((0.5, 2.97), 2))],
    )
    problem, expected = solved(kind, body), solved(cmg.PrimalProblem, body, degree=2)
    assert problem.force[1] == pytest.approx(expected.force[1], rel=0.01)
    assert problem.report.cycles <= 30


def dented(hierarchy):
    dent = Dent(hierarchy)
    return cmg.ElasticBody(
        hierarchy,
        cmg.Material(1.0, 1.0),
        displacements=[(hierarchy.facet_tags.find(BOTTOM), dent.lift)],
        contacts=[cmg.Contact(dent.top, gap=dent.paraboloid)],
    )


@pytest.mark.slow_on_ranks(kind=LS)
@pytest.mark.parallel(kind=LS)
@pytest.mark.parallel(kind=DUAL)
@both
def test_initial_guesses(kind):
    hierarchy = levels("triangle", 4, 1)
    coarse, body = solved(kind, dented(hierarchy)), dented(hierarchy.refine())
    plain = solved(kind, body)
    assert solved(kind, body, initial_guess=plain).report.cycles <= 2  # They estimate the error.
    for guess in (coarse, coarse.u, plain.u):
        problem = solved(kind, body, initial_guess=guess)
        assert problem.force[1] == pytest.approx(plain.force[1], rel=1e-5)
        assert problem.report.cycles <= 20
    foreign = fem.Function(elasticity(box()[0])[0])
    for guess in (foreign, plain.pressure, kind(body), 0.0):
        with pytest.raises(ValueError, match="initial_guess"):
            kind(body, initial_guess=guess)
