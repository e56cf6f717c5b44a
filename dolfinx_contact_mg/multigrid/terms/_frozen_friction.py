"""Coulomb's law as the fixed point of Tresca's, for when renewing it in each sweep cycles."""

from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ...algebra._anderson import Anderson
from ...kernels._vectors import Iterate
from .._quadratic_problem import Method, QuadraticProblem
from .._report import NoEquilibrium

# How far each of Tresca's problems is solved, and in how many steps at most.
_REDUCTION, _MOST_STEPS = 1e-3, 12
# Anderson's acceleration mixes so many bounds, each of which takes this share of its step.
_DEPTH, _DAMPING = 6, 0.5


class ShearBounds(Protocol):
    def bounds(self, point: Iterate) -> NDArray: ...

    def frozen_at(self, bounds: NDArray) -> AbstractContextManager[None]: ...


class FrozenFriction:
    """One step freezes the shears' bounds, and lets a `method` minimise that convex energy.

    The next bounds are Anderson's mixture of those that the last steps froze and found. Its use is
    collective.
    """

    def __init__(self, term: ShearBounds, model: QuadraticProblem, method: Method) -> None:
        self._model, self._term, self._method = model, term, method
        self._bounds, self._anderson = term.bounds(model.point), Anderson(model.comm, _DEPTH)

    @property
    def cycles(self) -> int:
        return self._method.cycles

    @property
    def rate(self) -> float | None:
        return self._method.rate

    def step(self) -> float:
        model, frozen = self._model, self._bounds
        x, residual, before = model.x.copy(), model.residual.copy(), model.measure()[1]
        try:
            with self._term.frozen_at(frozen):
                model.improve(self._method, _REDUCTION, _MOST_STEPS)
        except NoEquilibrium:
            # A body may slide away only since these bounds are too low. The true law decides.
            model.x[:], model.residual[:] = x, residual
            model.improve(self._method, _REDUCTION, _MOST_STEPS)
            self._bounds = self._term.bounds(model.point)
            self._anderson.clear()
        else:
            misfit = (self._term.bounds(model.point) - frozen).ravel()
            mixed = self._anderson.mix(frozen.ravel() + _DAMPING * misfit, misfit)
            self._bounds = np.maximum(mixed, 0.0).reshape(frozen.shape)
        return before - model.measure()[1]
