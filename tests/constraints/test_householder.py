"""The rotation that makes a normal a coordinate axis."""

import numpy as np
import pytest

from dolfinx_contact_mg.constraints._householder import householder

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
