"""Small dense problems. All tolerate semidefinite matrices, by skipping pivots below a floor."""

import numpy as np
from numpy.typing import NDArray

from ._compile import BlockCsr, in_blocks, inner_kernel, kernel, small_array

_FREE, _AT_LOWER, _AT_UPPER = 0.0, -1.0, 1.0


@kernel
def invert_diagonal(matrix: BlockCsr, nodes: NDArray, floors: NDArray, result: NDArray) -> bool:
    """Invert the diagonal blocks of `nodes`. Return False if one is clearly indefinite."""
    starts, _, values, size, _ = matrix
    n = len(size)
    blocks, inverses = in_blocks(values, (size, size)), in_blocks(result, (size, size))
    floor, work = in_blocks(floors, (size,)), small_array((size, size))
    definite = True
    for i in nodes:
        for a in range(n):
            for b in range(n):
                work[a, b] = blocks[np.uint32(starts[i + 1] - 1), a, b]
        for p in range(n):  # Gauss-Jordan elimination in place.
            pivot = work[p, p]
            definite &= pivot >= -1e4 * floor[i, p]
            scale = 1.0 / pivot if pivot > floor[i, p] else 0.0
            work[p, p] = 1.0
            for b in range(n):
                work[p, b] *= scale
            for a in range(n):
                if a != p:
                    factor, work[a, p] = work[a, p], 0.0
                    for b in range(n):
                        work[a, b] -= factor * work[p, b]
        for a in range(n):
            for b in range(n):
                inverses[i, a, b] = work[a, b]
    return definite


@kernel
def minimise_in_box(
    hessian: NDArray,
    residual: NDArray,
    floor: NDArray,
    lower: NDArray,
    upper: NDArray,
    x: NDArray,
    work: NDArray,
) -> None:
    """Minimise a quadratic exactly between bounds, by a primal active-set method.

    Updates the feasible `x` and its `residual`. `work` has two more rows than `hessian`.
    """
    n = len(x)
    state, step = work[n], work[n + 1]
    for a in range(n):
        state[a] = _FREE
        if x[a] >= upper[a] and residual[a] >= 0:
            state[a] = _AT_UPPER
        elif x[a] <= lower[a] and residual[a] <= 0:
            state[a] = _AT_LOWER
    for _ in range(4 * n + 4):  # Rounding could make a degenerate bound come and go for ever.
        _solve_free(hessian, residual, floor, state, step, work)
        length, blocking = 1.0, -1
        for a in range(n):
            room = upper[a] - x[a] if step[a] > 0 else lower[a] - x[a]
            if abs(room) < length * abs(step[a]):
                length, blocking = room / step[a], a
        for a in range(n):
            x[a] = min(max(x[a] + length * step[a], lower[a]), upper[a])
            for b in range(n):
                residual[b] -= length * step[a] * hessian[a, b]
        if blocking >= 0:
            state[blocking] = _AT_UPPER if step[blocking] > 0 else _AT_LOWER
            x[blocking] = upper[blocking] if step[blocking] > 0 else lower[blocking]
            continue
        pull, released = 0.0, -1
        for a in range(n):
            if lower[a] < upper[a] and -state[a] * residual[a] > pull:
                pull, released = -state[a] * residual[a], a
        if released < 0:
            return
        state[released] = _FREE


@inner_kernel
def _solve_free(
    hessian: NDArray, rhs: NDArray, floor: NDArray, state: NDArray, step: NDArray, factor: NDArray
) -> None:
    """Solve for the free unknowns by Cholesky's method. `factor` holds reciprocal pivots."""
    n = len(rhs)
    for a in range(n):
        pivot, value = hessian[a, a], rhs[a]
        for b in range(a):
            entry = hessian[a, b]
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            entry *= factor[b, b]
            factor[a, b] = entry
            pivot -= entry * entry
            value -= entry * step[b]
        factor[a, a] = 1.0 / np.sqrt(pivot) if state[a] == _FREE and pivot > floor[a] else 0.0
        step[a] = value * factor[a, a]
    for a in range(n - 1, -1, -1):
        step[a] *= factor[a, a]
        for b in range(a):
            step[b] -= factor[a, b] * step[a]
