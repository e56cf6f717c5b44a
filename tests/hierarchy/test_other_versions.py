"""Another version of DOLFINx gets the same answers, from the public API alone."""

import warnings

import numpy as np
import pytest
import ufl
from cases import BOTTOM, COMM, TIGHT, Dent, dimension, dirichlet, levels
from dolfinx import fem

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.spaces import _compat


def take_another_version(monkeypatch):
    monkeypatch.setattr(_compat, "TESTED", False)
    monkeypatch.delattr(_compat, "cpp")


def integral(integrand):
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))


def dent(cell, n):
    case = Dent(levels(cell, n, 2))
    shift = (0,) * (dimension(cell) - 1) + (0.05,)
    body = cmg.ElasticBody(
        case.hierarchy,
        cmg.Material(1.0, 1.0),
        displacements=[(BOTTOM, shift)],
        contacts=[cmg.Contact(case.top, gap=case.paraboloid)],
    )
    u = cmg.PrimalProblem(body, petsc_options=TIGHT).solve()
    return integral(ufl.inner(ufl.grad(u), ufl.grad(u)))


@pytest.mark.filterwarnings("ignore:A contact touches at only")
@pytest.mark.parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize(("cell", "n"), [("tetrahedron", 1), ("quadrilateral", 4)])
def test_the_public_api_gives_the_same_solution(cell, n, monkeypatch):
    expected = dent(cell, n)
    take_another_version(monkeypatch)
    assert expected > 1e-5 and dent(cell, n) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel
def test_the_public_api_sees_a_new_coefficient(monkeypatch):
    take_another_version(monkeypatch)
    hierarchy = levels()
    V = fem.functionspace(hierarchy.mesh, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + k * u * v) * ufl.dx
    options = {"ksp_rtol": 1e-10}
    problem = cmg.LinearProblem(a, v * ufl.dx, hierarchy=hierarchy, petsc_options=options)
    for value in (1.0, 4.0):
        k.x.array[:] = value
        assert np.allclose(problem.solve().x.array, 1 / value, rtol=1e-7)


def test_a_condition_may_name_its_space_in_either_layer(monkeypatch):
    hierarchy = levels(refinements=0)
    V, W = (fem.functionspace(hierarchy.mesh, ("Lagrange", 1, (2,))) for _ in range(2))
    bc = dirichlet(V, hierarchy.facets(BOTTOM), 0.0, component=1)
    assert _compat.bc_belongs(bc, V) and not _compat.bc_belongs(bc, W)
    monkeypatch.setattr(fem.DirichletBC, "function_space", V.sub(1))
    assert _compat.bc_belongs(bc, V) and not _compat.bc_belongs(bc, W)


@pytest.mark.parallel(version="0.12.0.dev0")
@pytest.mark.parametrize("version", ["0.11.0", "0.11.2.post0", "0.10.0", "0.110.0", "0.12.0.dev0"])
def test_only_another_version_gets_a_warning_and_only_one(version):
    with warnings.catch_warnings(record=True, action="always") as caught:
        tested = _compat._check_version(version)
    assert tested == (version in ("0.11.0", "0.11.2.post0"))
    assert COMM.allreduce(len(caught)) == (not tested)
