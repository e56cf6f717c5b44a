"""Each compiled kernel against dense NumPy, on random block matrices."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from dolfinx_contact_mg.algebra._operator import Operator
from dolfinx_contact_mg.algebra._parallel import Halo, Layout
from dolfinx_contact_mg.algebra._petsc import from_scipy
from dolfinx_contact_mg.kernels import _dense, _galerkin, _vectors
from dolfinx_contact_mg.multigrid._box import Box
from dolfinx_contact_mg.multigrid.bases._frames import Frames
from dolfinx_contact_mg.multigrid.levels._nodal_transfer import NodalTransfer
from dolfinx_contact_mg.multigrid.smoothers._gauss_seidel import NodalSmoother

pytestmark = [pytest.mark.parallel, pytest.mark.three_ranks]
COMM, NODES = MPI.COMM_WORLD, 12
sizes = pytest.mark.parametrize(("n", "seed"), list(product([1, 2, 3], range(3))))


def owned(n, nodes=NODES):
    return slice(*(n * (nodes * rank // COMM.size) for rank in (COMM.rank, COMM.rank + 1)))


def whole(part):
    return np.concatenate(COMM.allgather(part))


def distribute(dense, n, nodes=NODES):
    columns = owned(n, nodes)
    rows = scipy.sparse.csr_array(dense[owned(n)])
    return from_scipy(COMM, rows, columns.stop - columns.start, n)


def random_matrix(random, n):
    pattern = np.triu(random.random((NODES, NODES)) < 0.3, 1) + np.eye(NODES, k=1) + np.eye(NODES)
    half = np.kron(pattern > 0, np.ones((n, n))) * random.normal(size=(NODES * n,) * 2)
    dense = half + half.T
    dense += (0.1 - np.linalg.eigvalsh(dense)[0]) * np.eye(NODES * n)
    return dense, Operator(distribute(dense, n)).matrix


def minimise_by_trial(A, b, lower, upper):
    best, least = None, np.inf
    for state in map(np.array, product([-1, 0, 1], repeat=len(b))):
        x, free = np.where(state < 0, lower, np.where(state > 0, upper, 0.0)), state == 0
        if np.isfinite(x).all():
            x[free] = np.linalg.solve(A[free][:, free], (b - A @ x)[free])
            if (lower <= x).all() and (x <= upper).all() and x @ (A @ x / 2 - b) < least:
                best, least = x, x @ (A @ x / 2 - b)
    return best


def random_bounds(random, size):
    return np.where(random.random((2, size)) < 0.6, random.random((2, size)), np.inf) * [[-1], [1]]


@sizes
def test_product(n, seed):
    random = np.random.default_rng(seed)
    (dense, matrix), x = random_matrix(random, n), random.normal(size=NODES * n)
    matrix.multiply(x[owned(n)], result := np.empty(matrix.dofs))
    assert whole(result) == pytest.approx(dense @ x)
    assert whole(matrix.to_scipy().toarray()) == pytest.approx(dense)


@sizes
@pytest.mark.parametrize("forward", [True, False])
def test_sweeps(n, seed, forward):
    random = np.random.default_rng(seed)
    (dense, matrix), b = random_matrix(random, n), 5 * random.normal(size=NODES * n)
    (lower, upper), mine = random_bounds(random, NODES * n), owned(n)
    start = np.clip(random.normal(size=NODES * n), lower, upper)
    smoother = NodalSmoother(matrix, dense.diagonal()[mine].copy(), np.empty(matrix.dofs))
    expected, x, box = start.copy(), start[mine].copy(), Box(lower[mine], upper[mine], n)
    for node in range(matrix.nodes)[:: 1 if forward else -1]:
        dofs = mine.start + n * node + np.arange(n)
        block, now = smoother._pivots.damping[node] * dense[np.ix_(dofs, dofs)], expected[dofs]
        defect = (b - dense @ expected)[dofs]
        expected[dofs] += minimise_by_trial(block, defect, lower[dofs] - now, upper[dofs] - now)
    if forward:
        smoother.forward(x, residual := (b - dense @ start)[mine], box, 1)
        assert whole(residual) == pytest.approx(b - dense @ whole(x))
    else:
        smoother.backward(x, b[mine], box, 1)
    assert x == pytest.approx(expected[mine])
    x = whole(x)
    assert x @ (dense @ x / 2 - b) < start @ (dense @ start / 2 - b)


@pytest.mark.parametrize("seed", range(20))
def test_minimise_in_box(seed):
    random, n = np.random.default_rng(seed), 1 + seed % 5
    root, b = random.normal(size=(n, n)), 3 * random.normal(size=n)
    A, (lower, upper), x = root @ root.T, random_bounds(random, n), np.zeros(n)
    _dense.minimise_in_box(A, b.copy(), np.zeros(n), lower, upper, x, np.empty((n + 2, n)))
    assert x == pytest.approx(minimise_by_trial(A, b, lower, upper))


@sizes
def test_transfers_galerkin_products_and_truncation(n, seed):
    random, coarse_nodes = np.random.default_rng(seed), 5
    dense, matrix = random_matrix(random, n)
    weights = random.random((NODES, coarse_nodes)) * (random.random((NODES, coarse_nodes)) < 0.4)
    P = np.kron(weights, np.eye(n))
    P[2 * n : 4 * n, n : 3 * n] = random.normal(size=(2 * n, 2 * n))
    transfer = NodalTransfer.from_petsc(distribute(P, n, coarse_nodes), matrix.halo, n)
    x, y = random.normal(size=coarse_nodes * n), random.normal(size=NODES * n)
    transfer.prolong(x[owned(n, coarse_nodes)], fine := np.empty(matrix.dofs))
    transfer.restrict(y[owned(n)], restricted := x[owned(n, coarse_nodes)].copy())
    assert whole(fine) == pytest.approx(P @ x) and whole(restricted) == pytest.approx(P.T @ y)
    coarse = transfer.galerkin(matrix.rows)
    assert whole(coarse.to_scipy().toarray()) == pytest.approx(P.T @ dense @ P)
    old = np.zeros(matrix.halo.size * n, bool)
    for _ in range(2):
        kept = random.random(NODES * n) < 0.7
        new = matrix.halo.extend(~kept[owned(n)].reshape(-1, n)).ravel()
        change = _galerkin.truncation_change(matrix.rows, old, new)
        _galerkin.add_within_pattern(transfer.galerkin(change, coarse).rows, coarse.rows)
        old, T = new, P * kept[:, None]
        assert whole(coarse.to_scipy().toarray()) == pytest.approx(T.T @ dense @ T, abs=1e-11)


@sizes
def test_change_of_basis(n, seed):
    random = np.random.default_rng(seed)
    dense, mine = random_matrix(random, n)[0], owned(1)
    bases, turned = random.normal(size=(NODES, n, n)), random.random(NODES) < 0.4
    Q = scipy.linalg.block_diag(*np.where(turned[:, None, None], bases, np.eye(n)))
    matrix, frames = (
        distribute(dense, n),
        Frames(np.flatnonzero(turned[mine]), bases[mine][turned[mine]]),
    )
    frames.transform_matrix(matrix)
    assert whole(Operator(matrix).matrix.to_scipy().toarray()) == pytest.approx(Q.T @ dense @ Q)


def test_halo_sums_what_it_spreads():
    layout = Layout(COMM, 3)
    halo = Halo(layout, np.flatnonzero(layout.is_foreign(np.arange(layout.size))))
    numbers = np.arange(3.0) + layout.first
    assert np.array_equal(halo.extend(numbers), halo.to_global(np.arange(halo.size)))
    assert np.array_equal(halo.reduce(halo.extend(numbers).copy()), COMM.size * numbers)


def test_vector_operations():
    x, r, x0, r0, p, ap = vectors = np.random.default_rng(0).normal(size=(6, 37))
    s, As = x - x0, r0 - r
    assert _vectors.line_products(p, ap, r) == pytest.approx((p @ r, p @ ap))
    products = _vectors.plane_products((x, r), (x0, r0), (p, ap))
    assert products == pytest.approx((s @ r, p @ r, s @ As, s @ ap, p @ ap))
    assert _vectors.squared_norm(x, np.array([0, 5, 36])) == pytest.approx(
        np.sum(np.delete(x, [0, 5, 36]) ** 2)
    )
    moved = vectors.copy()
    _vectors.advance(2.0, p, ap, (moved[0], moved[1]))
    assert moved[:2] == pytest.approx(np.array([x + 2 * p, r - 2 * ap]))
    new = [x + 2 * s + 3 * p, r - 2 * As - 3 * ap]
    expected = np.array([*new, *new, new[0] - x0, r0 - new[1]])
    _vectors.advance_in_plane(2.0, 3.0, (x, r), (x0, r0), (p, ap))
    assert vectors == pytest.approx(expected)
