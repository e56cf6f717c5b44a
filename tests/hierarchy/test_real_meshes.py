"""Single, unrelated, curved and adapted meshes."""

import numpy as np
import pytest
import reference
import ufl
from cases import (
    BOTTOM,
    COMM,
    TOP,
    Dent,
    box,
    dirichlet,
    elasticity,
    from_arrays,
    levels,
    scattered,
    sector,
    tag,
    warp,
)
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg


def dent_on(meshes, degree=1, **keywords):
    last = meshes[-1].geometry.dim - 1
    markers = {BOTTOM: lambda x: x[last] < 1e-9, TOP: lambda x: x[last] > 1 - 1e-9}
    return Dent(
        cmg.MeshHierarchy(meshes, facet_tags=tag(meshes[-1], markers), **keywords), degree, 0.05
    )


def assert_solves(dent, most_cycles, **keywords):
    problem = dent.against_sphere(options={}, **keywords)
    assert reference.distance(reference.values(problem.solve()), dent.sphere_reference()[0]) < 1e-5
    assert problem.report.cycles <= most_cycles
    return problem


@pytest.mark.parametrize("degree", [1, 2])
def test_one_unstructured_mesh(degree):
    dent = dent_on([from_arrays("triangle", *scattered(60 // degree))], degree)
    assert_solves(dent, 30, hierarchy=None)


@pytest.mark.slow(dim=3, transfer="interpolation")
@pytest.mark.parallel(dim=2)
@pytest.mark.parametrize("transfer", ["interpolation", "projection"])
@pytest.mark.parametrize("dim", [2, 3])
def test_unrelated_meshes(dim, transfer):
    if dim == 2:
        meshes = [box("quadrilateral", 5, warp)[0]]
        meshes += [from_arrays("triangle", *scattered(n, seed=n)) for n in (11, 23, 50)]
    else:
        meshes = [
            box(*size, warp)[0]
            for size in [("hexahedron", 2), ("tetrahedron", 5), ("hexahedron", 11)]
        ]
    meshes[0].geometry.x[:] *= 0.97  # The boundaries differ.
    dent = dent_on(meshes, transfer=transfer)
    assert_solves(dent, 15)
    linear = [fem.Function(elasticity(domain)[0]) for domain in meshes]
    for function in linear:
        function.interpolate(lambda x: x[:dim] * 2 + x[0] + 1)
    P = reference.gather_matrix(dent.hierarchy.prolongations(dent.V)[-1])
    assert P @ reference.values(linear[-2]) == pytest.approx(reference.values(linear[-1]), rel=1e-3)


def test_meshes_of_different_bodies_are_refused():
    dent = dent_on([box(n=2, move=lambda x: x + 5)[0], box(n=4)[0]])
    with pytest.raises(ValueError, match="same body"):
        dent.problem()


def area(hierarchy):
    return reference.integral(1 * ufl.dx(domain=hierarchy.mesh))


def test_snapping_gives_the_inscribed_polygon():
    assert area(sector(2, 3)) == pytest.approx(32 * np.sin(np.pi / 64))


@pytest.mark.parallel
def test_second_order_geometry():
    coarse = fem.interpolate_geometry(
        sector(2, 0).mesh, fem.coordinate_element(mesh.CellType.triangle, 2)
    )
    tags = tag(
        coarse, {TOP: lambda x: x[1] > -1e-9, BOTTOM: lambda x: np.hypot(x[0], x[1]) > 0.999}
    )
    snap = {BOTTOM: lambda x: x / np.linalg.norm(x, axis=0)}
    hierarchy = cmg.MeshHierarchy.uniform(coarse, 2, facet_tags=tags, snap=snap)
    assert area(hierarchy) == pytest.approx(np.pi / 2, rel=1e-6)
    V, a, L = elasticity(hierarchy.mesh, 2)
    arc, bcs = (
        hierarchy.facet_tags.find(BOTTOM),
        [dirichlet(V, hierarchy.facet_tags.find(TOP), (0, -0.1))],
    )
    contact = cmg.Contact(arc, gap=lambda x: 1 + x[1])
    problem = cmg.ContactProblem(a, L, constraints=[contact], bcs=bcs, hierarchy=hierarchy)
    expected = reference.contact(a, L, bcs, [(arc, lambda x: (x, 1 + x[:, 1]))])[0]
    assert (
        reference.distance(reference.values(problem.solve()), expected) < 3e-4
    )  # Normals are O(h^2).


@pytest.mark.parallel
def test_snapping_refuses_to_invert_a_cell():
    coarse, tags = box(n=2)
    before = coarse.geometry.x.copy()
    with pytest.raises(ValueError, match="invert"):
        cmg.MeshHierarchy.uniform(coarse, 1, facet_tags=tags, snap={TOP: lambda x: x * 0.3})
    assert np.array_equal(coarse.geometry.x, before)


@pytest.mark.parallel
def test_doerfler_marks_the_fewest_cells():
    indicator = fem.Function(fem.functionspace(box(n=8)[0], ("DG", 0)))
    indicator.interpolate(lambda x: np.exp(5 * x[0] + 1.3 * x[1]))
    errors = np.sort(reference.values(indicator))[::-1]
    count = np.searchsorted(np.cumsum(errors), 0.4 * errors.sum()) + 1
    chosen = reference.gather(indicator.x.array[cmg.mark_doerfler(indicator, 0.4)])
    assert np.array_equal(np.sort(chosen)[::-1], errors[:count])


@pytest.mark.parallel
def test_indicator_is_close_to_the_true_error():
    domain = box(n=32)[0]
    u, x = fem.Function(fem.functionspace(domain, ("Lagrange", 1))), ufl.SpatialCoordinate(domain)
    u.interpolate(lambda x: np.sin(3 * x[0]) * x[1])
    error = reference.integral(ufl.grad(u - ufl.sin(3 * x[0]) * x[1]) ** 2 * ufl.dx)
    assert reference.values(cmg.zienkiewicz_zhu(ufl.grad(u))).sum() == pytest.approx(error, rel=0.1)


@pytest.mark.slow_on_ranks
@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.slow(degree=2)
@pytest.mark.three_ranks(cell="triangle", degree=1)
@pytest.mark.parametrize(
    ("cell", "degree", "steps"), [("triangle", 1, 14), ("triangle", 2, 10), ("tetrahedron", 1, 6)]
)
def test_adaptive_work_is_proportional_to_the_dofs(cell, degree, steps):
    hierarchy, u = levels(cell, 2, 2 if cell == "triangle" else 1), None
    for _ in range(steps):
        dent = Dent(hierarchy, degree, 0.05)
        problem = dent.against_sphere(options={}, initial_guess=u)
        u = problem.solve()
        hierarchy = hierarchy.refine(cmg.mark_doerfler(cmg.zienkiewicz_zhu(ufl.grad(u)), 0.3))
    assert problem.report.cycles <= 12
    assert reference.distance(reference.values(u), dent.sphere_reference()[0]) < 1e-5
    finest = problem._primal.discretisation.levels.finest
    sizes = [COMM.allreduce(level.matrix.dofs) for level in finest][::-1]
    assert len(sizes) > 2 and sum(sizes) < 2.5 * sizes[-1]
