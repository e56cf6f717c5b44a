"""The multipliers of contact conditions that depend on each other through the user's rows.

Two nodes that a periodic tie joins both touch the obstacle, and equilibrium fixes only the sum of
their forces. Of all multipliers with the same effect, those with the least integral of the squared
pressure give such nodes one pressure, and leave to the user's rows what these can carry.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..algebra._parallel import Layout, any_rank, gather_all
from ..algebra._sparse import CompactMatrix, Csr, scaled_rows
from ..kernels._components import components
from ..multigrid.terms._projection import OneSidedRows

# A row touches if its slack is below this share of the largest displacement.
_TOUCHING = 1e-8
# Entries below this share of their row are the rounding of a normal.
_NOISE = 1e-9
# These keep the system regular where rows, or the dofs that they touch, depend on each other.
_LEAST_COST, _SOFTNESS = 1e-12, 1e-13
_MOST_PASSES = 20


def shared(
    layout: Layout, conditions: OneSidedRows, slack: NDArray, multipliers: NDArray, costs: NDArray
) -> NDArray:
    """Return multipliers of the same effect with the least sum of cost times square. Collective.

    `slack` is in units of the largest displacement. A row with a negative cost keeps its value.
    """
    comm, sizes = layout.comm, np.sqrt(conditions.rows.power(2).sum(axis=1))
    rows = scaled_rows(1 / sizes, conditions.rows)
    rows.data[np.abs(rows.data) < _NOISE] = 0.0
    rows.eliminate_zeros()
    active = conditions.equal | (multipliers > 0) | (slack <= _TOUCHING * sizes)
    chosen = np.flatnonzero(_entangled(layout, rows, active & (costs >= 0)))
    if not (any_rank(comm, (costs[chosen] > 0).any()) and any_rank(comm, not costs[chosen].all())):
        return multipliers
    # What is left is seldom more than the rim of a contact, so one rank can take it.
    data = (multipliers * sizes, costs / sizes**2, conditions.equal)
    forces, prices, equal = (gather_all(comm, part[chosen]) for part in data)
    if parts := comm.gather(rows[chosen]):
        forces = _cheapest(scipy.sparse.vstack(parts, format="csr"), forces, prices, equal)
    comm.Bcast([forces, MPI.DOUBLE])
    result, first = multipliers.copy(), Layout(comm, len(chosen)).first
    result[chosen] = forces[first : first + len(chosen)] / sizes[chosen]
    return result


def _entangled(layout: Layout, rows: Csr, kept: NDArray) -> NDArray:
    """Drop the rows that have a dof to themselves, since they depend on no others."""
    pattern = CompactMatrix(Csr((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape), layout)
    for _ in range(_MOST_PASSES):
        lonely = kept & (pattern.times(1.0 * (pattern.transposed(1.0 * kept) == 1)) > 0)
        if not any_rank(layout.comm, lonely.any()):
            break
        kept = kept & ~lonely
    return kept


def _cheapest(rows: Csr, forces: NDArray, costs: NDArray, equal: NDArray) -> NDArray:
    """Lower the cost of the `forces` on unit `rows`; only those of `equal` may be negative."""
    from scipy.sparse.linalg import splu  # It is slow to import, and seldom needed.

    dofs, columns = np.unique(rows.indices, return_inverse=True)
    rows = Csr((rows.data, columns, rows.indptr), (len(forces), len(dofs)))
    links = scipy.sparse.block_array([[None, rows], [rows.T, None]], format="csr")
    groups, count = components(np.column_stack(links.nonzero()), links.shape[0])
    groups, least = groups[: len(forces)], np.full(count, np.inf)
    np.minimum.at(least, groups[costs > 0], costs[costs > 0])
    costs = costs / least[groups]
    diagonal = np.append(np.maximum(costs, _LEAST_COST), np.full(len(dofs), -_SOFTNESS))
    system, free = (links + scipy.sparse.diags_array(diagonal)).tocsr(), np.ones(len(forces), bool)
    for _ in range(_MOST_PASSES):
        unknowns = np.append(np.flatnonzero(free), len(forces) + np.arange(len(dofs)))
        rhs, step = np.append(-costs * forces, np.zeros(len(dofs))), np.zeros(len(forces))
        step[free] = splu(system[unknowns][:, unknowns].tocsc()).solve(rhs[unknowns])[: free.sum()]
        # Each group of rows goes as far as it can without pulling on the obstacle.
        pulling = ~equal & (forces + step < -_NOISE * np.abs(forces).max())
        reach, lengths = forces[pulling] / -step[pulling], np.ones(count)
        np.minimum.at(lengths, groups[pulling], reach)
        forces = np.maximum(forces + lengths[groups] * step, np.where(equal, -np.inf, 0.0))
        if not pulling.any():
            break
        free[pulling] = reach > lengths[groups[pulling]]
    return forces
