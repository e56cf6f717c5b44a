"""Galerkin products of symmetric matrices, and of the changes that truncation makes to them.

A stored triangle with its diagonal and ghost rows halved is a matrix H with A = H + H^T, summed
over the ranks. So P^T A P = M + M^T for M = P^T H P, at half the cost of the whole product.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import BlockCsr, Size, in_blocks, kernel, small_array


class Entries(NamedTuple):
    """Blocks with their rows and columns, in any order. Repeated ones add up."""

    rows: NDArray
    columns: NDArray
    values: NDArray


def half_product(
    matrix: BlockCsr, owned: int, weights: BlockCsr, dense: BlockCsr, coarse_nodes: int
) -> Entries:
    """Return M. The prolongation has a row for each row of `matrix`, ghosts included."""
    n = len(dense.width)
    transposes = tuple(_transpose(part, matrix.starts, coarse_nodes) for part in (weights, dense))
    sums = np.empty((min(len(matrix.starts), len(matrix.columns) + 1), n, len(dense.height)))
    lengths = len(matrix.starts), coarse_nodes, len(sums)
    scratch = sums, *(np.zeros(length, np.uint32) for length in lengths)
    pieces: list[Entries] = []
    row = 0
    while not pieces or row < coarse_nodes:
        capacity = len(matrix.columns) + coarse_nodes
        rows, columns = np.empty((2, capacity), np.uint32)
        out = Entries(rows, columns, np.empty((capacity, n, n)))
        row, count = _half_product(matrix, owned, weights, dense, transposes, scratch, row, out)
        pieces.append(Entries(*(part[:count] for part in out)))
    if len(pieces) == 1:
        return pieces[0]
    return Entries(*map(np.concatenate, zip(*pieces, strict=True)))


def _transpose(matrix: BlockCsr, wanted: NDArray, width: int) -> tuple[NDArray, NDArray, NDArray]:
    """List rows and positions by column, for the rows that are not empty in `wanted`."""
    offsets = np.zeros(width + 2, np.uint32)
    rows, positions = np.empty((2, len(matrix.columns)), np.uint32)
    if len(rows):
        _list_by_column(matrix.starts, matrix.columns, wanted, offsets, rows, positions)
    return offsets[:-1], rows, positions


@kernel
def _list_by_column(
    starts: NDArray,
    columns: NDArray,
    wanted: NDArray,
    offsets: NDArray,
    rows: NDArray,
    positions: NDArray,
) -> None:
    for i in range(len(starts) - 1):
        if wanted[i] < wanted[i + 1]:
            for k in range(starts[i], starts[i + 1]):
                offsets[columns[k] + 2] += 1
    for j in range(2, len(offsets)):
        offsets[j] += offsets[j - 1]
    for i in range(len(starts) - 1):
        if wanted[i] < wanted[i + 1]:
            for k in range(starts[i], starts[i + 1]):
                slot = offsets[columns[k] + 1]
                rows[slot], positions[slot] = i, k
                offsets[columns[k] + 1] = slot + 1


@kernel
def _half_product(
    matrix: BlockCsr,
    owned: int,
    weights: BlockCsr,
    dense: BlockCsr,
    transposes: tuple[tuple[NDArray, NDArray, NDArray], ...],
    scratch: tuple[NDArray, ...],
    first_row: int,
    out: Entries,
) -> tuple[int, np.int64]:
    """Compute rows of M until `out` may be full; return the next row and the number of entries."""
    starts, columns, values, _, _ = matrix
    w_starts, w_columns, w_values, _, _ = weights
    d_starts, d_columns, d_values, fine, coarse = dense
    (wt_starts, wt_rows, wt_positions), (dt_starts, dt_rows, dt_positions) = transposes
    m, n = len(fine), len(coarse)
    blocks, d_blocks = in_blocks(values, (fine, fine)), in_blocks(d_values, (fine, coarse))
    sums, result = in_blocks(scratch[0], (coarse, fine)), in_blocks(out.values, (coarse, coarse))
    out_rows, out_columns, held = out.rows, out.columns, small_array((coarse, fine))
    coarse_nodes = len(wt_starts) - 1
    # A slot counts only if it points back at its node, so nothing is cleared between rows.
    _, fine_slots, coarse_slots, reached = scratch
    count = np.uint64(0)
    for row in range(first_row, coarse_nodes):
        if count + coarse_nodes > len(out_rows):
            return row, np.int64(count)
        # One row of P^T H.
        length = np.uint64(0)
        scalar = np.int64(wt_starts[row + 1] - wt_starts[row])
        for t in range(scalar + np.int64(dt_starts[row + 1] - dt_starts[row])):
            if t < scalar:
                i, p = wt_rows[wt_starts[row] + t], wt_positions[wt_starts[row] + t]
            else:
                i, p = (
                    dt_rows[dt_starts[row] + t - scalar],
                    dt_positions[dt_starts[row] + t - scalar],
                )
            for k in range(starts[i], starts[i + 1]):
                j = columns[k]
                slot = np.uint64(fine_slots[j])
                if slot >= length or reached[slot] != j:
                    slot, fine_slots[j], reached[length] = length, length, j
                    length += np.uint64(1)
                    for a in range(n):
                        for b in range(m):
                            sums[slot, a, b] = 0.0
                share = 0.5 if j == i or i >= owned else 1.0
                if m == n and t < scalar:
                    share *= w_values[p]
                    for a in range(n):
                        for b in range(m):
                            sums[slot, a, b] += share * blocks[k, a, b]
                else:
                    for a in range(n):
                        for b in range(m):
                            held[a, b] = 0.0
                            for c in range(m):
                                held[a, b] += d_blocks[p, c, a] * blocks[k, c, b]
                    for a in range(n):
                        for b in range(m):
                            sums[slot, a, b] += share * held[a, b]
        # That row times P.
        first = count
        for s in range(length):
            j = reached[s]
            for a in range(n):
                for b in range(m):
                    held[a, b] = sums[s, a, b]
            scalar = np.int64(w_starts[j + 1] - w_starts[j])
            for t in range(scalar + np.int64(d_starts[j + 1] - d_starts[j])):
                p = np.uint32(w_starts[j] + t if t < scalar else d_starts[j] + t - scalar)
                column = w_columns[p] if t < scalar else d_columns[p]
                slot = np.uint64(coarse_slots[column])
                if slot < first or slot >= count or out_columns[slot] != column:
                    slot, coarse_slots[column] = count, count
                    out_rows[slot], out_columns[slot] = row, column
                    count += np.uint64(1)
                    for a in range(n):
                        for b in range(n):
                            result[slot, a, b] = 0.0
                if m == n and t < scalar:
                    weight = w_values[p]
                    for a in range(n):
                        for b in range(n):
                            result[slot, a, b] += weight * held[a, b]
                else:
                    for a in range(n):
                        for b in range(n):
                            entry = result[slot, a, b]
                            for c in range(m):
                                entry += held[a, c] * d_blocks[p, c, b]
                            result[slot, a, b] = entry
    return coarse_nodes, np.int64(count)


def fold(entries: Entries, nodes: int, diagonals: int, size: Size) -> BlockCsr:
    """Return the lower triangle of M + M^T. The first `diagonals` rows end with their diagonal."""
    larger, smaller = np.maximum(*entries[:2]), np.minimum(*entries[:2])
    everything = np.arange(len(larger) + 1, dtype=np.uint32)
    by_row = _transpose(BlockCsr(everything, larger, larger, size, size), everything, nodes)
    starts, columns = np.zeros(nodes + 1, np.uint32), np.empty(len(larger) + diagonals, np.uint32)
    slots = by_row[2]
    _fold_pattern(by_row[:2], smaller, diagonals, np.full(nodes, -1), (starts, columns, slots))
    columns = columns[: starts[-1]].copy()
    values = np.zeros((len(columns), len(size), len(size)))
    _fold_values(entries, slots, size, values)
    return BlockCsr(starts, columns, values, size, size)


@kernel
def _fold_pattern(
    by_row: tuple[NDArray, NDArray],
    columns: NDArray,
    diagonals: int,
    seen: NDArray,
    out: tuple[NDArray, NDArray, NDArray],
) -> None:
    """Merge the entries of each row. `out` gets starts, columns, and each entry's slot there."""
    (offsets, order), (starts, merged, slots), count = by_row, out, 0
    for i in range(len(seen)):
        first, has_diagonal = count, i < diagonals
        for t in range(offsets[i], offsets[i + 1]):
            j = columns[order[t]]
            if j == i:
                has_diagonal = True
            elif seen[j] < first:
                seen[j], merged[count] = count, j
                count += 1
        if has_diagonal:
            seen[i], merged[count] = count, i
            count += 1
        for t in range(offsets[i], offsets[i + 1]):
            slots[order[t]] = seen[columns[order[t]]]
        starts[i + 1] = count


