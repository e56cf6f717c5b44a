"""Lower and upper bounds on single dofs."""

from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import allreduce
from ..kernels._sweeps import Limits


class Box:
    """Bounds, with a list of the `dofs` that have one: in contact problems these are few."""

    def __init__(
        self, lower: NDArray, upper: NDArray, block_size: int, more: NDArray | None = None
    ) -> None:
        """`more` dofs may join the list, though they have no bounds."""
        self.dofs = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        if more is not None:
            self.dofs = np.union1d(self.dofs, more)
        self.lower, self.upper = lower[self.dofs], upper[self.dofs]
        bounded = np.zeros(len(lower) // block_size, bool)
        bounded[self.dofs // block_size] = True
        self.limits = Limits(bounded, lower, upper)

    @classmethod
    def on(cls, dofs: NDArray, lower: object, upper: object, size: int, block_size: int) -> Self:
        """Bound some of `size` dofs."""
        below, above = np.full(size, -np.inf), np.full(size, np.inf)
        below[dofs], above[dofs] = lower, upper
        return cls(below, above, block_size)

    @property
    def pinned(self) -> NDArray:
        """The dofs whose two bounds are equal."""
        return self.dofs[self.lower == self.upper]

    def pressing(self, x: NDArray, force: NDArray) -> NDArray:
        """Return the part of a force at `dofs` that the bounds take up."""
        values = x[self.dofs]
        active = ((values >= self.upper) & (force > 0)) | ((values <= self.lower) & (force < 0))
        return force * active

    def snap(self, x: NDArray, comm: MPI.Intracomm) -> None:
        """Put `x` on the bounds that it crosses or all but meets, as after a change of basis."""
        values = x[self.dofs]
        squares, count = allreduce(comm, [values @ values, len(values)])
        tolerance = 1e-10 * np.sqrt(squares / max(count, 1))
        values = np.where(values > self.upper - tolerance, self.upper, values)
        x[self.dofs] = np.where(values < self.lower + tolerance, self.lower, values)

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

    def clip(self, x: NDArray, step: NDArray) -> bool:
        wanted = step[self.dofs]
        step[self.dofs] = clipped = np.clip(wanted, *self.room(x))
        return bool((clipped != wanted).any())

    def longest_step(self, x: NDArray, step: NDArray) -> float:
        below, above = self.room(x)
        moving = step != 0
        with np.errstate(over="ignore"):
            lengths = np.where(step > 0, above, below)[moving] / step[moving]
        return float(lengths.min(initial=np.inf))
