"""The options of the stress formulations' solvers: each variant, and tight tolerances."""

import functools
import math

import numpy as np
import pytest
from cases import (
    BOTTOM,
    Dent,
    known_miss,
    levels,
    warp,
    where,
)
from mixed_cases import DUAL, LS, body_of, both, dented_square, norm, solved
from reference import values

import dolfinx_contact_mg as cmg


@pytest.mark.parallel(options={"smoother": "hiptmair"})
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (LS, {"coarse_bounds": "d"}),
        (LS, {"smoother": "hiptmair"}),
        (LS, {"cycle_type": "v", "start": "cold"}),
        (DUAL, {"robin": 0}),
        (DUAL, {"robin": 3}),
        (DUAL, {"stationary": True}),
        (DUAL, {"robin_reduction": True}),
        (DUAL, {"levels": 2}),
        (DUAL, {"start": "cold"}),
    ],
    ids=str,
)
def test_the_variants_of_the_papers_reach_the_same_solution(kind, options):
    body = dented_square(levels("triangle", 4, 2), 1.0)
    options = {f"snes_mmg_{name}": value for name, value in options.items()}
    expected, problem = solved(kind, body), solved(kind, body, options | {"snes_max_it": 1000})
    assert problem.report.residuals != expected.report.residuals
    assert norm(problem.stress - expected.stress) < 1e-4 * norm(expected.stress)


@pytest.mark.parametrize("rule", "ac")
def test_the_rules_for_coarse_bounds_reach_the_same_solution(rule):
    body = dented_square(levels("triangle", 4, 2), 1.0)
    expected, problem = solved(LS, body), solved(LS, body, {"snes_mmg_coarse_bounds": rule})
    assert norm(problem.stress - expected.stress) < 1e-4 * norm(expected.stress)


def test_each_rule_for_coarse_bounds_takes_its_own_way_down():
    """The rules part only where coarse bounds bind: in a wide contact zone, from a cold start."""
    body, first = body_of(Dent(levels("triangle", 2, 3, move=warp), lift=0.05)), []
    expected = solved(LS, body)
    for rule in "abcd":
        problem = solved(LS, body, {"snes_mmg_coarse_bounds": rule, "snes_mmg_start": "cold"})
        report = problem.report
        assert report.cycles <= 15
        assert (np.diff(report.energies) <= 1e-12 * abs(report.energies[0])).all()
        assert norm(problem.stress - expected.stress) < 1e-6 * norm(expected.stress)
        first.append(report.residuals[1])
    assert np.diff(np.log(np.sort(first))).min() > 0.01


def test_standard_truncation_stalls_and_raises_where_ours_converges():
    hierarchy = levels("triangle", 1, 4)
    supports = [(hierarchy.facet_tags.find(BOTTOM), (0, 0))]
    supports.append((where(hierarchy, lambda x: (x[1] > 0.99) & (x[0] < 0.32)), (0, -0.01)))
    body = cmg.ElasticBody(hierarchy, cmg.Material(1.0, math.inf), displacements=supports)
    report = solved(LS, body).report
    assert (report.residuals[-1] / report.residuals[0]) ** (1 / report.cycles) < 0.4
    assert (np.diff(report.energies) <= 1e-12 * abs(report.energies[0])).all()
    problem = LS(body, petsc_options={"snes_mmg_truncation": "standard", "snes_max_it": 20})
    with pytest.raises(cmg.ConvergenceError, match="did not converge"):
        problem.solve()
    assert not problem.report.converged and not values(problem.u).any()


@functools.cache
def near_rounding(kind):
    """Return the report for a tolerance of 1e-13, and how far it moves the usual stress."""
    body = dented_square(levels("triangle", 4, 4 if kind is LS else 2), 1.0)
    usual, tight = solved(kind, body), solved(kind, body, {"snes_rtol": 1e-13})
    return tight.report, norm(usual.stress - tight.stress) / norm(tight.stress)


@both
def test_a_tolerance_near_rounding_ends_the_solve_there(kind):
    report, change = near_rounding(kind)
    assert report.converged and report.cycles <= 25
    assert report.residuals[-1] < 1e-12 and change < 1e-6


@pytest.mark.parametrize(
    "kind",
    [pytest.param(LS, marks=known_miss("Rounding ends the solve at a residual of 4e-13.")), DUAL],
)
def test_a_tolerance_near_rounding_is_reached(kind):
    assert near_rounding(kind)[0].residuals[-1] <= 1e-13
