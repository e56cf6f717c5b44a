"""Results do not depend on units, on the numbering of dofs, or on PETSc's choice of storage."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import BOTTOM, TIGHT, TOP, Dent, box, dimension, levels, rotation, tag, warp
from dolfinx import fem, mesh
from reference import gather, integral, values

import dolfinx_contact_mg as cmg


def linear(V):
    result, dim = fem.Function(V), V.dofmap.bs
    result.interpolate(lambda x: 0.01 * rotation(dim) @ x[:dim])
    return result


def prolongation_error(hierarchy, V):
    coarse, fine = linear(fem.functionspace(hierarchy.meshes[-2], V.ufl_element())), fem.Function(V)
    hierarchy.prolongations(V)[-1].mult(coarse.x.petsc_vec, fine.x.petsc_vec)
    return np.abs(values(fine) - values(linear(V))).max()


def collapsed(domain, degree):
    vector = basix.ufl.element("Lagrange", domain.basix_cell(), degree, shape=(2,))
    scalar = basix.ufl.element("Lagrange", domain.basix_cell(), 3)
    return fem.functionspace(domain, basix.ufl.mixed_element([scalar, vector])).sub(1).collapse()[0]


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_a_collapsed_space_gets_its_own_numbering(degree):
    hierarchy = levels("triangle", 3, 2)
    own = collapsed(hierarchy.mesh, degree)
    plain = fem.functionspace(hierarchy.mesh, own.ufl_element())
    assert max(prolongation_error(hierarchy, V) for V in (own, plain, own)) < 1e-15
    rim = mesh.locate_entities_boundary(hierarchy.mesh, 1, lambda x: x[0] > -1)
    supports = [(rim, lambda x: 0.01 * rotation(2) @ x[:2])]
    body = cmg.ElasticBody(hierarchy, cmg.Material(1, 1), displacements=supports)
    for source in hierarchy.meshes[1:]:
        guess = linear(collapsed(source, degree))
        problem = cmg.PrimalProblem(body, u=fem.Function(own), initial_guess=guess)
        assert values(problem.solve()) == pytest.approx(values(linear(own)), abs=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_refinement_is_the_same_in_any_unit(cell):
    dim, results = dimension(cell), []
    # Shear makes the two longest edges of many cells equal.
    shape = (np.eye(dim) + 0.5 * np.eye(dim, k=-1) * (-1) ** (dim + 1)) @ rotation(dim)
    for scale in (1.0, 1e-6, 1e3):
        hierarchy = levels(cell, 3, 1, move=lambda x, scale=scale: scale * (x @ shape + 0.7))
        for last in (False, False, True):
            domain = hierarchy.mesh
            domain.topology.create_connectivity(dim, dim)
            cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
            x = mesh.compute_midpoints(domain, dim, cells)[:, :dim] / scale - 0.7
            if not last:
                hierarchy = hierarchy.refine(cells[np.linalg.norm(x, axis=1) < 0.4321])
        results.append(np.sort(gather(x), axis=0))
    for result in results[1:]:
        np.testing.assert_allclose(result, results[0], atol=1e-12)


def curved(cell, n, move):
    domain = box(cell, n)[0]
    domain = fem.interpolate_geometry(domain, fem.coordinate_element(mesh.CellType[cell], 2))
    dim = dimension(cell)
    tags = tag(domain, {BOTTOM: lambda x: x[dim - 1] < 1e-9})
    domain.geometry.x[:, :dim] = move(domain.geometry.x[:, :dim].copy())
    return domain, tags


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_degree_1_on_curved_cells_passes_rotations_between_levels(cell):
    hierarchy = cmg.MeshHierarchy.uniform(curved(cell, 2, warp)[0], 1)
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (dimension(cell),)))
    assert prolongation_error(hierarchy, V) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("cell", ["tetrahedron", "quadrilateral", "triangle"])
def test_a_curved_body_of_degree_1_rests_on_a_floor(cell, nested):
    def bowl(x):
        x = warp(x)
        x[:, -1] += 0.6 * ((x[:, :-1] - 0.5) ** 2).sum(axis=1) - 0.5 * x[:, -1]
        return x

    dim = dimension(cell)
    if nested:
        coarse, tags = curved(cell, 2, bowl)
        hierarchy = cmg.MeshHierarchy.uniform(coarse, 8 - 2 * dim, facet_tags=tags)
    else:
        meshes, tags = zip(
            *(curved(cell, n, bowl) for n in (2, 3, 7, 15, 31)[: 9 - 2 * dim]), strict=True
        )
        hierarchy = cmg.MeshHierarchy(meshes, facet_tags=tags[-1])
    up = np.eye(dim)[-1]
    floor = cmg.Contact(hierarchy.facet_tags.find(BOTTOM), obstacle=cmg.Plane(0 * up, up))
    body = cmg.ElasticBody(hierarchy, cmg.Material(1, 1), body_force=-0.01 * up, contacts=[floor])
    problem = cmg.PrimalProblem(body)
    problem.solve()
    assert problem.force[-1] == pytest.approx(0.01 * integral(1 * ufl.dx(hierarchy.mesh)), 1e-5)
    assert problem.report.cycles <= (25 if nested else 30)


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["baij", "sbaij"])
def test_the_option_mat_type_changes_no_answer(storage):
    hierarchy, options = levels("triangle", 4, 1), PETSc.Options()
    inside = cmg.CutDomain(hierarchy, lambda x: x[1] - 0.55)
    sides = inside, inside.complement()
    spaces = [side.functionspace(("Lagrange", 1)) for side in sides]
    W = ufl.MixedFunctionSpace(*spaces)
    triples = zip(sides, ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)
    a = sum(ufl.inner(ufl.grad(u), ufl.grad(v)) * side.dx for side, u, v in triples)
    ends = [fem.locate_dofs_geometrical(V, lambda x: np.abs(x[1] - 0.5) > 0.499) for V in spaces]
    bcs = list(map(fem.dirichletbc, (0.0, 1.0), ends, spaces))
    options["mat_type"] = storage
    try:
        dent = Dent(hierarchy).problem(cmg.Contact(hierarchy.facet_tags.find(TOP), gap=0.0))
        dent.solve()
        joint = cmg.Equality(inside, against=sides[1])
        glued = cmg.ContactProblem(a, None, constraints=[joint], bcs=bcs, petsc_options=TIGHT)
        lower = glued.solve()[0]
        assert options.getString("mat_type") == storage
    finally:
        del options["mat_type"]
    found = values(dent.u)
    plain = Dent(hierarchy).problem(cmg.Contact(hierarchy.facet_tags.find(TOP), gap=0.0))
    assert found == pytest.approx(values(plain.solve()), abs=1e-10)
    assert lower.x.array == pytest.approx(spaces[0].tabulate_dof_coordinates()[:, 1], abs=1e-6)


@pytest.mark.parallel
def test_a_cut_domain_refuses_a_complex_build(monkeypatch):
    hierarchy = levels("triangle", 2, 0)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match="real build"):
        cmg.CutDomain(hierarchy, lambda x: x[0] - 0.4)
