"""A matrix under linear constraints, with a multigrid cycle for each active set."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._parallel import Layout, anywhere
from .._aggregation import Aggregation
from .._band import BandSmoother
from .._cycle import Cycle
from .._frames import Frames
from .._levels import Levels
from .._operator import Operator
from .._options import CycleOptions
from .._petsc import from_scipy, logged
from .._rows import RowMatrix, product, transpose
from ._projection import Conditions, Projection

# The square of a longer row would fill the matrix, so the cycle does without it.
_LONGEST_ROW = 400
_TRACE = 1e-10


class ConstrainedSystem:
    """The cycle is that of A + B^T B, over the active rows of B. Its use is collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        conditions: Conditions,
        prolongations: Sequence[PETSc.Mat] | None,
        prefix: str,
        hard_nodes: NDArray | None = None,
    ) -> None:
        with logged("MMGSetUp"):
            self.projection = projection = Projection(A, conditions)
            self.comm, self.matrix = projection.comm, RowMatrix(A, projection.layout)
            self._own = Layout(self.comm, len(conditions.limits))
            self.short = np.diff(conditions.rows.indptr) <= _LONGEST_ROW
            # A trace of each inequality makes room in the pattern, and does not mislead GAMG.
            self._included = self.short * np.where(conditions.equal, 1.0, _TRACE)
            self.augmented = A.copy()
            self.augmented.axpy(1.0, self._squares(self._included))
            self.augmented.setNearNullSpace(A.getNearNullSpace())
            operator, frames = Operator(self.augmented), Frames.none(A.getBlockSize())
            aggregation = Aggregation(self.augmented, prefix)
            self.levels = Levels(operator, prolongations or None, frames, aggregation, True)
            self._hard_nodes = hard_nodes if len(self.levels) > 1 else None
            self._band = BandSmoother.on(self.augmented, self._hard_nodes)

    def precondition(self, forces: NDArray, active: NDArray, options: CycleOptions) -> NDArray:
        """Run a cycle on forces that `free_forces` has returned."""
        wanted = (active & self.short).astype(float)
        if anywhere(self.comm, (wanted != self._included).any()):
            self.levels.add(change := self._squares(wanted - self._included))
            self._included = wanted
            if self._band:
                self._band.add(change)
        cycle = Cycle(self.levels, options).precondition
        return self._band.around(cycle, forces) if self._band else cycle(forces)

    def free_forces(self, forces: NDArray, active: NDArray) -> None:
        """Take out of `forces` what the `active` rows can carry."""
        projection, dofs = self.projection, self.projection.dofs
        forces[dofs] -= projection.along(forces[dofs] / projection.diagonal, active)

    def free_step(self, step: NDArray, active: NDArray) -> None:
        """Make a `step` keep the values of the `active` rows."""
        projection, dofs = self.projection, self.projection.dofs
        step[dofs] -= projection.along(step[dofs], active) / projection.diagonal

    def _squares(self, weights: NDArray) -> PETSc.Mat:
        rows, layout = self.projection.rows, self.projection.layout
        weighted = (scipy.sparse.diags_array(weights) @ rows).tocsr()
        squares = product(transpose(weighted, self._own, layout), rows, self._own)
        return from_scipy(self.comm, squares, layout.owned, self.matrix.source.getBlockSize())
