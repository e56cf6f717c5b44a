"""A KSP whose tolerance refers to the zero vector, whatever it starts from."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

_INTERRUPTED = PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH
_WATCHED = 5


class Krylov:
    """Keeps the `history` of norms and energies of a `ksp`'s last solve. Its use is collective.

    The norms are over that at zero.
    """

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp, self._steps = ksp, list[tuple[float, float]]()
        self.history: list[tuple[float, float]] = []
        self._improvers: list[Callable[[float], bool]] = []
        ksp.setMonitor(_record, args=(self._steps,))
        ksp.addConvergenceTest(_interrupt, args=(self._steps, self._improvers))

    def solve(
        self, b: PETSc.Vec, x: PETSc.Vec, improve: Callable[[float], bool] | None = None
    ) -> None:
        """Improve `x`, or start from zero if that is no worse.

        `improve` is told the rate now and then. If it changes the preconditioner it returns True,
        and the iteration starts again from where it is.
        """
        self._improvers[:], self.history = [improve] if improve else [], []
        try:
            self._run(b, x, resume=False)
            while self.ksp.getConvergedReason() == _INTERRUPTED:
                self._run(b, x, resume=True)
        finally:
            self._improvers.clear()

    def _run(self, b: PETSc.Vec, x: PETSc.Vec, *, resume: bool) -> None:
        ksp, matrix, residual, step = self.ksp, self.ksp.getOperators()[0], b.copy(), b.duplicate()
        rtol, atol, energy, reference = ksp.rtol, ksp.atol, 0.0, 0.0
        if x.norm() > 0 and ksp.getType() != "preonly":
            matrix.mult(x, residual)
            residual.aypx(-1.0, b)
        if resume or residual.norm() < 0.5 * b.norm():
            energy, reference = -(x.dot(b) + x.dot(residual)) / 2, self._norm(b)
            ksp.setTolerances(rtol=0.0, atol=max(atol, rtol * reference))
        else:
            x.set(0.0)
            b.copy(residual)
        self._steps.clear()
        ksp.setInitialGuessNonzero(False)
        try:
            ksp.solve(residual, step)
        finally:
            ksp.setTolerances(rtol=rtol, atol=atol)
            reference = reference or (self._steps or [(0.0, 0.0)])[0][0] or np.inf
            self.history += [
                (norm / reference, energy + fall) for norm, fall in self._steps[resume:]
            ]
        x.axpy(1.0, step)
        if ksp.getConvergedReason() == ksp.ConvergedReason.CONVERGED_ITS:  # It has tested nothing.
            matrix.mult(x, residual)
            residual.axpy(-1.0, b)
            if not residual.norm() <= max(rtol, 1e-9) * b.norm():
                ksp.setConvergedReason(ksp.ConvergedReason.DIVERGED_MAX_IT)

    def _norm(self, residual: PETSc.Vec) -> float:
        """Return the norm that the KSP would see."""
        self.ksp.setUp()
        kind, kinds = self.ksp.getNormType(), PETSc.KSP.NormType
        if kind not in (kinds.PRECONDITIONED, kinds.NATURAL):
            return residual.norm()
        self.ksp.getPC().apply(residual, image := residual.duplicate())
        return image.norm() if kind == kinds.PRECONDITIONED else np.sqrt(abs(image.dot(residual)))


def _interrupt(
    ksp: PETSc.KSP,
    count: int,
    norm: float,
    steps: list[tuple[float, float]],
    improvers: list[Callable[[float], bool]],
) -> int:
    if not (improvers and count > _WATCHED and len(steps) > count and steps[-_WATCHED][0] > 0):
        return 0
    rate = (norm / steps[-_WATCHED][0]) ** (1 / (_WATCHED - 1))
    return _INTERRUPTED if improvers[0](rate) else 0


def _record(ksp: PETSc.KSP, _: int, norm: float, steps: list[tuple[float, float]]) -> None:
    x, b = ksp.buildSolution(), ksp.getRhs()
    if ksp.getType() == "cg":  # Its residual is orthogonal to its iterate, which spares a product.
        steps.append((norm, -x.dot(b) / 2))
    else:
        ksp.getOperators()[0].mult(x, image := b.duplicate())
        steps.append((norm, x.dot(image) / 2 - x.dot(b)))
