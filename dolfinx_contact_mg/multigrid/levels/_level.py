"""One level of any kind. The levels of a matrix are a chain, from the finest down."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._direct import DirectSolver
from ...algebra._parallel import Halo, any_rank
from ...algebra._sparse import Matrix
from .._box import Box


class Smoother(Protocol):
    """Removes the rough part of the error on one level, and keeps `x` within a `box`."""

    def refresh(self, nodes: NDArray) -> None:
        """Follow a change of the matrix in the rows of these owned nodes."""

    def forward(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        """Smooth `x`, and keep its `residual` up to date."""

    def backward(self, x: NDArray, rhs: NDArray, box: Box | None, sweeps: int) -> None:
        """Smooth `x` by the adjoint of `forward`."""

    def reverse(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        """Smooth as `backward` does, and keep the `residual` up to date."""


class Transfer(Protocol):
    """The prolongation from the level below. `halo` numbers its nodes of `block_size` dofs."""

    halo: Halo
    block_size: int

    @property
    def interpolates(self) -> bool:
        """Whether coarse dofs are values at points, so that bounds on them mean something."""

    def prolong(self, coarse: NDArray, fine: NDArray) -> None: ...

    def restrict(self, fine: NDArray, coarse: NDArray) -> None: ...

    def bounded_entries(self, dofs: NDArray, *, exact: bool) -> tuple[NDArray, NDArray, NDArray]:
        """Return the rows, local columns and weights of the entries at some fine dofs."""


class Level:
    """A matrix, a smoother, work vectors, and a transfer from the level `below`. Collective.

    Attributes:
        magnitudes: The size of the terms that were summed into the diagonal. It tells a small
            pivot from rounding error.
        truncated: The dofs that the coarser levels leave out. `mask` marks them.
        void: The dofs that nothing may move.
        isolated: The dofs whose rows held only their `diagonal`. They are void.
        prolongation: The matrix of the transfer, if a user gave it. Else it may be `aggregated`.
        twice: Whether the default cycle visits this level twice.
        strong: A smoother that linear cycles use in place of the usual one.
        exact: Whether cycles end here with a direct solve, though there are coarser levels.
        fallbacks: What has been tried on a finest level, which is then `accelerated` by a Krylov
            method and twice the sweeps. While it `may_improve`, that method gives up early.
        convex: Whether negative curvature is an error.
        robin: The share of the diagonal that a patch smoother adds on each patch's rim.
    """

    matrix: Matrix
    smoother: Smoother
    transfer: Transfer
    magnitudes: NDArray
    mask: NDArray
    convex = True

    def __init__(self, dofs: int) -> None:
        self.x, self.rhs, self.residual, self.work = (np.empty(dofs) for _ in range(4))
        self.truncated = self.void = self.isolated = np.empty(0, np.int64)
        self.diagonal, self.robin = np.empty(0), 0.0
        self.below: Level | None = None
        self.prolongation: PETSc.Mat | None = None
        self.aggregated = self.twice = self.exact = self.accelerated = self.may_improve = False
        self.strong: Smoother | None = None
        self.fallbacks: set[str] = set()
        self._direct: DirectSolver | None = None

    @property
    def direct(self) -> DirectSolver:
        """The level's direct solver, which is made on its first use."""
        self._direct = self._direct or self._make_direct_solver()
        return self._direct

    def _make_direct_solver(self) -> DirectSolver:
        raise NotImplementedError

    @property
    def is_direct(self) -> bool:
        return self.exact or self.below is None

    def __iter__(self) -> Iterator["Level"]:
        """Yield this level and the coarser ones."""
        yield self
        yield from self.below or ()

    def truncate(self, dofs: NDArray) -> None:
        """Leave `dofs` out of all coarser levels, which must have none truncated."""
        raise NotImplementedError

    def add(self, change: PETSc.Mat) -> None:
        """Add a matrix that lies within this level's pattern, here and on the coarser levels."""
        raise NotImplementedError

    def coarse_box(self, box: Box) -> Box:
        """Return bounds that stand for `box` on the next coarser level."""
        raise NotImplementedError

    def restored(self) -> AbstractContextManager[Callable[[], None]]:
        """Return a context that undoes all `add` at its end, and gives a function that does so."""
        raise NotImplementedError

    def straighten(self) -> None:
        """Take out of the coarser levels the curvature that a term has left there."""

    def strengthen(self) -> bool:
        """Give this level and the coarser ones `strong` smoothers. Tell whether any got one."""
        return False

    def count_factorisations(self) -> int:
        """Return how often this level has been factored since the last call."""
        if self._direct is None:
            return 0
        count, self.direct.factorisations = self.direct.factorisations, 0
        return count

    def summary(self) -> str:
        raise NotImplementedError

    def pins(self) -> Box | None:
        """Return bounds that hold a correction at zero on the truncated dofs, if there are any."""
        if not any_rank(self.matrix.comm, len(self.truncated)):
            return None
        return Box.on(self.truncated, 0.0, 0.0, len(self.x), self.matrix.block_size)

    def restrict(self, residual: NDArray, coarse: NDArray) -> None:
        forces = residual[self.truncated]
        residual[self.truncated] = 0.0
        self.transfer.restrict(residual, coarse)
        residual[self.truncated] = forces


def view_levels(viewer: PETSc.Viewer, heading: str, finest: Level | None) -> None:
    """Print a line for each level, from coarse to fine. Collective."""
    if viewer.getType() == "ascii":
        viewer.printfASCII(f"  {heading}\n")
        for index, level in enumerate(list(finest or ())[::-1]):
            note = (
                ", solved directly" if level.is_direct else ", strong smoother" * bool(level.strong)
            )
            viewer.printfASCII(f"  level {index}: {level.summary()}{note}\n")
