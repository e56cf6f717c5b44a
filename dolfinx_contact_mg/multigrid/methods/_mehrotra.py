"""One step of Mehrotra's predictor and corrector, for any Newton system."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import allreduce

_TO_BOUNDARY = 0.995


def mehrotra_step(
    comm: MPI.Intracomm, pair: NDArray, newton: Callable[[NDArray], tuple[NDArray, NDArray]]
) -> tuple[NDArray, NDArray]:
    """Return the steps of the unknowns and of the `pair`, which stays positive. Collective.

    The `pair` has a row of slacks and one of multipliers. `newton` is told what their products
    should be, and returns the changes of the unknowns and of the slacks.
    """

    def aimed_at(products: NDArray, share: float) -> tuple[NDArray, NDArray, float]:
        step, opening = newton(products)
        change = np.array([opening, (products - pair[1] * opening) / pair[0] - pair[1]])
        fastest = float(allreduce(comm, (-change / pair).max(initial=0), MPI.MAX))
        return step, change, share / max(fastest, share)

    _, change, length = aimed_at(np.zeros(pair.shape[1]), 1.0)
    sums = pair[0] @ pair[1], (pair + length * change).prod(axis=0).sum(), pair.shape[1]
    gap, left, count = allreduce(comm, sums)
    centre = (left / gap) ** 3 * gap / count
    step, change, length = aimed_at(centre - length * change.prod(axis=0), _TO_BOUNDARY)
    return length * step, length * change
