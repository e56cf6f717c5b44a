"""Multiplicative sweeps over small overlapping sets of dofs.

A patch's matrix is factored as L D L^T in the order of its dofs, and only the nonzeros of L are
kept. Listing first the dofs that couple with few others thus condenses them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compile import kernel
from ._convert import RawCsr
from ._dense import minimise_in_box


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


@kernel
def touching(patches: Patches, marked: NDArray) -> NDArray:
    """Return a mask of the patches that have a marked dof."""
    starts, dofs = patches.starts, patches.dofs
    result = np.zeros(len(starts) - 1, np.bool_)
    for p in range(len(result)):
        for k in range(starts[p], starts[p + 1]):
            result[p] |= marked[dofs[k]]
    return result


@kernel
def _gather(matrix: RawCsr, dofs: NDArray, fixed: NDArray, slots: NDArray, out: NDArray) -> None:
    """Copy the matrix of `dofs`, with zeros for the fixed ones. `slots` is all -1, and stays so."""
    starts, columns, values = matrix
    out[:] = 0.0
    for a in range(len(dofs)):
        slots[dofs[a]] = -1 if fixed[dofs[a]] else a
    for a in range(len(dofs)):
        if not fixed[dofs[a]]:
            for k in range(starts[dofs[a]], starts[dofs[a] + 1]):
                if slots[columns[k]] >= 0:
                    out[a, slots[columns[k]]] = values[k]
    for a in range(len(dofs)):
        slots[dofs[a]] = -1


@kernel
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
        if len(patches.directions):
            curvature = 0.0
            for a in range(n):
                for b in range(n):
                    curvature += (
                        patches.directions[first + a] * work[a, b] * patches.directions[first + b]
                    )
            factors.inverses[first] = 1 / curvature if curvature > 0 else 0.0
            continue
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


@kernel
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
    floors: NDArray,
    limits: tuple[NDArray, NDArray, NDArray],
    x: NDArray,
    rhs: NDArray,
) -> None:
    """Relax the patches in `order`. `limits` marks the bounded patches, and has the bounds."""
    (starts, columns, values), (bounded, lower, upper) = matrix, limits
    offsets, dofs, rim, directions = patches
    defect, slots = np.empty(65536), np.full(len(x) if len(lower) else 0, -1, np.int32)
    for p in order:
        first, n = np.uint64(offsets[p]), np.uint64(offsets[p + 1] - offsets[p])
        for a in range(n):
            dof = dofs[first + a]
            value = rhs[dof]
            for k in range(starts[dof], starts[dof + np.uint32(1)]):
                value -= values[k] * x[columns[k]]
            defect[a] = 0.0 if fixed[dof] else value
        if len(directions):
            line = directions[first : first + n] * ~fixed[dofs[first : first + n]]
            length = factors.inverses[first] * np.sum(line * defect[:n])
            _move(dofs[first : first + n], line * length, bounded[p], lower, upper, x)
        elif bounded[p]:
            own, hessian = dofs[first : first + n], np.empty((n, n))
            _gather(matrix, own, fixed, slots, hessian)
            new, work = x[own], np.empty((len(own) + 2, len(own)))
            minimise_in_box(hessian, defect[:n], floors[own], lower[own], upper[own], new, work)
            x[own] = new
        else:
            _substitute(factors, np.uint64(factors.places[p]), first, n, defect)
            for a in range(n):
                if not rim[first + a]:
                    x[dofs[first + a]] += defect[a]


@kernel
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
def _move(
    dofs: NDArray, step: NDArray, bounded: bool, lower: NDArray, upper: NDArray, x: NDArray
) -> None:
    """Add to `x` as much of `step` as its bounds allow."""
    length = 1.0
    for a in range(len(dofs) if bounded else 0):
        room = (upper[dofs[a]] if step[a] > 0 else lower[dofs[a]]) - x[dofs[a]]
        if abs(room) < length * abs(step[a]):
            length = room / step[a]
    for a in range(len(dofs)):
        x[dofs[a]] += length * step[a]
        if bounded:
            x[dofs[a]] = min(max(x[dofs[a]], lower[dofs[a]]), upper[dofs[a]])
