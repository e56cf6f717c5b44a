"""Contact and equalities on cut surfaces, against Hertz, exact solutions and SciPy."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse
import ufl
from cases import TIGHT, dimension, largest, levels
from dolfinx import fem
from reference import distance, gather, gather_matrix, integral, points, values

import dolfinx_contact_mg as cmg

COMM = MPI.COMM_WORLD


def elastic(domain, u, v, E=10.0, nu=0.3):
    mu, lmbda = (fem.Constant(domain.mesh, E * c / (1 + nu)) for c in (0.5, nu / (1 - 2 * nu)))

    def law(slope):
        return 2 * mu * ufl.sym(slope) + lmbda * ufl.tr(slope) * ufl.Identity(len(v))

    stiffness = ufl.inner(law(ufl.grad(u)), ufl.grad(v)) * domain.dx
    return stiffness + cmg.ghost_penalty(domain, u, v, law)


def vectors(domain):
    return domain.functionspace(("Lagrange", 1, (domain.mesh.geometry.dim,)))


def clamp(V, axis, place, value=0.0):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], place))
    return fem.dirichletbc(np.zeros(V.value_shape) + value, dofs, V)


def one_body(domain, contact, bc=None, weight=0.0, options=TIGHT, **material):
    V = vectors(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    L = -fem.Constant(domain.mesh, weight) * v[len(v) - 1] * domain.dx
    a, bcs = elastic(domain, u, v, **material), [clamp(V, *bc)] if bc else []
    problem = cmg.ContactProblem(a, L, constraints=[contact], bcs=bcs, petsc_options=options)
    problem.solve()
    return problem


def cylinder(refinements, cell="quadrilateral", **material):
    """Kothari's Example 1-SC."""
    hierarchy = levels(cell, (50, 25), refinements, move=lambda x: x * (2.18, 1.09) - (1.09, 0))
    domain = cmg.CutDomain(hierarchy, lambda x: x[0] ** 2 + (x[1] - 1) ** 2 - 0.81)
    floor = cmg.Contact(domain, obstacle=cmg.Plane((0, 0.12), (0, 1)))
    return domain, one_body(domain, floor, (1, 1.09), **material)


def two_bodies(hierarchy, level_set, moduli, nus=(0.3, 0.3), rollers=False):
    """The top is pushed down, and the bottom, which belongs to the complement, is held."""
    inside = cmg.CutDomain(hierarchy, level_set)
    domains = inside, inside.complement()
    spaces, dim = [vectors(domain) for domain in domains], inside.mesh.geometry.dim
    W = ufl.MixedFunctionSpace(*spaces)
    us, vs = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = sum(map(elastic, domains, us, vs, moduli, nus))
    load = ufl.conditional(ufl.gt(ufl.FacetNormal(inside.mesh)[dim - 1], 0.5), -0.05, 0)
    L = sum(load * v[dim - 1] * domain.ds for v, domain in zip(vs, domains, strict=True))
    bc = clamp(spaces[1], dim - 1, 0)
    if rollers:
        dofs = dim * fem.locate_dofs_geometrical(spaces[1], lambda x: x[dim - 1] < 1e-9) + dim - 1
        bc = fem.dirichletbc(0.0, dofs, spaces[1].sub(dim - 1))
    contact = cmg.Contact(inside, against=domains[1])
    problem = cmg.ContactProblem(a, L, constraints=[contact], bcs=[bc], petsc_options=TIGHT)
    problem.solve()
    return inside, problem


def distance_from_direct_solve(problem, held=False):
    """The matrices are the problem's own; the solver is SciPy's."""
    A, b = gather_matrix(problem.solver.getJacobian()[0]), gather(problem._primal.solver._rhs.array)
    rows, g = problem._primal.enforcement.projection.term.value.conditions[:2]
    B, x = (
        scipy.sparse.vstack(COMM.allgather(rows), format="csr"),
        gather(problem._primal.solver._x.array),
    )
    active = np.ones(B.shape[0], bool) if held else None
    return distance(x, reference.active_set(A, b, B, gather(g), active=active)[0])


@pytest.mark.parallel
@pytest.mark.three_ranks
def test_one_body_matches_a_direct_solve():
    assert distance_from_direct_solve(cylinder(0, "triangle")[1]) < 1e-7


def test_hertz_cylinder():
    for refinements in (1, 2, 3):
        domain, problem = cylinder(refinements)
        assert problem.report.cycles <= 12
    peak = np.sqrt(problem.force[1] * 10 / 0.91 / (np.pi * 0.9))
    assert largest(problem.pressure) == pytest.approx(peak, rel=0.02)
    x, pressure = points(problem.pressure.function_space)[:, 0], values(problem.pressure)
    half_width = 2 * problem.force[1] / (np.pi * peak)
    inner = (pressure > 0) & (abs(x) < 0.7 * half_width)
    assert pressure[inner] == pytest.approx(peak * np.sqrt(1 - (x[inner] / half_width) ** 2), 0.06)
    carried = integral(problem.pressure * domain.dgamma, entity_maps=domain.entity_maps)
    assert carried == pytest.approx(problem.force[1], rel=1e-8)


