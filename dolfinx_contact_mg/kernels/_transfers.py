"""Products with a prolongation.

A prolongation is the sum of two parts: `weights`, whose 1 x 1 blocks stand for multiples of the
identity, and `dense`, with the rows that are rotated or come from aggregation.
"""

from numpy.typing import NDArray

from ._compile import BlockCsr, in_blocks, kernel, small_array


@kernel
def prolong(weights: BlockCsr, dense: BlockCsr, coarse: NDArray, fine: NDArray) -> None:
    """Set `fine` to the prolongation of `coarse`."""
    starts, columns, values, _, _ = weights
    dense_starts, dense_columns, dense_values, height, width = dense
    m, n = len(height), len(width)
    blocks, row = in_blocks(dense_values, (height, width)), small_array((height,))
    x, y = in_blocks(coarse, (width,)), in_blocks(fine, (height,))
    for i in range(len(y)):
        for a in range(m):
            row[a] = 0.0
        if m == n:
            for k in range(starts[i], starts[i + 1]):
                for a in range(m):
                    row[a] += values[k] * x[columns[k], a]
        for k in range(dense_starts[i], dense_starts[i + 1]):
            for a in range(m):
                for b in range(n):
                    row[a] += blocks[k, a, b] * x[dense_columns[k], b]
        for a in range(m):
            y[i, a] = row[a]


@kernel
def restrict(weights: BlockCsr, dense: BlockCsr, fine: NDArray, coarse: NDArray) -> None:
    """Add to `coarse` the transposed prolongation times `fine`."""
    starts, columns, values, _, _ = weights
    dense_starts, dense_columns, dense_values, height, width = dense
    m, n = len(height), len(width)
    blocks, row = in_blocks(dense_values, (height, width)), small_array((height,))
    x, y = in_blocks(coarse, (width,)), in_blocks(fine, (height,))
    for i in range(len(y)):
        for a in range(m):
            row[a] = y[i, a]
        if m == n:
            for k in range(starts[i], starts[i + 1]):
                j, weight = columns[k], values[k]
                for a in range(m):
                    x[j, a] += weight * row[a]
        for k in range(dense_starts[i], dense_starts[i + 1]):
            j = dense_columns[k]
            for b in range(n):
                entry = x[j, b]
                for a in range(m):
                    entry += blocks[k, a, b] * row[a]
                x[j, b] = entry
