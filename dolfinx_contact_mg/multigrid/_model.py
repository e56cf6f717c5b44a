"""The quadratic problem on one level, with its iterate."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..algebra._parallel import Layout, total
from ..algebra._sparse import Matrix
from ._null_space import FreeMotions
from ._parts import Method, Term

if TYPE_CHECKING:
    from .levels._level import Level


class Model:
    """Minimise x^T A x / 2 - rhs^T x plus a `term`. Its use is collective.

    The `matrix` A is that of the `level`, unless the term has stiffened that. The `isolated` dofs
    of `x` are final. `residual` is rhs - A x, and `motions` are those that cost no energy.
    """

    def __init__(
        self,
        level: "Level",
        term: Term,
        rhs: NDArray,
        x: NDArray,
        *,
        matrix: Matrix | None = None,
        isolated: NDArray | None = None,
        residual: NDArray | None = None,
    ) -> None:
        self.level, self.term, self.rhs, self.x = level, term, rhs, x
        self.matrix, self.comm = matrix or level.matrix, level.matrix.comm
        self.isolated = level.void if isolated is None else isolated
        self.residual = self.residual_at(x, np.empty_like(x)) if residual is None else residual
        term.bind(level)
        self.width = level.matrix.block_size
        self.point = self.x, self.residual
        self.motions: FreeMotions | None = None

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.comm, len(self.x))

    def let_float(self, modes: NDArray) -> None:
        """Name the orthonormal modes of the matrix's null space, one per row."""
        if len(modes):
            modes[:, self.isolated] = 0.0
            noise = 1e-12 * np.abs(self.rhs) + 1e-15 * np.abs(self.level.magnitudes * self.x)
            self.motions = FreeMotions(self.comm, modes, self.term.rates(modes), self.rhs, noise)

    def cold_start(self) -> NDArray:
        """Return the feasible point nearest to zero, with the Dirichlet values set."""
        x = np.zeros_like(self.x)
        x[self.isolated] = self.x[self.isolated]
        self.term.project(x)
        return x

    def residual_at(self, x: NDArray, result: NDArray) -> NDArray:
        self.matrix.residual(self.rhs, x, result)
        result[self.isolated] = 0.0
        return result

    def move_to(self, x: NDArray) -> None:
        self.x[:] = x
        self.residual_at(x, self.residual)

    def norm(self, residual: NDArray | None = None) -> float:
        """Return the norm of the forces that the term cannot carry."""
        squares = self.term.squared_residual(
            self.x, self.residual if residual is None else residual
        )
        return float(np.sqrt(total(self.comm, squares)))

    def measure(self, x: NDArray | None = None) -> tuple[float, float]:
        """Return that norm and the quadratic energy, at the iterate or at another point."""
        x, residual = self.point if x is None else (x, self.residual_at(x, self.level.work))
        parts = self.term.squared_residual(x, residual), x @ self.rhs + x @ residual
        squares, work = total(self.comm, parts)
        return float(np.sqrt(squares)), float(-work / 2)

    def rounding_floor(self) -> float:
        """Return the residual that the rounding of `x` alone may cause."""
        forces = self.level.magnitudes * self.x
        return 8 * np.finfo(float).eps * float(np.sqrt(total(self.comm, forces @ forces)))

    def improve(self, method: Method, reduction: float, most_steps: int) -> None:
        """Solve roughly: step until the residual has fallen by the factor `reduction`."""
        target = reduction * self.norm()
        for _ in range(most_steps):
            method.step()
            if self.norm() <= target:
                return
