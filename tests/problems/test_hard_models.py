"""Stretched, graded, layered, slender and rubbery bodies, with no option set."""

import numpy as np
import pytest
import reference
import ufl
from cases import levels
from dolfinx import fem
from hard import Model, random_model

import dolfinx_contact_mg as cmg
from dolfinx_contact_mg.multigrid import _fallbacks

parallel, slow = pytest.mark.parallel, pytest.mark.slow
CUBE = {"cell": "hexahedron", "cells": (3, 3, 3), "refinements": 2}
WITHOUT_FACTORS = {
    "flat": {"sides": (100, 1), "length": 1e-4, "young": 2e11, "turned": True},
    "flat quadratic": {"sides": (100, 1), "degree": 2, "refinements": 2},
    "flat cubes": CUBE | {"sides": (100, 100, 1)},
    "long cubes": CUBE | {"sides": (100, 1, 1)},
    "graded": {"cell": "quadrilateral", "grading": 400.0, "refinements": 4},
    "soft layer": {"contrast": 1e-8, "young": 2e11},
    "stiff layer": {"contrast": 1e8},
}
BEAM = {"cells": (200, 1), "refinements": 1, "degree": 2, "sides": (300, 1), "support": "sags"}
WITH_FACTORS = {
    "beam": BEAM,
    "plate": {"cell": "tetrahedron", "cells": (12, 6, 1), "refinements": 0, "degree": 2}
    | {"sides": (50, 25, 1), "support": "sags", "levels": "algebraic"},
    "rubber": {"nu": 0.4999, "degree": 2, "levels": "unrelated"},
    "floating rubber": {"nu": 0.4999, "support": "loaded", "refinements": 4},
}


@parallel(name="flat", rows=False)
@parallel(name="long cubes", rows=False)
@parallel(name="soft layer", rows=True)
@pytest.mark.three_ranks(name="graded", rows=False)
@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("name", WITHOUT_FACTORS)
def test_few_cycles_with_no_factorisation(name, rows):
    model = Model(**WITHOUT_FACTORS[name])
    problem = model.problem(*[model.as_rows()] * rows)
    problem.solve()
    assert model.check(problem) < 1e-5 and problem.report.error <= 1e-6
    assert problem.report.factorisations == 0
    assert problem.report.cycles <= 30


@parallel(name="beam", rows=False)
@parallel(name="rubber", rows=True)
@slow(name="plate", rows=True)
@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("name", WITH_FACTORS)
def test_slender_and_rubbery_bodies(name, rows):
    model = Model(**WITH_FACTORS[name])
    problem = model.problem(*[model.as_rows()] * rows)
    problem.solve()
    model.check(problem)
    assert problem.report.cycles <= 100 and problem.report.factorisations <= 30
    assert np.diff(problem.report.energies).max() <= 1e-12 * abs(problem.report.energies[-1])


@parallel(seed=3)
@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[slow] * (k >= 6 and k != 50)) for k in range(300)]
)
def test_random_models(seed):
    """Model 50 has a coarse level with empty rows, below which GAMG goes on."""
    model = random_model(seed)
    problem = model.problem(*[model.as_rows()] * (seed % 5 == 4))
    problem.solve()
    model.check(problem)


@parallel
def test_rounding_does_not_rock_a_body_that_balances_on_one_node():
    model = random_model(121)
    problem = model.problem()
    problem.solve()
    model.check_balance(problem)
    assert problem.report.cycles <= 20


@parallel(option="interior_start")
@pytest.mark.parametrize("support", ["pressed", "loaded"])
@pytest.mark.parametrize("rows", [False, True])
@pytest.mark.parametrize("option", ["strong_smoother", "interior_start", "factorisation"])
def test_each_remedy_can_be_forced(option, rows, support):
    model = Model(sides=(4, 1), refinements=2, support=support)
    problem = model.problem(*[model.as_rows()] * rows, **{f"snes_mmg_{option}": "always"})
    problem.solve()
    assert model.check(problem) < 1e-5
    assert problem.report.remedies == [option.replace("_", " ")]
    assert (problem.report.factorisations > 0) == (option == "factorisation")


