"""Residuals, Jacobians, scalar unknowns and small sliding, and how a solve ends."""

import numpy as np
import pytest
import reference
import scipy.sparse
import ufl
from cases import LEFT, RIGHT, TIGHT, Dent, dirichlet, levels
from dolfinx import fem
from reference import distance, matrix_of, prescribed, values, vector_of

import dolfinx_contact_mg as cmg

pytestmark = pytest.mark.parallel


def strip():
    hierarchy = levels("quadrilateral", 4, 2)
    u = fem.Function(V := fem.functionspace(hierarchy.mesh, ("Lagrange", 1)))
    ends = [dirichlet(V, hierarchy.facet_tags.find(side), 0.0) for side in (LEFT, RIGHT)]
    return u, ufl.TestFunction(V), {"bcs": ends, "hierarchy": hierarchy}


@pytest.mark.parametrize("frozen", [False, True])
def test_a_residual_with_an_unsymmetric_jacobian(frozen):
    """With the conductivity 1 + u, the potential u + u^2 / 2 solves a linear problem."""
    u, v, given = strip()
    F = ((1 + u) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 4 * v) * ufl.dx
    J = (1 + u) * ufl.inner(ufl.grad(ufl.TrialFunction(u.function_space)), ufl.grad(v)) * ufl.dx
    cmg.NonlinearContactProblem(F=F, u=u, J=J if frozen else None, **given).solve()
    x = reference.points(u.function_space)[:, 0]
    assert distance(values(u), np.sqrt(1 + 4 * x * (1 - x)) - 1) < 1e-7


@pytest.mark.parametrize("speed", [2.0, 500.0])
def test_convection_converges_or_is_named(speed):
    u, v, given = strip()
    w, wind = ufl.TrialFunction(V := u.function_space), fem.Constant(V.mesh, speed)
    a, L = (ufl.inner(ufl.grad(w), ufl.grad(v)) + wind * w.dx(0) * v) * ufl.dx, v * ufl.dx
    lid = cmg.Bounds(upper=0.1)
    problem = cmg.NonlinearContactProblem(ufl.action(a, u) - L, u, constraints=[lid], **given)
    if speed > 100:
        with pytest.raises(cmg.ConvergenceError, match="Jacobian is not symmetric"):
            problem.solve()
        assert not values(u).any()
        return
    units = scipy.sparse.eye_array(len(values(u)), format="csr")
    bounds, fixed = np.full(units.shape[0], 0.1), prescribed(V, given["bcs"])
    exact, multipliers = reference.active_set(matrix_of(a), vector_of(L), units, bounds, fixed)
    assert distance(values(problem.solve()), exact) < 1e-7
    assert distance(values(problem.multipliers(lid)), -multipliers) < 1e-5


def test_small_sliding_keeps_the_undeformed_gaps():
    dent = Dent(levels("triangle", 4, 1), lift=0.1)
    ball = cmg.Contact(dent.top, obstacle=cmg.Sphere(dent.center, 0.7), friction=0.3)
    linear, found = dent.problem(ball), {}
    linear.solve()
    for sliding in ("small", "finite"):
        u = fem.Function(dent.V)
        given = {"constraints": [ball], "bcs": dent.bcs, "hierarchy": dent.hierarchy}
        problem = cmg.NonlinearContactProblem(ufl.action(dent.a, u), u, None, sliding, **given)
        problem.solve()
        found[sliding] = distance(values(problem.pressure), values(linear.pressure))
    assert found["small"] < 1e-6 and found["finite"] > 1e-2
    with pytest.raises(ValueError, match="sliding must be"):
        cmg.NonlinearContactProblem(ufl.action(dent.a, u), u, sliding="large")


def test_bounds_beside_a_contact_carry_what_is_left():
    dent = Dent(levels("triangle", 4, 2))
    walls = cmg.Bounds(upper=(1e-4, None)), cmg.Bounds(lower=(-2e-4, None))
    problem = dent.problem(cmg.Contact(dent.top, gap=dent.paraboloid), *walls, options=TIGHT)
    u, free = values(problem.solve()), np.isnan(prescribed(dent.V, dent.bcs))
    right, left = (values(problem.multipliers(wall)) for wall in walls)
    assert right.min() < 0 == right.max() == left.min() < left.max()
    assert distance((right + left)[::2], (free * (matrix_of(dent.a) @ u))[::2]) < 1e-6


def test_an_interrupt_arrives_as_it_is():
    problem = Dent(levels("triangle", 4, 2)).problem()

    def interrupt(snes, count, norm):
        if count == 1:
            raise KeyboardInterrupt

    problem.solver.setMonitor(interrupt)
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert not values(problem.u).any()
    problem.solver.monitorCancel()
    assert (
        distance(values(problem.solve()), values(Dent(levels("triangle", 4, 2)).problem().solve()))
        < 1e-8
    )


def test_a_residual_on_a_cut_body():
    """A column of stress e + 10 e^3 is shortened by a tenth against a plane."""
    domain = cmg.CutDomain(levels("quadrilateral", 4, 1), lambda x: 0.3 - x[1])
    u = fem.Function(V := domain.functionspace(("Lagrange", 1, (2,))))
    v, slope = ufl.TestFunction(V), ufl.grad(u)
    F = (1 + 10 * ufl.inner(slope, slope)) * ufl.inner(slope, ufl.grad(v)) * domain.dx
    F += ufl.action(cmg.ghost_penalty(domain, ufl.TrialFunction(V), v, 1.0), u)
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    floor = cmg.Contact(domain, obstacle=cmg.Plane((0, 0.3), (0, 1)))
    given = {"constraints": [floor], "bcs": [fem.dirichletbc(np.array([0, -0.07]), top, V)]}
    (problem := cmg.NonlinearContactProblem(F, u, sliding="small", **given)).solve()
    assert problem.force == pytest.approx([0, 0.11], abs=1e-7)
    with pytest.raises(ValueError, match="no cut body"):
        cmg.NonlinearContactProblem(F, u, **given)
