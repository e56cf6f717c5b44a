"""The nested start under linear constraints: a rough solve of a coarser problem."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ..._parallel import Layout, anywhere
from .._aggregation import null_space, orthonormal
from .._options import CycleOptions
from .._petsc import as_aij, communicator, without_rows
from .._rows import Rows, product, rows_of
from ._iteration import ProjectedIteration
from ._projection import Conditions
from ._system import ConstrainedSystem

_CYCLES_PER_LEVEL = 3
# A coarsest level with fewer dofs is factored, and needs no rigid motions for GAMG.
_NEVER_AGGREGATED = 5000
_COARSEST_CYCLES, _COARSEST_REDUCTION = 20, 1e-4


def coarse_solution(
    A: PETSc.Mat,
    rhs: NDArray,
    conditions: Conditions,
    prolongations: Sequence[PETSc.Mat],
    fixed: NDArray,
    options: CycleOptions,
    prefix: str,
) -> tuple[NDArray, NDArray] | None:
    """Return a prolonged solution and its active rows, if a coarser level has one. Collective."""
    if not prolongations:
        return None
    comm, P = communicator(A), without_rows(as_aij(prolongations[-1]), fixed)
    layout, (coarse, fine) = Layout(comm, len(rhs)), P.createVecs()
    rows = product(conditions.rows, rows_of(P), layout)
    merged, groups = _merge(conditions._replace(rows=rows), P.getBlockSizes()[1])
    if anywhere(comm, (abs(merged.rows).sum(axis=1) == 0).any()):
        return None
    fine.array[:] = rhs
    P.multTranspose(fine, coarse)
    matrix, load, below = A.ptap(P), coarse.array_r.copy(), prolongations[:-1]
    matrix.setNullSpace(null_space(matrix, modes := _injected(P, A.getNullSpace())))
    if prolongations[0].getSize()[1] > _NEVER_AGGREGATED:
        matrix.setNearNullSpace(null_space(matrix, _injected(P, A.getNearNullSpace())))
    start = coarse_solution(matrix, load, merged, below, np.zeros(len(load), bool), options, prefix)
    x, held = start or (np.zeros_like(load), None)
    system = ConstrainedSystem(matrix, merged, below, prefix)
    try:
        modes = orthonormal(comm, modes) if len(modes) else modes
        iteration = ProjectedIteration(system, load, x, options, modes, held)
        target = _COARSEST_REDUCTION * iteration.norm
        for _ in range(_CYCLES_PER_LEVEL if start else _COARSEST_CYCLES):
            if iteration.norm > target:
                iteration.step()
    except ValueError:  # Conditions that agree on a fine level need not on a coarse one.
        return None
    coarse.array[:] = x
    P.mult(coarse, fine)
    return fine.array_r.copy(), iteration.active[groups]


def _merge(conditions: Conditions, block_size: int) -> tuple[Conditions, NDArray]:
    """Add up the rows of a family that weigh the same node most. Return also each row's group."""
    rows = conditions.rows
    sizes = abs(rows)
    sizes.data *= 1 - 1e-6 * sizes.indices / rows.shape[1]  # Two bodies tie.
    nodes = sizes.argmax(axis=1) // block_size if rows.shape[0] else np.empty(0, np.int64)
    keys = conditions.families.astype(np.int64) * rows.shape[1] + nodes
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    adding = Rows((np.ones(len(keys)), (groups, np.arange(len(keys)))), (len(first), len(keys)))
    sums = adding @ rows, adding @ conditions.limits
    return Conditions(*sums, conditions.equal[first], conditions.families[first]), groups


def _injected(P: PETSc.Mat, space: PETSc.NullSpace) -> NDArray:
    """Return the coarse vectors whose prolongations are those of a null space, one per row."""
    vectors = space.getVecs() if space.handle else []
    result = np.empty((len(vectors), P.getLocalSize()[1]))
    if vectors:
        solver, coarse = PETSc.KSP().create(P.getComm()), P.createVecRight()
        solver.setOperators(P.transposeMatMult(P))
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-13, max_it=100)
        for row, vector in zip(result, vectors, strict=True):
            P.multTranspose(vector, rhs := P.createVecRight())
            solver.solve(rhs, coarse)
            row[:] = coarse.array_r
    return result
