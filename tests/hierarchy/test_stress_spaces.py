"""Prolongations of Raviart-Thomas stresses, against matrices assembled on each mesh."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from cases import COMM, levels, warp
from dolfinx import mesh
from reference import matrix_of

from dolfinx_contact_mg.constraints._surface import BoundaryFacets
from dolfinx_contact_mg.hierarchy._stress_spaces import stress_spaces


def energy(level):
    W, domain = level.function_space(), level.mesh
    w, z = ufl.TrialFunction(W), ufl.TestFunction(W)
    rows = zip(ufl.split(w)[: level.dim], ufl.split(z), strict=False)
    A = matrix_of((ufl.inner(w, z) + sum(ufl.div(s) * ufl.div(t) for s, t in rows)) * ufl.dx)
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
