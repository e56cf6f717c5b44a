"""The least-squares and the dual formulation, against exact and independent solutions."""

import math

import mixed_reference
import numpy as np
import pytest
import ufl
from cases import (
    BACK,
    BOTTOM,
    COMM,
    FRONT,
    LEFT,
    RIGHT,
    TIGHT,
    TOP,
    Dent,
    largest,
    levels,
    rotation,
    sector,
    warp,
    where,
)
from dolfinx import fem
from mixed_cases import DUAL, LS, body_of, both, dented_square, norm, solved
from reference import integral, values

import dolfinx_contact_mg as cmg

materials = pytest.mark.parametrize("lmbda", [1.0, math.inf])
simplices = pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])


@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.parallel(kind=LS, cell="triangle", lmbda=1.0)
@pytest.mark.parallel(kind=DUAL, cell="triangle", lmbda=1.0)
@both
@pytest.mark.parametrize(
    ("cell", "n", "refinements", "lmbda"),
    [
        ("triangle", 3, 1, 1.0),
        pytest.param(
            "triangle", 2, 2, math.inf, marks=[pytest.mark.three_ranks(kind=k) for k in (LS, DUAL)]
        ),
        ("tetrahedron", 1, 1, math.inf),
    ],
)
def test_matches_a_direct_active_set_solve(kind, cell, n, refinements, lmbda):
    more = kind is LS and cell == "tetrahedron"
    dent = Dent(levels(cell, n, refinements + more, move=warp), lift=0.05)
    problem = solved(kind, body_of(dent, lmbda), TIGHT)
    weight = getattr(problem, "complementarity_weight", None)
    stress, u = mixed_reference.solve(dent, lmbda, weight)
    assert problem.force[-1] < -1e-3
    assert norm(problem.stress - stress) < 1e-6 * norm(stress)
    assert norm(problem.u - u) < 1e-6 * norm(u)


@pytest.mark.slow(kind=DUAL)
@pytest.mark.slow(lmbda=1.0)
@materials
@pytest.mark.parametrize(("kind", "cycles", "errors"), [(LS, 20, (1.5, 5)), (DUAL, 15, (0.5, 3))])
def test_dented_square_in_si_units_and_a_turned_frame(kind, cycles, errors, lmbda):
    mu, size, turn = 8e10, 1e-3, rotation(2)
    hierarchy = levels("triangle", 2, 0, move=lambda x: size * x @ turn.T)
    for level in range(5 if kind is LS else 7):
        near = None
        if kind is DUAL and level > 2:
            x = hierarchy.mesh.geometry.x[hierarchy.mesh.geometry.dofmaps[0]].mean(axis=1)
            distance = np.linalg.norm(x[:, :2] @ turn / size - (0.5, 1), axis=1)
            near = np.flatnonzero(distance < 0.07 + 1.5 / 2**level)
        hierarchy = hierarchy.refine(near)
        problem = solved(kind, dented_square(hierarchy, lmbda, mu, size, turn))
        assert problem.report.cycles <= cycles
    force, peak = (0.010573, 0.1345) if lmbda == 1 else (0.01673, 0.2073)
    assert -problem.force @ turn[:, 1] == pytest.approx(force * mu * size, rel=errors[0] / 100)
    assert largest(problem.pressure) == pytest.approx(peak * mu, rel=errors[1] / 100)


@pytest.mark.slow(cell="tetrahedron", nu=0.3)
@pytest.mark.slow(cell="tetrahedron", kind=DUAL)
@both
@simplices
@pytest.mark.parametrize("nu", [0.3, 0.5])
def test_patch_is_exact(kind, cell, nu):
    hierarchy = levels(cell, 2, 1, move=warp)
    tags, dim = hierarchy.facet_tags, hierarchy.mesh.geometry.dim
    rollers = [(tags.find(TOP), (*[None] * (dim - 1), -0.01))]
    floor = cmg.Contact(tags.find(BOTTOM), obstacle=cmg.Plane(np.zeros(dim), np.eye(dim)[-1]))
    material = cmg.Material.from_young(200.0, nu)
    body = cmg.ElasticBody(hierarchy, material, displacements=rollers, contacts=[floor])
    problem, expected = solved(kind, body, TIGHT), 2 / (1 - nu**2 * (dim == 2))
    pressure = values(problem.pressure)
    assert pressure[pressure > 0] == pytest.approx(expected, rel=1e-6)
    assert problem.force[-1] == pytest.approx(expected, rel=1e-7)
    assert values(problem.von_mises).max() == pytest.approx(values(problem.von_mises).min(), 1e-5)


