"""Constraints B u <= g of the user's own, against SciPy."""

import numpy as np
import pytest
import reference
import scipy.sparse
import ufl
from cases import COMM, LEFT, Dent, box, levels
from dolfinx import fem
from dolfinx.fem import petsc
from reference import distance, gather, integral, matrix_of, points, prescribed, values, vector_of

import dolfinx_contact_mg as cmg


def mine(array):
    return array[COMM.rank :: COMM.size]


def test_the_example_that_defeats_a_sweep_over_the_rows():
    V = fem.functionspace(box("quadrilateral", 1)[0], ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    first, second = (np.isclose(points(V), corner).all(axis=1) * 1.0 for corner in ((0, 0), (1, 1)))
    B, g = np.array([first, first + second]), np.array([1.0, 0.0])
    constraint = cmg.LinearConstraint(mine(B), upper=mine(g))
    dx = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    problem = cmg.ContactProblem(4 * u * v * dx, 8 * x[0] * x[1] * v * dx, constraints=[constraint])
    solution = values(problem.solve())
    assert [first @ solution, second @ solution] == pytest.approx([-1, 1])
    assert gather(problem.multipliers(constraint)) == pytest.approx([0, 1], abs=1e-9)


def random_rows(dent, seed, count=30):
    """Return rows that couple nearby nodes of the upper half."""
    random, x = np.random.default_rng(seed), points(dent.V)
    centres = random.choice(np.flatnonzero(x[:, -1] > 0.5), count, replace=False)
    nodes = np.argsort(np.linalg.norm(x[centres, None] - x, axis=2), axis=1)[:, :3]
    B = np.zeros((count, *x.shape))
    B[np.arange(count)[:, None], nodes] = random.normal(size=(count, 3, dent.dim))
    return B.reshape(count, -1) * 10 ** random.uniform(-1, 1, (count, 1)), random


@pytest.mark.parallel(seed=2)
@pytest.mark.three_ranks(seed=0)
@pytest.mark.parametrize("seed", range(4))
def test_random_rows_with_dependent_ones_match_a_direct_solve(seed):
    dent = Dent(levels("tetrahedron", 2, 1) if seed == 3 else levels("triangle", 4, 2))
    B, random = random_rows(dent, seed)
    g = 0.01 * np.abs(B).max(axis=1) * random.normal(size=len(B))
    A, fixed = matrix_of(dent.a), prescribed(dent.V, dent.bcs)
    expected, forces = reference.active_set(
        A, np.zeros(len(fixed)), scipy.sparse.csr_array(B), g, fixed
    )
    sums = random.uniform(0, 2, (12, len(B))) * (random.random((12, len(B))) < 0.07)
    B, g = np.vstack([B, B[:4], sums @ B]), np.concatenate([g, g[:4], sums @ g])
    lower = np.where(np.arange(len(g)) == forces.argmax(), g, -50.0)
    constraint = cmg.LinearConstraint(scipy.sparse.csr_array(mine(B)), mine(lower), mine(g))
    problem = dent.problem(constraint, **({"hierarchy": None} if seed == 2 else {}))
    assert distance(values(problem.solve()), expected) < 1e-7
    assert (np.diff(problem.report.energies) < 1e-12).all() and problem.report.cycles <= 30
    carried = COMM.allreduce(mine(B).T @ problem.multipliers(constraint))
    assert distance(-carried[np.isnan(fixed)], (A @ expected)[np.isnan(fixed)]) < 1e-6


@pytest.mark.parallel
def test_rows_work_beside_contact_and_bounds():
    dent = Dent(levels("triangle", 4, 2))
    others = cmg.Contact(dent.top, gap=dent.paraboloid), cmg.Bounds(upper=(1e-4, None))
    expected = dent.problem(*others)
    expected.solve()
    idle = cmg.LinearConstraint(mine(random_rows(dent, 0)[0]), upper=1e3)
    problem = dent.problem(*others, idle)
    assert distance(values(problem.solve()), values(expected.u)) < 1e-7
    assert distance(values(problem.pressure), values(expected.pressure)) < 1e-6
    assert problem.forces == pytest.approx(np.array([expected.force, [0, 0]]), abs=1e-9)


@pytest.mark.parallel(kind=cmg.LinearProblem)
@pytest.mark.parametrize("kind", [cmg.LinearProblem, cmg.ContactProblem])
def test_a_dense_row_fixes_the_mean_of_a_neumann_problem(kind):
    hierarchy = levels("triangle", 4, 4)
    V, x = fem.functionspace(hierarchy.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(hierarchy.mesh)
    u, v, wave = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.cos(np.pi * x[0])
    mean = cmg.LinearConstraint(mine(vector_of(v * ufl.dx)[None]), 3.0, 3.0)
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, np.pi**2 * wave * v * ufl.dx
    problem = kind(a, L, constraints=[mean], hierarchy=hierarchy)
    assert integral((problem.solve() - wave - 3) ** 2 * ufl.dx) < 1e-7
    assert problem.report.cycles <= 15


@pytest.mark.parallel
def test_a_petsc_matrix_from_ufl():
    dent = Dent(levels("triangle", 4, 2))
    Q = fem.functionspace(dent.hierarchy.mesh, ("DG", 0))
    ds = ufl.ds(subdomain_data=dent.hierarchy.facet_tags)(LEFT)
    B = petsc.assemble_matrix(fem.form(ufl.TrialFunction(dent.V)[1] * ufl.TestFunction(Q) * ds))
    B.assemble()
    problem, rows = dent.problem(constraint := cmg.LinearConstraint(B)), reference.gather_matrix(B)
    A, fixed = matrix_of(dent.a), prescribed(dent.V, dent.bcs)
    for g in (5e-4, 4e-4):
        constraint.upper = g
        expected = reference.active_set(A, np.zeros(len(fixed)), rows, np.full(B.size[0], g), fixed)
        assert distance(values(problem.solve()), expected[0]) < 1e-7


@pytest.mark.parallel
def test_refusals():
    dent = Dent(levels("triangle", 4, 2))
    B = random_rows(dent, 0)[0][:3]
    ring = np.array([B[0] - B[1], B[1] - B[2], B[2] - B[0]])
    clamped = np.repeat(points(dent.V)[:, 1] < 1e-9, 2)[None] * 1.0
    for constraint, message in (
        (cmg.LinearConstraint(mine(ring), upper=-1e-3), "contradict"),
        (cmg.LinearConstraint(mine(ring), 1e-3, 1e-3), "contradict"),
        (cmg.LinearConstraint(mine(clamped), upper=0), "contradict"),
        (cmg.LinearConstraint(mine(B), 1, 0), "above its upper"),
        (cmg.LinearConstraint(mine(B)[:, 1:], upper=0), "a column for each"),
        (cmg.LinearConstraint(mine(B * [[1], [1], [np.nan]]), upper=0), "NaN"),
        (cmg.LinearConstraint(mine(B), upper=np.zeros(5)), "rows"),
    ):
        problem = dent.problem(constraint)
        with pytest.raises(ValueError, match=message):
            problem.solve()
        assert not values(problem.u).any()
    with pytest.raises(ValueError, match="not the solution"):
        dent.problem(cmg.LinearConstraint(mine(B), upper=0), options={"ksp_mmg_type": "qr"})