@kernel
def _fold_values(entries: Entries, slots: NDArray, size: Size, values: NDArray) -> None:
    rows, columns, n = entries.rows, entries.columns, len(size)
    source, target = in_blocks(entries.values, (size, size)), in_blocks(values, (size, size))
    for e in range(len(rows)):
        below, above = np.float64(rows[e] >= columns[e]), np.float64(rows[e] <= columns[e])
        for a in range(n):
            for b in range(n):
                target[slots[e], a, b] += below * source[e, a, b] + above * source[e, b, a]


def add_within_pattern(change: BlockCsr, matrix: BlockCsr) -> NDArray:
    """Add `change` to `matrix`, whose pattern contains it. Return the rows that changed."""
    rows = np.flatnonzero(change.starts[1:] != change.starts[:-1]).astype(np.uint32)
    _add_rows(change, rows, matrix)
    return rows


@kernel
def _add_rows(change: BlockCsr, rows: NDArray, matrix: BlockCsr) -> None:
    starts, columns, values, size, _ = matrix
    change_starts, change_columns, change_values, _, _ = change
    source, target = in_blocks(change_values, (size, size)), in_blocks(values, (size, size))
    for i in rows:
        for e in range(change_starts[i], change_starts[i + 1]):
            for k in range(starts[i], starts[i + 1]):
                if columns[k] == change_columns[e]:
                    for a in range(len(size)):
                        for b in range(len(size)):
                            target[k, a, b] += source[e, a, b]
                    break