@pytest.mark.parallel(kind=LS)
@pytest.mark.parallel(kind=DUAL)
@both
def test_patch_is_exact_in_a_turned_frame_and_held_by_contact_alone(kind):
    turn = rotation(2)
    hierarchy = levels("triangle", 2, 2, move=lambda x: warp(x) @ turn.T)
    up, tags = turn[:, 1], hierarchy.facet_tags
    floor = cmg.Contact(tags.find(BOTTOM), obstacle=cmg.Plane(0 * up, up))
    lid = cmg.Contact(tags.find(TOP), obstacle=cmg.Plane(0.99 * up, -up))
    body = cmg.ElasticBody(hierarchy, cmg.Material.from_young(3.0, 0.5), contacts=[floor, lid])
    problem = solved(kind, body, TIGHT)
    pressure = values(problem.pressure)
    assert pressure[pressure > 0] == pytest.approx(0.04, rel=1e-6)
    assert problem.forces == pytest.approx(0.04 * np.array([up, -up]), rel=1e-6)


@both
def test_manufactured_solution_converges_without_locking(kind):
    errors = {}
    for lmbda in (1.0, 1e6, math.inf):
        for refinements in (2, 3):
            hierarchy = levels("triangle", 2, refinements)
            x, tags = ufl.SpatialCoordinate(hierarchy.mesh), hierarchy.facet_tags
            stream = ufl.sin(2 * x[0]) * ufl.cos(x[1])
            u = ufl.as_vector([stream.dx(1), -stream.dx(0)])
            stress = 2 * ufl.sym(ufl.grad(u))
            body = cmg.ElasticBody(
                hierarchy,
                cmg.Material(1.0, lmbda),
                displacements=[(tags.find(side), u) for side in (LEFT, BOTTOM)],
                tractions=[(tags.find(RIGHT), stress[:, 0]), (tags.find(TOP), stress[:, 1])],
                body_force=-ufl.div(stress),
            )
            problem = solved(kind, body)
            slope = ufl.grad(problem.u - u)
            errors[lmbda, refinements] = np.array([norm(problem.stress - stress), norm(slope)])
        rates = np.log2(errors[lmbda, 2] / errors[lmbda, 3])
        assert (rates > [0.9 if kind is LS else 1.8, 0.9]).all()
        assert (errors[lmbda, 3] < 2 * errors[1.0, 3]).all()


@pytest.mark.slow(kind=DUAL, lmbda=1.0)
@both
@materials
def test_resting_half_disc_carries_its_weight(kind, lmbda):
    hierarchy = sector(2, 3)
    floor = cmg.Contact(hierarchy.facet_tags.find(BOTTOM), obstacle=cmg.Plane((0, -1.3), (0, 1)))
    body = cmg.ElasticBody(
        hierarchy, cmg.Material(1.0, lmbda), body_force=(0, -0.05), contacts=[floor]
    )
    problem, dx = solved(kind, body), ufl.dx(hierarchy.mesh)
    assert problem.force[1] == pytest.approx(0.05 * integral(1 * dx), 1e-3 if kind is LS else 1e-7)
    assert -0.45 < integral(problem.u[1] * dx) / integral(1 * dx) < -0.3
    assert problem.report.cycles <= (30 if kind is LS else 15)


@pytest.mark.parallel(cell="tetrahedron")
@simplices
def test_each_cell_of_the_dual_solution_is_in_equilibrium(cell):
    body = body_of(dent := Dent(levels(cell, 2, 1, move=warp), lift=0.05), math.inf)
    body.body_force = tuple(0.01 * dent.up + 0.02)
    stress = solved(DUAL, body, TIGHT).stress
    assert norm(ufl.div(stress) + ufl.as_vector(body.body_force)) < 1e-8


