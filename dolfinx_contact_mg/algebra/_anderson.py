"""Anderson's acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ._parallel import allreduce


class Anderson:
    """Mixes the last `depth` iterates so that their mixed step is shortest. Collective."""

    def __init__(self, comm: MPI.Intracomm, depth: int) -> None:
        self._comm, self._depth = comm, depth
        self.clear()

    def clear(self) -> None:
        self._history: list[tuple[NDArray, NDArray]] = []
        self._gram = np.empty((0, 0))

    def mix(self, iterate: NDArray, step: NDArray, dual: NDArray | None = None) -> NDArray:
        """Return the mixture, given the plain next `iterate` and the whole `step` towards it.

        `dual` is the product of the step and the matrix of the norm, by default the identity.
        """
        self._history = history = [*self._history[1 - self._depth :], (iterate, step)]
        last = allreduce(self._comm, [old @ (step if dual is None else dual) for _, old in history])
        older = self._gram[1 - self._depth :, 1 - self._depth :]
        self._gram = np.block([[older, last[:-1, None]], [last[None]]])
        if len(history) == 1:
            return iterate
        load = last[-1] - last[:-1]  # The unknowns are the weights of the step less each older one.
        matrix = older + load[:, None] + load - last[-1]
        scale = np.maximum(matrix.diagonal(), 1e-300) ** -0.5
        weights = np.linalg.lstsq(scale[:, None] * matrix * scale, scale * load, rcond=1e-8)[0]
        result = iterate.copy()
        for weight, (old, _) in zip(scale * weights, history, strict=False):
            result += weight * (old - iterate)
        return result
