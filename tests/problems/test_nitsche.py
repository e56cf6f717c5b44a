"""Nitsche's method and its multigrid, against exact solutions."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import reference
import ufl
from cases import COMM, RIGHT, Dent, dimension, from_arrays, levels, scattered
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from reference import gather_matrix, integral, matrix_of, prescribed, values, vector_of
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse.linalg import spsolve

import dolfinx_contact_mg as cmg

METHODS = ["ghost", "eigenvalue", "lifting"]
TIGHT = {"ksp_rtol": 1e-12}


def ball(x, dim=2):
    return sum((x[k] - 0.5) ** 2 for k in range(dim)) - (3 - 2 * np.sqrt(2))


def errors(domain, difference):
    squares = (ufl.inner(e, e) * domain.dx for e in (difference, ufl.grad(difference)))
    return np.sqrt(np.abs([integral(form, entity_maps=domain.entity_maps) for form in squares]))


def poisson(domain, exact, degree=1, **keywords):
    V = domain.functionspace(("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = cmg.nitsche(domain, u, v, 1.0, exact, **keywords)
    a += ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx
    return a, L - ufl.div(ufl.grad(exact)) * v * domain.dx


def on_outer_boundary(V, exact):
    value = fem.Function(V)
    value.interpolate(exact)
    near = fem.locate_dofs_geometrical(V, lambda x: abs(x[:2] - 0.5).max(axis=0) > 0.4999)
    return fem.dirichletbc(value, near)


@pytest.mark.slow(cell="tetrahedron")
@pytest.mark.slow(cell="hexahedron")
@pytest.mark.parametrize(
    ("cell", "degree", "method"),
    [
        *((cell, 1, m) for cell in ("quadrilateral", "tetrahedron") for m in METHODS),
        ("triangle", 1, "penalty"),
        ("triangle", 2, "eigenvalue"),
        ("hexahedron", 1, "ghost"),
    ],
)
def test_rates(cell, degree, method):
    dim, found = dimension(cell), []
    for refinements in (3, 4) if dim == 2 else (1, 2):
        domain = cmg.CutDomain(levels(cell, 4, refinements), lambda x: ball(x, dim))
        x = ufl.SpatialCoordinate(domain.mesh)
        exact = ufl.sin(3 * x[0] + 2 * x[dim - 1])
        problem = cmg.LinearProblem(*poisson(domain, exact, degree, method=method))
        found.append(errors(domain, problem.solve() - exact))
    assert (np.log2(found[0] / found[1]) > [degree + 0.75, degree - 0.1]).all()


@pytest.mark.slow(cell="tetrahedron", method="eigenvalue")
@pytest.mark.slow(cell="tetrahedron", method="lifting")
@pytest.mark.parallel(cell="quadrilateral", method="eigenvalue")
@pytest.mark.parallel(cell="quadrilateral", method="lifting")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_linear_displacement_is_reproduced(cell, method):
    dim = dimension(cell)
    domain = cmg.CutDomain(levels(cell, 3, 1), lambda x: ball(x, dim) + 0.2 * x[0] * x[1] - 0.03)
    V, x = domain.functionspace(("Lagrange", 1, (dim,))), ufl.SpatialCoordinate(domain.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.as_vector([1 + x[0] + 2 * x[1], x[1] - x[0], x[0]][:dim])
    a, L = cmg.nitsche(domain, u, v, cmg.Material(8e10, 16e10), exact, method=method)
    a += (
        16e10 * (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * domain.dx
    )
    solution = cmg.LinearProblem(a, L, petsc_options={"ksp_rtol": 1e-14}).solve()
    assert errors(domain, solution - exact).max() < 1e-11


def inclusion(hierarchy, alphas, method):
    """Kothari's Example 3-IF. Return the problem and the error."""
    inside = cmg.CutDomain(hierarchy, ball)
    domains, x = (inside, inside.complement()), ufl.SpatialCoordinate(inside.mesh)
    spaces = [domain.functionspace(("Lagrange", 1)) for domain in domains]
    W, laws = ufl.MixedFunctionSpace(*spaces), [fem.Constant(inside.mesh, a) for a in alphas]
    us, vs = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = cmg.nitsche(inside, us, vs, laws, method=method)
    for domain, u, v, alpha in zip(domains, us, vs, laws, strict=True):
        a += alpha * ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx
        L += -4 * v * domain.dx
    bc = on_outer_boundary(spaces[1], lambda x: ball(x) / alphas[1])
    problem = cmg.LinearProblem(a, L, bcs=[bc], hierarchy=hierarchy, petsc_options=TIGHT)
    parts = zip(domains, problem.solve(), laws, strict=True)
    if hierarchy.mesh.comm.size < COMM.size:
        return problem, None
    return problem, sum(errors(d, u - ball(x) / alpha) for d, u, alpha in parts) * min(alphas)


