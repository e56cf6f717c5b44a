"""The nested start: solve roughly on each level, from coarse to fine."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._box import Box
from ._iteration import BaseIteration
from ._levels import AnyLevels
from .kernels._vectors import Pair

_CYCLES_PER_LEVEL = 2
# The coarsest level is cheap, and it is where floating bodies find their place.
_COARSEST_CYCLES, _COARSEST_REDUCTION = 40, 1e-4


def nested_start(
    levels: AnyLevels,
    box: Box,
    rhs: NDArray,
    x: NDArray,
    iterate: Callable[[AnyLevels, int, Box, Pair], BaseIteration],
) -> bool:
    """Replace the free dofs of `x` by a prolonged coarse solution. Collective.

    Return False, and leave `x`, if no coarse level has dofs that can be given bounds.
    """
    top = bottom = len(levels) - 1
    while bottom > 0 and not levels[bottom].aggregated and levels[bottom].transfer.interpolates:
        bottom -= 1
    if bottom == top:
        return False
    pinned = box.dofs[box.lower == box.upper]
    levels.truncate(top, pinned)
    fixed = np.concatenate([pinned, levels[top].void])
    values = x[fixed]
    x.fill(0.0)
    x[fixed] = values
    levels[top].matrix.residual(rhs, x, levels[top].work)
    boxes, loads = {top: box}, {top: levels[top].work}
    for index in range(top, bottom, -1):
        loads[index - 1] = np.empty(len(levels[index - 1].x))
        levels[index].restrict(loads[index], loads[index - 1])
        boxes[index - 1] = levels[index].coarse_box(boxes[index])
    guess = np.zeros(levels[bottom].matrix.dofs)
    for index in range(bottom, top):
        boxes[index].project(guess)
        residual = np.empty_like(guess)
        levels[index].matrix.residual(loads[index], guess, residual)
        iteration = iterate(levels, index, boxes[index], (guess, residual))
        if index == bottom:
            iteration.solve(_COARSEST_REDUCTION, _COARSEST_CYCLES)
        else:
            iteration.solve(0.0, _CYCLES_PER_LEVEL)
        levels.truncate(index, np.empty(0, np.int64))
        coarse, guess = guess, x if index + 1 == top else np.empty(levels[index + 1].matrix.dofs)
        levels[index + 1].transfer.prolong(coarse, guess)
    x[fixed] = values
    box.project(x)
    return True
