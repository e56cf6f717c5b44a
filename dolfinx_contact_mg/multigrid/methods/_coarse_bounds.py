"""Monotone restriction of the obstacle, for the methods of Kornhuber and Mühlhuber."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import allreduce
from .._box import Box
from .._quadratic_problem import Method, QuadraticProblem
from ..levels._level import Level
from ..terms._bounds import BoundsTerm


class RestrictedBounds:
    """Gives each coarse dof the least room of the fine dofs that it moves.

    On a curved obstacle, a coarse tangential dof moves fine normal dofs too, and if `exact` is
    bound as well. Else it is left free, and the correction is clipped or, if `damped`, shortened.

    That is `rule` b of Rovi et al. (2019). Rule a also gives a dof what the far end of
    an edge cannot use, and rule c no more than that end has.
    """

    def __init__(
        self,
        rule: str,
        coarsest: Callable[[QuadraticProblem], Method],
        *,
        exact: bool,
        damped: bool = False,
    ) -> None:
        self._rule, self._coarsest, self._exact, self._damped = rule, coarsest, exact, damped

    def restrict(self, level: Level, box: Box, x: NDArray) -> Box:
        assert level.below
        n = level.below.matrix.block_size
        halo, dofs = level.transfer.halo, box.dofs[~level.mask[box.dofs]]
        fine, coarse, weights = level.transfer.bounded_entries(dofs, exact=self._exact)
        rows, sizes = np.searchsorted(dofs, fine), np.abs(weights)
        down, up = x[fine] - box.limits.lower[fine], box.limits.upper[fine] - x[fine]

        def least(values: NDArray) -> NDArray:
            result = np.full(halo.size * n, np.inf)
            np.minimum.at(result, coarse, values)
            return halo.reduce(result.reshape(-1, n), np.minimum)

        bounds = []
        for same, opposite in ((down, up), (up, down)):
            room = np.where(weights > 0, same, opposite)
            allowed = room / np.bincount(rows, sizes)[rows]
            if self._rule != "b":
                parents = np.bincount(rows)[rows]
                ends = halo.extend(least(np.where(parents == 1, allowed, np.inf))).ravel()[coarse]
                allowed = self._along_edges(allowed, room, rows, sizes, ends, parents == 2)
            bounds.append(least(allowed).ravel())
        return Box(-bounds[0], bounds[1], n)

    def _along_edges(
        self,
        allowed: NDArray,
        room: NDArray,
        rows: NDArray,
        sizes: NDArray,
        ends: NDArray,
        midway: NDArray,
    ) -> NDArray:
        """Apply rule a or c to the entries `midway` between two dofs with the room `ends`."""
        entries = np.flatnonzero(midway)
        pairs = entries[np.argsort(rows[entries], kind="stable")].reshape(-1, 2)
        near, far = pairs.ravel(), pairs[:, ::-1].ravel()
        if self._rule == "c":
            allowed[near] = np.minimum(allowed[near], ends[far])
        else:
            with np.errstate(invalid="ignore"):
                allowed[near] = np.fmax(
                    allowed[near], (room[near] - sizes[far] * ends[far]) / sizes[near]
                )
        return allowed

    def limit(self, level: Level, box: Box, x: NDArray, correction: NDArray) -> None:
        wanted, (below, above) = correction[box.dofs], box.room(x)
        if self._damped:
            # A node that already touches would cut the step to zero, so it is projected.
            wanted[((below >= 0) & (wanted < 0)) | ((above <= 0) & (wanted > 0))] = 0.0
            factor = min(
                1.0, float(allreduce(level.matrix.comm, box.longest_step(x, wanted), MPI.MIN))
            )
            correction *= factor
            wanted *= factor
        correction[box.dofs] = np.clip(wanted, below, above)

    def solve_coarsest(self, level: Level, box: Box) -> None:
        level.x.fill(0.0)
        np.copyto(level.residual, level.rhs)
        term = BoundsTerm.of(box, level.matrix.block_size)
        model = QuadraticProblem(level, term, level.rhs, level.x, residual=level.residual)
        model.improve(self._coarsest(model), 1e-6, 10)
        level.truncate(np.empty(0, np.int64))
