"""Monotone restriction of the obstacle, for the methods of Kornhuber and Mühlhuber."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from .._parallel import total
from ._box import Box
from ._iteration import Iteration
from ._levels import Levels
from ._options import MethodOptions


class RestrictedBounds:
    """Gives each coarse dof the least room of the fine dofs that it moves.

    On a curved obstacle, a coarse tangential dof moves fine normal dofs too, and so is bound as
    well. If `damped`, it is left free, and the correction is shortened until it is feasible.
    """

    def __init__(self, levels: Levels, *, damped: bool) -> None:
        self._levels, self._damped = levels, damped

    def restrict(self, index: int, box: Box, x: NDArray) -> Box:
        level = self._levels[index]
        transfer, m, n = level.transfer, level.matrix.block_size, level.transfer.width
        rows, columns, blocks = transfer.blocks(np.flatnonzero(box.limits.bounded))
        sizes = np.abs(blocks)
        counted = sizes > 1e-13 * sizes.max(axis=(1, 2), keepdims=True, initial=0)
        if self._damped:
            counted &= sizes == sizes.max(axis=2, keepdims=True)
        k, a, b = np.nonzero(counted)
        fine, coarse, weights = rows[k] * m + a, columns[k] * n + b, blocks[k, a, b]
        share = np.bincount(fine, np.abs(weights), minlength=len(x))[fine]
        share[level.mask[fine]] = 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            down = np.where(share > 0, (x[fine] - box.limits.lower[fine]) / share, np.inf)
            up = np.where(share > 0, (box.limits.upper[fine] - x[fine]) / share, np.inf)
        bounds = []
        for same, opposite in ((down, up), (up, down)):
            room = np.full(transfer.halo.size * n, np.inf)
            np.minimum.at(room, coarse, np.where(weights > 0, same, opposite))
            bounds.append(transfer.halo.reduce(room.reshape(-1, n), np.minimum).ravel())
        return Box(-bounds[0], bounds[1], n)

    def limit(self, box: Box, x: NDArray, correction: NDArray) -> None:
        wanted, (below, above) = correction[box.dofs], box.room(x)
        if self._damped:
            # A node that already touches would cut the step to zero, so it is projected.
            wanted[((below >= 0) & (wanted < 0)) | ((above <= 0) & (wanted > 0))] = 0.0
            factor = min(1.0, float(total(self._levels.comm, box.longest_step(x, wanted), MPI.MIN)))
            correction *= factor
            wanted *= factor
        correction[box.dofs] = np.clip(wanted, below, above)

    def solve_coarsest(self, box: Box) -> None:
        level = self._levels[0]
        level.x.fill(0.0)
        np.copyto(level.residual, level.rhs)
        Iteration(self._levels, 0, box, (level.x, level.residual), MethodOptions()).solve(1e-6, 10)
        self._levels.truncate(0, np.empty(0, np.int64))
