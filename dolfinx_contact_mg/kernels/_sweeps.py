"""Block Gauss-Seidel sweeps and products on the lower triangle of a symmetric matrix.

Each owned row ends with its diagonal block. The rows after them belong to ghost nodes. A block is
read once and used twice, as itself and as its transpose, which halves the traffic from memory.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import BlockCsr, in_blocks, inner_kernel, kernel, size_of, small_array
from ._dense import minimise_in_box

# The work space of a bounded node has two rows for each dof, and so many more.
_MORE_ROWS = size_of(4)


class Pivots(NamedTuple):
    """What a sweep divides by: each diagonal block times its `damping`, and the inverse of that."""

    inverses: NDArray
    damping: NDArray
    floors: NDArray


class Limits(NamedTuple):
    """Bounds on the dofs. They are read only at the nodes that `bounded` marks."""

    bounded: NDArray
    lower: NDArray
    upper: NDArray


@kernel
def sweep_forward(
    matrix: BlockCsr, pivots: Pivots, limits: Limits, x: NDArray, residual: NDArray, out: NDArray
) -> None:
    """Relax the nodes in rising order. Updates `x` and its `residual`; `out` gets the change."""
    starts, columns, values, size, _ = matrix
    n, bounded = len(size), limits.bounded
    blocks, inverses = in_blocks(values, (size, size)), in_blocks(pivots.inverses, (size, size))
    u, r, steps = in_blocks(x, (size,)), in_blocks(residual, (size,)), in_blocks(out, (size,))
    defect, step = small_array((size,)), small_array((size,))
    work = small_array((size + size + _MORE_ROWS, size))
    for i in range(len(bounded)):
        diagonal = np.uint32(starts[i + 1] - 1)
        for a in range(n):
            defect[a] = r[i, a]
        for k in range(starts[i], diagonal):
            j = columns[k]
            for a in range(n):
                for b in range(n):
                    defect[a] -= blocks[k, a, b] * steps[j, b]
        if bounded[i]:
            for a in range(n):
                work[0, a] = defect[a]
            _relax_bounded(matrix, pivots, limits, i, x, work)
            for a in range(n):
                step[a] = work[1, a]
        else:
            for a in range(n):
                step[a] = 0.0
                for b in range(n):
                    step[a] += inverses[i, a, b] * defect[b]
            for a in range(n):
                u[i, a] += step[a]
        for a in range(n):
            for b in range(n):
                defect[a] -= blocks[diagonal, a, b] * step[b]
        for a in range(n):
            steps[i, a], r[i, a] = step[a], defect[a]
        for k in range(starts[i], diagonal):
            j = columns[k]
            for b in range(n):
                defect[b] = r[j, b]
                for a in range(n):
                    defect[b] -= blocks[k, a, b] * step[a]
            for b in range(n):
                r[j, b] = defect[b]


@kernel
def sweep_backward(
    matrix: BlockCsr, pivots: Pivots, limits: Limits, x: NDArray, rhs: NDArray
) -> None:
    """Relax the nodes in descending order. Updates `x` and spoils `rhs`."""
    starts, columns, values, size, _ = matrix
    n, bounded = len(size), limits.bounded
    blocks, inverses = in_blocks(values, (size, size)), in_blocks(pivots.inverses, (size, size))
    u, r = in_blocks(x, (size,)), in_blocks(rhs, (size,))
    defect, new = small_array((size,)), small_array((size,))
    work = small_array((size + size + _MORE_ROWS, size))
    for count in range(len(bounded)):
        i = np.uint32(len(bounded) - 1 - count)
        for a in range(n):
            defect[a] = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            for a in range(n):
                for b in range(n):
                    defect[a] -= blocks[k, a, b] * u[j, b]
        for a in range(n):
            defect[a] += r[i, a]
        if bounded[i]:
            for a in range(n):
                work[0, a] = defect[a]
            _relax_bounded(matrix, pivots, limits, np.int64(i), x, work)
            for a in range(n):
                new[a] = u[i, a]
        else:
            for a in range(n):
                new[a] = u[i, a]
                for b in range(n):
                    new[a] += inverses[i, a, b] * defect[b]
            for a in range(n):
                u[i, a] = new[a]
        for k in range(starts[i], np.uint32(starts[i + 1] - 1)):
            j = columns[k]
            for b in range(n):
                defect[b] = r[j, b]
                for a in range(n):
                    defect[b] -= blocks[k, a, b] * new[a]
            for b in range(n):
                r[j, b] = defect[b]


@inner_kernel
def _relax_bounded(
    matrix: BlockCsr, pivots: Pivots, limits: Limits, i: int, x: NDArray, scratch: NDArray
) -> None:
    """Solve node i's bounded problem for the defect `scratch[0]`. `scratch[1]` gets the step."""
    size = matrix.height
    n = len(size)
    work, u = in_blocks(scratch, (size,)), in_blocks(x, (size,))[i]
    lower, upper = in_blocks(limits.lower, (size,))[i], in_blocks(limits.upper, (size,))[i]
    inverse = in_blocks(pivots.inverses, (size, size))[i]
    defect, new = work[0], work[1]
    inside = True
    for a in range(n):
        free = u[a]
        for b in range(n):
            free += inverse[a, b] * defect[b]
        new[a] = min(max(free, lower[a]), upper[a])
        inside &= new[a] == free
    if n > 1 and not inside:
        diagonal = in_blocks(matrix.values, (size, size))[matrix.starts[i + 1] - 1]
        for a in range(n):
            new[a] = u[a]
            defect[a] /= pivots.damping[i]
        floor = in_blocks(pivots.floors, (size,))[i]
        minimise_in_box(diagonal, defect, floor, lower, upper, new, work[2:])
    for a in range(n):
        u[a], new[a] = new[a], new[a] - u[a]


