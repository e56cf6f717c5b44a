"""Gap, area, peak, reactions and the summary, against Hertz and exact states of stress."""

import warnings

import numpy as np
import pytest
import ufl
from cases import BOTTOM, COMM, FRONT, LEFT, RIGHT, TIGHT, TOP, Dent, dimension, dirichlet, levels
from dolfinx import fem
from reference import points, values

import dolfinx_contact_mg as cmg

KINDS = {
    "linear": cmg.PrimalProblem,
    "quadratic": lambda body, **keywords: cmg.PrimalProblem(body, degree=2, **keywords),
    "least_squares": cmg.LeastSquaresProblem,
    "dual": cmg.DualProblem,
}


def row(problem, name):
    (line,) = (line for line in problem.report.summary.splitlines() if line.startswith(name))
    return np.array(line.split()[1:], float)


def hertz(cell, n, kind, depth):
    """A half or a quarter of a block with a plane strain modulus of 1, under a unit radius."""
    dim = dimension(cell)

    def graded(x):
        x[:, -1] = 1 - x[:, -1]
        return (0.1 * dim * x + 1.7 * x**4) * np.append(np.ones(dim - 1), -1)

    hierarchy = levels(cell, n // 2, 1, move=graded)
    find = hierarchy.facet_tags.find
    supports = [(find(BOTTOM), [0] * dim), (find(LEFT), [0, None, None][:dim])]
    supports += [(find(FRONT), [None, 0, None])] * (dim - 2)
    contact = cmg.Contact(find(TOP), gap=lambda x: (x[: dim - 1] ** 2).sum(axis=0) / 2 - depth)
    material = cmg.Material.from_young(E=0.91, nu=0.3)
    return KINDS[kind](
        cmg.ElasticBody(hierarchy, material, displacements=supports, contacts=[contact])
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "n", "kind"),
    [*(("triangle", 48, kind) for kind in KINDS), ("hexahedron", 16, "linear")],
)
def test_area_and_peak_are_hertzs(cell, n, kind):
    dim = dimension(cell)
    problem = hertz(cell, n, kind, 0.008 if dim == 2 else 0.014)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A contact touches")
        problem.solve()
    force = -problem.force[-1]
    area = np.sqrt(8 * force / np.pi) if dim == 2 else np.pi * (3 * force) ** (2 / 3) / 4
    assert problem.contact_area == pytest.approx(area, rel=0.03)
    peak = (4 / np.pi if dim == 2 else 1.5) * force / area
    assert problem.peak_pressure == pytest.approx(peak, rel=0.05)
    assert len(set(COMM.allgather((problem.contact_area, problem.peak_pressure)))) == 1


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_uniform_stress_gives_exact_results_that_outlast_their_data(kind):
    """With nu = 0, the lid's overlap and the traction each cause one component of the stress."""
    hierarchy = levels(n=2, refinements=1)
    find, mu = hierarchy.facet_tags.find, fem.Constant(hierarchy.mesh, 1.0)
    lid = cmg.Plane((0, 0.99), (0, -1))
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(mu=mu, lmbda=1e-12),
        displacements=[(find(BOTTOM), (None, 0)), (find(LEFT), (0, None))],
        tractions=[(find(RIGHT), (0.03, 0)), (find(BOTTOM), (0, 0.005))],
        contacts=[cmg.Contact(find(TOP), obstacle=lid), cmg.Contact(find(RIGHT), gap=0.1)],
    )
    problem = KINDS[kind](body, petsc_options=TIGHT)
    with pytest.raises(RuntimeError, match="call solve"):
        problem.reaction(find(LEFT))
    problem.solve()
    mu.value, lid.point = 7.0, np.array([0, 2.0])
    assert problem.reaction(find(BOTTOM)) == pytest.approx([0, 0.015], abs=1e-8)
    assert problem.reaction(find(LEFT)) == pytest.approx([-0.03, 0], abs=1e-8)
    assert problem.reaction(find(TOP)) == pytest.approx([0, 0], abs=1e-8)
    assert (problem.contact_area, problem.peak_pressure) == pytest.approx((1, 0.02))
    on_top = points(problem.gap.function_space)[:, 1] > 0.999
    assert values(problem.gap).ravel() == pytest.approx(np.where(on_top, 0, 0.085), abs=1e-8)
    assert row(problem, "Loads") == pytest.approx([0.03, 0.005])
    assert str(problem.report).endswith("Peak pressure 0.02 on a contact area of 1.")
    with pytest.raises(ValueError, match="no reaction facets"):
        problem.reaction([])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:A contact touches")
