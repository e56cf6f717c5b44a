"""A KSP whose tolerance refers to the zero vector, whatever it starts from."""

from petsc4py import PETSc

import numpy as np


class Krylov:
    """Keeps the `history` of norms and energies of a `ksp`'s last solve. Its use is collective.

    `reference` is the norm at zero.
    """

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp, self.reference, self._steps = ksp, 0.0, list[tuple[float, float]]()
        self.history: list[tuple[float, float]] = []
        ksp.setMonitor(_record, args=(self._steps,))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Improve `x`, or start from zero if that is no worse."""
        ksp, matrix, residual, step = self.ksp, self.ksp.getOperators()[0], b.copy(), b.duplicate()
        rtol, atol, energy, self.reference = ksp.rtol, ksp.atol, 0.0, 0.0
        if x.norm() > 0 and ksp.getType() != "preonly":
            matrix.mult(x, residual)
            residual.aypx(-1.0, b)
        if residual.norm() < 0.5 * b.norm():
            energy, self.reference = -(x.dot(b) + x.dot(residual)) / 2, self._norm(b)
            ksp.setTolerances(rtol=0.0, atol=max(atol, rtol * self.reference))
        else:
            x.set(0.0)
            b.copy(residual)
        self._steps.clear()
        ksp.setInitialGuessNonzero(False)
        try:
            ksp.solve(residual, step)
        finally:
            ksp.setTolerances(rtol=rtol, atol=atol)
            self.history = [(norm, energy + change) for norm, change in self._steps]
            self.reference = self.reference or (self._steps or [(0.0, 0.0)])[0][0]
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


def _record(ksp: PETSc.KSP, _: int, norm: float, steps: list[tuple[float, float]]) -> None:
    x, b = ksp.buildSolution(), ksp.getRhs()
    if ksp.getType() == "cg":  # Its residual is orthogonal to its iterate, which spares a product.
        steps.append((norm, -x.dot(b) / 2))
    else:
        ksp.getOperators()[0].mult(x, image := b.duplicate())
        steps.append((norm, x.dot(image) / 2 - x.dot(b)))
