"""A pressure beside the displacement, as the tail of an iterate."""

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import any_rank
from ..assembly._pressure_blocks import Blocks
from ..constraints._condition import Configuration
from ._discretisation import Discretisation
from ._uzawa import Uzawa


class PressureUnknown:
    """Holds each pressure as the displacement that it would cause nearby. Its use is collective.

    So one norm measures a whole iterate, in any units.
    """

    def __init__(self, discretisation: Discretisation) -> None:
        assert discretisation.pressure
        self._discretisation, self._assembler = discretisation, discretisation.pressure
        self.function, self._spaces = self._assembler.p, self._assembler.spaces
        self._scale = self._excess = np.empty(0)
        self._uzawa: Uzawa | None = None

    def start(self, at: Configuration) -> NDArray:
        """Return the tail of the first iterate, which is that of the `function`."""
        p = self._spaces.read([self.function])
        if any_rank(self._spaces.comm, not np.isfinite(p).all()):
            self._spaces.write(p := np.zeros_like(p), [self.function])
        blocks = self._blocks(at)
        self._excess = self._assembler.load() - blocks.filtered(p)
        self._scale = np.where(blocks.reach > 0, blocks.reach, 1.0)
        return p * blocks.reach

    def write(self, tail: NDArray) -> None:
        self._spaces.write(tail / self._scale, [self.function])

    def iteration(self, at: Configuration, tail: NDArray, fraction: float | None) -> Uzawa:
        """Return the iteration for the pressure or, at a `fraction` of the load, for its step.

        A second call for one linearisation goes on from where the first has come.
        """
        if self._uzawa is None:
            fixed, prescribed = self._assembler.prescribed(self._discretisation.all_bcs)
            present, blocks = tail / self._scale, self._blocks(at)
            origin = np.zeros_like(present) if fraction is None else present
            load = self._assembler.load() - blocks.filtered(origin)
            load -= 0 if fraction is None else (1 - fraction) * self._excess
            first = np.where(fixed, prescribed, present) - origin
            self._uzawa = Uzawa(blocks, load, first, origin, at.fixed.ravel())
        return self._uzawa

    def forget(self) -> None:
        """Prepare for another linearisation."""
        self._uzawa = None

    def solution(self) -> NDArray:
        """Return the tail that the last iteration has found."""
        assert self._uzawa
        return (self._uzawa.origin + self._uzawa.p) * self._scale

    def forces(self) -> NDArray:
        """Return what the last iteration's result adds to the body's own forces."""
        assert self._uzawa
        return self._uzawa.forces()

    def _blocks(self, at: Configuration) -> Blocks:
        diagonal = np.where(at.fixed.ravel(), np.inf, self._discretisation.diagonal(at))
        fixed = self._assembler.prescribed(self._discretisation.all_bcs)[0]
        return self._assembler.blocks(diagonal, fixed)
