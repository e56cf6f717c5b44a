"""An obstacle leaves the nodes that do not touch it to ties and pairs.

A node whose unknown has become a jump can have no condition of its own. So such rows wait, and a
node that turns out to need one is kept from the jumps in the next try.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import allreduce, any_rank
from ._condition import Configuration
from ._rows import FrictionData, HalfSpaces, RowForces, Rows

_TOUCHING = 1e-12


class Yielding:
    """Knows the `firm` nodes during one linear problem `at` a configuration. Collective.

    At first they are those that `touched` in the last one.
    """

    def __init__(self, at: Configuration, touched: NDArray) -> None:
        self._at, self._comm, self.firm = at, at.spaces.comm, np.zeros(len(at.u), bool)
        self.firm[touched] = True
        self._size = allreduce(self._comm, np.abs(at.reference).max(initial=0), MPI.MAX)
        self._waiting: dict[int, NDArray] = {}
        self._blocks: Sequence[Rows] = ()

    def claimed(self, rows: Rows) -> NDArray:
        """Return the nodes that rows along normals do not give up. Tresca's law acts everywhere."""
        assert rows.friction and rows.nodes is not None
        always = np.isinf(rows.friction.coefficients) | self.firm[rows.nodes]
        return rows.nodes[always | self._touch(rows, self._at.u)]

    def without_jumps(self, blocks: Sequence[Rows]) -> list[Rows]:
        """Return the blocks without the rows of obstacles at the pivots of jumps."""
        pivots, result = np.zeros(len(self.firm), bool), list(blocks)
        for rows in blocks:
            if rows.jump:
                pivots[rows.jump.dofs // self._at.u.shape[1]] = True
        self._blocks, self._waiting = blocks, {}
        for index, rows in enumerate(blocks):
            if rows.friction and not rows.jump and (waits := pivots[rows.half_spaces.nodes]).any():
                self._waiting[index], costs = waits, np.broadcast_to(rows.costs, len(waits))
                result[index] = Rows.along_normals(
                    HalfSpaces(*(part[~waits] for part in rows.half_spaces)),
                    FrictionData(*(part[~waits] for part in rows.friction)),
                    costs=costs[~waits],
                )
        return result

    def restore(self, forces: Sequence[RowForces]) -> list[RowForces]:
        """Give the rows that have waited no force."""
        result = list(forces)
        for index, waits in self._waiting.items():
            result[index] = self._blocks[index].frictionless(np.zeros(len(waits)))
            for whole, part in zip(result[index], forces[index], strict=True):
                whole[~waits] = part
        return result

    def reconsider(self, u: NDArray | None) -> bool:
        """Make the waiting nodes firm that touch in a solution, or all. Tell if there are any."""
        count = self.firm.sum()
        for index, waits in self._waiting.items():
            rows = self._blocks[index]
            self.firm[rows.half_spaces.nodes[waits & (u is None or self._touch(rows, u))]] = True
        return any_rank(self._comm, self.firm.sum() > count)

    def touching(self, u: NDArray) -> NDArray:
        """Return the nodes that touch an obstacle in a solution."""
        own = (rows for rows in self._blocks if rows.friction and not rows.jump)
        nodes = (rows.half_spaces.nodes[self._touch(rows, u)] for rows in own)
        return np.concatenate([np.empty(0, int), *nodes])

    def _touch(self, rows: Rows, u: NDArray) -> NDArray:
        nodes, normals, gaps = rows.half_spaces
        return gaps - (normals * u[nodes]).sum(axis=1) <= _TOUCHING * self._size
