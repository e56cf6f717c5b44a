"""Multiplicative sweeps over small overlapping sets of dofs.

A patch's matrix is factored as L D L^T in the order of its dofs, and only the nonzeros of L are
kept. Listing first the dofs that couple with few others thus condenses them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import allocating_kernel, inlined_kernel, inner_kernel, kernel, prefetch
from ._convert import RawCsr
from ._dense import minimise_in_box

_AHEAD = 24


class Patches(NamedTuple):
    """Patch p has the `dofs` from `starts[p]` to `starts[p + 1]`.

    The update of an entry on the `rim` is discarded. If there are `directions`, one for each entry,
    a patch moves only along its direction.
    """

    starts: NDArray
    dofs: NDArray
    rim: NDArray
    directions: NDArray


class Factors(NamedTuple):
    """For each entry of a patch, its inverse pivot and the length of its column of L.

    The columns of patch p lie in `rows` and `values` from `places[p]` on, with `room[p]` to spare.
    """

    inverses: NDArray
    lengths: NDArray
    places: NDArray
    room: NDArray
    rows: NDArray
    values: NDArray


class Diagonals(NamedTuple):
    """By dof: what is added to a patch's diagonal, what more on the rim, and the least pivot."""

    shifts: NDArray
    robin: NDArray
    floors: NDArray


class Limits(NamedTuple):
    """A mask of the `bounded` patches; by dof the bounds, the least pivot and -1; and scratch."""

    bounded: NDArray
    lower: NDArray
    upper: NDArray
    floors: NDArray
    slots: NDArray
    work: NDArray


def touching(patches: Patches, marked: NDArray) -> NDArray:
    """Return a mask of the patches that have a marked dof."""
    result = np.zeros(len(patches.starts) - 1, bool)
    if marked.any():
        _touch(patches.starts, patches.dofs, marked, result)
    return result


@kernel
def _touch(starts: NDArray, dofs: NDArray, marked: NDArray, result: NDArray) -> None:
    for p in range(len(result)):
        for k in range(starts[p], starts[p + 1]):
            result[p] |= marked[dofs[k]]


@inner_kernel
def _gather(matrix: RawCsr, dofs: NDArray, fixed: NDArray, slots: NDArray, out: NDArray) -> None:
    """Copy the matrix of `dofs`, with zeros for the fixed ones. `slots` is all -1, and stays so."""
    starts, columns, values = matrix
    for a in range(len(dofs)):
        for b in range(len(dofs)):
            out[a, b] = 0.0
        slots[dofs[a]] = -1 if fixed[dofs[a]] else a
    for a in range(len(dofs)):
        if not fixed[dofs[a]]:
            for k in range(starts[dofs[a]], starts[dofs[a] + 1]):
                if slots[columns[k]] >= 0:
                    out[a, slots[columns[k]]] = values[k]
    for a in range(len(dofs)):
        slots[dofs[a]] = -1


@allocating_kernel
def factor(
    matrix: RawCsr,
    patches: Patches,
    chosen: NDArray,
    fixed: NDArray,
    diagonals: Diagonals,
    factors: Factors,
    used: int,
) -> tuple[int, int]:
    """Factor the `chosen` patches until storage runs out. Return how many, and the new `used`."""
    widest = 0
    for p in chosen:
        widest = max(widest, patches.starts[p + 1] - patches.starts[p])
    space, slots = np.empty(widest * widest), np.full(len(fixed), -1, np.int32)
    nonzeros = np.empty(widest, np.uint16)
    for done in range(len(chosen)):
        p = chosen[done]
        first, n = patches.starts[p], patches.starts[p + 1] - patches.starts[p]
        dofs, work = patches.dofs[first : first + n], space[: n * n].reshape((n, n))
        _gather(matrix, dofs, fixed, slots, work)
        total = 0
        for k in range(n):
            dof, count = dofs[k], 0
            pivot = (
                work[k, k] + diagonals.shifts[dof] + patches.rim[first + k] * diagonals.robin[dof]
            )
            usable = not fixed[dof] and abs(pivot) > diagonals.floors[dof]
            factors.inverses[first + k] = inverse = 1 / pivot if usable else 0.0
            for j in range(k + 1, n if usable else 0):
                nonzeros[count] = j
                count += work[k, j] != 0
            _eliminate(work, k, nonzeros[:count], inverse)
            factors.lengths[first + k] = count
            total += count
        if total > factors.room[p]:
            if used + total > len(factors.values):
                return done, used
            factors.places[p], factors.room[p] = used, total
            used += total
        place = factors.places[p]
        for k in range(n):
            for j in range(k + 1, n if factors.lengths[first + k] else 0):
                if work[k, j] != 0:
                    factors.rows[place] = j
                    factors.values[place] = work[k, j] * factors.inverses[first + k]
                    place += 1
    return len(chosen), used


