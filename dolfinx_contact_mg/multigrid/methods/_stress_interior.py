"""An interior point method, which finds the contact zone of a mixed system where sets creep."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._parallel import total
from ...algebra._petsc import from_scipy
from .._model import Model
from ..levels._stress import StressLevel

_MOST_STEPS, _REDUCTION, _TO_BOUNDARY = 30, 1e-9, 0.99


def interior_start(
    model: Model, level: StressLevel, solve: Callable[[NDArray], NDArray]
) -> NDArray:
    """Move the iterate near the solution by Mehrotra's predictor and corrector. Collective.

    Each bounded dof must be pinned or have only an upper bound. `solve` inverts the level's present
    matrix roughly. Return a mask of the bounded dofs that belong on their bounds.
    """
    box, comm, (x, residual), source = model.term.box, model.comm, model.point, level.matrix.source
    dofs, upper = box.dofs[box.lower < box.upper], box.upper[box.lower < box.upper]
    # The rows are the slack to the bound, and the multiplier of the bound.
    pair = np.abs([upper - x[dofs], residual[dofs]])
    pair += total(comm, pair.max(axis=1, initial=0), MPI.MAX)[:, None]
    if not (first := float(total(comm, pair[0] @ pair[1]))):
        return box.lower == box.upper
    x[dofs], count, plain = upper - pair[0], total(comm, len(dofs)), level.matrix
    rows, places = plain.rows, (dofs, level.space.layout.first + dofs)

    def direction(products: NDArray) -> tuple[NDArray, NDArray, float]:
        """Return the steps of `x` and the pair that aim at these products, and their length."""
        rhs = np.where(level.mask, 0.0, residual)
        rhs[dofs] -= products / pair[0]
        step = solve(rhs)
        change = np.array([-step[dofs], (products + pair[1] * step[dofs]) / pair[0] - pair[1]])
        fastest = total(comm, (-change / pair).max(initial=0), MPI.MAX)
        return step, change, _TO_BOUNDARY / max(float(fastest), _TO_BOUNDARY)

    try:
        for _ in range(_MOST_STEPS):
            if (gap := float(total(comm, pair[0] @ pair[1]))) < _REDUCTION * first:
                break
            plain.residual(model.rhs, x, residual)
            barrier = scipy.sparse.csr_array((pair[1] / pair[0], places), rows.shape)
            level.set_matrix(from_scipy(comm, rows + barrier, len(x)))
            level.truncate(box.pinned)
            _, change, length = direction(np.zeros(len(dofs)))
            left = float(total(comm, (pair + length * change).prod(axis=0).sum())) / gap
            step, change, length = direction(left**3 * gap / count - length * change.prod(axis=0))
            x += length * step
            pair += length * change
    finally:
        level.set_matrix(source)
        model.matrix = level.matrix
    model.residual_at(x, residual)
    # In a slender body slacks and multipliers differ in size, so each is set against its largest.
    slack, multiplier = pair / total(comm, pair.max(axis=1, initial=0), MPI.MAX)[:, None]
    active = box.lower == box.upper
    active[~active] = slack < multiplier
    return active
