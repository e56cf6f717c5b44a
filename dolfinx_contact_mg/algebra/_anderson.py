"""Anderson's acceleration of a fixed-point iteration."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ._parallel import allreduce


class Anderson:
    """Mixes the last `depth` iterates so that their mixed step is shortest. Collective."""

    def __init__(self, comm: MPI.Intracomm, depth: int) -> None:
        self._comm, self._depth = comm, depth
        self._history: list[tuple[NDArray, NDArray]] = []

    def clear(self) -> None:
        self._history = []

    def mix(self, iterate: NDArray, step: NDArray) -> NDArray:
        """Return the mixture, given the plain next `iterate` and the whole `step` towards it."""
        self._history = [*self._history[1 - self._depth :], (iterate, step)]
        if len(self._history) == 1:
            return iterate
        iterates, steps = (np.array(part) for part in zip(*self._history[:-1], strict=True))
        changes = step - steps
        products = allreduce(self._comm, changes @ np.vstack([changes, step]).T)
        scale = np.maximum(products.diagonal(), 1e-300) ** -0.5
        matrix = scale[:, None] * products[:, :-1] * scale
        weights = scale * np.linalg.lstsq(matrix, scale * products[:, -1], rcond=1e-8)[0]
        return iterate - weights @ (iterate - iterates)
