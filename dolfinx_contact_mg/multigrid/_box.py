"""Lower and upper bounds on the dofs of one level."""

import numpy as np
from numpy.typing import NDArray

from .kernels._sweeps import Limits
from .kernels._vectors import squared_norm


class Box:
    """Bounds, with a list of the `dofs` that have one: in contact problems these are few."""

    def __init__(self, lower: NDArray, upper: NDArray, block_size: int) -> None:
        self.dofs = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        self.lower, self.upper = lower[self.dofs], upper[self.dofs]
        bounded = np.zeros(len(lower) // block_size, bool)
        bounded[self.dofs // block_size] = True
        self.limits = Limits(bounded, lower, upper)

    @classmethod
    def on(cls, dofs: NDArray, lower: object, upper: object, size: int, block_size: int) -> "Box":
        """Bound some of `size` dofs."""
        below, above = np.full(size, -np.inf), np.full(size, np.inf)
        below[dofs], above[dofs] = lower, upper
        return cls(below, above, block_size)

    def project(self, x: NDArray) -> None:
        x[self.dofs] = np.clip(x[self.dofs], self.lower, self.upper)

    def active(self, x: NDArray) -> NDArray:
        """Return the dofs that lie on a bound."""
        values = x[self.dofs]
        return self.dofs[(values <= self.lower) | (values >= self.upper)]

    def room(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return the bounds on a correction of `x`, at `dofs`."""
        values = x[self.dofs]
        return self.lower - values, self.upper - values

    def longest_step(self, x: NDArray, direction: NDArray) -> float:
        """Return how far `x` can move on this rank along a direction, which is given at `dofs`."""
        below, above = self.room(x)
        moving = direction != 0
        with np.errstate(over="ignore"):
            lengths = np.where(direction > 0, above, below)[moving] / direction[moving]
        return float(lengths.min(initial=np.inf))

    def squared_residual(self, x: NDArray, residual: NDArray) -> float:
        """Return this rank's sum of squares of the `residual` b - Ax that no bound takes up."""
        values, force = x[self.dofs], residual[self.dofs]
        held = ((values >= self.upper) & (force > 0)) | ((values <= self.lower) & (force < 0))
        return squared_norm(residual, self.dofs[held])
