"""An interior point method, for a mixed system whose active set converges slowly."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._parallel import allreduce
from ...algebra._petsc import from_scipy
from .._quadratic_problem import QuadraticProblem
from ..levels._stress import StressLevel
from ._mehrotra import mehrotra_step

_MOST_STEPS, _REDUCTION = 30, 1e-9


def interior_start(
    model: QuadraticProblem, level: StressLevel, solve: Callable[[NDArray], NDArray]
) -> NDArray:
    """Move the iterate near the solution by Mehrotra's predictor and corrector. Collective.

    Each bounded dof must be pinned or have only an upper bound. `solve` inverts the level's present
    matrix roughly. Return a mask of the bounded dofs that belong on their bounds.
    """
    box, comm, (x, residual), source = model.term.box, model.comm, model.point, level.matrix.source
    dofs, upper = box.dofs[box.lower < box.upper], box.upper[box.lower < box.upper]
    # The rows are the slack to the bound, and the multiplier of the bound.
    pair = np.abs([upper - x[dofs], residual[dofs]])
    pair += allreduce(comm, pair.max(axis=1, initial=0), MPI.MAX)[:, None]
    if not (first := float(allreduce(comm, pair[0] @ pair[1]))):
        return box.lower == box.upper
    x[dofs], plain = upper - pair[0], level.matrix
    rows, places = plain.rows, (dofs, level.space.layout.first + dofs)

    def newton(products: NDArray) -> tuple[NDArray, NDArray]:
        rhs = np.where(level.mask, 0.0, residual)
        rhs[dofs] -= products / pair[0]
        return (step := solve(rhs)), -step[dofs]

    try:
        for _ in range(_MOST_STEPS):
            if allreduce(comm, pair[0] @ pair[1]) < _REDUCTION * first:
                break
            plain.residual(model.rhs, x, residual)
            barrier = scipy.sparse.csr_array((pair[1] / pair[0], places), rows.shape)
            level.set_matrix(from_scipy(comm, rows + barrier, len(x)))
            level.truncate(box.pinned)
            step, change = mehrotra_step(comm, pair, newton)
            x += step
            pair += change
    finally:
        level.set_matrix(source)
        model.matrix = level.matrix
    model.residual_at(x, residual)
    # In a slender body slacks and multipliers differ in size, so each is set against its largest.
    slack, multiplier = pair / allreduce(comm, pair.max(axis=1, initial=0), MPI.MAX)[:, None]
    active = box.lower == box.upper
    active[~active] = slack < multiplier
    return active