@pytest.mark.slow(lmbda=7500.0)
@pytest.mark.parametrize("lmbda", [7500.0, math.inf])
def test_cooks_membrane(lmbda):
    def shape(x):
        return np.column_stack([48 * x[:, 0], 44 * x[:, 0] + (44 - 28 * x[:, 0]) * x[:, 1]])

    hierarchy = levels("triangle", 4, 3, move=shape)
    tags = hierarchy.facet_tags
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(0.375, lmbda),
        displacements=[(tags.find(LEFT), (0, 0))],
        tractions=[(tags.find(RIGHT), (0, 1 / 16))],
    )
    problem = solved(DUAL, body)
    u, x = problem.u, problem.u.function_space.tabulate_dof_coordinates()
    tip = COMM.allgather(u.x.array[1::2][np.isclose(x[:, :2], (48, 52)).all(axis=1)])
    assert np.concatenate(tip) == pytest.approx(16.45, rel=3e-3)
    assert problem.report.cycles <= 15


@pytest.mark.parallel
@both
def test_sealed_incompressible_body_has_zero_mean_pressure(kind):
    hierarchy = levels("triangle", 2, 2)
    walls = [(where(hierarchy, lambda x: x[0] > -1), (0, 0))]
    body = cmg.ElasticBody(
        hierarchy, cmg.Material(1.0, math.inf), displacements=walls, body_force=(0, -1)
    )
    exact = (ufl.SpatialCoordinate(hierarchy.mesh)[1] - 0.5) * ufl.Identity(2)
    assert norm(solved(kind, body).stress - exact) < (0.1 if kind is LS else 1e-6)


def test_least_squares_refines_by_its_functional():
    hierarchy, totals = levels("triangle", 4, 1), []
    for _ in range(7):
        problem = solved(LS, dented_square(hierarchy, math.inf))
        assert problem.report.cycles <= 20
        totals.append(values(indicator := problem.indicator()).sum())
        hierarchy = hierarchy.refine(cmg.mark_doerfler(indicator, 0.7))
    assert totals[-1] < 0.1 * max(totals)
    assert problem.force[1] == pytest.approx(-0.01673, rel=0.02)


@both
def test_solving_again_follows_the_load(kind):
    dent = Dent(levels("triangle", 4, 2))
    problem = solved(kind, body_of(dent))
    dent.lift.value *= 1.5
    problem.solve()
    assert problem.force == pytest.approx(solved(kind, body_of(dent)).force, rel=1e-5)


@pytest.mark.slow(kind=DUAL)
@both
def test_three_dimensions_take_few_cycles(kind):
    body = body_of(Dent(levels("tetrahedron", 2, 2 if kind is LS else 1), lift=0.03), math.inf)
    tags = body.hierarchy.facet_tags
    body.displacements += [(tags.find(side), (None, 0, None)) for side in (FRONT, BACK)]
    assert solved(kind, body).report.cycles <= 30


@both
def test_added_terms_act(kind):
    class Loaded(kind):
        def forms(self):
            a, L = super().forms()
            z = ufl.split(a.arguments()[0])
            if kind is DUAL:
                return a, L - 0.02 * z[2][1] * ufl.dx
            return a, L - 200 * 0.02 * ufl.div(z[1]) * ufl.dx

    body = body_of(Dent(levels("triangle", 4, 1)))
    force = solved(Loaded, body).force
    body.body_force = (0, 0.02)
    assert force == pytest.approx(solved(kind, body).force, rel=1e-5)


@pytest.mark.parallel
def test_refusals():
    body = body_of(dent := Dent(levels("triangle", 4, 1)))
    with pytest.raises(ValueError, match="not convex"):
        LS(body, complementarity_weight=10.0).solve()
    with pytest.raises(ValueError, match="positive"):
        LS(body, equilibrium_weight=0)
    with pytest.raises(ValueError, match="no option snes_mmg_robin"):
        LS(body, petsc_options={"snes_mmg_robin": 1})
    for kind in (LS, DUAL):
        with pytest.raises(ValueError, match="triangles or tetrahedra"):
            kind(body_of(Dent(levels("quadrilateral", 2, 1))))
        with pytest.raises(ValueError, match="u must be"):
            kind(body, u=fem.Function(fem.functionspace(dent.hierarchy.mesh, ("DG", 0))))
        pulled = cmg.ElasticBody(
            dent.hierarchy, body.material, body_force=(0, -1), contacts=body.contacts
        )
        with pytest.raises(ValueError, match="off its only support"):
            kind(pulled).solve()
