"""What the driver is given. Read this file first, and then `_quadratic_problem.py`.

Every problem is to minimise a smooth `Energy` plus a nonsmooth `Term`, in a `Basis` that makes the
term simple. The driver linearises the energy into a `QuadraticProblem` on the levels of a
`Coarsening`, and lets a `Method` step until the answer is right. The cycle in each step runs a
`Smoother` on every level. All methods are collective, unless they say that they return this rank's
share.
"""

from typing import Protocol

from petsc4py import PETSc

from numpy.typing import NDArray

from ._options import MethodOptions
from .levels._level import Level


class Energy(Protocol):
    """A smooth function of the iterate `x`, which the driver changes in place."""

    x: NDArray

    def residual(self) -> NDArray | None:
        """Return minus the gradient, or None if that is not finite."""

    def matrix(self) -> PETSc.Mat:
        """Return the Hessian, with the motions that cost no energy as its null space."""


class Coarsening(Protocol):
    """Builds the levels of a matrix, and keeps them while it stays the same."""

    @property
    def finest(self) -> Level | None: ...

    def levels_of(self, matrix: PETSc.Mat, options: MethodOptions) -> Level:
        """Return the finest level, from which the others hang."""

    def release(self) -> None:
        """Drop the levels. This does not communicate."""

    def close(self) -> None:
        """Let go of all PETSc objects, for good. This does not communicate."""