def test_the_scaled_answer_does_not_depend_on_the_modulus():
    soft, stiff = (cylinder(1, E=E)[1] for E in (1e-3, 2e11))
    assert distance(values(soft.u), values(stiff.u)) < 1e-8
    assert distance(2e14 * values(soft.pressure), values(stiff.pressure)) < 1e-7


def test_dented_square_cut_from_a_taller_mesh():
    domain = cmg.CutDomain(
        levels("triangle", 8, 4, move=lambda x: x * (1, 1.1)), lambda x: x[1] - 1
    )
    lid = cmg.Contact(domain, gap=lambda x: 0.5 - np.sqrt(0.25 - (x[0] - 0.5) ** 2))
    problem = one_body(domain, lid, (1, 0, (0, 0.01)), E=2.5, nu=0.25)
    assert problem.force[1] == pytest.approx(-0.010573, rel=0.015)
    assert problem.report.cycles <= 12


@pytest.mark.slow(cell="hexahedron")
@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_ball_rests_under_its_own_weight(cell):
    dim = dimension(cell)
    hierarchy = levels(cell, 4, 4 if dim == 2 else 2)
    domain = cmg.CutDomain(
        hierarchy, lambda x: np.maximum(((x[:dim] - 0.5) ** 2).sum(0) - 0.16, x[dim - 1] - 0.53)
    )
    floor = cmg.Contact(domain, obstacle=cmg.Plane(-np.ones(dim), np.eye(dim)[-1]))
    problem = one_body(domain, floor, weight=2.0, options={})
    volume = integral(fem.Constant(domain.mesh, 1.0) * domain.dx, entity_maps=domain.entity_maps)
    assert problem.force[-1] == pytest.approx(2 * volume, rel=1e-6)
    assert problem.report.cycles <= 25


@pytest.mark.slow(cell="quadrilateral")
@pytest.mark.parallel(cell="triangle")
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_two_materials_on_a_straight_cut_carry_a_uniform_pressure(cell):
    dim = dimension(cell)
    hierarchy = levels(cell, 4, 4 - dim)
    _, problem = two_bodies(hierarchy, lambda x: 0.47 - x[dim - 1], (10.0, 50.0), rollers=True)
    pressure = values(problem.pressure)
    assert pressure[pressure != 0] == pytest.approx(0.05, rel=1e-6)
    assert problem.force == pytest.approx(0.05 * np.eye(dim)[-1], abs=1e-8)


@pytest.mark.three_ranks(refinements=0)
@pytest.mark.parametrize("refinements", [0, 2])
def test_a_loose_inclusion(refinements):
    def ellipse(x):
        return (x[0] - 0.5) ** 2 + ((x[1] - 0.5) / 0.8) ** 2 - 0.343**2

    _, problem = two_bodies(levels("quadrilateral", 25, refinements), ellipse, (50.0, 10.0))
    assert np.abs(problem.force).max() < 1e-9 and largest(problem.pressure) > 0.05
    assert (
        problem.report.cycles <= 14
        if refinements
        else distance_from_direct_solve(problem, True) < 1e-7
    )


def test_a_loose_disc_is_not_turned_by_the_errors_of_its_normals():
    _, problem = two_bodies(
        levels("quadrilateral", 25, 3),
        lambda x: np.hypot(x[0] - 0.49, x[1] - 0.5) - 0.4,
        (10.0, 10.0),
    )
    u, x = values(problem.u[0]).reshape(-1, 2), points(problem.u[0].function_space) - (0.49, 0.5)
    assert abs(np.mean(x[:, 0] * u[:, 1] - x[:, 1] * u[:, 0])) < 1e-3 * abs(u).max()
    assert problem.report.cycles <= 14


def tied(refinements, options):
    """Poisson's equation on a disc, with its boundary values imposed by multipliers."""
    domain = cmg.CutDomain(
        levels("quadrilateral", 6, refinements), lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.41
    )
    V, x = domain.functionspace(("Lagrange", 1)), ufl.SpatialCoordinate(domain.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), x[0] ** 2 + x[0] * x[1]
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * domain.dx + cmg.ghost_penalty(domain, u, v, 1.0)
    problem = cmg.LinearProblem(
        a, -2 * v * domain.dx, constraints=[cmg.Equality(domain, exact)], petsc_options=options
    )
    error = (problem.solve() - exact) ** 2 * domain.dx
    return problem, np.sqrt(integral(error, entity_maps=domain.entity_maps))


