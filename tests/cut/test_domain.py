"""Measures and spaces of cut domains, against exact geometry."""

import numpy as np
import pytest
import ufl
from cases import BOTTOM, CELLS, COMM, LEFT, box, dimension, levels, warp
from dolfinx import fem, io
from reference import gather_matrix, integral, points

import dolfinx_contact_mg as cmg

SQUARED_RADIUS = 3 - 2 * np.sqrt(2)


def circle(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - SQUARED_RADIUS


def over(domain, form):
    return integral(form, entity_maps=domain.entity_maps)


def sizes(domain):
    one = fem.Constant(domain.mesh, 1.0)
    return [over(domain, one * measure) for measure in (domain.dx, domain.dgamma, domain.ds)]


def counts(domain):
    V = domain.functionspace(("Lagrange", 1))
    return np.array([V.dofmap.index_map.size_global, V.mesh.topology.index_map(2).size_global])


@pytest.mark.three_ranks
def test_published_numbers_of_dofs_and_cells():
    assert counts(cmg.CutDomain(levels("quadrilateral", 25, 2), circle)).tolist() == [5729, 5560]
    inside = cmg.CutDomain(levels("triangle", 100, 0), circle)
    assert (counts(inside) + counts(inside.complement())).tolist() == [10767, 20566]


@pytest.mark.parametrize("cell", CELLS)
def test_a_slanted_plane_is_exact(cell):
    dim = dimension(cell)
    domain = cmg.CutDomain(levels(cell, 2, 1), lambda x: x[0] + 0.5 * x[dim - 1] - 0.83)
    assert sizes(domain) == pytest.approx([0.58, 1.25**0.5, 2.16 + 1.16 * (dim - 2)], 1e-12)
    assert sizes(domain.complement())[0] == pytest.approx(0.42, 1e-12)
    x = ufl.SpatialCoordinate(domain.mesh)
    assert over(domain, x[0] ** 3 * domain.dx) == pytest.approx((0.83**5 - 0.33**5) / 10, 1e-11)
    assert over(domain, x[0] * domain.ds(BOTTOM)) == pytest.approx(0.83**2 / 2, 1e-12)


@pytest.mark.parallel(cell="tetrahedron")
@pytest.mark.parametrize("cell", CELLS)
def test_divergence_theorem_holds_to_rounding_on_a_curved_surface(cell):
    hierarchy = levels(cell, 3, 1, move=None if cell == "hexahedron" else warp)
    inside = cmg.CutDomain(hierarchy, lambda x: x[0] ** 2 + x[1] * (x[0] + x[2] + 0.3) - 0.57)
    x, outward = ufl.SpatialCoordinate(inside.mesh), ufl.FacetNormal(inside.mesh)
    for domain in (inside, inside.complement()):
        flux = ufl.dot(x, domain.normal) * domain.dgamma + ufl.dot(x, outward) * domain.ds
        assert over(domain, flux) == pytest.approx(len(x) * sizes(domain)[0], 1e-12)


@pytest.mark.parametrize("cell", CELLS[:2])
@pytest.mark.parametrize(
    ("level_set", "expected", "error"),
    [
        (lambda x: x[0] - 0.5, [0.5, 1, 2], 2e-5),
        (lambda x: x[0] + x[1] - 1, [0.5, 2**0.5, 2], 2e-5),
        (lambda x: x[0] - x[1], [0.5, 2**0.5, 2], 2e-5),
        (lambda x: abs(np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.3) - 0.04, [0.1508, 3.77, 0], 0.02),
        (lambda x: np.hypot(x[0], x[1]) - 0.2, [0.0314, 0.3142, 0.4], 1e-3),
        (lambda x: -1 + 0 * x[0], [1, 0, 4], 1e-12),
    ],
    ids=["facets", "vertices", "diagonals", "thin ring", "corner", "everything"],
)
def test_awkward_level_sets(cell, level_set, expected, error):
    domain = cmg.CutDomain(levels(cell, 2, 4), level_set)
    assert sizes(domain) == pytest.approx(expected, abs=error)
    V, x = domain.functionspace(("Lagrange", 1)), ufl.SpatialCoordinate(domain.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), 1 + x[0] - 2 * x[1]
    a, L = cmg.nitsche(domain, u, v, 1.0, exact)
    a += (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * domain.dx
    L += (
        exact * v * domain.dx
        + ufl.dot(ufl.grad(exact), ufl.FacetNormal(domain.mesh)) * v * domain.ds
    )
    solution = cmg.LinearProblem(a, L, petsc_options={"ksp_rtol": 1e-12}).solve()
    assert over(domain, (solution - exact) ** 2 * domain.dx) < 1e-20


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("hexahedron", 1)])
def test_prolongations_keep_linear_functions_and_have_no_dead_column(cell, degree):
    hierarchy = levels(cell, 2, 2)
    V = cmg.CutDomain(hierarchy, circle).functionspace(("Lagrange", degree))
    coarse, fine = map(gather_matrix, hierarchy.prolongations(V))
    whole, x = (fine @ coarse).toarray(), points(V)
    assert abs(fine).sum(axis=0).all() and abs(coarse).sum(axis=0).all()
    assert whole @ np.linalg.lstsq(whole, x)[0] == pytest.approx(x, abs=1e-12)


