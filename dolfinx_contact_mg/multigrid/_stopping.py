"""The one stopping test. It also tells a PETSc SNES of each iterate."""

from petsc4py import PETSc

import numpy as np

from ..algebra._parallel import total
from ..algebra._petsc import communicator
from ._model import Model

Reason = PETSc.SNES.ConvergedReason
# A residual at the level of rounding passes for converged only if it has fallen at least this far.
_LEAST_REDUCTION = 1e-4


class Stopping:
    """Ends a solve when the residual is `snes_rtol` times the `reference`, that of the cold start.

    The SNES's own convergence test has the last word, so a user may replace it. Collective.
    """

    def __init__(self, snes: PETSc.SNES, solution: PETSc.Vec) -> None:
        self._snes, self._solution, self._count = snes, solution, 0
        self._last = solution.array_r.copy() if snes.stol > 0 else None
        self._own_test = snes.getConvergenceTest() is not None
        self.reference = 0.0

    @property
    def tolerance(self) -> float:
        return max(self._snes.atol, self._snes.rtol * self.reference)

    @property
    def converged(self) -> bool:
        return self._snes.getConvergedReason() > 0

    def is_near(self, norm: float) -> bool:
        """Tell whether the solve would end with this residual."""
        return norm <= self.tolerance or self._count >= self._snes.max_it

    def is_rounding(self, model: Model, norm: float) -> bool:
        """Tell whether a residual is as small as rounding lets it be."""
        return norm <= min(model.rounding_floor(), _LEAST_REDUCTION * self.reference)

    def record(self, norm: float, *, rounding: bool = False) -> bool:
        """Report an iterate. Return whether it is the last."""
        snes, count = self._snes, self._count
        reason = Reason.CONVERGED_FNORM_ABS if rounding else Reason.ITERATING
        self._solution.stateIncrease()
        snes.setIterationNumber(count)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        snes.setConvergedReason(reason)
        size = step = 0.0
        if self._last is not None:
            x, comm = self._solution.array_r, communicator(self._solution)
            size, step = np.sqrt(total(comm, [x @ x, np.sum((x - self._last) ** 2)]))
            self._last[:] = x
        if count > 0 or self._own_test:
            snes.converged(count, size, step, norm)
        elif not reason:
            # PETSc's test takes its reference from iteration 0, so it is shown the cold start.
            snes.converged(0, size, step, self.reference)
            if norm <= self.tolerance:
                small = norm <= snes.atol
                reason = Reason.CONVERGED_FNORM_ABS if small else Reason.CONVERGED_FNORM_RELATIVE
            snes.setConvergedReason(reason or (snes.max_it == 0) * Reason.DIVERGED_MAX_IT)
        snes.monitor(count, norm)
        self._count += 1
        return snes.getConvergedReason() != Reason.ITERATING
