"""The bounded quadratic problem that a SNES's function and Jacobian define at one point."""

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import anywhere, refuse, total
from ._box import Box
from ._floating import NullSpace
from ._levels import AnyLevels


class QuadraticModel:
    """Minimise x^T A x / 2 - b^T x over the `box`. Its use is collective.

    Creation moves the isolated dofs of `solution` to their final values. `residual` is b - Ax.
    """

    def __init__(
        self,
        levels: AnyLevels,
        jacobian: PETSc.Mat,
        box: Box,
        solution: PETSc.Vec,
        value: PETSc.Vec,
    ) -> None:
        self.levels, self.box = levels, box
        self.x, self.residual = solution.array, -value.array_r
        self._solve_isolated(jacobian)
        self.rhs = np.empty_like(self.x)
        levels[-1].matrix.multiply(self.x, self.rhs)
        self.rhs += self.residual
        self.null_space = self._read_null_space(jacobian.getNullSpace())

    def cold_start(self) -> NDArray:
        """Return zero, with the Dirichlet values set, projected onto the bounds."""
        x, isolated = np.zeros_like(self.x), self.levels.isolated
        x[isolated] = self.x[isolated]
        self.box.project(x)
        return x

    def move_to(self, x: NDArray) -> None:
        self.x[:] = x
        self.levels[-1].matrix.residual(self.rhs, self.x, self.residual)

    def norm(self) -> float:
        return self._measure(self.x, self.residual)[0]

    def energy(self) -> float:
        return self._measure(self.x, self.residual)[1]

    def measure(self, x: NDArray) -> tuple[float, float]:
        """Return the norm of the projected residual, and the energy, at another point."""
        work = self.levels[-1].work
        self.levels[-1].matrix.residual(self.rhs, x, work)
        return self._measure(x, work)

    def norm_of(self, value: PETSc.Vec) -> float:
        """Return the projected norm of the function's `value` at the present point."""
        return self._measure(self.x, np.negative(value.array_r, out=self.levels[-1].work))[0]

    def _measure(self, x: NDArray, residual: NDArray) -> tuple[float, float]:
        parts = self.box.squared_residual(x, residual), x @ self.rhs + x @ residual
        squares, work = total(self.levels.comm, parts)
        return float(np.sqrt(squares)), float(-work / 2)

    def rounding_floor(self) -> float:
        """Return the residual that the rounding of `x` alone may cause."""
        forces = self.levels[-1].magnitudes * self.x
        return 8 * np.finfo(float).eps * float(np.sqrt(total(self.levels.comm, forces @ forces)))

    def _solve_isolated(self, jacobian: PETSc.Mat) -> None:
        (_, lower, upper), dofs, comm = self.box.limits, self.levels.isolated, self.levels.comm
        force = self.residual[dofs]
        with np.errstate(divide="ignore", invalid="ignore"):
            step = np.where(force == 0, 0.0, force / self.levels.diagonal[dofs])
        values = np.clip(self.x[dofs] + step, lower[dofs], upper[dofs])
        refuse(
            comm,
            not np.isfinite(values).all(),
            "A dof has a load but neither stiffness nor a bound. Check that the bilinear form "
            "covers the whole mesh.",
        )
        if anywhere(comm, (values != self.x[dofs]).any()):
            change, product = jacobian.createVecs()
            change.set(0.0)
            change.array[dofs] = values - self.x[dofs]
            jacobian.mult(change, product)
            self.x[dofs] = values
            self.residual -= product.array_r
            change.destroy()
            product.destroy()
        self.residual[dofs] = 0.0

    def _read_null_space(self, given: PETSc.NullSpace) -> NullSpace | None:
        comm = self.levels.comm
        modes = [vector.array_r for vector in given.getVecs()] if given.handle else []
        if given.handle and given.hasConstant():
            modes.append(np.full(len(self.x), comm.allreduce(len(self.x)) ** -0.5))
        if not modes:
            return None
        basis = np.array(modes)
        basis[:, self.levels.isolated] = 0.0
        noise = 1e-12 * np.abs(self.rhs) + 1e-15 * np.abs(self.levels[-1].magnitudes * self.x)
        return NullSpace(comm, basis, self.rhs, noise)
