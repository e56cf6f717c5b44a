"""The levels of a mixed system, which the common cycle runs on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Protocol

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray

from ...algebra._cache import Cached, contents
from ...algebra._direct import DirectSolver
from ...algebra._parallel import Layout, any_rank
from ...algebra._petsc import from_scipy, galerkin, logged
from ...algebra._sparse import Csr, ScalarMatrix, product, rows_of, scaled_rows, signed_magnitudes
from ...kernels._patches import Patches
from .._box import Box
from .._options import MethodOptions, StressOptions
from ..bases._frames import Frames
from ..bases._scaled import ScaledBasis
from ..methods._rigid_body_steps import RigidBodyLoad
from ..smoothers._patch import PatchSmoother
from ._level import Level
from ._stress_patches import facet_patches
from ._stress_transfer import StressTransfer, rotate

# A W-cycle's work stays bounded only if the levels shrink faster than they are visited more often.
_W_COARSENING = 3


class SpaceOfStresses(Protocol):
    """What a formulation tells of one level. Dofs are global; a vector's lie side by side."""

    layout: Layout
    is_nested: bool

    @property
    def boundary(self) -> NDArray:
        """A mask of the owned dofs on the boundary."""

    @property
    def prolongation(self) -> Csr:
        """The owned rows of the prolongation from the level below."""

    @property
    def vertex_patches(self) -> Patches: ...

    @property
    def boundary_cells(self) -> tuple[NDArray, Patches]:
        """Each coarser boundary facet's local dofs, and the stress dofs on it and in its cell."""

    @property
    def curl(self) -> tuple[Csr, Layout]:
        """The stresses that are curls of single potentials, and the layout of these."""


