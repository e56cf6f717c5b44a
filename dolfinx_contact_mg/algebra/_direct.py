"""The direct solver. One rank gathers a small matrix; MUMPS factors a large one in parallel."""

from collections.abc import Callable
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._bordered import Bordered
from ._cholesky import Cholesky, Mumps
from ._operator import INDEFINITE, Indefinite
from ._parallel import Layout, any_rank, gather_first, shared_errors
from ._sparse import Csr, Matrix

# Truncated matrices and those of floating bodies are singular, so the diagonal is shifted. The
# first shift that covers the rounding errors is used; a matrix that needs more is indefinite.
_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8)
# With pivoting there is no such test. Under the smaller shift rounding drives a solution far along
# a singular mode, so it serves only a large matrix that is no saddle point.
_SMALL_SHIFT, _SAFE_SHIFT = 1e-13, 1e-9
_LARGE = 3000

type Inverse = Callable[[NDArray], NDArray]


class DirectSolver:
    """Solves for the dofs that are not fixed, and factors when needed. Its use is collective.

    `magnitudes` scale the matrix, and are negative at multipliers. A matrix that is not `convex`
    is factored with pivoting. A `precise` solver first tries a shift of one rounding error, since
    the lowest modes of a slender body lie below the usual one.
    """

    def __init__(
        self, matrix: Matrix, magnitudes: NDArray, *, convex: bool, precise: bool = False
    ) -> None:
        self._matrix, self._convex, comm = matrix, convex, matrix.comm
        self._layout = layout = Layout(comm, matrix.dofs)
        large = layout.size > _LARGE
        self._mumps = large and PETSc.Sys.hasExternalPackage("mumps")
        self._signs, self._scale = np.sign(magnitudes), np.zeros_like(magnitudes)
        np.power(np.abs(magnitudes), -0.5, out=self._scale, where=magnitudes != 0)
        small_shift = large and not any_rank(comm, (magnitudes < 0).any())
        self._shifts: tuple[float, ...] = (
            _SHIFTS if convex else (_SMALL_SHIFT if small_shift else _SAFE_SHIFT,)
        )
        self._shifts = (2e-16,) * precise + self._shifts
        self._fixed: NDArray | None = None
        self._bordered: Bordered
        self._cholesky: Cholesky | None = None
        self.factorisations = 0

    def invalidate(self) -> None:
        """Note that the values of the matrix have changed, but not its pattern."""
        self._fixed = None

    def estimate(self) -> tuple[float, float]:
        """Return the operations of a factorisation, and its bytes on the fullest rank."""
        if not self._mumps:
            return (np.inf, np.inf) if self._layout.size > 10 * _LARGE else (0.0, 0.0)
        return (self._cholesky or self._analysed(self._matrix.to_scipy())).cost()

    def solve(self, rhs: NDArray, x: NDArray, fixed: NDArray) -> None:
        self.factor(fixed)
        x[:] = self._bordered.solve(rhs)

    def factor(self, fixed: NDArray) -> None:
        """Prepare to solve without the dofs that the mask `fixed` marks."""
        layout, fixed = self._layout, fixed[: self._layout.owned] | (self._scale == 0)
        if not any_rank(layout.comm, self._fixed is None or (fixed != self._fixed).any()):
            return
        if self._fixed is not None and self._mumps and self._bordered.adapt(fixed):
            self._fixed = fixed
            return
        self._fixed, weights = None, self._scale * ~fixed
        rows = self._matrix.to_scipy()
        lengths = np.diff(rows.indptr)
        values = rows.data * np.repeat(weights, lengths)
        values *= layout.fetch(weights, rows.indices)
        parts = values, rows.indices, lengths, weights == 0, self._signs
        values, columns, lengths, left_out, signs = (
            parts if self._mumps else gather_first(layout.comm, *parts)
        )
        starts = np.append(0, np.cumsum(lengths))
        scaled = Csr((values, columns, starts), (len(lengths), layout.size))
        self.factorisations += 1

        def inverse_with(shift: float) -> Inverse | None:
            inverse: Inverse | None = np.copy  # That of a rank with no rows.
            with shared_errors(layout.comm):
                if self._mumps or layout.comm.rank == 0:
                    inverse = self._try(scaled, np.where(left_out, 1.0, shift * signs))
            return None if any_rank(layout.comm, inverse is None) else inverse

        for place, shift in enumerate(self._shifts):
            # Newton's tangents are often indefinite, which the largest shift shows soonest.
            if place == 1 and len(self._shifts) > 2 and not inverse_with(self._shifts[-1]):
                break
            if inverse := inverse_with(shift):
                self._shifts = self._shifts[place * self._mumps :]  # A second try is expensive.
                whole = partial(_unscaled, inverse, weights, None if self._mumps else layout)
                budget = self._cholesky.worth_in_solves() if self._cholesky else 0
                self._fixed, self._bordered = fixed, Bordered(self._matrix, whole, fixed, budget)
                return
        raise Indefinite(INDEFINITE)

    def _try(self, scaled: Csr, shifts: NDArray) -> Inverse | None:
        if self._convex or self._mumps:
            definite = (cholesky := self._analysed(scaled)).factor(scaled, shifts)
            return cholesky.solve if definite or not self._convex else None
        from scipy.sparse.linalg import splu  # It is slow to import, and seldom needed.

        return splu((scaled + scipy.sparse.diags_array(shifts)).T).solve

    def _analysed(self, rows: Csr) -> Cholesky:
        kind, comm = (Mumps, self._layout.comm) if self._mumps else (Cholesky, MPI.COMM_SELF)
        self._cholesky = self._cholesky or kind(comm, rows, definite=self._convex)
        return self._cholesky


def _unscaled(inverse: Inverse, weights: NDArray, gathered: Layout | None, rhs: NDArray) -> NDArray:
    if gathered is None:
        return weights * inverse(weights * rhs)
    comm, (whole,) = gathered.comm, gather_first(gathered.comm, weights * rhs)
    parts = np.split(inverse(whole), gathered.offsets[1:-1])
    return weights * (comm.scatter(parts) if comm.size > 1 else parts[0])
