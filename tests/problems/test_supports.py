"""Bodies on rollers, in corners, and held by contact alone."""

import numpy as np
import pytest
import reference
from cases import (
    BOTTOM,
    COMM,
    LEFT,
    RIGHT,
    TIGHT,
    TOP,
    Dent,
    dimension,
    dirichlet,
    elasticity,
    from_arrays,
    join,
    largest,
    levels,
    scattered,
    sector,
    warp,
    where,
)
from dolfinx import fem

import dolfinx_contact_mg as cmg

RUBBER = cmg.Material(1.0, 1.5)


def solved(hierarchy, options=None, degree=1, **physics):
    body = cmg.ElasticBody(hierarchy, RUBBER, **physics)
    problem = cmg.PrimalProblem(body, degree=degree, petsc_options=options)
    problem.solve()
    return problem


def floor(facets, dim=2, height=0.0):
    return cmg.Contact(facets, obstacle=cmg.Plane(height * np.eye(dim)[-1], np.eye(dim)[-1]))


@pytest.mark.slow(cell="hexahedron", gap=0.0)
@pytest.mark.slow(cell="hexahedron", gap=-0.01)
@pytest.mark.parametrize("gap", [0.0, 0.05, -0.01])
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize(("cell", "n"), [("triangle", 16), ("hexahedron", 3)])
def test_box_rests_under_its_own_weight(cell, n, algebraic, gap):
    hierarchy, dim = levels(cell, n, 2, move=warp), dimension(cell)
    contact, up = floor(hierarchy.facet_tags.find(BOTTOM), dim, -gap), np.eye(dim)[-1]
    problem = solved(
        hierarchy.mesh if algebraic else hierarchy, body_force=-0.01 * up, contacts=[contact]
    )
    assert problem.force == pytest.approx(0.01 * up, abs=1e-8) and problem.report.cycles <= 25
    u = reference.values(problem.u).reshape(-1, dim)
    assert u[:, -1].max() == pytest.approx(-gap, abs=1e-10) and np.abs(u[:, :-1]).max() < 0.01


@pytest.mark.slow(weight=1e-2, gap=0.0)
@pytest.mark.parallel(algebraic=True)
@pytest.mark.parametrize("gap", [0.0, 0.3])
@pytest.mark.parametrize("weight", [1e-2, 1e-7])
@pytest.mark.parametrize("algebraic", [False, True])
def test_half_disc_rests_on_its_curved_side(algebraic, weight, gap):
    hierarchy = sector(2, 4)
    contact = floor(hierarchy.facet_tags.find(BOTTOM), height=-1 - gap)
    problem = solved(
        hierarchy.mesh if algebraic else hierarchy, body_force=(0, -weight), contacts=[contact]
    )
    area = 64 * np.sin(np.pi / 128)
    assert (
        problem.force[1] == pytest.approx(weight * area, rel=1e-6) and problem.report.cycles <= 25
    )


@pytest.mark.parallel
def test_quarter_disc_with_a_roller_equals_the_half_disc():
    quarter, results = sector(1, 3).mesh, []
    space = fem.functionspace(quarter, ("Lagrange", 1))
    x, owned = reference.points(space), quarter.topology.index_map(2).size_local
    cells = reference.gather(
        space.dofmap.index_map.local_to_global(space.dofmap.list[:owned].ravel())
    )
    both = np.concatenate([x, x * (-1, 1)]).round(13) + 0.0
    both, numbers = np.unique(both, axis=0, return_inverse=True)
    half = from_arrays("triangle", numbers[np.r_[cells, cells + len(x)]].reshape(-1, 3), both)
    for copies, domain in enumerate([quarter, half], 1):
        hierarchy = cmg.MeshHierarchy([domain])
        supports = [(where(hierarchy, lambda x: x[1] > -1e-9), (0, -0.05))]
        if domain is quarter:
            supports.append((where(hierarchy, lambda x: x[0] < 1e-9), (0, None)))
        arc = where(hierarchy, lambda x: np.hypot(x[0], x[1]) > 0.9999)
        contact = cmg.Contact(arc, obstacle=cmg.Sphere((0, -3), 2))
        problem = solved(hierarchy, TIGHT, displacements=supports, contacts=[contact])
        results.append((problem.force[1] / copies, largest(problem.pressure), largest(problem.u)))
    assert results[0] == pytest.approx(results[1], rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "normals", [[(0, 1), (1, 0)], [(0.1, 1), (1, 0.1)], [(0.03, 1), (0.05, 1)]]
)
def test_corner_node_meets_two_obstacles(normals):
    hierarchy = levels("triangle", 4, 2)
    V, a, L = elasticity(hierarchy.mesh, body_force=(-0.5, -0.5))
    parts = [hierarchy.facet_tags.find(side) for side in (BOTTOM, LEFT)]
    planes = list(zip(parts, normals, strict=True))
    contacts = [cmg.Contact(part, obstacle=cmg.Plane((0, 0), n)) for part, n in planes]
    bcs = [dirichlet(V, hierarchy.facet_tags.find(TOP), (0, -0.1))]
    problem = cmg.ContactProblem(
        a, L, constraints=contacts, bcs=bcs, hierarchy=hierarchy, petsc_options=TIGHT
    )
    conditions = [(part, reference.from_plane((0, 0), n)) for part, n in planes]
    expected, force = reference.contact(a, L, bcs, conditions)
    assert reference.distance(reference.values(problem.solve()), expected) < 1e-7
    assert reference.distance(problem.force, force) < 1e-6


