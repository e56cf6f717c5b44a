"""Lower and upper bounds on single dofs, as a term."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._parallel import anywhere, total
from ...algebra._sparse import Csr
from ...kernels._sweeps import Limits
from ...kernels._vectors import Pair, squared_norm
from .._model import Model
from .._null_space import FreeMotions
from .._parts import Coarser

if TYPE_CHECKING:
    from ..levels._level import Level


class Box:
    """Bounds, with a list of the `dofs` that have one: in contact problems these are few."""

    smooths = is_convex = True

    def __init__(
        self, lower: NDArray, upper: NDArray, block_size: int, more: NDArray | None = None
    ) -> None:
        """`more` dofs may join the list, though they have no bounds."""
        self.dofs = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        if more is not None:
            self.dofs = np.union1d(self.dofs, more)
        self.lower, self.upper = lower[self.dofs], upper[self.dofs]
        bounded = np.zeros(len(lower) // block_size, bool)
        bounded[self.dofs // block_size] = True
        self.limits = Limits(bounded, lower, upper)
        self._held = np.empty(0, np.int64)

    @classmethod
    def on(cls, dofs: NDArray, lower: object, upper: object, size: int, block_size: int) -> "Box":
        """Bound some of `size` dofs."""
        below, above = np.full(size, -np.inf), np.full(size, np.inf)
        below[dofs], above[dofs] = lower, upper
        return cls(below, above, block_size)

    @property
    def box(self) -> "Box":
        return self

    @property
    def pinned(self) -> NDArray:
        """The dofs whose two bounds are equal."""
        return self.dofs[self.lower == self.upper]

    def inputs(self) -> list[NDArray]:
        return [self.dofs, self.lower, self.upper]

    def stiffened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix

    def bind(self, level: "Level") -> None:
        pass

    def linearised(self, model: Model) -> AbstractContextManager[NDArray]:
        return nullcontext(model.residual)

    def line_minimum(self, model: Model, step: NDArray, slope: float, curvature: float) -> float:
        return max(slope / curvature if curvature > 0 else float(slope > 0), 0.0)

    def _on_level_below(self, level: "Level") -> "Box":
        return level.coarse_box(self)

    def coarsen(self, model: Model) -> Coarser | None:
        """Restrict the problem to the level below, if bounds mean something there."""
        level, below = model.level, model.level.below
        if below is None or level.aggregated or not level.transfer.interpolates:
            return None
        level.straighten()
        level.truncate(self.pinned)
        fixed, x = np.concatenate([self.pinned, level.void]), np.zeros_like(model.x)
        x[fixed] = model.x[fixed]
        level.restrict(model.residual_at(x, level.work), load := np.empty_like(below.x))
        box = self._on_level_below(level)
        box.project(guess := np.zeros_like(load))

        def prolong() -> NDArray:
            below.truncate(np.empty(0, np.int64))
            below.straighten()
            level.transfer.prolong(guess, x)
            x[fixed] = model.x[fixed]
            self.project(x)
            return x

        return Model(below, box, load, guess), prolong

    def relax(self, level: "Level", point: Pair, sweeps: int, *, reverse: bool = False) -> None:
        (level.smoother.reverse if reverse else level.smoother.forward)(*point, self, sweeps)

    def rates(self, motions: NDArray) -> NDArray:
        return motions

    def settle(self, x: NDArray, motions: FreeMotions) -> None:
        motions.settle(x, self, x)

    def truncate(self, level: "Level", x: NDArray) -> bool:
        before, self._held = self._held, self.active(x)
        level.truncate(self._held)
        return anywhere(level.matrix.comm, not np.array_equal(before, self._held))

    def inequalities(self, model: Model) -> tuple[Csr, NDArray]:
        dofs, signs, limits = self._one_sided(model)
        arrays = signs, dofs + model.layout.first, np.arange(len(dofs) + 1)
        return Csr(arrays, (len(dofs), model.layout.size)), signs * limits

    def hold(self, model: Model, x: NDArray, active: NDArray) -> None:
        dofs, _, limits = self._one_sided(model)
        x[dofs[active]], self._held = limits[active], np.union1d(self.pinned, dofs[active])
        model.level.truncate(self._held)

    def _one_sided(self, model: Model) -> tuple[NDArray, NDArray, NDArray]:
        """Return the dof, the sign and the value of each bound on a dof that can move."""
        mobile = (self.lower < self.upper) & ~np.isin(self.dofs, model.isolated)
        limits = np.array([self.upper, self.lower])
        sides, places = np.nonzero(np.isfinite(limits) & mobile)
        return self.dofs[places], 1.0 - 2 * sides, limits[sides, places]

    def reactions(self, x: NDArray, residual: NDArray) -> NDArray:
        return self.pressing(x, residual[self.dofs])[None]

    def pressing(self, x: NDArray, force: NDArray) -> NDArray:
        """Return the part of a force at `dofs` that the bounds take up."""
        values = x[self.dofs]
        held = ((values >= self.upper) & (force > 0)) | ((values <= self.lower) & (force < 0))
        return force * held

    def free_forces(self, forces: NDArray) -> None:
        forces[self._held] = 0.0

    def free_step(self, step: NDArray) -> None:
        step[self._held] = 0.0

    def clip(self, x: NDArray, step: NDArray) -> bool:
        wanted = step[self.dofs]
        step[self.dofs] = clipped = np.clip(wanted, *self.room(x))
        return bool((clipped != wanted).any())

    def collisions(self, model: Model, step: NDArray, product: NDArray) -> NDArray:
        wanted = step[self.dofs]
        allowed = np.clip(wanted, *self.room(model.x))
        dofs, c = self.dofs[blocked := allowed != wanted], wanted[blocked]
        forces = model.residual[dofs], product[dofs], model.level.magnitudes[dofs] * c / 2
        return np.array([allowed[blocked] / c, *(c * part for part in forces)])

    def along(self, x: NDArray, steps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        below, above = self.room(x)
        kinks = (steps[:, (below >= 0) | (above <= 0)] != 0).any(axis=1)
        return np.zeros(len(steps)), np.zeros((len(steps),) * 2), kinks

    def snap(self, x: NDArray, comm: MPI.Intracomm) -> None:
        """Put `x` on the bounds that it crosses or all but meets, as after a change of basis."""
        values = x[self.dofs]
        squares, count = total(comm, [values @ values, len(values)])
        tolerance = 1e-10 * np.sqrt(squares / max(count, 1))
        values = np.where(values > self.upper - tolerance, self.upper, values)
        x[self.dofs] = np.where(values < self.lower + tolerance, self.lower, values)

    def project(self, x: NDArray) -> None:
        x[self.dofs] = np.clip(x[self.dofs], self.lower, self.upper)

    def active(self, x: NDArray) -> NDArray:
        """Return the dofs that lie on a bound."""
        values = x[self.dofs]
        return self.dofs[(values <= self.lower) | (values >= self.upper)]

    def room(self, x: NDArray) -> tuple[NDArray, NDArray]:
        """Return the bounds on a correction of `x`, at `dofs`."""
        values = x[self.dofs]
        return self.lower - values, self.upper - values

    def longest_step(self, x: NDArray, step: NDArray) -> float:
        below, above = self.room(x)
        moving = step != 0
        with np.errstate(over="ignore"):
            lengths = np.where(step > 0, above, below)[moving] / step[moving]
        return float(lengths.min(initial=np.inf))

    def squared_residual(self, x: NDArray, residual: NDArray) -> float:
        return squared_norm(residual, self.dofs[self.pressing(x, residual[self.dofs]) != 0])