@inner_kernel
def _eliminate(work: NDArray, k: int, nonzeros: NDArray, inverse: float) -> None:
    n, row = np.uint64(len(work)), work[k]
    dense = 3 * len(nonzeros) > len(work) - k
    for s in range(len(nonzeros)):
        i = np.uint64(nonzeros[s])
        multiple, target = row[i] * inverse, work[i]
        if dense:
            for j in range(i, n):
                target[j] -= multiple * row[j]
        else:
            for t in range(np.uint64(s), np.uint64(len(nonzeros))):
                target[nonzeros[t]] -= multiple * row[nonzeros[t]]


@kernel
def sweep(
    matrix: RawCsr,
    patches: Patches,
    order: NDArray,
    factors: Factors,
    fixed: NDArray,
    limits: Limits | None,
    point: tuple[NDArray, NDArray],
    defect: NDArray,
) -> None:
    """Relax the patches in `order`. `point` has x and the right-hand side; `defect` is scratch."""
    start, sense = 0, 1 if len(order) and order[0] < order[-1] else -1
    if limits is not None:
        for k, p in enumerate(order):
            if limits.bounded[p]:
                _relax_free(matrix, patches, order[start:k], sense, factors, fixed, point, defect)
                first, last, start = patches.starts[p], patches.starts[p + 1], k + 1
                _find_defect(matrix, patches.dofs, (first, last, sense), fixed, point, defect)
                _relax_bounded(matrix, patches.dofs[first:last], fixed, limits, defect, point[0])
    _relax_free(matrix, patches, order[start:], sense, factors, fixed, point, defect)


@inner_kernel
def _relax_free(
    matrix: RawCsr,
    patches: Patches,
    order: NDArray,
    sense: int,
    factors: Factors,
    fixed: NDArray,
    point: tuple[NDArray, NDArray],
    defect: NDArray,
) -> None:
    (offsets, dofs, rim, _), x = patches, point[0]
    for p in order:
        place, first, last = factors.places[p], np.uint64(offsets[p]), np.uint64(offsets[p + 1])
        for ahead in range(place, place + factors.room[p], 8):
            prefetch(factors.values, ahead)
        _find_defect(matrix, dofs, (offsets[p], offsets[p + 1], sense), fixed, point, defect)
        _substitute(factors, np.uint64(place), first, last - first, defect)
        for a in range(first, last):
            if not rim[a]:
                x[dofs[a]] += defect[a - first]


@inlined_kernel
def _find_defect(
    matrix: RawCsr,
    dofs: NDArray,
    span: tuple[int, int, int],
    fixed: NDArray,
    point: tuple[NDArray, NDArray],
    defect: NDArray,
) -> None:
    """Compute the residual at a `span` of the `dofs`: its start, its end and the sweep's sense.

    The rows lie scattered in memory, so those that come soon are asked for in advance.
    """
    (starts, columns, values), (first, last, sense), (x, rhs) = matrix, span, point
    one = np.uint64(1)
    for count in range(last - first):
        a = first + count if sense > 0 else last - 1 - count
        soon = starts[dofs[np.uint64(min(max(a + sense * _AHEAD, 0), len(dofs) - 1))]]
        prefetch(columns, soon)
        for line in range(3):
            prefetch(values, soon + 8 * line)
        dof = np.uint64(dofs[np.uint64(a)])
        k, stop, even, odd = np.uint64(starts[dof]), np.uint64(starts[dof + one]), rhs[dof], 0.0
        while k + one < stop:  # Two sums halve the wait for each addition.
            even -= values[k] * x[columns[k]]
            odd -= values[k + one] * x[columns[k + one]]
            k += one + one
        if k < stop:
            even -= values[k] * x[columns[k]]
        defect[np.uint64(a - first)] = 0.0 if fixed[dof] else even + odd