def test_moving_the_level_set_compiles_nothing():
    hierarchy, names = levels("triangle", 4, 1), set()
    level_set = fem.Function(fem.functionspace(hierarchy.mesh, ("Lagrange", 2)))
    for shift in (0.3, 0.55, 2.0):
        level_set.interpolate(lambda x, shift=shift: x[0] - shift)
        domain = cmg.CutDomain(hierarchy, level_set)
        V = domain.functionspace(("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = cmg.nitsche(domain, u, v, 1.0)[0] + u * v * domain.dx + u * v * domain.ds(LEFT)
        names.add(fem.form(a, entity_maps=domain.entity_maps).module.__name__)
        assert sizes(domain)[0] == pytest.approx(min(shift, 1))
    assert len(names) == 1


@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", CELLS)
def test_output_ends_at_the_surface(cell, tmp_path):
    domain = cmg.CutDomain(levels(cell, 2, 1), lambda x: x[0] + 0.5 * x[1] - 0.83).complement()
    u = fem.Function(domain.functionspace(("Lagrange", 1, (2,))))
    u.interpolate(lambda x: np.array([x[0], 3 * x[1]]))
    shown, slope = domain.clip(u), domain.clip(ufl.grad(u)[1, 1], "slope")
    x = ufl.SpatialCoordinate(shown.function_space.mesh)
    assert integral(slope * ufl.dx) == pytest.approx(3 * 0.42)
    assert integral(((shown[0] - x[0]) ** 2 + (shown[1] - 3 * x[1]) ** 2) * ufl.dx) < 1e-24
    with io.VTXWriter(COMM, COMM.bcast(tmp_path) / "body.bp", [shown]) as file:
        file.write(0.0)


@pytest.mark.parallel
def test_refusals():
    mesh = box("triangle", 4)[0]
    with pytest.raises(ValueError, match="empty"):
        cmg.CutDomain(mesh, lambda x: x[0])
    with pytest.raises(ValueError, match="empty"):
        cmg.CutDomain(mesh, lambda x: x[0] - 2).complement()
    with pytest.raises(ValueError, match="NaN"):
        cmg.CutDomain(mesh, lambda x: np.where(x[0] + x[1] > 1.9, np.nan, x[0] - 0.4))
    domain = cmg.CutDomain(mesh, lambda x: x[0] - 0.4)
    v = ufl.TestFunction(domain.functionspace(("Lagrange", 1)))
    for integrand, measure in ((v, domain.complement().dx), (domain.normal[0], domain.dx)):
        with pytest.raises(ValueError, match="does not live"):
            integrand * measure
    with pytest.raises(ValueError, match="has the tag"):
        v * domain.ds(7)
