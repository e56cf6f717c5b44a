"""ContactProblem against SciPy, exact solutions and reference values."""

import numpy as np
import pytest
import reference
import ufl
from cases import (
    BOTTOM,
    CELLS,
    COMM,
    LEFT,
    RIGHT,
    TIGHT,
    TOP,
    Dent,
    dimension,
    dirichlet,
    elasticity,
    levels,
    rotation,
    warp,
)
from dolfinx import fem

import dolfinx_contact_mg as cmg

METHODS = {
    "default": {},
    "cold W(1,1)": {"snes_mmg_start": "cold", "snes_mmg_cycle_type": "w", "snes_mmg_sweeps": 1},
    "truncated": {"snes_mmg_type": "truncated"},
    "truncated W": {"snes_mmg_type": "truncated", "snes_mmg_cycle_type": "w"},
    "truncated damped": {"snes_mmg_type": "truncated", "snes_mmg_damped": True},
    "standard": {"snes_mmg_type": "standard", "snes_mmg_start": "cold"},
    "standard damped": {"snes_mmg_type": "standard", "snes_mmg_damped": True},
    "Gauss-Seidel": {"snes_mmg_type": "gs"},
    "vinewtonrsls": {"snes_type": "vinewtonrsls", "snes_vi_zero_tolerance": 1e-14},
}


def small_dent(cell, degree=1):
    refinements = 5 - dimension(cell) - (degree - 1)
    return Dent(levels(cell, 2, refinements, move=warp), degree, lift=0.08)


@pytest.mark.slow(cell="hexahedron", degree=2)
@pytest.mark.parallel(cell="triangle", degree=2)
@pytest.mark.parallel(cell="hexahedron", degree=1)
@pytest.mark.three_ranks(cell="quadrilateral", degree=2)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_matches_scipy(cell, degree):
    dent = small_dent(cell, degree)
    problem, (expected, force) = dent.against_sphere(), dent.sphere_reference()
    assert reference.distance(reference.values(problem.solve()), expected) < 1e-7
    assert reference.distance(problem.force, force) < 1e-6
    assert problem.report.converged and problem.report.cycles <= 20
    energy = expected @ reference.matrix_of(dent.a) @ expected / 2
    assert problem.report.energies[-1] == pytest.approx(energy, rel=1e-9)
    assert all(np.array_equal(other, problem.force) for other in COMM.allgather(problem.force))


@pytest.mark.slow(cell="hexahedron")
@pytest.mark.parallel(cell="triangle", method="truncated damped")
@pytest.mark.parallel(cell="triangle", method="standard")
@pytest.mark.parallel(cell="triangle", method="vinewtonrsls")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_every_method_reaches_the_same_solution(cell, method):
    dent = Dent(levels(cell, 2, 2, move=warp), lift=0.08)
    problem = dent.against_sphere(options=METHODS[method] | TIGHT)
    assert reference.distance(reference.values(problem.solve()), dent.sphere_reference()[0]) < 1e-7
    if method != "vinewtonrsls":
        energies = np.array(problem.report.energies)
        assert np.diff(energies).max() <= 1e-13 * energies[0]


@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.three_ranks
@pytest.mark.parametrize(("cell", "n", "finest"), [("triangle", 8, 5), ("tetrahedron", 5, 2)])
def test_cycles_do_not_grow_with_the_level(cell, n, finest):
    hierarchy, cycles = levels(cell, n, 0), []
    for _ in range(finest):
        hierarchy = hierarchy.refine()
        problem = Dent(hierarchy).problem(options={})
        problem.solve()
        cycles.append(problem.report.cycles)
    assert max(cycles) <= min(10, cycles[0] + 1)
    if cell == "triangle":
        assert -problem.force[1] == pytest.approx(0.0142773, rel=1e-5)


