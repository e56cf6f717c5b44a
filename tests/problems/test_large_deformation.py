"""Hyperelastic bodies, against closed forms and a residual that the test assembles."""

import numpy as np
import pytest
import reference
import scipy.optimize
import ufl
from assemblies import Assembly, grid
from cases import BOTTOM, LEFT, TOP, dimension, dirichlet, levels, rotation, warp
from dolfinx import fem

import dolfinx_contact_mg as cmg

parallel, slow = pytest.mark.parallel, pytest.mark.slow
MU, LMBDA = 1e6, 1.5e6
RUBBER = cmg.Material(MU, LMBDA)


def solved(body, **keywords):
    problem = cmg.HyperelasticProblem(body, **keywords)
    problem.solve()
    return problem


def squeezed(stretch, dim):
    """Return the force per undeformed area of a free block, and its true pressure."""
    side = scipy.optimize.brentq(
        lambda t: MU * (t * t - 1) + LMBDA * np.log(stretch * t ** (dim - 1)), 1, 2, xtol=1e-14
    )
    volume = stretch * side ** (dim - 1)
    force = MU * (1 / stretch - stretch) - LMBDA / stretch * np.log(volume)
    return force, force * stretch / volume


def neo_hooke(u):
    F = ufl.Identity(len(u)) + ufl.grad(u)
    swelling = ufl.ln(ufl.det(F))
    return (MU * ((ufl.inner(F, F) - len(u)) / 2 - swelling) + LMBDA / 2 * swelling**2) * ufl.dx


@parallel
@slow(cell="hexahedron")
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("triangle", 1), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_a_block_is_halved_between_smooth_planes(cell, degree):
    axes = rotation(dim := dimension(cell))
    hierarchy, up = levels(cell, 2, 1, move=lambda x: 0.1 * warp(x) @ axes.T), axes[:, -1]
    planes = {BOTTOM: cmg.Plane(0 * up, up), TOP: cmg.Plane(0.05 * up, -up)}
    contacts = [cmg.Contact(tag, obstacle=plane) for tag, plane in planes.items()]
    problem = solved(cmg.ElasticBody(hierarchy, RUBBER, contacts=contacts), degree=degree)
    force, pressure = squeezed(0.5, dim)
    assert problem.forces[0] @ up == pytest.approx(force * 0.1 ** (dim - 1), rel=1e-7)
    assert problem.peak_pressure == pytest.approx(pressure, rel=1e-6)
    stress = reference.values(problem.stress).reshape(-1, dim, dim)
    assert np.abs(stress + pressure * np.outer(up, up)).max() < 1e-6 * pressure


@parallel
@pytest.mark.parametrize("joint", ["contact", "tie"])
def test_two_stacked_blocks_are_squeezed_as_one(joint):
    parts = [
        grid("triangle", 3, lambda x: warp(x) * [4, 1]),
        grid("triangle", 4, lambda x: warp(x) * [4, 1] + np.array([0, 1])),
    ]
    assembly = Assembly("triangle", parts, 1)
    sides = [assembly.side(k, lambda x: abs(x[1] - 1) < 1e-9) for k in (0, 1)]
    moves = [("xmin", (0, None)), ("ymin", (None, 0)), ("ymax", (None, -0.6))]
    joints = (
        {"ties": [sides]}
        if joint == "tie"
        else {"contacts": [cmg.Contact(sides[0], against=sides[1])]}
    )
    problem = solved(cmg.ElasticBody(assembly.hierarchy, RUBBER, displacements=moves, **joints))
    assert problem.reaction("ymin")[1] == pytest.approx(4 * squeezed(0.7, 2)[0], rel=1e-7)
    assert -problem.forces[0, 1] == pytest.approx(4 * squeezed(0.7, 2)[0], rel=1e-7)


@parallel
@pytest.mark.parametrize("axisymmetric", [False, True])
def test_a_pressure_follows_the_surface(axisymmetric):
    force, pressure = squeezed(0.7, 2 + axisymmetric)
    body = cmg.ElasticBody(
        levels("triangle", 2, 1, move=lambda x: warp(x) * [1, 0.3]),
        RUBBER,
        displacements=[("xmin", (0, None))],
        pressures=[("ymax", pressure)],
        contacts=[cmg.Contact("ymin", obstacle=cmg.Plane((0, 0), (0, 1)))],
        axisymmetric=axisymmetric,
    )
    problem = solved(body)
    assert problem.force[1] == pytest.approx(force * np.pi**axisymmetric, rel=1e-6)
    assert problem.peak_pressure == pytest.approx(pressure, rel=1e-6)


def under_a_ball(cell, refinements, friction, depth=0.3, turned=False):
    axes = rotation(dim := dimension(cell)) if turned else np.eye(dim := dimension(cell))
    hierarchy = levels(cell, 6 - dim, refinements, move=lambda x: x @ axes.T)
    centre = axes @ np.append(np.full(dim - 1, 0.5), 1.5 - depth)
    ball = cmg.Contact(TOP, obstacle=cmg.Sphere(centre, 0.5), friction=friction)
    return cmg.ElasticBody(
        hierarchy, RUBBER, displacements=[(BOTTOM, np.zeros(dim))], contacts=[ball]
    )


