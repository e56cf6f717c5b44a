"""The patch smoother against dense NumPy, on random matrices and patches."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import lsq_linear

from dolfinx_contact_mg.algebra._petsc import from_scipy
from dolfinx_contact_mg.algebra._sparse import ScalarMatrix
from dolfinx_contact_mg.kernels._patches import Patches
from dolfinx_contact_mg.multigrid._box import Box
from dolfinx_contact_mg.multigrid.smoothers._patch import PatchSmoother

SIZE, WIDTH = 20, 5


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("seed", "sense"), [(0, 1), (1, 1), (2, 1), (3, -1)])
def test_a_sweep_solves_each_patch_in_turn(seed, sense, bounded, lines):
    random = np.random.default_rng(seed)
    half = random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.15)
    A, b = half @ half.T + np.eye(SIZE), random.normal(size=SIZE)
    members = np.array([random.permutation(SIZE)[:WIDTH] for _ in range(8)])
    upper = np.where(bounded & (random.random(SIZE) < 0.5 - 0.1 * seed), 0.05, np.inf)
    directions, expected = random.normal(size=members.shape), np.zeros(SIZE)
    for dofs, line in zip(members[::sense], directions[::sense], strict=True):
        block, room = A[np.ix_(dofs, dofs)], (upper - expected)[dofs]
        root, defect = np.linalg.cholesky(block), (b - A @ expected)[dofs]
        if lines:
            step = line * (line @ defect) / (line @ block @ line)
            expected[dofs] += step * (room / step)[step > 0].min(initial=1)
        else:
            target = np.linalg.solve(root, defect)
            expected[dofs] += lsq_linear(root.T, target, (-np.inf, room), "bvls").x
    starts, rim = np.arange(0, members.size + 1, WIDTH), np.zeros(members.size, bool)
    directions = directions.ravel() if lines else np.empty(0)
    smoother = PatchSmoother([Patches(starts, members.ravel(), rim, directions)])
    source = from_scipy(MPI.COMM_SELF, scipy.sparse.csr_array(A), SIZE)
    matrix = ScalarMatrix(source)
    smoother.use(matrix, A.diagonal().copy(), np.zeros(SIZE, bool), 0.0)
    x, residual = np.zeros(SIZE), b.copy()
    sweep = smoother.forward if sense > 0 else smoother.reverse
    sweep(x, residual, Box(np.full(SIZE, -np.inf), upper, 1), 1)
    assert x == pytest.approx(expected, abs=1e-12)
    assert residual == pytest.approx(b - A @ x, abs=1e-12)
