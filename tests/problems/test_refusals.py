"""Bad input raises on all ranks, names its cause, and leaves the user's Function alone."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from cases import COMM, Dent, dirichlet, levels
from dolfinx import fem, mesh

import dolfinx_contact_mg as cmg


@pytest.fixture
def beam():
    """A column whose top lies wholly on one of two ranks."""
    dent = Dent(levels("triangle", (2, 16), 1, move=lambda x: x * (1, 8) - (0, 7)))
    assert COMM.allreduce(len(dent.top) > 0) == 1
    dent.u = fem.Function(dent.V)
    dent.u.x.array[:] = 7e-3
    yield dent
    assert (dent.u.x.array == 7e-3).all()


def refused(beam, cause, *constraints, error=ValueError, **keywords):
    with pytest.raises(error, match=cause):
        beam.problem(*constraints, u=beam.u, **keywords).solve()


def nan_at_a_corner(x):
    return np.where((x[0] < 0.01) & (x[1] > 0.99), np.nan, 0.1)


@pytest.mark.parallel(cause="gap is NaN")
@pytest.mark.parametrize(
    ("cause", "keywords"),
    [
        ("gap is NaN", {"gap": nan_at_a_corner}),
        ("zero normal", {"gap": 0.0, "normal": lambda x: (0 * x[0], x[0])}),
        ("wrong dimension", {"obstacle": cmg.Sphere((0, 0, 3), 1)}),
        ("wrong dimension", {"obstacle": cmg.Plane((0, 0, 3), (0, 0, 1))}),
        ("NaN", {"obstacle": cmg.SignedDistance(nan_at_a_corner)}),
        ("component", {"gap": 0.0, "normal": (0, 0, 1)}),
        ("complex", {"gap": 1j}),
    ],
)
def test_bad_contact(beam, cause, keywords):
    refused(beam, cause, cmg.Contact(beam.top, **keywords))


@pytest.mark.parallel
def test_bad_facets(beam):
    refused(beam, "no contact facets on any rank", cmg.Contact([], gap=0.0))
    refused(beam, "out of range", cmg.Contact(beam.top + 10**6, gap=0.0))
    inner = mesh.locate_entities(beam.hierarchy.mesh, 1, lambda x: np.isclose(x[1], 0.5))
    refused(beam, "inside the body", cmg.Contact(inner, gap=0.0))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("form", "cause"), [("a", "matrix contains NaN"), ("L", "load contains NaN")]
)
def test_nan_in_a_form(beam, form, cause):
    weight = fem.Function(fem.functionspace(beam.hierarchy.mesh, ("Lagrange", 1)))
    weight.interpolate(nan_at_a_corner)
    v, u = beam.a.arguments()
    term = weight * (ufl.inner(u, v) if form == "a" else v[0]) * ufl.dx
    setattr(beam, form, getattr(beam, form) + term)
    refused(beam, cause)


def test_hierarchy_of_another_mesh(beam):
    refused(beam, "another mesh", hierarchy=levels("triangle", (2, 16), 1))


@pytest.mark.parallel
@pytest.mark.parametrize("load", [(0, -0.1), (0.01, 0.1)])
def test_load_without_equilibrium(beam, load):
    beam.L.constants()[0].value[:] = load
    refused(beam, "pulls a body off", bcs=[])


@pytest.mark.parallel
def test_dirichlet_values_inside_the_obstacle(beam):
    refused(beam, "inside the obstacle", bcs=[dirichlet(beam.V, beam.top, (0, 0.01))])


@pytest.mark.parallel
def test_lower_above_upper(beam):
    refused(beam, "lower bound lies above", cmg.Bounds(lambda x: x[1] - 0.9, 0.05))


@pytest.mark.parallel(cause="not symmetric")
@pytest.mark.parametrize("hierarchy", [True, False])
@pytest.mark.parametrize(
    ("cause", "term"),
    [
        ("not symmetric", lambda u, v: ufl.inner(u.dx(0), v)),
        ("indefinite", lambda u, v: -0.5 * ufl.inner(u, v)),
        ("indefinite", lambda u, v: -9 * ufl.inner(ufl.grad(u), ufl.grad(v))),
        ("complex", lambda u, v: 1j * ufl.inner(u, v)),
    ],
)
def test_bad_form(beam, cause, term, hierarchy):
    beam.a += term(*beam.a.arguments()[::-1]) * ufl.dx
    refused(beam, cause, hierarchy=beam.hierarchy if hierarchy else None)


def test_complex_petsc(beam, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    refused(beam, "real build")


@pytest.mark.parametrize(
    "element", [("Lagrange", 3, (2,)), ("DG", 1, (2,)), ("RT", 1), ("CR", 1, (2,))]
)
@pytest.mark.parametrize("hierarchy", [True, False])
def test_unsupported_element(beam, element, hierarchy):
    V = fem.functionspace(beam.hierarchy.mesh, element)
    a = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    contact, hierarchy = cmg.Contact(beam.top, gap=0.0), beam.hierarchy if hierarchy else None
    with pytest.raises(ValueError, match="not supported"):
        cmg.ContactProblem(a, None, constraints=[contact], hierarchy=hierarchy)


def test_index_overflow(beam):
    with pytest.raises(ValueError, match="overflow"):
        cmg.MeshHierarchy.uniform(beam.hierarchy.mesh, 40)


@pytest.mark.parallel
def test_running_out_of_cycles(beam):
    problem = beam.problem(u=beam.u, options={"snes_max_it": 1})
    with pytest.raises(cmg.ConvergenceError, match="snes_max_it"):
        problem.solve()
    assert not problem.report.converged and problem.report.cycles == 1


def test_bad_options(beam):
    refused(beam, "must be one of", options={"snes_mmg_type": "fast"})
    refused(beam, "no option snes_mmg_sweep", options={"snes_mmg_sweep": 1})


@pytest.mark.parallel
def test_a_refused_problem_solves_once_it_is_mended(beam):
    problem = beam.problem(contact := cmg.Contact(beam.top, gap=np.nan))
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()
    contact.gap, beam.a.constants()[0].value = 0.0, -1.0
    with pytest.raises(ValueError, match="indefinite"):
        problem.solve()
    beam.a.constants()[0].value = 1.0
    problem.solve()
    assert problem.force[1] == pytest.approx(-0.01 / 8 * 2.6 / 0.91, rel=0.02)
