"""The stress-based formulations on one mesh, and on unrelated ones."""

import math

import mixed_reference
import numpy as np
import pytest
import ufl
from cases import BOTTOM, TIGHT, TOP, Dent, box, from_arrays, rotation, scattered, sides_of, warp
from reference import integral
from scipy.spatial import Delaunay

import dolfinx_contact_mg as cmg

LS, DUAL = cmg.LeastSquaresProblem, cmg.DualProblem
both = pytest.mark.parametrize("kind", [LS, DUAL])
CYCLES_ALONE = {"snes_mmg_factorisation": "never", "snes_mmg_strong_smoother": "never"}


def solved(kind, body, options=None):
    problem = kind(body, petsc_options=options)
    problem.solve()
    return problem


def distance(field, other):
    dx = ufl.dx(metadata={"quadrature_degree": 4})
    return math.sqrt(integral((field - other) ** 2 * dx) / integral(other**2 * dx))


def squares(*sizes):
    return [from_arrays("triangle", *scattered(n, seed=n)) for n in sizes]


def with_sides(meshes):
    return cmg.MeshHierarchy(meshes, facet_tags=sides_of(meshes[-1]))


def half_disc(rings):
    """The lower half of the unit disc, whose rim is another polygon for each number of rings."""
    x = np.concatenate(
        [k * np.exp(-1j * np.linspace(0, np.pi, 3 * k + 1)) for k in range(rings + 1)]
    )
    x = np.round(np.column_stack([x.real, x.imag]) / rings, 12)
    return from_arrays("triangle", Delaunay(x).simplices, x)


@pytest.mark.slow(meshes="cubes")
@pytest.mark.slow(meshes="refined")
@pytest.mark.parallel(kind=LS, meshes="unrelated")
@pytest.mark.parallel(kind=DUAL, meshes="unrelated")
@both
@pytest.mark.parametrize("meshes", ["one", "unrelated", "refined", "cubes"])
def test_matches_a_direct_active_set_solve(kind, meshes):
    hierarchy = {
        "one": lambda: with_sides(squares(6)),
        "unrelated": lambda: with_sides(squares(1, 3, 7)),
        "refined": lambda: with_sides([box("quadrilateral", 1)[0], *squares(2, 5)]).refine(),
        "cubes": lambda: with_sides([box("tetrahedron", n, warp)[0] for n in (2, 3)]),
    }[meshes]()
    dent = Dent(hierarchy, lift=0.05)
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(1.0, math.inf),
        displacements=[(BOTTOM, dent.lift)],
        contacts=[cmg.Contact(TOP, gap=dent.paraboloid)],
    )
    problem = solved(kind, body, TIGHT | CYCLES_ALONE)
    weight = getattr(problem, "complementarity_weight", None)
    stress, u = mixed_reference.solve(dent, math.inf, weight)
    assert problem.force[-1] < -1e-3
    assert distance(problem.stress, stress) < 1e-6
    assert distance(problem.u, u) < 1e-6


@pytest.mark.slow_on_ranks
@pytest.mark.slow(shape="thin")
@pytest.mark.three_ranks(kind=LS, shape="graded")
@both
@pytest.mark.parametrize("shape", ["graded", "thin"])
def test_cycles_on_a_turned_part_of_two_materials_in_si_units(kind, shape):
    meshes, turn, size = squares(6, 13, 27), rotation(2), 0.02
    hierarchy, height = with_sides(meshes), size * (0.25 if shape == "thin" else 1)
    for domain in meshes:
        x = domain.geometry.x[:, :2]
        x[:, 1] = 1 - (1 - x[:, 1]) ** (1.5 if shape == "graded" else 1)
        x[:] = x * [size, height] @ turn.T

    def young(x):
        return np.where(turn[:, 1] @ x[:2] > 0.5 * height, 210e9, 70e9)

    def on(hierarchy, options=None):
        ball = cmg.Sphere(turn @ [0.5 * size, height + 10 * size], 10 * size)
        body = cmg.ElasticBody(
            hierarchy,
            cmg.Material.from_young(young, 0.3),
            displacements=[(BOTTOM, 1e-3 * size * turn[:, 1])],
            contacts=[cmg.Contact(TOP, obstacle=ball)],
        )
        return solved(kind, body, options)

    problem = on(hierarchy, CYCLES_ALONE)
    direct = on(cmg.MeshHierarchy(meshes[-1:], facet_tags=hierarchy.facet_tags))
    assert problem.report.cycles <= (30 if kind is LS else 20) and not problem.report.factorisations
    assert distance(problem.u, direct.u) < 1e-5
    assert problem.force == pytest.approx(direct.force, rel=1e-5)


@pytest.mark.parallel(kind=DUAL)
@both
def test_a_resting_half_disc_whose_rims_differ_carries_its_weight(kind):
    hierarchy = cmg.MeshHierarchy([half_disc(rings) for rings in (4, 10, 22)])
    floor = cmg.Contact(lambda x: x[1] < -0.7, obstacle=cmg.Plane((0, -1.3), (0, 1)))
    body = cmg.ElasticBody(hierarchy, cmg.Material(1, 1), body_force=(0, -0.05), contacts=[floor])
    problem, weight = solved(kind, body, CYCLES_ALONE), 0.05 * integral(1 * ufl.dx(hierarchy.mesh))
    assert problem.force[1] == pytest.approx(weight, 1e-3 if kind is LS else 1e-7)
    assert problem.report.cycles <= (30 if kind is LS else 15)


@both
def test_meshes_of_different_bodies_are_refused(kind):
    hierarchy = with_sides([box(n=2, move=lambda x: x + 5)[0], *squares(4)])
    supports = [(BOTTOM, (0, 0)), (TOP, (0, -0.01))]
    with pytest.raises(ValueError, match="same body"):
        solved(kind, cmg.ElasticBody(hierarchy, cmg.Material(1, 1), displacements=supports))