def test_multipliers_converge_at_second_order():
    (_, coarse), (problem, fine) = (tied(k, {"ksp_rtol": 1e-10}) for k in (3, 4))
    assert np.log2(coarse / fine) > 1.8 and problem.report.cycles <= 14
    assert problem.force == pytest.approx([2 * np.pi * 0.41**2], rel=1e-3)


@pytest.mark.parallel(method="schur", dual="feti")
@pytest.mark.parallel(method="uzawa", dual="feti")
@pytest.mark.parallel(method="projected", dual="feti")
@pytest.mark.parallel(method="qr", dual="feti")
@pytest.mark.parametrize(
    ("method", "dual"),
    [
        *(("schur", dual) for dual in ("feti", "dirichlet", "lacour", "simple", "none")),
        *((method, "feti") for method in ("uzawa", "projected", "qr")),
    ],
)
def test_the_solvers_of_the_thesis_agree(method, dual):
    expected = tied(2, {"ksp_rtol": 1e-10})[0]
    problem = tied(2, {"ksp_rtol": 1e-10, "ksp_mmg_type": method, "ksp_mmg_dual_pc": dual})[0]
    assert distance(values(problem.u), values(expected.u)) < 1e-7
    assert problem.report.residuals != expected.report.residuals


@pytest.mark.parallel
def test_a_bonded_interface_passes_the_patch_test():
    inside = cmg.CutDomain(levels("triangle", 4, 2), lambda x: 0.47 + 0.1 * x[0] - x[1])
    domains = inside, inside.complement()
    W = ufl.MixedFunctionSpace(*map(vectors, domains))
    a = sum(
        elastic(*part, nu=0.0)
        for part in zip(domains, ufl.TrialFunctions(W), ufl.TestFunctions(W), strict=True)
    )
    upper, lower = W.ufl_sub_spaces()
    bond = cmg.Equality(inside, (0, 0.02), against=domains[1])
    bcs = [clamp(upper, 1, 1, (0, 0.12)), clamp(lower, 1, 0)]
    problem = cmg.LinearProblem(a, None, constraints=[bond], bcs=bcs, petsc_options=TIGHT)
    for u, jump in zip(problem.solve(), (0.02, 0), strict=True):
        assert values(u)[1::2] == pytest.approx(
            0.1 * points(u.function_space)[:, 1] + jump, abs=1e-8
        )
    assert problem.force == pytest.approx([0, -1], abs=1e-7)


@pytest.mark.parallel
def test_refusals():
    hierarchy = levels("triangle", 4, 2)
    domain, other = (cmg.CutDomain(hierarchy, lambda x, c=c: x[1] - c) for c in (0.6, 0.7))
    with pytest.raises(ValueError, match="one unknown"):
        one_body(domain, cmg.Contact(other, gap=0), (1, 0))
    with pytest.raises(ValueError, match="NaN"):
        one_body(domain, cmg.Contact(domain, gap=lambda x: np.where(x[0] > 0.9, np.nan, 0)), (1, 0))
    with pytest.raises(ValueError, match="off its only support"):
        one_body(domain, cmg.Contact(domain, gap=0), weight=1.0)
    with pytest.raises(ValueError, match="fitted mesh"):
        one_body(domain, cmg.Contact(hierarchy.facet_tags.find(1), gap=0), (1, 0))
    with pytest.raises(ValueError, match="two CutDomains"):
        cmg.Contact([0], against=other)


@pytest.mark.three_ranks
@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_a_small_body_leaves_some_ranks_without_cells(size):
    hierarchy = levels("quadrilateral", 8, 2, move=lambda x: size * x)
    domain = cmg.CutDomain(hierarchy, lambda x: np.maximum(x[0], x[1]) / size - 0.2)
    V = vectors(domain)
    u, v, material = ufl.TrialFunction(V), ufl.TestFunction(V), cmg.Material.from_young(10.0, 0.0)
    a, shift = elastic(domain, u, v, nu=0.0), size * np.array([0.3, 0.1])
    terms = cmg.nitsche(domain, u, v, material, shift, method="lifting")
    by_multipliers = cmg.LinearProblem(a, None, constraints=[cmg.Equality(domain, shift)])
    for problem in (cmg.LinearProblem(a + terms[0], terms[1]), by_multipliers):
        shown = values(domain.clip(problem.solve())).reshape(-1, 2)
        assert shown / shift == pytest.approx(1, rel=1e-5)
    lid = cmg.Contact(domain, obstacle=cmg.Plane((0, 0.199 * size), (0, -1)))
    problem = one_body(domain, lid, nu=0.0, bc=None, weight=-1 / size)
    assert problem.force[1] == pytest.approx(-0.04 * size, rel=0.02)


