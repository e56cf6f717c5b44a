"""The patch smoother against dense NumPy, on random matrices and patches."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import lsq_linear

from dolfinx_contact_mg.algebra._petsc import from_scipy
from dolfinx_contact_mg.algebra._sparse import ScalarMatrix
from dolfinx_contact_mg.kernels._patches import Patches
from dolfinx_contact_mg.multigrid.smoothers._patch import PatchSmoother
from dolfinx_contact_mg.multigrid.terms._box import Box

SIZE, WIDTH = 20, 5


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_sweep_solves_each_patch_in_turn(seed, bounded):
    random = np.random.default_rng(seed)
    half = random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.15)
    A, b = half @ half.T + np.eye(SIZE), random.normal(size=SIZE)
    members = np.array([random.permutation(SIZE)[:WIDTH] for _ in range(8)])
    upper = np.where(bounded & (random.random(SIZE) < 0.5), 0.05, np.inf)
    expected = np.zeros(SIZE)
    for dofs in members:
        root = np.linalg.cholesky(A[np.ix_(dofs, dofs)])
        target = np.linalg.solve(root, (b - A @ expected)[dofs])
        room = -np.inf, (upper - expected)[dofs]
        expected[dofs] += lsq_linear(root.T, target, room, "bvls").x
    starts, rim = np.arange(0, members.size + 1, WIDTH), np.zeros(members.size, bool)
    smoother = PatchSmoother([Patches(starts, members.ravel(), rim, np.empty(0))])
    source = from_scipy(MPI.COMM_SELF, scipy.sparse.csr_array(A), SIZE)
    matrix = ScalarMatrix(source)
    smoother.use(matrix, A.diagonal().copy(), np.zeros(SIZE, bool), 0.0)
    x, residual = np.zeros(SIZE), b.copy()
    smoother.forward(x, residual, Box(np.full(SIZE, -np.inf), upper, 1), 1)
    assert x == pytest.approx(expected, abs=1e-12)
    assert residual == pytest.approx(b - A @ x, abs=1e-12)
