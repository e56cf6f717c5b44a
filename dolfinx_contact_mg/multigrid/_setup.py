"""The levels of a plug-in, kept for as long as its matrix stays the same."""

from collections.abc import Sequence
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._parallel import anywhere
from ._aggregation import Aggregation
from ._frames import Frames
from ._levels import AnyLevels, Levels
from ._operator import Operator
from ._petsc import communicator, logged
from ._regroup import regroup


class LevelCache:
    """Builds levels from `prolongations`, for matrices that are given in the basis `frames`."""

    def __init__(self, prolongations: Sequence[PETSc.Mat] | None) -> None:
        self.prolongations = list(prolongations or ())
        if not all(isinstance(matrix, PETSc.Mat) for matrix in self.prolongations):
            raise ValueError("The prolongations must be PETSc matrices, from coarse to fine.")
        self.frames: Frames | None = None
        self.seldom_changes = False
        self.levels: Levels | None = None
        self._state: tuple[int, int] | None = None
        self._frames_used: Frames | None = None

    @cached_property
    def regrouped(self) -> list[PETSc.Mat] | None:
        return regroup(self.prolongations) if self.prolongations else None

    def levels_for(self, matrix: PETSc.Mat, prefix: str) -> Levels:
        """Return the levels of `matrix`. GAMG reads its options under `prefix`. Collective."""
        comm, state = communicator(matrix), (matrix.getId(), matrix.stateGet())
        if self.frames is not self._frames_used:
            self.levels = None
        if self.levels is not None and not anywhere(comm, state != self._state):
            return self.levels
        with logged("MMGSetUp"):
            operator = Operator(matrix)
            # A Jacobian callback often writes the same values again.
            if self.levels is None or anywhere(comm, not _equal(operator, self.levels.operator)):
                self.levels = None  # Frees the old levels first.
                frames = self.frames or Frames.none(operator.matrix.block_size)
                aggregation = Aggregation(matrix, prefix)
                self.levels = Levels(
                    operator, self.regrouped, frames, aggregation, self.seldom_changes
                )
        self._state, self._frames_used = state, self.frames
        return self.levels


def view_levels(viewer: PETSc.Viewer, heading: str, levels: AnyLevels | None) -> None:
    if viewer.getType() == "ascii":
        for line in [heading, *(levels.describe() if levels else ())]:
            viewer.printfASCII(f"  {line}\n")


def _equal(new: Operator, old: Operator) -> bool:
    arrays = ((o.diagonal, o.matrix.halo.ghosts, *o.matrix.rows[:3]) for o in (new, old))
    return all(np.array_equal(a, b) for a, b in zip(*arrays, strict=True))