@parallel
def test_remedies_can_be_forbidden():
    never = {f"snes_mmg_{name}": "never" for name in ("strong_smoother", "factorisation")}
    model = Model(**WITH_FACTORS["plate"])
    problem = model.problem(snes_max_it=30, snes_mmg_interior_start="never", **never)
    with pytest.raises(cmg.ConvergenceError):
        problem.solve()
    assert problem.report.remedies == [] and problem.report.cycles == 30


@parallel
def test_no_factorisation_beyond_the_memory(monkeypatch):
    monkeypatch.setattr(_fallbacks, "memory_per_rank", lambda comm: 1e3)
    model = Model(**WITH_FACTORS["floating rubber"] | {"nu": 0.499})
    problem = model.problem()
    problem.solve()
    assert model.check(problem) < 1e-5 and problem.report.factorisations == 0


@parallel
def test_what_was_learnt_holds_for_the_next_solve():
    model = Model(**WITHOUT_FACTORS["flat"])
    problem = model.problem()
    problem.solve()
    first = problem.report
    problem.u.x.array[:] = 0.0
    problem.solve()
    assert len(problem.report.residuals) < len(first.residuals)
    assert "strong smoother" in str(problem.report)


@parallel
def test_a_small_change_in_a_soft_part_is_not_overlooked():
    model = Model(contrast=1e-8)
    problem = model.problem()
    problem.solve()
    model.sink *= 1.01  # This changes the gap alone.
    problem.solve()
    assert model.check(problem) < 1e-5


@parallel
@pytest.mark.parametrize("kind", ["contact", "linear", "equality"])
def test_a_cut_ring_thinner_than_a_coarse_cell(kind):
    def ring(x):
        return np.abs(np.hypot(x[0] - 0.5, x[1] + 0.02) - 0.4) - 0.012

    domain = cmg.CutDomain(levels("triangle", 4, 5), ring)
    V, material = domain.functionspace(("Lagrange", 1, (2,))), cmg.Material(1.0, 1.5)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    density = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + 1.5 * ufl.div(u) * ufl.div(v)
    a = density * domain.dx + cmg.ghost_penalty(domain, u, v, material)
    L, feet = 1e-4 * v[1] * domain.dx, fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9)
    given = {"bcs": [fem.dirichletbc(np.zeros(2), feet, V)]}
    maps = {"entity_maps": domain.entity_maps}
    A, b = reference.matrix_of(a, **maps), reference.vector_of(L, **maps)
    if kind == "contact":
        ceiling = cmg.Contact(domain, gap=lambda x: 0.3922 - x[1], normal=(0, 1))
        problem = cmg.ContactProblem(a, L, constraints=[ceiling], **given)
    else:
        row = np.eye(int(reference.COMM.rank == 0 and kind == "equality"), len(b), len(b) // 2)
        problem = cmg.LinearProblem(a, L, constraints=[cmg.LinearConstraint(row, 0, 0)], **given)
    problem.solve()
    # The forces that are left over lie at the few constrained dofs, and sum to their force.
    x, free = reference.values(problem.u), np.isnan(reference.prescribed(V, given["bcs"]))
    left = (A @ x - b) * free
    assert np.count_nonzero(np.abs(left) > 1e-4 * np.abs(b).max()) < 40 * (kind != "linear") + 1
    carried = problem.forces[:, 1].sum()
    assert left[1::2].sum() == pytest.approx(carried, rel=1e-5, abs=1e-6 * b.sum())
    assert problem.report.cycles <= 30


@pytest.mark.slow_on_ranks(cell="tetrahedron")
@parallel
@pytest.mark.three_ranks
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_one_quadratic_mesh_needs_no_remedy(cell):
    cells = (7, 7, 7) if cell == "tetrahedron" else (40, 40)
    shape = {"cell": cell, "cells": cells, "sides": (1,) * len(cells), "turned": True}
    model = Model(**shape, refinements=0, degree=2, levels="algebraic")
    problem = model.problem()
    problem.solve()
    assert model.check(problem) < 1e-5
    assert problem.report.cycles <= 15 and not problem.report.remedies