@pytest.mark.slow(alphas=(1.0, 10.0))
@pytest.mark.slow(alphas=(1e9, 1.0))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alphas", [(1.0, 10.0), (1.0, 1e9), (1e9, 1.0)], ids=str)
def test_interfaces_converge_in_few_steps_at_any_contrast(method, alphas):
    coarse, fine = (inclusion(levels("triangle", 25, k), alphas, method) for k in (1, 2))
    assert (np.log2(coarse[1] / fine[1]) > [1.8, 0.9]).all()
    assert fine[0].solver.getIterationNumber() <= 10


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_the_energy_is_that_of_one_rank():
    meshes = (mesh.create_unit_square(comm, 5, 5) for comm in (COMM, MPI.COMM_SELF))
    hierarchies = [cmg.MeshHierarchy.uniform(coarse, 2) for coarse in meshes]
    shared, alone = (inclusion(h, (1.0, 10.0), "ghost")[0].report.energies[-1] for h in hierarchies)
    assert shared == pytest.approx(alone, rel=1e-10)


def test_three_layers_and_a_change_of_their_coefficients():
    hierarchy, ends = levels("triangle", 4, 3), (0.3, 0.71)
    left, middle, right, both = (
        cmg.CutDomain(hierarchy, level_set)
        for level_set in (
            lambda x: x[0] - ends[0],
            lambda x: np.maximum(ends[0] - x[0], x[0] - ends[1]),
            lambda x: ends[1] - x[0],
            lambda x: x[0] - ends[1],
        )
    )
    layers, alphas = (left, middle, right), [fem.Constant(hierarchy.mesh, 1.0) for _ in range(3)]
    W = ufl.MixedFunctionSpace(*(layer.functionspace(("Lagrange", 1)) for layer in layers))
    us, vs = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = cmg.nitsche(left, us[:2], vs[:2], alphas[:2])[0]
    a += cmg.nitsche(both, us[1:], vs[1:], alphas[1:], method="eigenvalue")[0]
    for layer, u, v, alpha in zip(layers, us, vs, alphas, strict=True):
        a += alpha * ufl.inner(ufl.grad(u), ufl.grad(v)) * layer.dx
    V = W.ufl_sub_space(0)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    outlet = ufl.ds(domain=hierarchy.mesh, subdomain_data=hierarchy.facet_tags)(RIGHT)
    problem = cmg.LinearProblem(a, vs[2] * outlet, bcs=[bc], petsc_options=TIGHT)
    for alphas[1].value in (1.0, 0.01):
        exact = 0.59 + 0.41 / alphas[1].value
        assert values(problem.solve()[2]).max() == pytest.approx(exact, rel=1e-9)