@parallel(cell="triangle")
@pytest.mark.three_ranks(cell="triangle")
@pytest.mark.parametrize("friction", [0.0, 0.3])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_deep_dent_is_in_equilibrium(cell, friction):
    body = under_a_ball(cell, 5 - dimension(cell) - 1, friction)
    u, tags = solved(body).u, body.hierarchy.facet_tags
    V, dim = u.function_space, len(u)
    forces = reference.vector_of(ufl.derivative(neo_hooke(u), u)).reshape(-1, dim)
    moved, top = reference.values(u).reshape(-1, dim), reference.nodes_on(V, tags.find(TOP))
    outwards = (reference.points(V) + moved)[top] - body.contacts[0].obstacle.center
    gaps = np.linalg.norm(outwards, axis=1) - 0.5
    normals = outwards / (gaps + 0.5)[:, None]
    pressing = (forces[top] * normals).sum(axis=1)
    shear, slip = (
        v[top] - normals * (v[top] * normals).sum(axis=1)[:, None] for v in (forces, moved)
    )
    trial = shear - MU * slip
    bound = friction * np.maximum(pressing, 0) / np.linalg.norm(trial, axis=1)
    forces[top], forces[reference.nodes_on(V, tags.find(BOTTOM))] = (
        shear - trial * np.minimum(1, bound)[:, None],
        0,
    )
    assert (
        gaps.min() > -1e-8 and np.abs(np.minimum(pressing, MU * gaps)).max() < 1e-6 * pressing.max()
    )
    assert np.abs(forces).max() < 1e-6 * pressing.max()


def test_the_linearisations_hardly_grow_with_the_mesh():
    counts = [
        solved(under_a_ball("triangle", level, 0.0)).report.linearisations for level in (1, 4)
    ]
    assert counts[1] <= 1.5 * counts[0]


@parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_turning_the_model_turns_the_answer(cell):
    plain, turned = (solved(under_a_ball(cell, 2, 0.3, turned=t)).force for t in (False, True))
    assert turned == pytest.approx(rotation(2) @ plain, abs=1e-6 * abs(plain[1]))


@parallel
@pytest.mark.parametrize(
    "energy",
    [
        "st_venant",
        lambda F: (
            MU * ufl.inner(ufl.sym(F) - ufl.Identity(3), ufl.sym(F) - ufl.Identity(3))
            + LMBDA / 2 * (ufl.tr(F) - 3) ** 2
        ),
    ],
    ids=["named", "own"],
)
def test_a_tiny_load_gives_the_linear_answer(energy):
    dent = cmg.Contact("ymax", gap=lambda x: 1e-6 * (8 * (x[0] - 0.5) ** 2 - 1))
    body = cmg.ElasticBody(
        levels(), RUBBER, displacements=[("ymin", (0, 0))], body_force=(0.5, 0), contacts=[dent]
    )
    linear = reference.values(cmg.PrimalProblem(body).solve())
    assert reference.distance(reference.values(solved(body, energy=energy).u), linear) < 1e-5


@parallel
def test_a_rigid_turn_of_two_bodies_is_no_slip():
    parts = [grid("triangle", 3, lambda x: x * [3, 1] - [1, 1]), grid("triangle", 4, lambda x: x)]
    assembly = Assembly("triangle", parts, 1)
    sides = [assembly.side(k, lambda x: abs(x[1]) < 1e-9) for k in (0, 1)]
    turn = np.eye(2)
    grips = [
        ("ymin", lambda x: turn @ x[:2] - x[:2]),
        ("ymax", lambda x: turn @ (x[:2] + np.array([[0.03], [-0.1]])) - x[:2]),
    ]
    contact = cmg.Contact(sides[1], against=sides[0], friction=0.3)
    problem = solved(
        cmg.ElasticBody(assembly.hierarchy, RUBBER, displacements=grips, contacts=[contact])
    )
    force = problem.force
    problem.advance()
    turn[:] = [[0, -1], [1, 0]]
    problem.solve()
    assert problem.force == pytest.approx(turn @ force, abs=1e-3 * force[1])
    assert np.abs(reference.values(problem.slip)).max() < 1e-4


@parallel
def test_a_load_beyond_reach_says_how_far_it_came():
    hierarchy = levels("triangle", 2, 1)
    u = fem.Function(V := fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))))
    tags = hierarchy.facet_tags
    bcs = [dirichlet(V, tags.find(BOTTOM), 0.0, 1), dirichlet(V, tags.find(LEFT), 0.0, 0)]
    bcs.append(dirichlet(V, tags.find(TOP), -1.5, 1))
    problem = cmg.NonlinearContactProblem(neo_hooke(u), u, bcs=bcs, hierarchy=hierarchy)
    with pytest.raises(cmg.ConvergenceError, match=r"beyond [3-6]\d(\.\d)? % of the way"):
        problem.solve()
    assert not reference.values(u).any() and not problem.report.converged


@parallel
def test_refusals():
    body = under_a_ball("triangle", 0, 0.0)
    with pytest.raises(ValueError, match="energy must be one of"):
        cmg.HyperelasticProblem(body, energy="ogden")
    body.material = cmg.Material(1.0, 1.0, plane_stress=True)
    with pytest.raises(ValueError, match="no plane_stress"):
        cmg.HyperelasticProblem(body)
    u = fem.Function(fem.functionspace(body.hierarchy.mesh, ("Lagrange", 1, (2,))))
    with pytest.raises(ValueError, match="UFL form of the Function u"):
        cmg.NonlinearContactProblem(neo_hooke(u.copy()), u)