@pytest.mark.parametrize("kind", ["quadratic", "dual", "linear"])
def test_forces_balance_where_a_slanted_contact_meets_a_support(kind):
    hierarchy = levels(n=4, refinements=1)
    find = hierarchy.facet_tags.find
    body = cmg.ElasticBody(
        hierarchy,
        cmg.Material(mu=1.0, lmbda=1.5),
        displacements=[(find(BOTTOM), (0, 0.01)), (find(LEFT), (0, None))],
        body_force=(0.002, -0.01),
        contacts=[cmg.Contact(find(TOP), obstacle=cmg.Plane((0, 0.98), (0.05, -1)))],
    )
    problem = KINDS[kind](body)
    problem.solve()
    supports = problem.reaction(find(BOTTOM)) + problem.reaction(find(LEFT))
    bound = 1e-6 * np.abs(supports).max()
    assert np.abs(supports + problem.force + (0.002, -0.01)).max() < bound
    assert np.abs(row(problem, "Sum")).max() < bound


@pytest.mark.parallel
def test_the_area_has_the_contacts_weight():
    dent = Dent(levels(refinements=1))
    problem = dent.problem(cmg.Contact(dent.top, gap=0.0, weight=lambda x: 2 * np.pi * x[0]))
    problem.solve()
    assert problem.contact_area == pytest.approx(np.pi)


@pytest.mark.parallel
def test_a_linear_problem_has_reactions():
    dent = Dent(levels(refinements=1))
    dent.L.constants()[0].value[:] = 0.2, -1.0
    problem = cmg.LinearProblem(dent.a, dent.L, bcs=dent.bcs, hierarchy=dent.hierarchy)
    problem.solve()
    bottom = dent.hierarchy.facet_tags.find(BOTTOM)
    assert problem.reaction(bottom) == pytest.approx([-0.2, 1.0], abs=1e-6)
    assert problem.contact_area == problem.peak_pressure == 0


@pytest.mark.parallel
def test_a_cut_cylinder_has_hertzs_area_and_balanced_forces():
    hierarchy = levels("quadrilateral", (25, 12), 2, move=lambda x: x * (2.18, 1.09) - (1.09, 0))
    domain = cmg.CutDomain(hierarchy, lambda x: x[0] ** 2 + (x[1] - 1) ** 2 - 0.81)
    V = domain.functionspace(("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * domain.dx
    a += cmg.ghost_penalty(domain, u, v, ufl.sym)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[1] > 1.089)
    floor = cmg.Contact(domain, obstacle=cmg.Plane((0, 0.15), (0, 1)))
    bcs = [fem.dirichletbc(np.zeros(2), dofs, V)]
    problem = cmg.ContactProblem(a, None, constraints=[floor], bcs=bcs)
    problem.solve()
    force, top = problem.force, hierarchy.facet_tags.find(TOP)
    assert problem.contact_area == pytest.approx(2 * np.sqrt(3.6 * force[1] / np.pi), rel=0.03)
    assert np.abs(problem.reaction(top) + force).max() < 1e-6 * force[1]
    gap, pressure = values(problem.gap), values(problem.pressure)
    assert np.isfinite(gap).all()
    assert np.abs(gap[pressure > pressure.max() / 2]).max() < 1e-7 < 0.5 < gap.max()


@pytest.mark.parallel
def test_reactions_of_a_scalar_are_fluxes():
    hierarchy = levels(refinements=1)
    V, find = fem.functionspace(hierarchy.mesh, ("Lagrange", 1)), hierarchy.facet_tags.find
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    bcs = [dirichlet(V, find(LEFT), 0.0), dirichlet(V, find(RIGHT), 2.0)]
    problem = cmg.LinearProblem(a, None, bcs=bcs, hierarchy=hierarchy)
    problem.solve()
    assert problem.reaction(find(RIGHT)) == pytest.approx([2.0])


@pytest.mark.parallel
def test_a_contact_of_few_nodes_warns():
    with pytest.warns(UserWarning, match="touches at only 1 node,") as caught:
        hertz("triangle", 4, "linear", 0.001).solve()
    assert caught[0].filename == __file__
