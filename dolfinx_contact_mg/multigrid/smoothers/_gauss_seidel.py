"""Projected block Gauss-Seidel, safeguarded between ranks."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ...algebra._block_matrix import SymmetricMatrix
from ...algebra._sparse import Matrix
from ...kernels import _sweeps
from ...kernels._dense import invert_diagonal
from .._box import Box

# A pivot this far below the terms that were summed into it is rounding error.
_PIVOT_FLOOR = 1e-12
# Ranks sweep at the same time. With rho a node's coupling to other ranks, a step divided by more
# than (1 + rho) / 2 cannot raise the energy, whatever the others do.
_SAFETY = 0.51


class NodalSmoother:
    """Solves each node's small bounded problem exactly. Its use is collective."""

    def __init__(self, matrix: SymmetricMatrix, magnitudes: NDArray, work: NDArray) -> None:
        self._matrix, self._work = matrix, work
        n, nodes = matrix.block_size, matrix.nodes
        inverses = np.empty((nodes, n, n))
        self._pivots = _sweeps.Pivots(inverses, np.ones(nodes), _PIVOT_FLOOR * magnitudes)
        self._unbounded = _sweeps.Limits(np.zeros(nodes, bool), np.empty(0), np.empty(0))
        self._interface = np.unique(matrix.rows.columns[matrix.rows.starts[nodes] :])
        self.definite = True
        self.refresh(np.arange(nodes, dtype=np.uint32))

    def refresh(self, nodes: NDArray) -> None:
        rows, (inverses, damping, floors) = self._matrix.rows, self._pivots
        self.definite = invert_diagonal(rows, nodes, floors, inverses)
        if self._matrix.comm.size > 1:
            invert_diagonal(rows, self._interface, floors, inverses)
            damping[self._interface] = 1.0
            _sweeps.ghost_coupling(rows, inverses, self._matrix.halo.gather(inverses), damping)
            damping[self._interface] = np.maximum(1.0, _SAFETY * damping[self._interface])
            inverses[self._interface] /= damping[self._interface, None, None]

    def forward(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        matrix, limits = self._matrix, box.limits if box else self._unbounded
        for _ in range(sweeps):
            _sweeps.sweep_forward(matrix.rows, self._pivots, limits, x, residual, self._work)
            matrix.add_ghost_product(-1.0, self._work, residual)

    def backward(self, x: NDArray, rhs: NDArray, box: Box | None, sweeps: int) -> None:
        matrix, limits = self._matrix, box.limits if box else self._unbounded
        for _ in range(sweeps):
            np.copyto(self._work, rhs)
            matrix.add_ghost_product(-1.0, x, self._work)
            _sweeps.sweep_backward(matrix.rows, self._pivots, limits, x, self._work)

    def reverse(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        on_step(self._matrix, partial(self.backward, sweeps=sweeps), x, residual, box)


def on_step(
    matrix: Matrix,
    smooth: Callable[[NDArray, NDArray, Box | None], None],
    x: NDArray,
    residual: NDArray,
    box: Box | None,
) -> None:
    """Smooth a step from `x` and add it, since the rounding of `x` would spoil its `residual`."""
    step = np.zeros_like(x)
    room = Box.on(box.dofs, *box.room(x), len(x), matrix.block_size) if box else None
    smooth(step, residual, room)
    x += step
    if box and room:  # Rounding must not take a dof off the bound that it has reached.
        reached = [step[box.dofs] <= room.lower, step[box.dofs] >= room.upper]
        x[box.dofs] = np.select(reached, [box.lower, box.upper], x[box.dofs])
        x[box.dofs] = np.clip(x[box.dofs], box.lower, box.upper)
    matrix.residual(residual.copy(), step, residual)
