"""The Galerkin operators of all levels, and their truncation."""

from collections.abc import Sequence
from typing import Any, Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from .._parallel import anywhere, refuse
from ._aggregation import Aggregation
from ._box import Box
from ._direct import DirectSolver
from ._frames import Frames
from ._matrix import SymmetricMatrix
from ._operator import INDEFINITE, Operator
from ._petsc import logged
from ._smoother import NodalSmoother
from ._transfer import Transfer
from .kernels import _galerkin
from .kernels._compile import BlockRows

# A coarsest matrix with more nonzeros than this, and than its share of the finest, is too dear to
# factor at each change of the active set. Aggregation then adds levels below it.
_DIRECT_NONZEROS = 100_000
_DIRECT_SHARE = 0.005
_SELDOM_NONZEROS = 500_000


class BaseLevel:
    """What the cycle needs of one level: a matrix, a smoother, a transfer and work vectors.

    `magnitudes` is the size of the terms that were summed into the diagonal, which tells a small
    pivot from rounding error. Coarser levels are built without the `truncated` dofs, which `mask`
    marks, and the `void` ones have zero rows. By default a level is visited `twice` or once.
    """

    matrix: Any
    smoother: Any
    transfer: Any
    magnitudes: NDArray
    mask: NDArray
    must_be_convex = True

    def __init__(self, dofs: int) -> None:
        self.x, self.rhs, self.residual, self.work = (np.empty(dofs) for _ in range(4))
        self.truncated = self.void = np.empty(0, np.int64)
        self.aggregated = self.twice = False

    def restrict(self, residual: NDArray, coarse: NDArray) -> None:
        forces = residual[self.truncated]
        residual[self.truncated] = 0.0
        self.transfer.restrict(residual, coarse)
        residual[self.truncated] = forces

    def coarse_box(self, box: Box) -> Box:
        """Return bounds that stand for `box` on the next coarser level."""
        raise NotImplementedError


class AnyLevels(Protocol):
    """Levels from coarse to fine. The `isolated` dofs of the finest have only their `diagonal`."""

    comm: MPI.Intracomm
    isolated: NDArray
    diagonal: NDArray

    @property
    def direct(self) -> Any: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> BaseLevel: ...

    def truncate(self, index: int, dofs: NDArray) -> None: ...

    def describe(self) -> list[str]: ...


class Level(BaseLevel):
    """A level of nodal blocks."""

    matrix: SymmetricMatrix
    transfer: Transfer

    def __init__(self, matrix: SymmetricMatrix, magnitudes: NDArray) -> None:
        super().__init__(matrix.dofs)
        self.matrix, self.magnitudes = matrix, magnitudes
        self.smoother = NodalSmoother(matrix, magnitudes, self.work)
        self.void = np.flatnonzero(magnitudes == 0)
        self.mask = np.zeros(matrix.halo.size * matrix.block_size, bool)

    def coarse_box(self, box: Box) -> Box:
        """Give each coarse node the bounds of its twin."""
        transfer, n = self.transfer, self.matrix.block_size
        twins = transfer.twins(np.flatnonzero(box.limits.bounded))
        dofs = twins.rows[:, None] * n + np.arange(n)
        bounds = np.stack([box.limits.lower[dofs], box.limits.upper[dofs]], axis=-1)
        bounds[self.mask[dofs] | (self.magnitudes[dofs] == 0)] = -np.inf, np.inf
        nodes, bounds = transfer.inject(twins, bounds)
        dofs = nodes[:, None] * n + np.arange(n)
        return Box.on(dofs, bounds[..., 0], bounds[..., 1], transfer.halo.layout.owned * n, n)

    def add(self, change: BlockRows) -> None:
        nodes = _galerkin.add_within_pattern(change, self.matrix.rows)
        self.smoother.refresh(nodes[nodes < self.matrix.nodes])

    def count_nonzeros(self) -> int:
        rows, n = self.matrix.rows, self.matrix.block_size
        blocks = int(rows.starts[self.matrix.nodes]) + len(rows.columns) - self.matrix.nodes
        return self.matrix.comm.allreduce(blocks * n * n)


class Levels(list[Level]):
    """The levels from coarse to fine. Their use is collective."""

    def __init__(
        self,
        operator: Operator,
        prolongations: Sequence[PETSc.Mat] | None,
        frames: Frames,
        aggregation: Aggregation,
        seldom_changes: bool = False,
    ) -> None:
        self.operator, self.isolated, self.diagonal = operator, operator.isolated, operator.diagonal
        self.comm = operator.matrix.comm
        magnitudes = operator.diagonal.copy()
        magnitudes[operator.isolated] = 0.0
        super().__init__([Level(operator.matrix, magnitudes)])
        refuse(self.comm, not self[0].smoother.definite, INDEFINITE)
        for prolongation in reversed(prolongations or ()):
            frames = self._coarsen(prolongation, frames)
        limit = max(_DIRECT_NONZEROS, _DIRECT_SHARE * self[-1].count_nonzeros())
        if seldom_changes:
            limit = max(limit, _SELDOM_NONZEROS)
        if (prolongations is None and not seldom_changes) or self[0].count_nonzeros() > limit:
            transfers = [level.transfer for level in self[:0:-1]]
            for prolongation in reversed(aggregation.prolongations(self[0].matrix, transfers)):
                self[0].aggregated = self[0].twice = True
                self._coarsen(prolongation, Frames.none(self[0].matrix.block_size))
        self.direct = DirectSolver(self[0].matrix, self[0].magnitudes)
        self.direct.factor(self[0].mask)

    def truncate(self, index: int, dofs: NDArray) -> None:
        """Leave `dofs` of a level out of all coarser ones, which must have none truncated.

        Only the rows near the dofs that come or go are computed again.
        """
        level = self[index]
        if not anywhere(self.comm, not np.array_equal(dofs, level.truncated)):
            return
        with logged("MMGTruncate"):
            matrix, old = level.matrix, level.mask
            mask = np.zeros(matrix.dofs, bool)
            mask[dofs] = True
            level.mask = matrix.halo.extend(mask.reshape(-1, matrix.block_size)).ravel()
            level.truncated = dofs
            self._pass_down(index, _galerkin.truncation_change(matrix.rows, old, level.mask))

    def add(self, matrix: PETSc.Mat) -> None:
        """Add to the finest matrix one that lies within its pattern."""
        with logged("MMGTruncate"):
            change = self.operator.read_change(matrix)
            self[-1].add(change)
            self._pass_down(len(self) - 1, change)

    def _pass_down(self, index: int, change: BlockRows) -> None:
        for k in range(index, 0, -1):
            change = self[k].transfer.galerkin(change, self[k - 1].matrix).rows
            self[k - 1].add(change)
        self.direct.invalidate()

    def describe(self) -> list[str]:
        """Return a line for each level."""
        return [
            f"level {index}: {level.matrix.halo.layout.size * level.matrix.block_size} dofs, "
            f"{level.count_nonzeros()} nonzeros"
            + (", coarsened by GAMG" if level.aggregated else "")
            + (", solved directly" if index == 0 else "")
            for index, level in enumerate(self)
        ]

    def _coarsen(self, prolongation: PETSc.Mat, frames: Frames) -> Frames:
        fine = self[0]
        fine.transfer = Transfer.from_petsc(prolongation, fine.matrix.halo, fine.matrix.block_size)
        frames = fine.transfer.rotate(frames)
        matrix = fine.transfer.galerkin(fine.matrix.rows)
        self.insert(0, Level(matrix, fine.transfer.restrict_magnitudes(fine.magnitudes)))
        return frames