def test_solving_again_follows_the_obstacle():
    domain = cmg.CutDomain(
        levels("triangle", 4, 3), lambda x: x[1] - 0.83 + 0.3 * (x[0] - 0.5) ** 2
    )
    lid = cmg.Contact(domain, obstacle=cmg.Sphere((0.5, 1.8), 1.0))
    problem = one_body(domain, lid, (1, 0))
    for height in (1.79, 2.0, 1.81):
        lid.obstacle.center = 0.5, height
        problem.solve()
        assert problem.force == pytest.approx(one_body(domain, lid, (1, 0)).force, abs=1e-9)


def test_quadratic_elements_on_a_locally_refined_mesh():
    hierarchy = levels("triangle", 8, 1, move=lambda x: x * (1, 1.1))
    for reach in (0.4, 0.25, 0.15):
        x = hierarchy.mesh.geometry.x[hierarchy.mesh.geometry.dofmaps[0]].mean(axis=1)
        hierarchy = hierarchy.refine(np.flatnonzero(np.hypot(x[:, 0] - 0.5, x[:, 1] - 1) < reach))
    domain = cmg.CutDomain(hierarchy, lambda x: x[1] - 1)
    V, x = domain.functionspace(("Lagrange", 2, (2,))), ufl.SpatialCoordinate(domain.mesh)
    lid = cmg.Contact(domain, gap=0.5 - ufl.sqrt(0.25 - (x[0] - 0.5) ** 2), normal=(0, 3))
    a = elastic(domain, ufl.TrialFunction(V), ufl.TestFunction(V), 2.5, 0.25)
    problem = cmg.ContactProblem(a, None, constraints=[lid], bcs=[clamp(V, 1, 0, (0, 0.01))])
    problem.solve()
    assert problem.force[1] == pytest.approx(-0.010573, rel=0.005)
    assert largest(problem.pressure) == pytest.approx(0.1345, rel=0.02)
    assert problem.report.cycles <= 25


def test_an_energy_can_be_differentiated_and_bounded():
    domain = cmg.CutDomain(
        levels("triangle", 4, 4), lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.4
    )
    V = domain.functionspace(("Lagrange", 1))
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    energy = (ufl.inner(ufl.grad(w), ufl.grad(w)) / 2 - 4 * w) * domain.dx
    slope = ufl.derivative(energy, w, v)
    a = ufl.derivative(slope, w, u) + cmg.nitsche(domain, u, v, 1.0)[0]
    problem = cmg.ContactProblem(a, -slope, constraints=[cmg.Bounds(upper=0.1)])
    # The membrane meets the ceiling within the radius c.
    c = scipy.optimize.brentq(lambda c: 0.06 - c**2 + 2 * c**2 * np.log(c / 0.4), 0.01, 0.4)
    r = np.maximum(np.linalg.norm(points(V) - 0.5, axis=1), c)
    exact = 0.16 - r**2 + 2 * c**2 * np.log(r / 0.4)
    assert values(problem.solve())[r < 0.4] == pytest.approx(exact[r < 0.4], abs=5e-4)


@pytest.mark.parallel
def test_one_floating_body_rests_on_another():
    hierarchy = levels("triangle", 4, 3)
    upper = cmg.CutDomain(hierarchy, lambda x: 0.57 - x[1])
    lower = upper.complement()
    W = ufl.MixedFunctionSpace(vectors(upper), vectors(lower))
    us, vs = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, L = sum(map(elastic, (upper, lower), us, vs)), -vs[0][1] * upper.dx - vs[1][1] * lower.dx
    sizes = [2 * V.dofmap.index_map.size_local for V in W.ufl_sub_spaces()]
    x = W.ufl_sub_space(1).tabulate_dof_coordinates()[: sizes[1] // 2]
    first = sum(COMM.allgather(sum(sizes))[: COMM.rank]) + sizes[0]
    columns = first + 2 * np.flatnonzero(x[:, 1] < 1e-9) + 1
    rows = scipy.sparse.eye_array(COMM.allreduce(sum(sizes)), format="csr")[columns]
    floor = cmg.LinearConstraint(rows, -0.3, PETSc.INFINITY)
    problem = cmg.ContactProblem(a, L, constraints=[cmg.Contact(upper, against=lower), floor])
    sunk = values(problem.solve()[0])[1::2] + 0.3
    for modulus in a.constants():
        modulus.value *= 1 if modulus.value == 0.1 else 2  # The ghost penalty's weight stays.
    assert values(problem.solve()[0])[1::2] + 0.3 == pytest.approx(sunk / 2, rel=1e-5)
    assert problem.report.cycles <= 15  # A row that touches to rounding must not block the steps.
    assert problem.forces[0] == pytest.approx([0, 0.43], abs=1e-6)
    assert COMM.allreduce(problem.multipliers(floor).sum()) == pytest.approx(-1, rel=1e-6)