@inner_kernel
def _relax_bounded(
    matrix: RawCsr, dofs: NDArray, fixed: NDArray, limits: Limits, defect: NDArray, x: NDArray
) -> None:
    n = len(dofs)
    hessian, work, own = limits.work[0, :n, :n], limits.work[1, : n + 2, :n], limits.work[2, :4, :n]
    _gather(matrix, dofs, fixed, limits.slots, hessian)
    for a, dof in enumerate(dofs):
        own[0, a], own[1, a] = limits.floors[dof], limits.lower[dof]
        own[2, a], own[3, a] = limits.upper[dof], x[dof]
    minimise_in_box(hessian, defect[:n], own[0], own[1], own[2], own[3], work)
    for a, dof in enumerate(dofs):
        x[dof] = own[3, a]


@inlined_kernel
def _substitute(
    factors: Factors, place: np.uint64, first: np.uint64, n: np.uint64, b: NDArray
) -> None:
    inverses, lengths, _, _, rows, values = factors
    one = np.uint64(1)
    for k in range(n):
        stop, value = place + np.uint64(lengths[first + k]), b[k]
        for t in range(place, stop):
            b[rows[t]] -= values[t] * value
        place = stop
    for back in range(n):
        j, stop = n - one - np.uint64(back), place
        place -= np.uint64(lengths[first + j])
        value = b[j] * inverses[first + j]
        for t in range(stop - place):  # The unknown that was just found comes last.
            entry = stop - one - np.uint64(t)
            value -= values[entry] * b[rows[entry]]
        b[j] = value


@kernel
def sweep_lines(
    matrix: RawCsr,
    patches: Patches,
    order: NDArray,
    inverses: NDArray,
    fixed: NDArray,
    limits: Limits | None,
    point: tuple[NDArray, NDArray],
    step: NDArray,
) -> None:
    """Move each patch along its direction, as far as its bounds allow, like `sweep`."""
    (offsets, dofs, _, directions), x = patches, point[0]
    for p in order:
        own, line = dofs[offsets[p] : offsets[p + 1]], directions[offsets[p] : offsets[p + 1]]
        _find_defect(matrix, dofs, (offsets[p], offsets[p + 1], 1), fixed, point, step)
        slope, length = 0.0, 1.0
        for a in range(len(own)):
            slope += line[a] * step[a]
        for a, dof in enumerate(own):
            step[a] = 0.0 if fixed[dof] else inverses[offsets[p]] * slope * line[a]
            if limits is not None:
                room = (limits.upper[dof] if step[a] > 0 else limits.lower[dof]) - x[dof]
                if abs(room) < length * abs(step[a]):
                    length = room / step[a]
        for a, dof in enumerate(own):
            x[dof] += length * step[a]
            if limits is not None:
                x[dof] = min(max(x[dof], limits.lower[dof]), limits.upper[dof])


@allocating_kernel
def factor_lines(
    matrix: RawCsr, patches: Patches, chosen: NDArray, fixed: NDArray, inverses: NDArray
) -> None:
    """Give the first entry of each `chosen` patch the inverse curvature along its direction."""
    slots = np.full(len(fixed), -1, np.int32)
    for p in chosen:
        first, last = patches.starts[p], patches.starts[p + 1]
        line, work = patches.directions[first:last], np.empty((last - first, last - first))
        _gather(matrix, patches.dofs[first:last], fixed, slots, work)
        curvature = 0.0
        for a in range(len(line)):
            for b in range(len(line)):
                curvature += line[a] * work[a, b] * line[b]
        inverses[first] = 1 / curvature if curvature > 0 else 0.0