@pytest.mark.parallel
def test_coupled_fields_of_different_shapes_match_a_direct_solve():
    dent = Dent(levels("triangle", 4, 3))
    W = ufl.MixedFunctionSpace(dent.V, fem.functionspace(dent.V.mesh, ("Lagrange", 2)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    squares = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(p), ufl.grad(q))
    a, L = (squares + (p - u[1]) * (q - v[1])) * ufl.dx, q * ufl.dx
    problem = cmg.LinearProblem(a, L, bcs=dent.bcs, hierarchy=dent.hierarchy, petsc_options=TIGHT)
    direct = petsc.LinearProblem(
        ufl.extract_blocks(a),
        ufl.extract_blocks(L + fem.Constant(dent.V.mesh, 0.0) * v[0] * ufl.dx),
        bcs=dent.bcs,
        petsc_options_prefix="direct_",
        petsc_options={"ksp_type": "preonly", "pc_type": "redundant"},
    )
    for ours, theirs in zip(problem.solve(), direct.solve(), strict=True):
        assert values(ours) == pytest.approx(values(theirs), abs=1e-9)
    assert problem.report.cycles <= 15


def test_slivers_change_neither_the_condition_number_nor_the_steps():
    hierarchy, conditions, steps = levels("triangle", 4, 2), [], []
    for share in (0.5, 0.1, 1e-3, 1e-6, 1e-12, 1 - 1e-12):
        reach = (5 + share) / 16
        domain = cmg.CutDomain(hierarchy, lambda x, r=reach: abs(x[:2] - 0.5).max(axis=0) - r)
        a, L = poisson(domain, ufl.SpatialCoordinate(domain.mesh)[0] ** 2)
        matrix = petsc.assemble_matrix(fem.form(a, entity_maps=domain.entity_maps))
        matrix.assemble()
        spectrum = np.linalg.eigvalsh(gather_matrix(matrix).toarray())
        problem = cmg.LinearProblem(a, L, petsc_options=TIGHT)
        problem.solve()
        conditions.append(spectrum[-1] / spectrum[0])
        steps.append(problem.report.cycles)
    assert 0 < max(conditions) < 10 * min(conditions) and np.ptp(steps) <= 2


@pytest.mark.parallel(transfer="l2")
@pytest.mark.parametrize("transfer", ["interpolation", "projection", "l2"])
def test_unrelated_background_meshes(transfer):
    meshes = [from_arrays("triangle", *scattered(n, seed=n), ghosted=True) for n in (7, 15, 32)]
    domain = cmg.CutDomain(cmg.MeshHierarchy(meshes, transfer=transfer), ball)
    exact = ufl.SpatialCoordinate(domain.mesh)[0] ** 2
    problem = cmg.LinearProblem(*poisson(domain, exact))
    assert errors(domain, problem.solve() - exact)[0] < 3e-4
    assert problem.report.cycles <= 12


@pytest.mark.parametrize("algebraic", [False, True])
def test_a_fitted_problem_matches_scipy(algebraic):
    dent = Dent(levels("triangle", 4, 3))
    V, a, L = dent.V, dent.a, ufl.TestFunction(dent.V)[0] * ufl.dx
    hierarchy = None if algebraic else dent.hierarchy
    problem = cmg.LinearProblem(a, L, bcs=dent.bcs, hierarchy=hierarchy, petsc_options=TIGHT)
    A, b, x = matrix_of(a), vector_of(L), prescribed(V, dent.bcs)
    free, x = np.isnan(x), np.nan_to_num(x)
    x[free] = spsolve(A[free][:, free], (b - A @ x)[free])
    assert values(problem.solve()) == pytest.approx(x, abs=1e-9)
    assert problem.report.energies[-1] == pytest.approx(x @ A @ x / 2 - b @ x)
    problem.solve()
    assert problem.report.cycles <= 3


def test_the_l2_projection_leaves_an_error_that_is_orthogonal_to_the_fine_space():
    meshes = [from_arrays("triangle", *scattered(n, seed=n)) for n in (3, 7)]
    W, V = (fem.functionspace(domain, ("Lagrange", 1)) for domain in meshes)
    x, wave = reference.points(W), lambda x: np.sin(9 * x[:, 0] * x[:, 1])
    exact = LinearNDInterpolator(x, wave(x), fill_value=0.0)
    element = basix.ufl.quadrature_element("triangle", degree=12)
    coarse, v = fem.Function(fem.functionspace(V.mesh, element)), ufl.TestFunction(V)
    coarse.x.array[:] = exact(coarse.function_space.tabulate_dof_coordinates()[:, :2])
    best = spsolve(matrix_of(ufl.TrialFunction(V) * v * ufl.dx), vector_of(coarse * v * ufl.dx))
    misses = [
        gather_matrix(cmg.MeshHierarchy(meshes, transfer=name).prolongations(V)[0]) @ wave(x) - best
        for name in ("l2", "projection", "interpolation")
    ]
    l2, *others = np.linalg.norm(misses, axis=1)
    assert l2 < 0.3 * min(others)


@pytest.mark.parallel
def test_refusals():
    dent = Dent(levels("triangle", 4, 2))
    L = ufl.TestFunction(dent.V)[0] * ufl.dx
    problem = cmg.LinearProblem(
        dent.a, L, bcs=dent.bcs, hierarchy=dent.hierarchy, petsc_options={"ksp_max_it": 1}
    )
    with pytest.raises(cmg.ConvergenceError, match="ksp_max_it"):
        problem.solve()
    assert not values(problem.u).any()
    once = {"ksp_type": "preonly"}
    with pytest.raises(cmg.ConvergenceError):
        cmg.LinearProblem(
            dent.a, L, bcs=dent.bcs, hierarchy=dent.hierarchy, petsc_options=once
        ).solve()
    with pytest.raises(ValueError, match="no equilibrium"):
        cmg.LinearProblem(dent.a, L).solve()
    with pytest.raises(ValueError, match="only equalities"):
        cmg.LinearProblem(dent.a, L, constraints=[cmg.Bounds(0)])
    domain = cmg.CutDomain(dent.hierarchy, ball)
    exact = ufl.SpatialCoordinate(domain.mesh)[0] ** 2
    with pytest.raises(ValueError, match="method must be"):
        poisson(domain, exact, method="other")
    with pytest.raises((ValueError, cmg.ConvergenceError), match="definite"):
        cmg.LinearProblem(*poisson(domain, exact, parameter=0.1)).solve()
