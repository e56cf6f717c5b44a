"""Pressures under weighted measures and beside the user's own rows, against patch tests."""

import assemblies
import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import BOTTOM, COMM, LEFT, RIGHT, TIGHT, TOP, dimension, dirichlet, levels, rotation
from dolfinx import fem
from reference import gather, integral, nodes_on, points, values
from scipy.spatial import KDTree

import dolfinx_contact_mg as cmg

SINK = 0.01


def on(problem, facets):
    return values(problem.pressure)[nodes_on(problem.pressure.function_space, facets)]


def of_revolution(u, v):
    """Return the integrand for mu = lmbda = 1, whose Young's modulus is 2.5."""
    r = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(u))[0]
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + u[0] * v[0] / r**2
    return (2 * strains + (ufl.div(u) + u[0] / r) * (ufl.div(v) + v[0] / r)) * r


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_solid_cylinder_has_a_uniform_pressure_up_to_its_axis(degree):
    hierarchy = levels("quadrilateral", 3, 1, move=lambda x: 1e-3 * x ** (2, 1))
    find, r = hierarchy.facet_tags.find, ufl.SpatialCoordinate(hierarchy.mesh)[0]
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", degree, (2,)))
    a = of_revolution(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx(degree=5)
    bcs = [dirichlet(V, find(TOP), -1e-3 * SINK, 1), dirichlet(V, find(LEFT), 0.0, 0)]
    floor = cmg.Contact(find(BOTTOM), gap=0.0)
    problem = cmg.ContactProblem(
        a, None, constraints=[floor], bcs=bcs, hierarchy=hierarchy, petsc_options=TIGHT
    )
    for floor.weight in (r, lambda x: x[0]):
        problem.solve()
        assert on(problem, find(BOTTOM)) == pytest.approx(2.5 * SINK, rel=1e-5)
        assert problem.force[1] == pytest.approx(2.5 * SINK * 1e-6 / 2, rel=1e-6)
    for floor.weight in (-1.0, 0.0, np.nan, (1.0, 2.0), lambda x: x[0] - 1e-4):
        with pytest.raises(ValueError, match="The weight"):
            problem.solve()


@pytest.mark.parallel
@pytest.mark.slow(cell="hexahedron", degree=2)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_a_weight_that_varies_and_jumps(cell, degree):
    hierarchy = levels(cell, 2, 0)
    find, x = hierarchy.facet_tags.find, ufl.SpatialCoordinate(hierarchy.mesh)
    weight = x[0] * ufl.conditional(x[1] < 0.5, 1.0, 3.0)
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", degree, (3,)))
    a = weight * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    floor = cmg.Contact(find(BOTTOM), gap=0.0, weight=weight)
    bcs = [dirichlet(V, find(TOP), (0, 0, -SINK))]
    problem = cmg.ContactProblem(a, None, constraints=[floor], bcs=bcs, petsc_options=TIGHT)
    problem.solve()
    # Some quadratic functions of a triangle get a negative integral, and their nodes lift off.
    bound = 2e-2 if (cell, degree) == ("tetrahedron", 2) else 1e-5
    assert on(problem, find(BOTTOM)) == pytest.approx(SINK, rel=bound)


def tie(V, shifts, size=1.0):
    """Return the rows that tie nodes which lie one of the `shifts` apart, dealt to the ranks."""
    x, pairs = points(V), []
    for shift in shifts:
        distances, partners = KDTree(x).query(x + shift)
        pairs += [(node, partners[node]) for node in np.flatnonzero(distances < 1e-9 * size)]
    first, second = np.array(pairs)[COMM.rank :: COMM.size].T
    nodes = scipy.sparse.eye_array(len(x), format="csr")
    rows = scipy.sparse.kron(nodes[first] - nodes[second], np.eye(V.dofmap.bs), "csr")
    return cmg.LinearConstraint(rows, 0, 0)


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_weight_on_a_cut_surface(periodic, degree):
    hierarchy = levels("quadrilateral", 4, 1)
    domain = cmg.CutDomain(hierarchy, lambda x: 0.3 - x[1])
    V, r = domain.functionspace(("Lagrange", degree, (2,))), ufl.SpatialCoordinate(domain.mesh)[0]
    u, v, weight = ufl.TrialFunction(V), ufl.TestFunction(V), r * (1 - r) if periodic else r
    a = weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx + cmg.ghost_penalty(
        domain, u, v, 1.0
    )
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    floor = cmg.Contact(domain, obstacle=cmg.Plane((0, 0.3), (0, 1)), weight=weight)
    problem = cmg.ContactProblem(
        a,
        None,
        constraints=[floor, *[tie(V, [(1, 0)])] * periodic],
        bcs=[fem.dirichletbc(np.array([0, -SINK]), top, V)],
        petsc_options=TIGHT,
    )
    problem.solve()
    error = (problem.pressure - SINK / 0.7) ** 2 * domain.dgamma
    assert abs(integral(error, entity_maps=domain.entity_maps)) < (1e-4 * SINK) ** 2
    floor.weight = -1.0
    with pytest.raises(ValueError, match="The weight must be"):
        problem.solve()


@pytest.mark.slow_on_ranks(cell="tetrahedron")
@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_turned_and_graded_periodic_block_in_si_units(cell, degree):
    dim, size, modulus = dimension(cell), 1e-3, 8e10
    turn = rotation(dim)
    hierarchy = levels(
        cell,
        2,
        4 - dim - (cell == "tetrahedron" and degree == 2),
        move=lambda x: size * x**2 @ turn.T,
    )
    find, up = hierarchy.facet_tags.find, turn[:, -1]
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(modulus, modulus),
        displacements=[(find(TOP), -SINK * size * up)],
        contacts=[cmg.Contact(find(BOTTOM), obstacle=cmg.Plane(0 * up, up))],
    )
    u = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", degree, (dim,))))
    rows = tie(u.function_space, size * turn.T[:-1], size)
    problem = cmg.PrimalProblem(body, u=u, constraints=[rows], petsc_options=TIGHT)
    problem.solve()
    assert on(problem, find(BOTTOM)) == pytest.approx(3 * modulus * SINK, rel=1e-5)
    assert problem.forces[0] == pytest.approx(3 * modulus * SINK * size ** (dim - 1) * up, rel=1e-6)


