"""Motions that cost no energy, which a cycle can neither find nor be trusted with."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import total
from ._box import Box


class FreeMotions:
    """The orthonormal `modes` of a singular matrix, one per row. Its use is collective.

    `rates` tells how fast each mode changes the bounded values, and `noise` bounds the rounding
    error of each entry of the load `rhs`.
    """

    def __init__(
        self, comm: MPI.Intracomm, modes: NDArray, rates: NDArray, rhs: NDArray, noise: NDArray
    ) -> None:
        self._comm, self._modes, self._rates = comm, modes, rates
        self._force, errors = total(comm, [modes @ rhs, np.abs(modes) @ noise])
        self._tolerance = np.linalg.norm(errors)
        self._loose = np.eye(len(modes))
        self._size = float(np.sqrt(total(comm, np.sum(rates**2))))

    def hold(self, held: NDArray | slice) -> None:
        """Take for loose the motions that move none of the `held` values."""
        self._loose = unresisted(self._comm, self._rates[:, held], 1e-24 * self._size**2)

    def settle(
        self, x: NDArray, box: Box, bounded: NDArray, gripped: NDArray | None = None
    ) -> None:
        """Let the load move `x` until bounds stop it. Where it is neutral, move towards zero.

        The `bounded` values, which may be `x` itself, move along. The `gripped` ones stay.
        """
        at_bounded = self._rates[:, box.dofs]
        for _ in range(len(self._modes) + 1):
            active = box.active(bounded)
            self.hold(active if gripped is None else np.union1d(active, gripped))
            direction, limit = self._force @ self._loose.T @ self._loose, np.inf
            if np.linalg.norm(direction) <= self._tolerance:
                direction, limit = -self._coefficients(x), 1.0
            rates, (below, above) = direction @ at_bounded, box.room(bounded)
            rates[
                (below >= 0)
                | (above <= 0)
                | (abs(rates) < 1e-13 * self._size * np.linalg.norm(direction))
            ] = 0
            length = min(limit, float(total(self._comm, box.longest_step(bounded, rates), MPI.MIN)))
            if length == np.inf:  # There is no equilibrium, and the solve will not converge.
                return
            values = bounded[box.dofs] + length * rates
            x += length * direction @ self._modes
            reach = (1 + 1e-10) * length * rates
            values = np.where((reach >= above) & (rates > 0), box.upper, values)
            bounded[box.dofs] = np.where((reach <= below) & (rates < 0), box.lower, values)
            if length == limit:
                return

    def remove_drift(self, residual: NDArray, floor: float) -> None:
        """Take out a residual's rounding errors along the modes, where it must equal the load.

        They would gather on the few nodes that hold the body. More than the rounding `floor` is
        a true force, such as that of a pressure which follows the surface.
        """
        drift = total(self._comm, self._modes @ residual) - self._force
        if np.linalg.norm(drift) <= floor:
            residual -= drift @ self._modes
        if np.linalg.norm(self._loose @ self._force) <= self._tolerance:
            self.remove_loose(residual)

    def remove_loose(self, vector: NDArray) -> None:
        """Take out the motions that no bound held at the last `settle`."""
        if len(self._loose):
            vector -= self._coefficients(vector) @ self._modes

    def _coefficients(self, vector: NDArray) -> NDArray:
        return total(self._comm, self._modes @ vector) @ self._loose.T @ self._loose


def unresisted(
    comm: MPI.Intracomm, rates: NDArray, floor: float = 0.0, share: float = 1e-14
) -> NDArray:
    """Return, as rows, the combinations of some motions that change no value. Collective.

    `rates` has a row for each motion. A sum of squared rates below `floor`, or below a `share`
    of the largest, counts as none.
    """
    sizes, combinations = np.linalg.eigh(total(comm, rates @ rates.T))
    return combinations[:, sizes <= max(floor, share * sizes.max())].T