@kernel
def multiply(matrix: BlockCsr, x: NDArray, result: NDArray) -> None:
    """Set `result` to the product with `x`, leaving out the ghosts."""
    starts, columns, values, size, _ = matrix
    n, blocks = len(size), in_blocks(values, (size, size))
    u, y = in_blocks(x, (size,)), in_blocks(result, (size,))
    own, row, column = small_array((size,)), small_array((size,)), small_array((size,))
    for i in range(len(u)):
        diagonal = np.uint32(starts[i + 1] - 1)
        for a in range(n):
            own[a], row[a] = u[i, a], 0.0
        for k in range(starts[i], diagonal):
            j = columns[k]
            for a in range(n):
                column[a] = y[j, a]
            for a in range(n):
                for b in range(n):
                    row[a] += blocks[k, a, b] * u[j, b]
                    column[b] += blocks[k, a, b] * own[a]
            for a in range(n):
                y[j, a] = column[a]
        for a in range(n):
            for b in range(n):
                row[a] += blocks[diagonal, a, b] * own[b]
        for a in range(n):
            y[i, a] = row[a]


@kernel
def add_ghost_product(matrix: BlockCsr, factor: float, ghosts: NDArray, result: NDArray) -> None:
    """Add `factor` times what the values at the `ghosts` contribute to the owned rows."""
    starts, columns, values, size, _ = matrix
    n, blocks = len(size), in_blocks(values, (size, size))
    u, y = in_blocks(ghosts, (size,)), in_blocks(result, (size,))
    for g in range(len(u)):
        for k in range(starts[len(y) + g], starts[len(y) + g + 1]):
            for a in range(n):
                for b in range(n):
                    y[columns[k], b] += factor * blocks[k, a, b] * u[g, a]


@kernel
def ghost_coupling(matrix: BlockCsr, owned: NDArray, ghosts: NDArray, result: NDArray) -> None:
    """Add to each node a bound on the sum of |D_i^-1/2 A_ig D_g^-1/2| over its ghost neighbours.

    `owned` and `ghosts` hold the inverses of the diagonal blocks D. The bound is Schatten's 4-norm.
    """
    starts, columns, values, size, _ = matrix
    n, blocks = len(size), in_blocks(values, (size, size))
    here, there = in_blocks(owned, (size, size)), in_blocks(ghosts, (size, size))
    left, right = small_array((size, size)), small_array((size, size))
    for g in range(len(there)):
        for k in range(starts[len(here) + g], starts[len(here) + g + 1]):
            i = columns[k]
            for a in range(n):
                for b in range(n):
                    left[a, b] = right[a, b] = 0.0
                    for c in range(n):
                        left[a, b] += there[g, a, c] * blocks[k, c, b]
                        right[a, b] += here[i, a, c] * blocks[k, b, c]
            trace = 0.0
            for a in range(n):
                for b in range(n):
                    entry = mirrored = 0.0
                    for c in range(n):
                        entry += left[a, c] * right[c, b]
                        mirrored += left[b, c] * right[c, a]
                    trace += entry * mirrored
            result[i] += np.sqrt(np.sqrt(abs(trace)))
