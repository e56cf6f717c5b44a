"""The monotone iteration under linear constraints: relax, correct, search, relax."""

import numpy as np
from numpy.typing import NDArray

from ..._parallel import anywhere, total
from .._box import Box
from .._floating import NullSpace
from .._operator import INDEFINITE
from .._options import CycleOptions
from ._system import ConstrainedSystem


class ProjectedIteration:
    """Improves `x` in place, from its projection on. No step raises the energy. Collective.

    The first cycle takes the `held` rows for active. `modes` span the matrix's null space.
    """

    def __init__(
        self,
        system: ConstrainedSystem,
        rhs: NDArray,
        x: NDArray,
        options: CycleOptions,
        modes: NDArray,
        held: NDArray | None = None,
    ) -> None:
        self._system, self._rhs, self.x, self._options = system, rhs, x, options
        self._projection = projection = system.projection
        self._comm, self._dofs = system.comm, projection.dofs
        self.multipliers = np.zeros(len(projection.limits))
        x[self._dofs] = projection.project(x[self._dofs], self.multipliers.copy(), held)
        self._residual, self._held = np.empty_like(x), held
        self._previous: tuple[NDArray, NDArray, NDArray] | None = None
        self._null_space = None
        if len(modes):
            rates = np.array([projection.B.times(mode[self._dofs]) for mode in modes])
            self._null_space = NullSpace(self._comm, modes, rhs, 1e-12 * np.abs(rhs), rates)
        self._measure()

    @property
    def active(self) -> NDArray:
        return (self.multipliers > 0) | self._projection.equal

    def step(self) -> None:
        """Run one cycle."""
        if self._held is None:
            self._relax()
        active, self._held = self.active if self._held is None else self._held, None
        active = self._settle(active | self._projection.equal)
        before = self.x.copy(), self._residual.copy()
        self._search(self._correction(active), active)
        self._relax()
        self._previous = self.x - before[0], before[1] - self._residual, active
        self._measure()

    def _measure(self) -> None:
        """Compute the `energy`, and the `norm` of the residual that no constraint takes up."""
        x, residual, dofs = self.x, self._residual, self._dofs
        self._system.matrix.residual(self._rhs, x, residual)
        free = residual.copy()
        free[dofs] = self._projection.diagonal * self._jacobi_step()
        squares, work = total(self._comm, [free @ free, x @ self._rhs + x @ residual])
        self.norm, self.energy = float(np.sqrt(squares)), float(-work / 2)

    def _jacobi_step(self) -> NDArray:
        values = self.x[self._dofs]
        wanted = values + self._residual[self._dofs] / self._projection.diagonal
        return self._projection.project(wanted, self.multipliers) - values

    def _relax(self) -> None:
        stiffness = self._projection.stiffness
        for _ in range(self._options.sweeps):
            step = self._jacobi_step()
            self.x[self._dofs] += step
            self._residual[stiffness.dofs] -= stiffness.transposed(step)

    def _settle(self, active: NDArray) -> NDArray:
        """Let floating bodies fall onto further rows, and return the rows that then hold."""
        if not self._null_space:
            return active
        projection, values = self._projection, self.x[self._dofs]
        slack = projection.slack(values)
        excess = np.where(active, 0.0, np.minimum(-slack, -1e-300))
        box = Box(np.where(projection.equal, 0.0, -np.inf), np.zeros(len(slack)), 1)
        self._null_space.settle(self.x, box, excess)
        self._null_space.hold(np.flatnonzero((excess >= 0) & self._system.short))
        return excess >= 0

    def _correction(self, active: NDArray) -> NDArray:
        system, self._forces = self._system, self._residual.copy()
        system.free_forces(self._forces, active)
        forces = self._forces.copy()
        if self._null_space:
            self._null_space.remove_loose(forces)
        correction = system.precondition(forces, active, self._options)
        if self._null_space:
            self._null_space.remove_loose(correction)
        system.free_step(correction, active)
        return correction

    def _search(self, correction: NDArray, active: NDArray) -> None:
        """Minimise along the correction, and along the last step if that kept the same rows."""
        x, dofs, projection = self.x, self._dofs, self._projection
        steps, images = [correction], [np.empty_like(x)]
        self._system.matrix.multiply(correction, images[0])
        if self._previous and not anywhere(self._comm, (self._previous[2] != active).any()):
            steps.append(self._previous[0])
            images.append(self._previous[1])
        sums = total(self._comm, [[s @ v for v in (*images, self._forces)] for s in steps])
        if sums[0, 0] <= 0:
            if sums[0, 0] < -1e-10 * total(
                self._comm, self._system.levels.diagonal @ correction**2
            ):
                raise ValueError(INDEFINITE)
            return
        scale = np.abs(sums.diagonal() + (sums.diagonal() == 0)) ** -0.5
        matrix = scale[:, None] * sums[:, :-1] * scale
        lengths = scale * np.linalg.lstsq(matrix, scale * sums[:, -1], rcond=1e-8)[0]
        step, image = (lengths @ np.array(parts) for parts in (steps, images))
        wanted = x[dofs] + step[dofs]
        if projection.is_violated_by(wanted, active):
            change = projection.project(wanted, np.zeros(len(active))) - wanted
            step[dofs] += change
            image[projection.stiffness.dofs] += projection.stiffness.transposed(change)
            slope, curvature = total(self._comm, [step @ self._residual, step @ image])
            length = np.clip(slope / curvature, 0, 1) if curvature > 0 else 0.0
            step, image = length * step, length * image
        x += step
        self._residual -= image
