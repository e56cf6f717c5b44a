"""Truncated linear multigrid as a PETSc PC."""

from collections.abc import Sequence
from functools import partial

from petsc4py import PETSc

import numpy as np

from .._parallel import refuse
from ._band import BandSmoother
from ._box import Box
from ._cycle import Cycle
from ._options import CycleOptions
from ._petsc import communicator, logged
from ._setup import LevelCache, view_levels


class TruncatedMultigridPC:
    """Context of a PETSc PC of type ``python``: one symmetric multigrid cycle, fit for CG.

    It needs no DM. The options ``pc_tmg_*`` shape the cycle.

    Example:
        >>> pc = snes.getKSP().getPC()
        >>> pc.setType("python")
        >>> pc.setPythonContext(TruncatedMultigridPC(prolongations, snes=snes))

    Args:
        prolongations: PETSc matrices, from coarse to fine. With None, GAMG makes the levels from
            the matrix and its near null space.
        snes: The ``vinewtonrsls`` solver whose reduced systems are preconditioned. The basis is
            truncated to its inactive set.
    """

    def __init__(
        self, prolongations: Sequence[PETSc.Mat] | None = None, *, snes: PETSc.SNES | None = None
    ) -> None:
        self._cache = LevelCache(prolongations)
        self._options = CycleOptions()
        self._snes = snes
        self._applications = 0
        self._hard_nodes: np.ndarray | None = None
        self._band: BandSmoother | None = None
        self._box: Box | None = None
        self._rows: np.ndarray | slice = slice(None)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        """Read the options. Called by PETSc."""
        self._options = self._options.updated(PETSc.Options(_prefix(pc)))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Print the cycle and its levels. Called by PETSc."""
        view_levels(viewer, f"truncated multigrid: {self._options}", self._cache.levels)

    def setUp(self, pc: PETSc.PC) -> None:
        """Build the levels, or only truncate them anew. Called by PETSc; collective."""
        matrix = given = pc.getOperators()[1]
        self._box, self._rows = None, slice(None)
        active = np.empty(0, np.int64)
        if self._snes is not None and self._snes.getType() == "vinewtonrsls":
            matrix = self._snes.getJacobian()[1]
            size, first = matrix.getLocalSize()[0], matrix.getOwnershipRange()[0]
            self._rows = self._snes.getVIInactiveSet().getIndices() - first
            active = np.delete(np.arange(size), self._rows)
            self._box = Box.on(active, 0.0, 0.0, size, matrix.getBlockSize())
        if self._cache.prolongations:
            refuse(
                communicator(given),
                self._cache.prolongations[-1].getSize()[0] != matrix.getSize()[0],
                "The matrix does not match the last prolongation. List the prolongations from "
                "coarse to fine; under vinewtonrsls, pass the solver as snes=.",
            )
        levels = self._cache.levels_for(matrix, _prefix(pc))
        levels.truncate(len(levels) - 1, active)
        self._band = BandSmoother.on(matrix, self._hard_nodes) if len(levels) > 1 else None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Run one cycle. Called by PETSc; collective."""
        levels = self._cache.levels
        assert levels is not None
        with logged("MMGCycle"):
            rhs = x.array_r
            if self._box:
                rhs = np.zeros(len(levels[-1].x))
                rhs[self._rows] = x.array_r
            cycle = partial(Cycle(levels, self._options).precondition, box=self._box)
            y.array[:] = (self._band.around(cycle, rhs) if self._band else cycle(rhs))[self._rows]
        self._applications += 1

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Run one cycle, which is its own transpose. Called by PETSc; collective."""
        self.apply(pc, x, y)

    def _release(self) -> None:
        """Let go of all PETSc objects."""
        self._cache, self._band = LevelCache(None), None


def _prefix(pc: PETSc.PC) -> str:
    return f"{pc.getOptionsPrefix() or ''}pc_tmg_"
