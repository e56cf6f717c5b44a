"""Hard models, beside primal-dual active sets with MUMPS on the same system."""

import sys

from measure import table, time_within, timed

import numpy as np
from hard_models import MODELS
from mixed import active_sets
from rubber import rubber

import dolfinx_contact_mg as cmg


def _peer(system):
    try:
        return active_sets(*system, most_steps=200)
    except RuntimeError:
        return None, "no end in 200"


def hard(_):
    rows = []
    for name, make in MODELS.items():
        body, degree = make()
        problem = cmg.PrimalProblem(body, degree=degree)
        solver = problem._primal.solver
        if not rows:  # This compiles the kernels.
            cmg.PrimalProblem(body, degree=degree).solve()
        ours, report = time_within(problem.solve, (solver, "solve"))[1], problem.report
        system = *solver._operands, *solver._terms[0][0].box.limits[1:]
        peer, (x, steps) = timed(lambda system=system: _peer(system))
        error = np.nan if x is None else np.abs(solver._x.array_r - x).max() / np.abs(x).max()
        size = solver._x.getSize()
        rows.append([name, size, report.cycles, report.factorisations, ours, steps, peer])
        rows[-1] += [peer / ours, error]
        print(*rows[-1], file=sys.stderr)
        assert not error > 1e-4, rows[-1]
    heading = ["Model", "Dofs", "Cycles", "Factorisations", "s", "Peer's steps", "s"]
    table("Hard models", [*heading, "Times as fast", "Difference"], rows)
    rubber()