def truncation_change(matrix: BlockCsr, old: NDArray, new: NDArray) -> BlockCsr:
    """Return how the matrix changes if the dofs `new` are zeroed in place of the dofs `old`."""
    n = len(matrix.height)
    changed = np.zeros(len(matrix.starts) - 1, bool)
    changed[np.flatnonzero(old != new) // n] = True
    rows, positions = entries_touching(matrix.starts, matrix.columns, changed)
    columns = matrix.columns[positions]
    kept_old, kept_new = (
        ~(mask.reshape(-1, n)[rows, :, None] | mask.reshape(-1, n)[columns, None, :])
        for mask in (old, new)
    )
    values = matrix.values[positions] * (kept_new.view(np.int8) - kept_old.view(np.int8))
    return matrix._replace(starts=row_starts(rows, len(changed)), columns=columns, values=values)


def entries_touching(starts: NDArray, columns: NDArray, marked: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rows and positions of the entries in a marked row or column."""
    rows, positions = np.empty((2, len(columns)), np.uint32)
    count = _list_touching(starts, columns, marked, rows, positions)
    return rows[:count], positions[:count]


@kernel
def _list_touching(
    starts: NDArray, columns: NDArray, marked: NDArray, rows: NDArray, positions: NDArray
) -> int:
    count = 0
    for i in range(len(marked)):
        for k in range(starts[i], starts[i + 1]):
            if marked[i] | marked[columns[k]]:
                rows[count], positions[count] = i, k
                count += 1
    return count


def row_starts(rows: NDArray, height: int) -> NDArray:
    """Return where each row starts in a sorted list of rows."""
    lengths: NDArray = np.diff(rows.astype(np.int64), prepend=-1, append=height)
    return np.repeat(np.arange(len(rows) + 1, dtype=np.uint32), lengths)


def replace_entries(entries: Entries, removed: NDArray, added: Entries) -> Entries:
    """Exchange a few entries for others, overwriting them in `entries`."""
    common = min(len(removed), len(added.rows))
    for target, source in zip(entries, added, strict=True):
        target[removed[:common]] = source[:common]
    if len(added.rows) > common:
        pairs = zip(entries, added, strict=True)
        return Entries(*(np.concatenate([old, new[common:]]) for old, new in pairs))
    holes, length = removed[common:], len(entries.rows) - len(removed) + common
    tail = np.setdiff1d(np.arange(length, len(entries.rows)), holes)
    for part in entries:
        part[holes[: len(tail)]] = part[tail]
    return Entries(*(part[:length] for part in entries))