@pytest.mark.parallel
def test_the_pressure_of_a_wavy_floor_does_not_depend_on_where_the_period_starts():
    hierarchy, pressures = levels("quadrilateral", 4, 2), []
    find = hierarchy.facet_tags.find
    for start in (0.5, 0.125):

        def gap(x, start=start):
            return SINK * np.sin(np.pi * (x[0] - start)) ** 2

        floor = cmg.Contact(find(BOTTOM), gap=gap)
        body = cmg.ElasticBody(
            hierarchy, cmg.Material(1, 1), displacements=[(find(TOP), (0, -SINK))], contacts=[floor]
        )
        u = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))))
        rows = tie(u.function_space, [(1, 0)])
        problem = cmg.PrimalProblem(body, u=u, constraints=[rows], petsc_options=TIGHT)
        problem.solve()
        space = problem.pressure.function_space
        order = np.argsort(points(space)[nodes_on(space, find(BOTTOM)), 0])
        pressures.append(on(problem, find(BOTTOM))[order])
    assert pressures[0][0] == 0 < pressures[1][0] == pytest.approx(pressures[1][-1])
    assert pressures[1][:-1] == pytest.approx(np.roll(pressures[0][:-1], -6), abs=1e-6 * SINK)


@pytest.mark.parallel
def test_a_support_in_rows_carries_its_own_load_as_a_dirichlet_condition_does():
    hierarchy = levels("quadrilateral", 4, 1)
    find = hierarchy.facet_tags.find
    supports = [(find(TOP), (None, -SINK)), (find(LEFT), (0, None)), (find(RIGHT), (0, None))]
    floor = cmg.Contact(find(BOTTOM), gap=0.0)
    body = cmg.ElasticBody(hierarchy, cmg.Material(1, 1), displacements=supports, contacts=[floor])
    u = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))))
    x = points(u.function_space)
    dofs = 2 * np.flatnonzero((x[:, 1] < 1e-9) & (x[:, 0] < 0.3))[COMM.rank :: COMM.size] + 1
    rows = cmg.LinearConstraint(scipy.sparse.eye_array(x.size, format="csr")[dofs], 0, 0)
    problem = cmg.PrimalProblem(body, u=u, constraints=[rows], petsc_options=TIGHT)
    problem.solve()
    assert problem.forces[:, 1] == pytest.approx(3 * SINK * np.array([11, 5]) / 16)
    assert gather(problem.multipliers(rows)).sum() == pytest.approx(-3 * SINK * 5 / 16)


@pytest.mark.parallel
@pytest.mark.parametrize("axisymmetric", [False, True])
def test_bisected_triangles_give_the_smooth_pressure_of_quadrilaterals(axisymmetric):
    curves = []
    for cell in ("triangle", "quadrilateral"):
        body = cmg.ElasticBody(
            levels(cell, 8, 3, move=lambda x: 0.02 * x),
            cmg.Material.from_young(210e9, 0.3),
            displacements=[("ymin", (0, 2e-4)), ("xmin", (0, None))],
            contacts=[cmg.Contact("ymax", gap=lambda x: x[0] ** 2 / 0.2)],
            axisymmetric=axisymmetric,
        )
        (problem := cmg.PrimalProblem(body)).solve()
        x, pressure = assemblies.on(problem.pressure, body.hierarchy.facets("ymax"))
        curves.append(pressure[np.argsort(x[:, 0])][:8])
        ring = 2 * np.pi * ufl.SpatialCoordinate(body.hierarchy.mesh)[0] if axisymmetric else 1
        ds = ufl.ds(domain=body.hierarchy.mesh, subdomain_data=body.hierarchy.facet_tags)
        carried = integral(problem.pressure * ring * ds(TOP))
        assert carried == pytest.approx(-problem.force[1], rel=2e-3 if axisymmetric else 1e-9)
    # The nodal forces themselves zigzag by 3 %.
    assert curves[0] == pytest.approx(curves[1], rel=0.005)


@pytest.mark.parallel
def test_a_jump_in_the_pressure_is_not_taken_for_a_zigzag():
    body = cmg.ElasticBody(
        levels("triangle", 8, 2),
        cmg.Material.from_young(lambda x: np.where(x[0] < 0.5, 1.0, 3.0), 0.0),
        displacements=[("ymin", (0, 0.01))],
        contacts=[cmg.Contact("ymax", gap=0)],
    )
    (problem := cmg.PrimalProblem(body, petsc_options=TIGHT)).solve()
    x, pressure = assemblies.on(problem.pressure, body.hierarchy.facets("ymax"))
    assert pressure == pytest.approx(0.02 + 0.01 * np.sign(np.round(x[:, 0] - 0.5, 9)), rel=1e-7)
