"""Solving with a factorisation that was made for a slightly different set of fixed dofs."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ._parallel import Layout, allreduce, gather_all
from ._sparse import Matrix

_WORST_CONDITION = 1e10


class Bordered:
    """Borders the `inverse` of a matrix without its `fixed` dofs. Its use is collective.

    A dof that has since been released adds its column as an unknown, and one that has been fixed
    adds a multiplier. Each costs one solve, and the Schur complement of them all is dense.
    """

    def __init__(
        self, matrix: Matrix, inverse: Callable[[NDArray], NDArray], fixed: NDArray, budget: float
    ) -> None:
        self._matrix, self._inverse, self._fixed, self._budget = matrix, inverse, fixed, budget
        self._layout, self._dofs = Layout(matrix.comm, matrix.dofs), np.empty(0, np.int64)
        self._schur, self._used = np.empty((0, 0)), np.empty(0, np.int64)
        self._block: NDArray
        self._scale: NDArray
        self._now: NDArray

    def adapt(self, fixed: NDArray) -> bool:
        """Prepare for other `fixed` dofs. Return False if a new factorisation serves better."""
        layout, differs = self._layout, fixed != self._fixed
        if allreduce(layout.comm, differs.sum()) > self._budget:
            return False
        changed = gather_all(layout.comm, np.flatnonzero(differs) + layout.first)
        new, known = np.setdiff1d(changed, self._dofs), len(self._dofs)
        if known + len(new) > self._budget:
            return False
        self._dofs, self._schur = np.append(self._dofs, new), np.pad(self._schur, (0, len(new)))
        for place, unit in enumerate(np.eye(len(self._dofs))[known:], known):
            released, forces = self._spread(unit)
            column = self._collect(released - self._inverse(forces))
            self._schur[place], self._schur[:, place] = column, column
        self._used, self._now = np.flatnonzero(np.isin(self._dofs, changed)), fixed
        block = self._schur[np.ix_(self._used, self._used)]
        self._scale = (np.abs(block.diagonal()) + 1e-300) ** -0.5
        self._block = self._scale[:, None] * block * self._scale
        return not len(block) or np.linalg.cond(self._block) < _WORST_CONDITION

    def solve(self, rhs: NDArray) -> NDArray:
        x = self._inverse(rhs)
        if not len(self._used):
            return x
        defect, border = -self._collect(x, rhs)[self._used], np.zeros(len(self._dofs))
        border[self._used] = self._scale * np.linalg.solve(self._block, self._scale * defect)
        released, forces = self._spread(border)
        return (x + released - self._inverse(forces)) * ~self._now

    def _spread(self, border: NDArray) -> tuple[NDArray, NDArray]:
        """Return the released dofs' values, and the forces of the border on the other dofs."""
        values, own = np.zeros(self._layout.owned), ~self._layout.is_foreign(self._dofs)
        values[self._dofs[own] - self._layout.first] = border[own]
        self._matrix.multiply(released := values * self._fixed, forces := np.empty_like(values))
        return released, forces + values - released

    def _collect(self, x: NDArray, rhs: NDArray | float = 0.0) -> NDArray:
        """Return for each dof of the border its force at `x` if released, or else its value."""
        self._matrix.multiply(x, forces := np.empty_like(x))
        values, own = np.where(self._fixed, forces - rhs, x), ~self._layout.is_foreign(self._dofs)
        result = np.zeros(len(self._dofs))
        result[own] = values[self._dofs[own] - self._layout.first]
        return allreduce(self._layout.comm, result)
