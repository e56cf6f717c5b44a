"""The rotation that makes a normal a coordinate axis."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_contact_mg.constraints._householder import householder
from dolfinx_contact_mg.constraints._nodal_frames import NodalConstraints
from dolfinx_contact_mg.constraints._rows import HalfSpaces

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("dim", [2, 3])
def test_is_orthogonal_for_any_normal(dim):
    random = np.random.default_rng(dim)
    axes = np.concatenate([np.eye(dim), -np.eye(dim)])
    spreads = [0, 1e-300, 1e-160, 1e-16, 1e-8, 1e-3, 1, 100]
    normals = np.concatenate([axes + s * random.normal(size=axes.shape) for s in spreads * 20])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    chosen = random.integers(dim, size=len(normals))
    Q = householder(normals, chosen)
    assert np.abs(Q @ Q.swapaxes(1, 2) - np.eye(dim)).max() < 2e-15
    assert np.abs(Q[np.arange(len(Q)), :, chosen] - normals).max() < 2e-15


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("obstacles", [1, 2])
def test_tangents_are_orthonormal_beside_rollers_and_in_corners(dim, obstacles):
    random, nodes = np.random.default_rng(dim), np.arange(40)
    normals = random.normal(size=(obstacles, len(nodes), dim))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    fixed, zeros = random.random((len(nodes), dim)) < 0.2, np.zeros((len(nodes), dim))
    contacts = [HalfSpaces(nodes, part, np.ones(len(nodes))) for part in normals]
    bounds = zeros - np.inf, zeros + np.inf
    constraints = NodalConstraints(MPI.COMM_SELF, contacts, bounds, fixed, zeros, zeros)
    bases, tangents = constraints.frames.bases, (constraints.upper == np.inf)[:, :, None]
    products = (bases.swapaxes(1, 2) @ bases - np.eye(dim)) * tangents
    assert tangents.any() and np.abs(products).max() < 1e-12
