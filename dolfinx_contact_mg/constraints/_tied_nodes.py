"""Contact at nodes that equality rows tie to each other, as at the corners of a periodic cell.

Such a slave has no unknown left for a condition of its own. So its condition moves to its master,
and merges with an equal one there. The force is then shared by area, which gives one pressure.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import Layout, allreduce, gather_all
from ..algebra._sparse import Csr
from ._condition import Configuration
from ._rows import FrictionData, HalfSpaces, Jump, RowForces, Rows, dofs_of

_SAME = 1e-8


class NoPivots(Exception):
    """Some rows cannot be made unknowns of their own. It is raised on all ranks."""


class TiedNodes:
    """Finds the slaves that follow one master, as `u = turn @ u_master + offset`. Collective.

    All ranks have the `equalities`, with global pivots, and their `values`. A pivot that is
    `in_contact` must follow one master, or none.
    """

    def __init__(
        self, equalities: Jump, values: NDArray, in_contact: NDArray, at: Configuration
    ) -> None:
        (pivots, matrix), layout, n = equalities, at.spaces.layout, at.u.shape[1]
        self._at, self._nodes = at, Layout(layout.comm, len(at.u))
        self._slaves = np.unique(pivots[in_contact & (np.diff(matrix.indptr) > 1)] // n)
        rows = np.flatnonzero(np.isin(pivots // n, self._slaves))
        entries, places = matrix[rows].tocoo(), np.searchsorted(self._slaves, pivots[rows] // n)
        others = entries.col != pivots[rows][entries.row]
        row, column = entries.row[others], entries.col[others]
        self._masters = np.zeros(len(self._slaves), np.int64)
        self._masters[places[row]] = column // n
        fixed, given, beyond = (
            self._nodes.fetch(*pair)
            for pair in (
                (at.fixed, self._slaves),
                (at.prescribed, self._slaves),
                (at.prescribed, self._masters),
            )
        )
        self._turns, self._offsets = fixed[:, :, None] * np.eye(n), fixed * (given - beyond)
        self._turns[places[row], pivots[rows][row] % n, column % n] = -entries.data[others]
        self._offsets[places, pivots[rows] % n] = values[rows]
        defects = np.abs(self._turns @ self._turns.swapaxes(1, 2) - np.eye(n))
        alike = (fixed == self._nodes.fetch(at.fixed, self._masters)).all()
        if (
            (self._masters[places[row]] != column // n).any()
            or (defects > _SAME).any()
            or not alike
        ):
            raise NoPivots
        self._blocks: Sequence[Rows]
        self._moved: dict[int, NDArray]
        self._origins: HalfSpaces
        self._own: Layout
        self._groups: NDArray
        self._shares: NDArray
        self._back: NDArray
        self._mine: NDArray

    def merge(self, blocks: Sequence[Rows]) -> list[Rows]:
        """Return the blocks without their conditions at tied nodes, and one more with those."""
        self._blocks, n = blocks, self._at.u.shape[1]
        tied = np.append(self._slaves, self._masters) - self._nodes.first
        self._moved = {
            index: np.isin(rows.nodes, tied)
            for index, rows in enumerate(blocks)
            if len(tied) and rows.nodes is not None and rows.jump is None
        }
        if not self._moved:
            return list(blocks)
        parts = [_columns(blocks[index], mask) for index, mask in self._moved.items()]
        own = [np.concatenate(column) for column in zip(*parts, strict=True)]
        self._origins, self._own = HalfSpaces(*own[:3]), Layout(self._nodes.comm, len(own[0]))
        own[0] = own[0] + self._nodes.first
        nodes, normals, gaps, friction, limits, anchors, costs = (
            gather_all(self._own.comm, part) for part in own
        )
        places = np.where(np.isin(nodes, self._slaves), np.searchsorted(self._slaves, nodes), -1)
        self._back = np.concatenate([self._turns, np.eye(n)[None]])[places]
        offsets = np.vstack([self._offsets, np.zeros(n)])[places]
        nodes = np.where(places >= 0, self._masters[places], nodes)
        gaps = gaps - (normals * offsets).sum(axis=1)
        normals, anchors = (
            np.einsum("nab,na->nb", self._back, v) for v in (normals, anchors - offsets)
        )
        leaders, self._groups = np.unique(_first_parallel(nodes, normals), return_inverse=True)
        least = np.full(len(leaders), np.inf)
        np.minimum.at(least, self._groups, gaps)
        size = allreduce(self._own.comm, np.abs(self._at.reference).max(initial=0), MPI.MAX)
        touches = gaps <= (least + _SAME * np.abs(least) + 1e-13 * size)[self._groups]
        areas = touches / np.where(costs > 0, costs, 1.0)
        self._shares = areas / np.bincount(self._groups, areas)[self._groups]
        friction, limits = (
            np.bincount(self._groups, weights * np.where(touches, part, 0.0)).astype(float)
            for weights, part in ((self._shares, friction), (1.0, limits))
        )
        self._mine = mine = ~self._nodes.is_foreign(nodes[leaders])
        merged = Rows.along_normals(
            HalfSpaces(
                nodes[leaders][mine] - self._nodes.first, normals[leaders][mine], least[mine]
            ),
            FrictionData(friction[mine], limits[mine], anchors[leaders][mine]),
        )
        result = list(blocks)
        for index, mask in self._moved.items():
            rest = _columns(blocks[index], ~mask)
            result[index] = Rows.along_normals(HalfSpaces(*rest[:3]), FrictionData(*rest[3:6]))
        return [*result, merged]

    def split(self, forces: Sequence[RowForces]) -> tuple[list[RowForces], NDArray]:
        """Return the forces of the blocks that were merged, and of their moved rows at each dof."""
        result, nodal = list(forces[: len(self._blocks)]), np.zeros(self._at.u.size)
        if not self._moved:
            return result, nodal
        table = np.zeros((len(self._mine), self._at.u.shape[1] + 2))
        table[self._mine] = np.column_stack(forces[-1])
        own = slice(self._own.first, self._own.first + self._own.owned)
        table, shares = allreduce(self._own.comm, table)[self._groups[own]], self._shares[own]
        shear = shares[:, None] * np.einsum("nab,nb->na", self._back[own], table[:, 1:-1])
        moved = RowForces(shares * table[:, 0], shear, (table[:, -1] > 0) & (shares > 0))
        dofs = dofs_of(self._origins.nodes, shear.shape[1])
        np.add.at(nodal, dofs, shear - moved.multipliers[:, None] * self._origins.normals)
        first = 0
        for index, mask in self._moved.items():
            result[index] = self._blocks[index].frictionless(np.zeros(len(mask)))
            for whole, kept, part in zip(result[index], forces[index], moved, strict=True):
                whole[~mask], whole[mask] = kept, part[first : first + mask.sum()]
            first += int(mask.sum())
        return result, nodal


def _columns(rows: Rows, mask: NDArray) -> list[NDArray]:
    assert rows.friction
    costs = np.broadcast_to(rows.costs, len(mask))
    return [part[mask] for part in (*rows.half_spaces, *rows.friction, costs)]


def _first_parallel(nodes: NDArray, normals: NDArray) -> NDArray:
    """Return for each condition the first that has the same node and the same normal."""
    count, places = len(nodes), np.unique(nodes, return_inverse=True)[1]
    at_node = Csr((np.ones(count), (np.arange(count), places)), (count, count))
    first, second = (at_node @ at_node.T).nonzero()
    same, result = (np.abs(normals[first] - normals[second]) < _SAME).all(axis=1), np.arange(count)
    np.minimum.at(result, first[same], second[same])
    return result