class StressLevel(Level):
    """A level whose matrix keeps the rows of its fixed dofs.

    It `inherits` fixed dofs from the level above, and `mask` adds those truncated here. The
    matrix below is computed when it is first needed after a change here. It is the Galerkin
    product, unless the level can `assemble_below`.
    """

    matrix: ScalarMatrix
    transfer: StressTransfer
    below: "StressLevel | None"
    convex = False  # Least squares is not, along the motion that lifts a floating body.

    def __init__(
        self, space: SpaceOfStresses, frames: Frames, scale: NDArray | None, options: StressOptions
    ) -> None:
        super().__init__(space.layout.owned)
        self.space, self._frames, self._scale, self._options = space, frames, scale, options
        self.inherits = self.mask = np.zeros(space.layout.owned, bool)
        self.robin = options.robin
        self.rigid_body_load: RigidBodyLoad | None = None
        self.assemble_below: Callable[[], PETSc.Mat] | None = None
        self._built_for: NDArray | None = None
        self._below_is_built = False
        self.signed_magnitudes: NDArray

    def set_matrix(self, source: PETSc.Mat) -> None:
        self.matrix = ScalarMatrix(source)
        self.signed_magnitudes = signed_magnitudes(self.matrix.rows, self.space.layout)
        self.magnitudes = np.abs(self.signed_magnitudes)
        self._built_for, self._below_is_built = None, False
        self._direct = None

    def truncate(self, dofs: NDArray) -> None:
        self.mask = self.inherits.copy()
        self.mask[dofs] = True
        self.truncated = np.flatnonzero(self.mask)

    def _make_direct_solver(self) -> DirectSolver:
        return DirectSolver(self.matrix, self.signed_magnitudes, convex=False)

    @property
    def smoother(self) -> PatchSmoother:  # type: ignore[override]
        self._smoother.use(self.matrix, self.signed_magnitudes, self.inherits, self.robin)
        return self._smoother

    def restrict(self, residual: NDArray, coarse: NDArray) -> None:
        self.build_below()
        super().restrict(residual, coarse)

    def build_below(self) -> None:
        """Make the next coarser level fit the truncated dofs. Collective."""
        if self._built_for is not None and not any_rank(
            self.matrix.comm, (self.mask != self._built_for).any()
        ):
            return
        with logged("MMGTruncate"):
            kind, transfer, below = self._options.truncation, self.transfer, self.below
            assert below
            self._built_for = self.mask
            below.inherits = transfer.coarse_mask(self.mask, strict=kind == "mask")
            below.void = np.flatnonzero(below.inherits)
            below.truncate(np.empty(0, np.int64))
            if kind != "mask":
                transfer.truncate(self.mask, below.inherits)
                transfer.redirect_fluxes(self.matrix, self.mask, below.inherits)
            if self.assemble_below and not self._below_is_built:
                below.set_matrix(self.assemble_below())
            elif not self.assemble_below and (kind != "mask" or not self._below_is_built):
                below.set_matrix(self.project(self.matrix.source))
            self._below_is_built = True

    def project(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the Galerkin product of a matrix on this level."""
        prolongation = self.transfer.as_petsc()
        result = galerkin(matrix, prolongation)
        prolongation.destroy()
        PETSc.garbage_cleanup(self.matrix.comm)
        return result

    def coarse_box(self, box: Box) -> Box:
        """Give each coarse dof the loosest bounds of the children that depend on it alone."""
        assert self.below
        dofs, halo = box.dofs[~self.mask[box.dofs]], self.transfer.halo
        rows, columns, weights = self.transfer.bounded_entries(dofs, exact=False)
        alone = (np.bincount(rows, minlength=1)[rows] == 1) & (weights > 0)
        bounds = []
        for limit in (-box.limits.lower, box.limits.upper):
            loosest = np.full(halo.size, -np.inf)
            np.maximum.at(loosest, columns[alone], limit[rows[alone]] / weights[alone])
            loosest = halo.reduce(loosest, np.maximum)
            bounds.append(np.where((loosest == -np.inf) | self.below.inherits, np.inf, loosest))
        self.below.rigid_body_load = self._coarse_rigid_body_load(
            rows[alone], columns[alone], weights[alone]
        )
        return Box(-bounds[0], bounds[1], 1)

    def _coarse_rigid_body_load(
        self, rows: NDArray, columns: NDArray, weights: NDArray
    ) -> RigidBodyLoad | None:
        """Sample a motion at the coarse nodes, or sum its work over each traction's children."""
        if (rigid_body_load := self.rigid_body_load) is None:
            return None
        halo = self.transfer.halo
        if rigid_body_load.direct:
            rates = np.zeros((halo.size, len(rigid_body_load.force)))
            np.add.at(rates, columns, (rigid_body_load.rates[:, rows] / weights).T)
            return rigid_body_load._replace(rates=halo.reduce(rates).T)
        rates = np.empty((len(rigid_body_load.force), halo.layout.owned))
        for fine, coarse in zip(rigid_body_load.rates, rates, strict=True):
            self.transfer.restrict(np.where(self.mask, 0.0, fine), coarse)
        return rigid_body_load._replace(rates=rates)

    def summary(self) -> str:
        return f"{self.space.layout.size} dofs"

    def scaled(self, rows: Csr) -> Csr:
        return rows if self._scale is None else scaled_rows(1 / self._scale, rows)

    @cached_property
    def _smoother(self) -> PatchSmoother:
        if self._options.smoother == "patch":
            patches, layout = self.space.vertex_patches, self.space.layout
            if any_rank(layout.comm, (self.signed_magnitudes < 0).any()):
                return PatchSmoother([patches])
            return PatchSmoother([patches, *facet_patches(patches, self._frames, layout)])
        layout, n = self.space.layout, self._frames.bases.shape[1]
        curl, potentials = self.space.curl
        dofs = layout.first + np.arange(layout.owned)
        nodes = Patches(
            np.arange(0, len(dofs) + 1, n), dofs, np.zeros(len(dofs), bool), np.empty(0)
        )
        curl = self.scaled(rotate(curl, self._frames, potentials)[0])
        matrix = from_scipy(layout.comm, curl, potentials.owned).transpose(PETSc.Mat())
        rows = rows_of(matrix).copy()
        starts, dofs = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return PatchSmoother([nodes, Patches(starts, dofs, np.zeros(len(dofs), bool), rows.data)])


class StressCoarsening:
    """Makes levels on the `spaces`, for matrices in the present `basis`. Its use is collective.

    Below a space that is not nested, a matrix comes from `assemble` if that is given.
    """

    def __init__(
        self,
        spaces: Sequence[SpaceOfStresses],
        assemble: Callable[[Any, Frames], PETSc.Mat] | None = None,
    ) -> None:
        self._assemble = assemble
        self.basis: ScaledBasis | None = None
        self.spaces, self._cache, self.floats = spaces, Cached[StressLevel](), False
        self.rigid_body_load: RigidBodyLoad | None = None

    @property
    def finest(self) -> StressLevel | None:
        return self._cache.value

    def levels_of(self, matrix: PETSc.Mat, options: MethodOptions) -> StressLevel:
        comm, inputs = self.spaces[-1].layout.comm, contents(matrix)
        finest = self._cache.get(comm, inputs, lambda: self._build(matrix, options.stress))
        finest.rigid_body_load = self.rigid_body_load
        return finest

    def release(self) -> None:
        self._cache.clear()

    def close(self) -> None:
        self.release()
        self.basis = None

    def _build(self, matrix: PETSc.Mat, options: StressOptions) -> StressLevel:
        if self.floats and options.truncation == "mask":  # It would take away a small support.
            options = replace(options, truncation="standard")
        assert self.basis
        spaces, frames, skipped, count = self.spaces, self.basis.frames, None, 1
        finest = level = StressLevel(spaces[-1], frames, self.basis.scale, options)
        finest.set_matrix(matrix)
        for coarse, fine in reversed(list(pairwise(spaces))):
            rows = fine.prolongation
            if skipped is not None:
                rows = product(skipped, rows, fine.layout)
            if count + 1 == options.levels and coarse is not spaces[0]:
                skipped = rows
                continue
            rows, frames = rotate(rows, frames, coarse.layout)
            cells = fine.boundary_cells if options.truncation == "divergence" else None
            level.transfer = StressTransfer(
                level.scaled(rows), level.space.layout, coarse.layout, level.space.boundary, cells
            )
            if self._assemble and not fine.is_nested:
                level.assemble_below = partial(self._assemble, coarse, frames)
            level.below = StressLevel(coarse, frames, None, options)
            shrinks = _W_COARSENING * coarse.layout.size < level.space.layout.size
            level.below.twice = options.truncation != "mask" and shrinks
            level, count = level.below, count + 1
        return finest