def test_body_in_a_groove():
    turn = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    hierarchy = levels("quadrilateral", 4, 3, move=lambda x: x @ turn.T + (0, 0.1))
    boundary = hierarchy.facet_tags.indices
    walls = [cmg.Contact(boundary, obstacle=cmg.Plane((0, 0), (s, 1))) for s in (1, -1)]
    problem = solved(hierarchy, body_force=(0, -0.01), contacts=walls)
    assert problem.forces == pytest.approx(0.005 * np.array([[1, 1], [-1, 1]]), rel=1e-6)
    assert problem.report.cycles <= 25


@pytest.mark.parametrize("gap", [0.0, 0.1])
@pytest.mark.parametrize("clamped", [True, False])
def test_no_load(clamped, gap):
    hierarchy = levels()
    find = hierarchy.facet_tags.find
    supports = [(find(TOP), (0, 0))] * clamped
    problem = solved(hierarchy, displacements=supports, contacts=[floor(find(BOTTOM), height=-gap)])
    assert not reference.values(problem.u).any() and not problem.force.any()
    assert problem.report.converged


@pytest.mark.parallel
def test_free_body_is_pushed_out_of_an_overlap():
    hierarchy = levels()
    problem = solved(hierarchy, contacts=[floor(hierarchy.facet_tags.find(BOTTOM), height=0.01)])
    assert largest(problem.von_mises) < 1e-8 and np.abs(problem.force).max() < 1e-8
    assert 0.01 <= reference.values(problem.u)[1::2].min() + 1e-8 < 0.1


def test_contact_that_never_closes():
    dent = Dent(levels())
    problem = dent.problem(cmg.Contact(dent.top, gap=1.0))
    assert reference.values(problem.solve()).reshape(-1, 2) - (0, 0.01) == pytest.approx(
        0, abs=1e-10
    )
    assert not problem.force.any() and largest(problem.pressure) == 0


@pytest.mark.parallel
@pytest.mark.parametrize("refinements", [0, 2])
def test_unconnected_bodies(refinements):
    cells, x = scattered(24 >> refinements)
    domain = join((cells, x), (cells, 0.5 * x + (2, 0.1)), (cells, x + np.array([4, 1])))
    hierarchy = cmg.MeshHierarchy.uniform(domain, refinements)
    supports = [(where(hierarchy, lambda x: x[1] > 1.999), (0, 0))]
    contact = floor(where(hierarchy, lambda x: x[1] < 1.001))
    problem = solved(hierarchy, displacements=supports, body_force=(0, -0.01), contacts=[contact])
    assert problem.force == pytest.approx([0, 0.0125], abs=1e-8) and problem.report.cycles <= 25


@pytest.mark.parallel
def test_contact_on_one_rank_only():
    hierarchy = levels("triangle", (16, 2), 2, move=lambda x: x * (8, 1))
    V, a, L = elasticity(hierarchy.mesh, body_force=(0.01, 0))
    end, bcs = (
        hierarchy.facet_tags.find(RIGHT),
        [dirichlet(V, hierarchy.facet_tags.find(LEFT), (0, 0))],
    )
    assert COMM.allreduce(len(end) > 0) == 1
    contact = cmg.Contact(end, obstacle=cmg.Sphere((9, 0.5), 0.99))
    problem = cmg.ContactProblem(
        a, L, constraints=[contact], bcs=bcs, hierarchy=hierarchy, petsc_options=TIGHT
    )
    expected = reference.contact(a, L, bcs, [(end, reference.from_sphere((9, 0.5), 0.99))])[0]
    assert reference.distance(reference.values(problem.solve()), expected) < 1e-7


@pytest.mark.slow(held=True, algebraic=True)
@pytest.mark.slow(held=False, algebraic=False)
@pytest.mark.parametrize("algebraic", [False, True])
@pytest.mark.parametrize("held", [True, False])
def test_units_change_nothing(held, algebraic):
    results, cycles = [], []
    for length, modulus in ((100.0, 2e5), (0.1, 2e11), (1e-6, 2e11), (1.0, 1e-3)):
        hierarchy = sector(2, 4)
        for domain in hierarchy.meshes:
            domain.geometry.x[:] *= length
        find = hierarchy.facet_tags.find
        body = cmg.ElasticBody(
            hierarchy.mesh if algebraic else hierarchy,
            cmg.Material.from_young(modulus, 0.3),
            displacements=[(find(TOP), (0, -0.02 * length if held else None))],
            body_force=(0, -0.01 * modulus / length),
            contacts=[cmg.Contact(find(BOTTOM), obstacle=cmg.Sphere((0, -3 * length), 2 * length))],
        )
        problem = cmg.PrimalProblem(body)
        problem.solve()
        results.append([problem.force[1] / modulus / length, largest(problem.pressure) / modulus])
        cycles.append(problem.report.cycles)
    assert (
        np.ptp(results, axis=0) / results[0] == pytest.approx(0, abs=1e-6) and np.ptp(cycles) <= 1
    )
