"""Uniform and local refinement, tags and prolongations."""

import numpy as np
import pytest
import reference
import ufl
from cases import CELLS, COMM, TOP, box, dimension, elasticity, levels, warp
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.spaces._lagrange import lagrange


def assert_galerkin(hierarchy, degree, vector=True):
    def stiffness(domain):
        if vector:
            return elasticity(domain, degree)[:2]
        V = fem.functionspace(domain, ("Lagrange", degree))
        return V, ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx

    spaces, forms = zip(*map(stiffness, hierarchy.meshes), strict=True)
    matrices = [reference.matrix_of(a) for a in forms]
    prolongations = hierarchy.prolongations(spaces[-1])
    for P, coarse, fine in zip(prolongations, matrices[:-1], matrices[1:], strict=True):
        P = reference.gather_matrix(P)
        assert abs(P.T @ fine @ P - coarse).max() < 1e-12 * abs(coarse).max()


@pytest.mark.slow(cell="hexahedron", degree=2, vector=True)
@pytest.mark.parametrize(("degree", "vector"), [(1, True), (2, True), (2, False)])
@pytest.mark.parametrize("cell", CELLS)
def test_galerkin_product_is_the_coarse_matrix(cell, degree, vector):
    shear = np.eye(dimension(cell)) + 0.2 * np.random.default_rng(1).random((dimension(cell),) * 2)
    assert_galerkin(
        levels(cell, (2, 1, 1)[: len(shear)], 2, move=lambda x: x @ shear), degree, vector
    )


@pytest.mark.parallel(cell="quadrilateral")
@pytest.mark.three_ranks
@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.parametrize("cell", CELLS)
def test_ranks_without_a_coarse_cell(cell, ghosts):
    hierarchy = levels(cell, 1, 2, ghosts=ghosts)
    assert_galerkin(hierarchy, 1)
    assert hierarchy.mesh.topology.index_map(dimension(cell)).size_local > 0


def centres(domain, part=slice(None)):
    """Name some local cells by their rounded centres."""
    x = domain.geometry.x[domain.geometry.dofmaps[0][part]].mean(axis=1)
    return sorted(map(tuple, (x + 1 / 7).round(9)))


@pytest.mark.parallel
@pytest.mark.parametrize("move", [None, warp])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_simplices_are_split_as_dolfinx_splits_them(cell, move):
    coarse, dim = box(cell, 4, move)[0], dimension(cell)
    if move:  # Equal edges would leave the choice to the numbering.
        coarse.geometry.x[:, :dim] += 0.01 * np.sin(40 * coarse.geometry.x**2 @ np.tri(3))[:, :dim]
    meshes = [cmg.MeshHierarchy.uniform(coarse, 2).mesh, coarse]
    for _ in range(2):
        meshes[1].topology.create_entities(1)
        meshes[1] = mesh.refine(meshes[1])[0]
    ours, theirs = (
        sorted(COMM.allreduce(centres(m, slice(m.topology.index_map(dim).size_local))))
        for m in meshes
    )
    assert ours == theirs


@pytest.mark.parallel(cell="tetrahedron")
@pytest.mark.three_ranks(cell="quadrilateral")
@pytest.mark.parametrize("cell", CELLS)
def test_a_refined_mesh_has_a_ghost_across_each_shared_facet(cell):
    fine, dim = levels(cell, 3, 2, move=warp, ghosts=mesh.GhostMode.none).mesh, dimension(cell)
    x, cells = ufl.SpatialCoordinate(fine), fine.topology.index_map(dim)
    field = fem.Function(fem.functionspace(fine, ("DG", 0)))
    field.interpolate(lambda x: np.sin(5 * x.sum(axis=0)))
    field.x.array[cells.size_local :] = np.nan
    field.x.scatter_forward()
    # Gauss's theorem, summed over the cells, needs both sides of every facet.
    flux = field * ufl.dot(x, ufl.FacetNormal(fine))
    through = reference.integral((flux("+") + flux("-")) * ufl.dS + flux * ufl.ds)
    assert through == pytest.approx(reference.integral(dim * field * ufl.dx), rel=1e-10)
    fine.topology.create_connectivity(dim - 1, dim)
    links = fine.topology.connectivity(dim - 1, dim)
    pairs = links.array[links.offsets[:-1][np.diff(links.offsets) == 2, None] + [0, 1]]
    across = pairs[pairs.min(axis=1) < cells.size_local].max(axis=1)
    assert len(np.unique(across[across >= cells.size_local])) == cells.num_ghosts


@pytest.mark.parallel
@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("Lagrange", 1), ("Lagrange", 2)])
def test_spaces_that_share_a_numbering_are_dolfinxs(family, degree):
    domain = levels("tetrahedron", 2, 2).mesh
    for shape in ((3,), (), (3, 3)):
        ours = lagrange(domain, degree, shape, family)
        theirs = fem.functionspace(domain, (family, degree, shape or None))
        assert (ours.ufl_element(), ours.dofmap.bs) == (theirs.ufl_element(), theirs.dofmap.bs)
        assert np.array_equal(ours.dofmap.list, theirs.dofmap.list)
        assert np.array_equal(ours.dofmap.index_map.ghosts, theirs.dofmap.index_map.ghosts)
        if shape:
            parts = (V.sub(1).dofmap.list for V in (ours, theirs))
            assert np.array_equal(*parts)


@pytest.mark.parallel(degree=1)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_local_refinement_is_nested(cell, degree):
    hierarchy, dim = levels(cell, 2, 0, move=warp), dimension(cell)
    for _ in range(3):
        near = mesh.locate_entities(hierarchy.mesh, dim, lambda x: x[dim - 1] > 0.3)
        hierarchy = hierarchy.refine(near[::3])
    assert_galerkin(hierarchy, degree)
    ds = ufl.ds(domain=hierarchy.mesh, subdomain_data=hierarchy.facet_tags)
    assert reference.integral(1 * ds(TOP)) == pytest.approx(1)


@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", CELLS)
def test_tags_follow_their_entities(cell):
    dim, (coarse, _) = dimension(cell), box(cell, 2)

    def tagged(domain, entity_dim, marker, value):
        entities = mesh.locate_entities(domain, entity_dim, marker)
        return mesh.meshtags(domain, entity_dim, entities, value)

    def half(x):
        return x[0] < 0.5001

    def planes(x):  # One lies inside the body.
        return np.isclose(x[0], 0.5)

    tags = {
        "facet_tags": tagged(coarse, dim - 1, planes, 0),
        "cell_tags": tagged(coarse, dim, half, -7),
    }
    hierarchy = cmg.MeshHierarchy.uniform(coarse, 2, **tags)
    fine = hierarchy.mesh
    assert fine.geometry.dim == dim
    assert np.array_equal(hierarchy.facet_tags.find(0), mesh.locate_entities(fine, dim - 1, planes))
    assert np.array_equal(hierarchy.cell_tags.find(-7), mesh.locate_entities(fine, dim, half))


def test_refine_leaves_the_old_hierarchy_alone():
    before = levels("triangle", 2, 1)
    after = before.refine()
    assert len(before.meshes) == 2 and after.meshes[:2] == before.meshes
