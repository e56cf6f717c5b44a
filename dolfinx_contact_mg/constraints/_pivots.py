"""Pivots for equality rows that come without, by Gauss-Jordan elimination.

Such rows are as few as the nodes of a surface, so every rank gathers them and does the same work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..algebra._cache import Cached
from ..algebra._parallel import Layout, allreduce, any_rank, gather_all
from ..algebra._sparse import Csr, scaled_rows
from ..multigrid._report import Contradiction
from ..multigrid.terms._projection import CONTRADICTION
from ._condition import Configuration
from ._rows import Jump, RowForces, Rows, dofs_of
from ._stacked import StackedRows
from ._tied_nodes import NoPivots, TiedNodes

# How fit a dof is to be a pivot, from best to worst. Bounded dofs and jumps cannot be.
_PROPOSED, _FREE, _IN_CONTACT, _BOUNDED, _JUMP = range(5)
# A pivot is at least this share of its row's largest entry; less if no other row has that dof.
_STABLE, _STABLE_ALONE = 0.1, 1e-3
_NOISE, _MOST_ROUNDS = 1e-10, 100
# A row of n entries adds n^2 to the matrix.
_MOST_FILL = 2e7


class Reduced(NamedTuple):
    """`combinations @ rows` is `matrix`, which has a unit column at each of the `pivots`.

    A row that depends on others has become empty, and has the pivot -1.
    """

    matrix: Csr
    combinations: Csr
    pivots: NDArray


class PivotedRows:
    """Restates some blocks as `blocks` that all have pivots, or raises `NoPivots`. Collective."""

    def __init__(self, blocks: Sequence[Rows], at: Configuration, cache: Cached[Reduced]) -> None:
        layout, self._at, self._given = at.spaces.layout, at, blocks
        comm, n = layout.comm, at.u.shape[1]
        general = [rows for rows in blocks if rows.matrix is not None]
        self._stacked = StackedRows(layout, general, at.fixed.ravel(), at.prescribed.ravel())
        own = self._stacked.conditions
        if any_rank(comm, not own.equal.all()):
            raise NoPivots
        self._own = Layout(comm, len(own.limits))
        whole = scipy.sparse.vstack(comm.allgather(own.rows), format="csr")
        dofs, columns = np.unique(whole.indices, return_inverse=True)
        fitness = layout.fetch(_fitness(blocks, at), dofs)
        rows = Csr((whole.data, columns, whole.indptr), (whole.shape[0], len(dofs)))
        inputs = [whole.indptr, whole.indices, whole.data, fitness]
        matrix, combinations, pivots = cache.get(
            comm, inputs, lambda: reduce(rows, fitness, dofs // n)
        )
        limits, used = gather_all(comm, own.limits), np.flatnonzero(pivots >= 0)
        values = combinations @ limits
        sizes = abs(combinations) @ (np.abs(limits) + gather_all(comm, self._stacked.shifts))
        if (np.abs(values) > 10 * _NOISE * sizes)[pivots < 0].any():
            raise Contradiction(CONTRADICTION)
        used = used[np.argsort(pivots[used])]
        matrix, pivots, values = matrix[used], dofs[pivots[used]], values[used]
        matrix = Csr((matrix.data, dofs[matrix.indices], matrix.indptr), (len(used), layout.size))
        self._combinations, self._mine = combinations[used], ~layout.is_foreign(pivots)
        self._pivots, mine = pivots[self._mine] - layout.first, np.flatnonzero(self._mine)
        in_contact = fitness[np.searchsorted(dofs, pivots)] == _IN_CONTACT
        self._tied = TiedNodes(Jump(pivots, matrix), values, in_contact, at)
        equalities = Rows(
            values[mine], values[mine], self._pivots, jump=Jump(self._pivots, matrix[mine])
        )
        nodal = [rows for rows in blocks if rows.matrix is None]
        self.blocks = [*self._tied.merge(nodal), equalities]

    def restore(self, forces: Sequence[RowForces]) -> list[RowForces]:
        """Return the forces of the given blocks, from those of `blocks`."""
        (nodal, moved), reduced = self._tied.split(forces[:-1]), np.zeros(len(self._mine))
        # The solver had these contact forces act beyond the tie, which must carry them back.
        reduced[self._mine] = forces[-1].multipliers + moved[self._pivots]
        multipliers = self._combinations.T @ allreduce(self._own.comm, reduced)
        general = iter(self._stacked.by_block(multipliers[self._own.first :][: self._own.owned]))
        others = iter(nodal)
        return [
            next(others) if rows.matrix is None else rows.frictionless(next(general))
            for rows in self._given
        ]


def _fitness(blocks: Sequence[Rows], at: Configuration) -> NDArray:
    result = np.full(at.u.size, _FREE)
    for rows in blocks:
        if rows.matrix is not None and rows.dofs is not None:
            result[rows.dofs] = _PROPOSED
    for rows in blocks:
        if rows.jump is not None:
            dofs, rank = rows.jump.dofs, _JUMP
        elif rows.nodes is not None:
            dofs, rank = dofs_of(rows.nodes, at.u.shape[1]), _IN_CONTACT
        elif rows.matrix is None and rows.dofs is not None:
            dofs, rank = rows.dofs, _BOUNDED
        else:
            continue
        result[dofs] = np.maximum(result[dofs], rank)
    return result


def reduce(rows: Csr, fitness: NDArray, nodes: NDArray) -> Reduced:
    """Eliminate, in each round, many pivots whose rows leave each other's alone.

    Each column has a `fitness` and belongs to one of the `nodes`. The choices go by node, so the
    components of a vector get their pivots at the same one.
    """
    count, nodes = rows.shape[0], np.unique(nodes, return_inverse=True)[1]
    if (fitness == _JUMP).any():
        raise NoPivots
    combinations = scipy.sparse.eye_array(count, format="csr")
    if count:
        combinations = scaled_rows(1 / abs(rows).max(axis=1).toarray().ravel(), combinations)
    rows, pivots = combinations @ rows, np.full(count, -1)
    luck = np.random.default_rng(0).random(len(nodes))[nodes]
    for _ in range(_MOST_ROUNDS):
        lengths = np.diff(rows.indptr)
        if np.sum(lengths.astype(float) ** 2) + combinations.nnz > _MOST_FILL:
            break
        if not ((pivots < 0) & (lengths > 0)).any():
            return Reduced(rows, combinations, pivots)
        chosen, columns, entries = _candidates(rows, pivots < 0, fitness, nodes)
        pattern = Csr((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)[chosen]
        priority = luck[columns] + 1e-4 * (pattern @ luck) + 1e-9 * chosen / count
        first, second = pattern[:, columns].nonzero()
        wins, rivals = np.ones(len(chosen), bool), first != second
        wins[np.where(priority[first] < priority[second], first, second)[rivals]] = False
        if not wins.any():
            break
        chosen, columns, entries = chosen[wins], columns[wins], entries[wins]
        pivots[chosen] = columns
        picked = Csr((1 / entries, (np.arange(len(chosen)), chosen)), (len(chosen), count))
        place = Csr((np.ones(len(chosen)), (chosen, np.arange(len(chosen)))), (count, len(chosen)))
        step = scipy.sparse.eye_array(count, format="csr") - (rows[:, columns] - place) @ picked
        rows, combinations = (step @ rows).tocsr(), (step @ combinations).tocsr()
        rows.data[np.abs(rows.data) < _NOISE] = 0.0
        rows.eliminate_zeros()
    raise NoPivots


def _candidates(
    rows: Csr, unpivoted: NDArray, fitness: NDArray, nodes: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the row, the column and the value of the best entry in each row that has a fit one."""
    entries = rows.tocoo()
    row, column, value = (part[unpivoted[entries.row]] for part in (*entries.coords, entries.data))
    shares = np.abs(value) / abs(rows).max(axis=1).toarray().ravel()[row]
    alone, users = np.bincount(column)[column] == 1, np.bincount(nodes[column])[nodes[column]]
    fit = (fitness[column] < _BOUNDED) & (shares >= np.where(alone, _STABLE_ALONE, _STABLE))
    order = np.lexsort((value < 0, -shares.round(6), users, fitness[column], row))
    order = order[fit[order]]
    best = order[np.diff(row[order], prepend=-1) > 0]
    return row[best], column[best], value[best]
