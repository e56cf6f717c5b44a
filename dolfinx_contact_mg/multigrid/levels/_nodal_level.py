"""Levels of nodal blocks: their Galerkin operators, and the truncation of these."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._block_matrix import SymmetricMatrix
from ...algebra._cache import Cached, contents
from ...algebra._direct import DirectSolver
from ...algebra._operator import INDEFINITE, Indefinite, Operator
from ...algebra._parallel import any_rank, raise_if_any
from ...algebra._petsc import communicator, from_scipy, logged
from ...kernels import _galerkin
from ...kernels._compile import BlockCsr
from .._box import Box
from .._options import MethodOptions
from ..bases._frames import Frames
from ..bases._jumps import JumpBasis, Jumps
from ..smoothers._band import BandSmoother
from ..smoothers._clusters import ClusterSmoother, clusters
from ..smoothers._gauss_seidel import NodalSmoother
from ._aggregation import Aggregates, Shape, aggregate
from ._level import Level, Smoother
from ._nodal_transfer import NodalTransfer
from ._regroup import regroup

# A coarsest matrix with more nonzeros than this, and than its share of the finest, is too expensive
# to factor at each change of the active set. Aggregation then adds levels below it.
_DIRECT_NONZEROS = 100_000
_DIRECT_SHARE = 0.005
_SELDOM_NONZEROS = 500_000


class NodalLevel(Level):
    """A level of nodal blocks. Only the finest has an `operator`, and its nodes' `points`.

    Its unknowns are the Cartesian ones, but for its `jumps`, and then lie in its `frames`.
    """

    matrix: SymmetricMatrix
    transfer: NodalTransfer
    below: "NodalLevel | None"
    operator: Operator | None = None
    points: NDArray | None = None
    jumps: Jumps | None = None
    degree = 1
    _curvature: tuple[NDArray, NDArray] | None = None

    def __init__(self, matrix: SymmetricMatrix, magnitudes: NDArray) -> None:
        super().__init__(matrix.dofs)
        self.matrix, self.magnitudes = matrix, magnitudes
        self.smoother = smoother = NodalSmoother(matrix, magnitudes, self.work)
        self.frames = Frames.none(matrix.block_size)
        self.definite, self.void = smoother.definite, np.flatnonzero(magnitudes == 0)
        self.mask = np.zeros(matrix.halo.size * matrix.block_size, bool)

    def coarsen(self, prolongation: PETSc.Mat) -> "NodalLevel":
        """Make the level below, which copies the jumps and the frames of coincident nodes."""
        halo, n, jumps, change = self.matrix.halo, self.matrix.block_size, None, None
        if self.jumps:
            jumps, change = self.jumps.coarsen(prolongation, nested=not self.aggregated)
        self.transfer = transfer = NodalTransfer.from_petsc(prolongation, halo, n, change)
        if self.jumps and not jumps:  # The bounds here mean nothing there.
            transfer.interpolates = False
        frames = transfer.rotate(self.frames)
        matrix = transfer.galerkin(self.matrix.rows)
        self.below = below = NodalLevel(matrix, transfer.restrict_magnitudes(self.magnitudes))
        below.jumps, below.frames = jumps, frames
        return below

    def truncate(self, dofs: NDArray) -> None:
        """Compute again only the coarse rows near the dofs that come or go."""
        matrix, old = self.matrix, self.mask
        if not any_rank(matrix.comm, not np.array_equal(dofs, self.truncated)):
            return
        with logged("MMGTruncate"):
            mask = np.zeros(matrix.dofs, bool)
            mask[dofs] = True
            self.mask = matrix.halo.extend(mask.reshape(-1, matrix.block_size)).ravel()
            self.truncated = dofs
            if self.below:
                self._pass_down(_galerkin.truncation_change(matrix.rows, old, self.mask))

    def add(self, change: PETSc.Mat) -> None:
        assert self.operator
        with logged("MMGTruncate"):
            self._add(self.operator.read_change(change))

    def _add(self, change: BlockCsr) -> None:
        nodes = _galerkin.add_within_pattern(change, self.matrix.rows)
        self._refresh(nodes[nodes < self.matrix.nodes])
        if self.below:
            self._pass_down(change)

    def _refresh(self, nodes: NDArray) -> None:
        self.smoother.refresh(nodes)
        if self.strong:
            self.strong.refresh(nodes)
        if self._direct:
            self.direct.invalidate()

    def _make_direct_solver(self) -> DirectSolver:
        coarsest = self.below is None
        return DirectSolver(self.matrix, self.magnitudes, convex=True, precise=not coarsest)

    @contextmanager
    def restored(self) -> Iterator[Callable[[], None]]:
        """Subtracting what was added would leave rounding errors, so the values are copied."""
        values = self.matrix.rows.values.copy()
        with self.below.restored() if self.below else nullcontext(lambda: None) as restore_below:

            def restore() -> None:
                self.matrix.rows.values[:] = values
                self._refresh(np.arange(self.matrix.nodes, dtype=np.uint32))
                restore_below()

            try:
                yield restore
            finally:
                restore()

    @contextmanager
    def curved(self, nodes: NDArray, blocks: NDArray) -> Iterator[None]:
        """Add `blocks` to the diagonal at some sorted nodes, for the linear corrections.

        The coarser levels keep them until the next call. This one needs them only to solve or to
        smooth on, and gets back its exact values.
        """
        n, rows = self.matrix.block_size, self.matrix.rows
        free = (~self.mask[: self.matrix.dofs] & (self.magnitudes > 0)).reshape(-1, n)[nodes]
        blocks = blocks * (free[:, :, None] & free[:, None, :])
        nodes, blocks = nodes[used := blocks.any(axis=(1, 2))], blocks[used]
        self._replace_curvature(nodes, blocks)
        if not ((self.accelerated or self.is_direct) and self._curvature):
            yield
            return
        diagonal = rows.starts[nodes + 1] - 1
        values = rows.values[diagonal]
        try:
            rows.values[diagonal] += blocks
            self._refresh(nodes.astype(np.uint32))
            yield
        finally:
            rows.values[diagonal] = values
            self._refresh(nodes.astype(np.uint32))

    def straighten(self) -> None:
        if self._curvature:
            self._replace_curvature(*(part[:0] for part in self._curvature))

    def _replace_curvature(self, nodes: NDArray, blocks: NDArray) -> None:
        old = self._curvature
        self._curvature = (nodes, blocks) if any_rank(self.matrix.comm, len(nodes)) else None
        if self.below and (old or self._curvature):
            old_nodes, old_blocks = old or (nodes[:0], blocks[:0])
            both = np.union1d(nodes, old_nodes).astype(np.uint32)
            change = np.zeros((len(both), *blocks.shape[1:]))
            change[np.searchsorted(both, nodes)] = blocks
            change[np.searchsorted(both, old_nodes)] -= old_blocks
            starts = _galerkin.row_starts(both, self.matrix.halo.size)
            self._pass_down(self.matrix.rows._replace(starts=starts, columns=both, values=change))

    def strengthen(self) -> bool:
        level, points, found = self, self.points, False
        while points is not None and level.below:
            if patches := clusters(level.matrix, points, self.degree):
                usual, found = level.smoother, True
                level.strong = ClusterSmoother(level.matrix, level.magnitudes, patches, usual)
            if level.aggregated:
                break
            coincident = level.transfer.coincident(np.arange(level.matrix.nodes))
            nodes, positions = level.transfer.inject(coincident, points[coincident.rows])
            level = level.below
            points = np.full((level.matrix.nodes, points.shape[1]), np.nan)
            points[nodes] = positions
        return found

    def coarse_box(self, box: Box) -> Box:
        """Give each coarse node the bounds of its coincident node."""
        transfer, n = self.transfer, self.matrix.block_size
        coincident = transfer.coincident(np.flatnonzero(box.limits.bounded))
        dofs = coincident.rows[:, None] * n + np.arange(n)
        bounds = np.stack([box.limits.lower[dofs], box.limits.upper[dofs]], axis=-1)
        bounds[self.mask[dofs] | (self.magnitudes[dofs] == 0)] = -np.inf, np.inf
        nodes, bounds = transfer.inject(coincident, bounds)
        dofs = nodes[:, None] * n + np.arange(n)
        return Box.on(dofs, bounds[..., 0], bounds[..., 1], transfer.halo.layout.owned * n, n)

    def summary(self) -> str:
        dofs = self.matrix.halo.layout.size * self.matrix.block_size
        origin = ", coarsened by GAMG" * self.aggregated
        return f"{dofs} dofs, {self.matrix.count_nonzeros()} nonzeros{origin}"

    def _pass_down(self, change: BlockCsr) -> None:
        assert self.below
        self.below._add(self.transfer.galerkin(change, self.below.matrix).rows)


class NodalCoarsening:
    """Makes levels from `prolongations`, and by GAMG where they end. Its use is collective.

    The strong smoother needs the `points` at which the finest nodes lie, and their `degree`.
    Unless it `tests_convexity`, the matrix need be definite only once it is truncated.

    Args:
        prolongations: PETSc matrices, from coarse to fine.
        seldom_changes: Whether the coarsest matrix is factored so seldom that it may be large.
        hard_nodes: A mask of the finest nodes that need more sweeps.
        smoother: Makes each level's smoother, in place of block Gauss-Seidel.
    """

    def __init__(
        self,
        prolongations: Sequence[PETSc.Mat] | None,
        *,
        seldom_changes: bool = False,
        hard_nodes: NDArray | None = None,
        smoother: Callable[[NodalLevel], Smoother] | None = None,
    ) -> None:
        self.given = list(prolongations or ())
        if not all(isinstance(matrix, PETSc.Mat) for matrix in self.given):
            raise ValueError("The prolongations must be PETSc matrices, from coarse to fine.")
        self.seldom_changes, self._hard_nodes = seldom_changes, hard_nodes
        self._smoother, self._cache = smoother, Cached[NodalLevel]()
        self.basis: Frames | JumpBasis | None = None
        self.points: NDArray | None = None
        self.degree, self.tests_convexity, self.aggregates = 1, True, Aggregates()

    @cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        return regroup(self.given)

    @property
    def finest(self) -> NodalLevel | None:
        return self._cache.value

    def levels_of(self, matrix: PETSc.Mat, options: MethodOptions) -> NodalLevel:
        """Return the finest level of a matrix, which is given in the present `basis`."""
        frames = self.basis.frames if self.basis else Frames.none(matrix.getBlockSize())
        inputs = [*contents(matrix), frames.nodes, frames.bases]
        return self._cache.get(
            communicator(matrix), inputs, lambda: self._build(matrix, frames, options.prefix)
        )

    def release(self) -> None:
        self._cache.clear()
        self.aggregates.clear()

    def close(self) -> None:
        """Let go of all PETSc objects, for good."""
        self.release()
        self.given, self.prolongations = [], []

    def _aggregate(
        self, matrix: PETSc.Mat, level: NodalLevel, transfers: list[NodalTransfer], prefix: str
    ) -> NodalLevel:
        """Add algebraic levels below the `level` that `transfers` reach. Return the coarsest."""
        source, level.aggregated = level, True
        if not level.jumps:  # GAMG sees the frames, so its prolongation has them already.
            level.frames = Frames.none(level.matrix.block_size)
        elif transfers:  # Aggregates must not join the bodies, so GAMG gets the Cartesian matrix.
            layout, n = level.jumps.layout, level.matrix.block_size
            units = scipy.sparse.eye_array(layout.owned, layout.size, k=layout.first)
            source = level.coarsen(from_scipy(layout.comm, units, layout.owned, n))
            transfers = [*transfers, level.transfer]
        elif isinstance(self.basis, JumpBasis):
            matrix = self.basis.cartesian
        level.below, level.aggregated, comm = None, False, communicator(matrix)
        make = partial(aggregate, matrix, source.matrix, transfers, prefix)
        # GAMG sees the frames, unless it gets the Cartesian matrix.
        seen = self.basis if isinstance(self.basis, Frames) else Frames.none(1)
        shape = Shape(self.points, seen.nodes, seen.bases, len(transfers))
        for prolongation in reversed(self.aggregates.get(comm, shape, make)):
            level.aggregated = level.twice = True
            level = level.coarsen(prolongation)
        return level

    @logged("MMGSetUp")
    def _build(self, matrix: PETSc.Mat, frames: Frames, prefix: str) -> NodalLevel:
        operator, comm = Operator(matrix), communicator(matrix)
        finest = level = NodalLevel(operator.matrix, operator.magnitudes())
        finest.operator, finest.isolated = operator, operator.isolated
        finest.diagonal, transfers = operator.diagonal, []
        finest.points, finest.degree = self.points, self.degree
        raise_if_any(comm, not finest.definite, INDEFINITE, Indefinite)
        finest.frames = frames
        finest.jumps = self.basis.jumps if isinstance(self.basis, JumpBasis) else None
        for prolongation in reversed(self.prolongations):
            fine, level = level, level.coarsen(prolongation)
            fine.prolongation = prolongation
            transfers.append(fine.transfer)
        limit = max(_DIRECT_NONZEROS, _DIRECT_SHARE * finest.matrix.count_nonzeros())
        limit = max(limit, _SELDOM_NONZEROS * self.seldom_changes)
        if not (transfers or self.seldom_changes) or level.matrix.count_nonzeros() > limit:
            level = self._aggregate(matrix, level, transfers, prefix)
        if self.tests_convexity:
            level.direct.factor(level.mask)
        each = finest
        while self._smoother and each.below:
            each.smoother, each = self._smoother(each), each.below
        if finest.below and self._hard_nodes is not None and any_rank(comm, self._hard_nodes.any()):
            finest.smoother = BandSmoother(finest.matrix, self._hard_nodes, finest.smoother)
        return finest
