"""Prolongations of Raviart-Thomas stresses, against matrices assembled on each mesh."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import COMM, box, levels, warp
from dolfinx import fem, mesh
from reference import matrix_of

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.contact.surface._surface import BoundaryFacets
from dolfinx_contact_mg.hierarchy._stress_spaces import stress_spaces


def energy(level, weight=1.0):
    W, domain = level.function_space(), level.mesh
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    rows = zip(ufl.split(w)[: level.dim], ufl.split(z), strict=False)
    divergences = fem.Constant(domain, weight) * sum(ufl.div(s) * ufl.div(t) for s, t in rows)
    A = matrix_of((ufl.inner(w, z) + divergences) * ufl.dx)
    domain.topology.create_connectivity(level.dim - 1, level.dim)
    outer = BoundaryFacets(domain, [mesh.exterior_facet_indices(domain.topology)], "facets")
    basis = scipy.sparse.block_diag(COMM.allgather(level.basis_in(W, outer.cells, outer.sides)))
    return basis.T @ A @ basis


@pytest.mark.slow(cell="tetrahedron", degree=2)
@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_galerkin_products_are_the_coarse_matrices(cell, degree):
    hierarchy = levels(cell, 2 if cell == "triangle" else 1, 1, move=warp)
    spaces = stress_spaces(hierarchy.refine(np.arange(2)), degree)
    matrices = [energy(level) for level in spaces]
    for coarse, fine, level in zip(matrices, matrices[1:], spaces[1:], strict=False):
        P = scipy.sparse.vstack(COMM.allgather(level.prolongation))
        assert abs(P.T @ fine @ P - coarse).max() < 1e-11 * abs(coarse).max()


@pytest.mark.parallel(dim=3)
@pytest.mark.parametrize("dim", [2, 3])
def test_no_divergence_comes_from_none_between_unrelated_meshes(dim):
    cell = "triangle" if dim == 2 else "tetrahedron"
    meshes = [box(cell, n, warp)[0] for n in ((4, 9) if dim == 2 else (2, 5))]
    meshes[0].geometry.x[:] *= 0.97
    coarse, fine = stress_spaces(cmg.MeshHierarchy(meshes), 1)
    P, curl = (scipy.sparse.vstack(COMM.allgather(a)) for a in (fine.prolongation, coarse.curl[0]))
    stress = P @ (curl @ np.random.default_rng(0).normal(size=curl.shape[1]))
    size, with_divergence = (stress @ energy(fine, weight) @ stress for weight in (0.0, 1e3))
    assert size > 1 and with_divergence == pytest.approx(size, rel=1e-8)
