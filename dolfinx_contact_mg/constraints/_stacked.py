"""All linear constraints of a problem, as the one-sided conditions that the solver takes."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..algebra._parallel import Layout, allreduce, raise_if_any
from ..algebra._sparse import CompactMatrix, Csr, scaled_rows
from ..multigrid.terms._projection import CONTRADICTION, OneSidedRows
from ._rows import Rows
from ._sharing import shared

# What is left of a row without its Dirichlet dofs counts only if it is more than this share.
_IMMOBILE = 1e-9
_ROUNDING = 1e-14
_FAMILIES = 8


class StackedRows:
    """Stacks some `blocks`, and takes the `fixed` dofs, with their `values`, out. Collective.

    `shifts` has the size of what they add to each of the `conditions`.
    """

    def __init__(
        self, layout: Layout, blocks: Sequence[Rows], fixed: NDArray, values: NDArray
    ) -> None:
        none = np.empty(0)
        blocks = [*blocks, Rows(none, none, matrix=Csr((0, layout.size)))]
        self._layout, self._ends = layout, np.cumsum([len(block.lower) for block in blocks])
        rows = scipy.sparse.vstack([block.as_matrix(layout) for block in blocks], format="csr")
        lower, upper, families, costs = (
            np.concatenate(
                [np.broadcast_to(getattr(block, name), len(block.lower)) for block in blocks]
            )
            for name in ("lower", "upper", "families", "costs")
        )
        families += _FAMILIES * np.repeat(np.arange(len(blocks)), np.diff(self._ends, prepend=0))
        raise_if_any(
            layout.comm,
            (lower > upper).any(),
            "A lower bound lies above its upper bound, so no solution exists. Correct the bounds.",
        )
        is_fixed, known = layout.fetch(np.column_stack([fixed, fixed * values]), rows.indices).T
        terms, free = rows.copy(), rows.copy()
        terms.data *= known
        free.data *= is_fixed == 0
        shift, noise = terms.sum(axis=1), 1e-10 * abs(terms).sum(axis=1)
        mobile = abs(free).sum(axis=1) > _IMMOBILE * abs(rows).sum(axis=1)
        outside = (shift > upper + noise) | (shift < lower - noise)
        raise_if_any(layout.comm, (outside & ~mobile).any(), CONTRADICTION)
        # The rounding of a normal would set apart two rows that are the same.
        sizes = np.repeat(abs(rows).sum(axis=1), np.diff(free.indptr))
        free.data[np.abs(free.data) < _ROUNDING * sizes] = 0.0
        free.eliminate_zeros()
        above = np.flatnonzero(mobile & (upper < np.inf))
        below = np.flatnonzero(mobile & (lower > -np.inf) & (lower < upper))
        self._sources = np.append(above, below)
        self._signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self.conditions = OneSidedRows(
            scaled_rows(self._signs, free[self._sources]),
            self._signs * (np.append(upper[above], lower[below]) - shift[self._sources]),
            (lower == upper)[self._sources],
            (2 * families[self._sources] + (self._signs < 0)).astype(int),
        )
        self.shifts, self._costs = abs(terms).sum(axis=1)[self._sources], costs[self._sources]
        self._rows = CompactMatrix(self.conditions.rows, layout)

    def approach(self, motions: NDArray) -> tuple[NDArray, NDArray]:
        """Return how fast each motion closes each gap, and the gaps. An equality has two."""
        (_, limits, equal, _), rows = self.conditions, self._rows
        sizes = np.sqrt(self.conditions.rows.power(2).sum(axis=1))
        rates = np.array([rows.times(motion[rows.dofs]) for motion in motions]) / sizes
        return np.hstack([rates, -rates[:, equal]]), np.append(
            limits / sizes, -(limits / sizes)[equal]
        )

    def shifted(self, x: NDArray) -> OneSidedRows:
        """Return the conditions on a step from `x`."""
        limits = self.conditions.limits - self._rows.times(x[self._rows.dofs])
        return self.conditions._replace(limits=limits)

    def shared(self, x: NDArray, multipliers: NDArray) -> NDArray:
        """Return the cheapest multipliers of the solution `x`, if some rows cost nothing."""
        comm, costs = self._layout.comm, self._costs
        if not allreduce(comm, [(costs == 0).any(), (costs > 0).any()]).all():
            return multipliers
        size = float(allreduce(comm, np.abs(x).max(initial=0), MPI.MAX)) or 1.0
        slack = self.shifted(x).limits / size
        return shared(self._layout, self.conditions, slack, multipliers, costs)

    def by_block(self, multipliers: NDArray) -> list[NDArray]:
        """Return the multipliers of each block's own rows, positive at an upper bound."""
        sums = np.bincount(self._sources, self._signs * multipliers, self._ends[-1])
        return np.split(sums.astype(float), self._ends[:-1])[:-1]
