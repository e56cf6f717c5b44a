"""Coulomb's law as the fixed point of Tresca's, for when renewing it in each sweep cycles."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import total
from .._model import Model
from .._parts import Method
from ._friction import Friction

# How far each of Tresca's problems is solved, and in how many steps at most.
_REDUCTION, _MOST_STEPS = 1e-3, 12
# Anderson's acceleration remembers so many changes, and follows this share of what they leave.
_DEPTH, _MIXING = 5, 0.5


class HeldFriction:
    """One step holds the shears' bounds, and lets a `method` minimise that convex energy.

    The next bounds are Anderson's mixture of those that the last steps held and found. Its use is
    collective.
    """

    def __init__(self, model: Model, method: Method) -> None:
        assert isinstance(model.term, Friction)
        self._model, self._term, self._method = model, model.term, method
        self._held: list[NDArray] = []
        self._misfits: list[NDArray] = []
        self._bounds = self._term.bounds(model.point)

    @staticmethod
    def suits(model: Model) -> bool:
        return isinstance(model.term, Friction)

    @property
    def cycles(self) -> int:
        return self._method.cycles

    @property
    def rate(self) -> float | None:
        return self._method.rate

    def step(self) -> float:
        model, held = self._model, self._bounds
        x, residual, before = model.x.copy(), model.residual.copy(), model.measure()[1]
        try:
            with self._term.holding(held):
                model.improve(self._method, _REDUCTION, _MOST_STEPS)
        except ValueError:
            # A body may slide away only since these bounds are too low. The true law decides.
            model.x[:], model.residual[:] = x, residual
            model.improve(self._method, _REDUCTION, _MOST_STEPS)
            self._held, self._misfits, self._bounds = [], [], self._term.bounds(model.point)
        else:
            misfit = self._term.bounds(model.point) - held
            self._bounds = self._mix(held.ravel(), misfit.ravel()).reshape(held.shape)
        return before - model.measure()[1]

    def _mix(self, held: NDArray, misfit: NDArray) -> NDArray:
        """Return the bounds whose misfit is least, if it is linear in them."""
        self._held = [*self._held[-_DEPTH:], held]
        self._misfits = [*self._misfits[-_DEPTH:], misfit]
        moves, changes = np.diff(self._held, axis=0), np.diff(self._misfits, axis=0)
        products = total(self._model.comm, changes @ np.vstack([changes, misfit]).T)
        shares = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=1e-12)[0]
        return np.maximum(held + _MIXING * misfit - shares @ (moves + _MIXING * changes), 0.0)
