"""The problems on the way from the start of a nonlinear solve to its stated load."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import allreduce
from ..constraints._condition import Configuration
from ..constraints._rows import Rows


class LoadPath:
    """Scales the supports' motion, the loads and the conditions' overlap together. Collective.

    At the fraction 0 the `start` is a solution, since its forces out of balance, the `excess`, are
    taken off the load.
    """

    def __init__(self, start: NDArray, prescribed: NDArray, excess: NDArray) -> None:
        self._start, self._prescribed, self._excess = start, prescribed, excess
        self._overlaps: dict[int, NDArray] = {}

    def prescribed(self, fixed: NDArray, fraction: float) -> NDArray:
        return fixed * (self._prescribed - (1 - fraction) * (self._prescribed - self._start))

    def load(self, forces: NDArray, fraction: float) -> NDArray:
        return forces - (1 - fraction) * self._excess

    def eased(self, blocks: Sequence[Rows], at: Configuration, fraction: float) -> list[Rows]:
        """Draw back the bounds that the start violates. An obstacle moves as a whole."""
        result = list(blocks)
        for index, rows in enumerate(blocks):
            if rows.dofs is not None and (rows.jump or rows.matrix is not None):
                continue  # A tie holds all the way.
            if index not in self._overlaps:
                values = rows.values(self._start, at.spaces.layout)
                overlap = values - np.clip(values, rows.lower, rows.upper)
                if rows.normals is not None:
                    overlap = allreduce(at.spaces.comm, overlap.max(initial=0), MPI.MAX)
                self._overlaps[index] = overlap
            shift = (1 - fraction) * self._overlaps[index]
            result[index] = replace(rows, lower=rows.lower + shift, upper=rows.upper + shift)
        return result
