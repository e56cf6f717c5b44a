"""Uzawa's iteration on a pressure, around contact solves that see a compressible body."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._anderson import Anderson
from ..algebra._parallel import allreduce
from ..assembly._pressure_blocks import Blocks
from ..multigrid._report import ConvergenceError
from ..multigrid._stopping import LEAST_STEP
from ..multigrid.bases._frames import Basis
from ..multigrid.petsc._solver import SnesSolver, System

# Anderson's acceleration mixes so many steps. Each cuts its contact problem's residual to a share.
_DEPTH, _REDUCTION = 30, 0.3
# The last step may be so many times `snes_rtol`, and need not be smaller than rounding allows.
_STEP_PER_RTOL, _ROUNDING = 10, 1e-11
# So many steps must halve the energy of the defects.
_PATIENCE = 40
# Once it has risen by this factor so often, the mixture starts anew, of whole solves' pressures.
_RISE, _MOST_RISES = 3.0, 2
# Steps that no longer shrink may be so many times the tolerance: the solves' errors make them.
_NOISY = 10
# A displacement or a pressure may vanish, so each counts as at least this share of the other.
_LEAST_SHARE = 1e-3
# The share that a lagged bulk term has in the stiffness which the pressure meets.
_BULK_SHARE = 0.8
# A pressure has no bound if it would move its nodes so many times as far as they have moved.
_OVERFILLED = 1e11
_STUCK = (
    "The pressure in a nearly incompressible body did not converge. Check that the supports and "
    "the obstacles leave it room for its volume."
)


class _Watch:
    """Counts the `idle` steps since the energy last halved, and those in which it `rises`."""

    def __init__(self) -> None:
        self._mark, self.idle, self.rises = np.inf, 0, 0

    def note(self, energy: float) -> None:
        self.rises += energy > _RISE * self._mark
        self._mark, self.idle = (
            (energy, 0) if energy < self._mark / 2 else (self._mark, self.idle + 1)
        )


class Uzawa:
    """Solves for the pressure `p`, in place, while a solver improves u. Its use is collective.

    The two are mixed together, so a step takes about one cycle. In Newton's method both are steps
    from an `origin`. If the matrix has a bulk term that
    the problem lacks, `lagged` multiplies by it.
    """

    def __init__(
        self,
        blocks: Blocks,
        load: NDArray,
        p: NDArray,
        origin: NDArray,
        lagged: Callable[[NDArray], NDArray] | None,
    ) -> None:
        self.blocks, self._load, self.p, self.origin = blocks, load, p, origin
        self._comm = blocks.rows.layout.comm
        self._lagged = lagged
        p -= blocks.enclosures.mean(origin + p)
        self.defect = np.zeros_like(p)

    def forces(self) -> NDArray:
        """Return what `p` adds to the body's own forces."""
        return self.blocks.forces.transposed(self.p)

    def solve(self, solver: SnesSolver, x: NDArray, system: System, basis: Basis) -> NDArray:
        """Improve `x`, which is given in a `basis` as the `system` is. Return its residual."""
        anderson, reduction, jointly = Anderson(self._comm, _DEPTH), _REDUCTION, True
        tolerance = max(_STEP_PER_RTOL * solver.petsc.rtol, _ROUNDING)
        least, watch, size = None, _Watch(), np.inf
        while watch.idle < _PATIENCE:
            forces = (self.forces() - self._without_bulk(x, basis)) * ~system.fixed.ravel()
            basis.transform_load(forces)
            cycles = solver.report.cycles
            before, rough = x.copy(), system._replace(rhs=system.rhs - forces, reduction=reduction)
            residual = solver.solve(x, rough)
            if least and cycles == solver.report.cycles:
                return residual  # The last change of the pressure is lost in rounding.
            basis.to_cartesian(u := x.copy())
            self.defect = self.blocks.defect(u, self.p, self._load)
            change, defect = self.blocks.correction(self.defect)
            moved = (x - before) * jointly
            step, dual = np.append(moved, change), np.append(system.times(moved), defect)
            mixed = anderson.mix(np.append(x, self.p + change), step, dual)
            new_x, new_p = np.split(mixed, [len(x)])
            least = least or self._least_sizes(u, system.origin)
            size = self._share(
                [new_x - x, change * self.blocks.reach, (x - before) * bool(self._lagged)],
                x,
                least[0],
            )
            size = max(size, self._share([new_p - self.p], self.p, least[1]))
            watch.note(float(allreduce(self._comm, step @ dual)))
            if not self._largest(new_p * self.blocks.reach)[0] <= _OVERFILLED * least[0]:
                break
            # Only a whole solve knows the error of the contact forces, so one comes last.
            if size <= tolerance * (_NOISY if watch.idle > 4 else 1):
                if not reduction:
                    solver.report = replace(solver.report, error=max(solver.report.error, size))
                    return residual
                reduction = 0.0
            if watch.rises >= _MOST_RISES:
                # Nodes that come and go on a stiff part spoil a mixture of displacements.
                anderson.clear()
                watch, watch.rises = _Watch() if jointly else watch, 0
                new_p, reduction, jointly = self.p + change, 0.0, False
            x[:], self.p[:] = new_x if jointly else x, new_p
        solver.report = replace(solver.report, converged=False, error=size)
        raise ConvergenceError(_STUCK)

    def _without_bulk(self, x: NDArray, basis: Basis) -> NDArray | float:
        """Return the load that cancels the bulk term, but for what it does to the defect."""
        if self._lagged is None:
            return 0.0
        basis.to_cartesian(u := x.copy())
        change = self.blocks.correction(self.blocks.defect(u, self.p, self._load))[0]
        return self._lagged(u) - _BULK_SHARE * self.blocks.forces.transposed(change)

    def _least_sizes(self, u: NDArray, extent: float) -> tuple[float, float]:
        """Return the least sizes of u and of p. They are fixed, as an overfilled p has no bound."""
        blocks = self.blocks
        stresses = blocks.forces.times(np.abs(u), absolute=True) / blocks.diagonal
        parts = u, self.p * blocks.reach, stresses, self.origin * blocks.reach, self.origin
        moved, reach, stress, old_reach, old = self._largest(*parts)
        return (
            max(_LEAST_SHARE * max(moved, reach), LEAST_STEP * max(extent, old_reach)),
            max(_LEAST_SHARE * stress, LEAST_STEP * old),
        )

    def _share(self, changes: list[NDArray], values: NDArray, least: float) -> float:
        *moves, size = self._largest(*changes, values)
        return max(moves) / (max(size, least) or 1.0)

    def _largest(self, *vectors: NDArray) -> list[float]:
        return allreduce(self._comm, [np.abs(v).max(initial=0) for v in vectors], MPI.MAX).tolist()