@pytest.mark.slow(cell="hexahedron", degree=2)
@pytest.mark.parallel(cell="tetrahedron", degree=2)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_in_a_turned_frame(cell, degree):
    dim = dimension(cell)
    turn = rotation(dim)
    hierarchy = levels(cell, 2, 1, move=lambda x: warp(x) @ turn.T)
    _, a, L = elasticity(hierarchy.mesh, degree)
    up, find = turn[:, -1], hierarchy.facet_tags.find
    contacts = [
        cmg.Contact(find(BOTTOM), obstacle=cmg.Plane(0 * up, up)),
        cmg.Contact(find(TOP), obstacle=cmg.Plane(0.99 * up, -up)),
    ]
    problem = cmg.ContactProblem(
        a, L, constraints=contacts, hierarchy=hierarchy, petsc_options=TIGHT
    )
    problem.solve()
    young, poisson = 2.6, 0.3
    expected = 0.01 * young / (1 - poisson**2 if dim == 2 else 1)
    space = problem.pressure.function_space
    nodes = reference.nodes_on(space, np.concatenate([find(BOTTOM), find(TOP)]))
    pressure = reference.values(problem.pressure)
    assert pressure[nodes] == pytest.approx(expected, rel=1e-7)
    assert not np.delete(pressure, nodes).any()
    assert problem.forces == pytest.approx(expected * np.array([up, -up]), abs=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_ball_obstacle_converges_to_the_exact_solution(degree):
    def obstacle(x):
        r, rim = np.hypot(x[0], x[1]), np.sqrt(1 - 0.9**2)
        return np.where(r <= 0.9, np.sqrt(np.abs(1 - r**2)), rim - 0.9 / rim * (r - 0.9))

    def exact(x):
        r = np.maximum(np.hypot(x[0], x[1]), 1e-9)
        outside = 0.471519893402112 - 0.680259411891719 * np.log(r)
        return np.where(r <= 0.697965148223374, obstacle(x), outside)

    errors = []
    for refinements in (2, 4):
        hierarchy = levels("triangle", 4, refinements, move=lambda x: 4 * x - 2)
        V = fem.functionspace(hierarchy.mesh, ("Lagrange", degree))
        solution = fem.Function(V)
        solution.interpolate(exact)
        bc = fem.dirichletbc(
            solution, fem.locate_dofs_topological(V, 1, hierarchy.facet_tags.indices)
        )
        a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        problem = cmg.ContactProblem(
            a, None, constraints=[cmg.Bounds(lower=obstacle)], bcs=[bc], hierarchy=hierarchy
        )
        errors.append(np.sqrt(reference.integral((problem.solve() - solution) ** 2 * ufl.dx)))
        assert problem.report.cycles <= 15
    assert errors[1] < min(errors[0] / 10, 2e-3)


@pytest.mark.parallel
def test_every_way_to_give_a_gap_gives_one_answer():
    dent = Dent(levels("triangle", 4, 2), lift=0.05)
    domain, top = dent.hierarchy.mesh, dent.top
    x, function = ufl.SpatialCoordinate(domain), fem.Function(fem.functionspace(domain, ("P", 2)))
    function.interpolate(dent.paraboloid)
    conditions = [(top, lambda x: (dent.up, dent.paraboloid(x.T)))]
    expected = reference.contact(dent.a, dent.L, dent.bcs, conditions)[0]
    for constraint in (
        cmg.Contact(top, gap=dent.paraboloid, normal=(0, 7)),
        cmg.Contact(top, gap=function, normal=lambda x: (0 * x[0], 1 + x[0])),
        cmg.Contact(top, gap=(x[0] - 0.5) ** 2 / 4, normal=ufl.FacetNormal(domain)),
        cmg.Bounds(upper=lambda x: (np.inf, np.where(x[1] > 0.999, dent.paraboloid(x), np.inf))),
        cmg.Bounds(upper=(1.0, ufl.conditional(x[1] > 0.999, function, 1.0))),
    ):
        solution = dent.problem(constraint).solve()
        assert reference.distance(reference.values(solution), expected) < 1e-7


@pytest.mark.parallel(cell="quadrilateral")
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_signed_distance_equals_the_sphere(cell):
    dent = small_dent(cell)
    obstacle = cmg.SignedDistance(
        lambda x: np.linalg.norm(x[: dent.dim].T - dent.center, axis=1) - 0.7
    )
    solution = dent.problem(cmg.Contact(dent.top, obstacle=obstacle)).solve()
    assert reference.distance(reference.values(solution), dent.sphere_reference()[0]) < 1e-7


@pytest.mark.parallel
def test_several_contacts_at_once():
    dent = Dent(levels("triangle", 4, 2), lift=0.1)
    find = dent.hierarchy.facet_tags.find
    balls = {TOP: (dent.center, 0.7), LEFT: ((-1, 0.5), 1.02), RIGHT: ((1.5, 0.7), 0.5)}
    contacts = [cmg.Contact(find(k), obstacle=cmg.Sphere(*ball)) for k, ball in balls.items()]
    conditions = [(find(k), reference.from_sphere(*ball)) for k, ball in balls.items()]
    problem = dent.problem(*contacts)
    expected, force = reference.contact(dent.a, dent.L, dent.bcs, conditions)
    assert reference.distance(reference.values(problem.solve()), expected) < 1e-7
    assert reference.distance(problem.force, force) < 1e-6
    assert np.linalg.norm(problem.forces, axis=1).min() > 1e-3


@pytest.mark.parallel
def test_solving_again_follows_loads_materials_and_obstacles():
    dent = Dent(levels("triangle", 4, 3), lift=0.05)
    sphere = cmg.Sphere(dent.center, 0.7)
    problem = dent.problem(cmg.Contact(dent.top, obstacle=sphere))
    problem.solve()
    problem.solve()
    assert problem.report.cycles == 0
    for change in ("lift", "material", "load", "obstacle", "mesh"):
        if change == "lift":
            dent.lift.value *= 1.01
        elif change == "material":
            dent.a.constants()[0].value *= 3
        elif change == "load":
            dent.L.constants()[0].value[:] = 0.05, -0.1
        elif change == "obstacle":
            sphere.center = dent.center = dent.center + np.array([0.1, -0.01])
        else:
            dent.hierarchy.mesh.geometry.x[:, 0] *= 1.2
        expected = dent.sphere_reference()[0]
        assert reference.distance(reference.values(problem.solve()), expected) < 1e-7, change


def test_report_prints_a_row_for_each_iterate():
    problem = Dent(levels()).problem(options={})
    problem.solve()
    report = problem.report
    assert len(report.residuals) == len(report.energies) == report.cycles + 1
    assert report.residuals[-1] <= 1e-8 < report.residuals[-2]
    assert len(str(report).removesuffix(report.summary).splitlines()) == report.cycles + 3


def test_pressure_integrates_to_the_force():
    for cell, degree in (("triangle", 2), ("tetrahedron", 2), ("hexahedron", 1)):
        problem = small_dent(cell, degree).problem()
        problem.solve()
        assert reference.values(problem.pressure).min() == 0
        ds = ufl.ds(domain=problem.u.function_space.mesh)
        normal = ufl.FacetNormal(problem.u.function_space.mesh)[dimension(cell) - 1]
        assert reference.integral(problem.pressure * normal * ds) == pytest.approx(
            -problem.force[-1]
        )


def test_prescribed_values_on_a_contact_node():
    dent = Dent(levels("tetrahedron", 2, 2), lift=0.2)
    dent.bcs.append(dirichlet(dent.V, dent.top, 0.02, component=0))
    problem = dent.against_sphere()
    assert reference.distance(reference.values(problem.solve()), dent.sphere_reference()[0]) < 1e-7
