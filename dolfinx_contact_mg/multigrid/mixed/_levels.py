"""The levels of a mixed system, which the common cycle runs on."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Protocol

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._parallel import Layout, anywhere
from .._box import Box
from .._frames import Frames
from .._levels import BaseLevel
from .._options import MixedOptions
from .._petsc import from_scipy, logged
from .._rows import RowMatrix, Rows, rows_of, signed_magnitudes
from ..kernels._patches import Patches
from ._direct import PivotingSolver
from ._patch_smoother import PatchSmoother
from ._transfer import MixedTransfer, rotate

# A W-cycle's work stays bounded only if the levels shrink faster than they are visited more often.
_W_COARSENING = 3


class MixedSpace(Protocol):
    """What a formulation tells of one level. Dofs are global; a vector's lie side by side."""

    layout: Layout

    @property
    def boundary(self) -> NDArray:
        """A mask of the owned dofs on the boundary."""

    @property
    def prolongation(self) -> Rows:
        """The owned rows of the prolongation from the level below."""

    @property
    def vertex_patches(self) -> Patches: ...

    @property
    def boundary_cells(self) -> tuple[NDArray, Patches]:
        """Each coarser boundary facet's local dofs, and the stress dofs on it and in its cell."""

    @property
    def curl(self) -> tuple[Rows, Layout]:
        """The stresses that are curls of single potentials, and the layout of these."""


class MixedLevel(BaseLevel):
    """A level whose matrix keeps the rows of its fixed dofs.

    It `inherits` fixed dofs from the level above, and `mask` adds those truncated here.
    """

    matrix: RowMatrix
    transfer: MixedTransfer
    below: "MixedLevel"
    must_be_convex = False  # Least squares is not, along the motion that lifts a floating body.

    def __init__(
        self, space: MixedSpace, frames: Frames, scale: NDArray | None, options: MixedOptions
    ) -> None:
        super().__init__(space.layout.owned)
        self.space, self._frames, self._scale, self._options = space, frames, scale, options
        self.inherits = self.mask = np.zeros(space.layout.owned, bool)
        self.robin = options.robin
        self._built_for: NDArray | None = None
        self._below_is_built = False

    def set_matrix(self, source: PETSc.Mat) -> None:
        self.matrix = RowMatrix(source, self.space.layout)
        self.signed_magnitudes = signed_magnitudes(self.matrix.rows, self.space.layout)
        self.magnitudes = np.abs(self.signed_magnitudes)
        self._built_for, self._below_is_built = None, False
        vars(self).pop("direct", None)

    def truncate(self, dofs: NDArray) -> None:
        self.mask = self.inherits.copy()
        self.mask[dofs] = True
        self.truncated = np.flatnonzero(self.mask)

    @cached_property
    def direct(self) -> PivotingSolver:
        return PivotingSolver(self.matrix, self.signed_magnitudes)

    @property
    def smoother(self) -> PatchSmoother:
        self._smoother.use(self.matrix, self.signed_magnitudes, self.inherits, self.robin)
        return self._smoother

    def restrict(self, residual: NDArray, coarse: NDArray) -> None:
        self.build_below()
        super().restrict(residual, coarse)

    def build_below(self) -> None:
        """Make the next coarser level fit the truncated dofs. Collective."""
        if self._built_for is not None and not anywhere(
            self.matrix.comm, (self.mask != self._built_for).any()
        ):
            return
        with logged("MMGTruncate"):
            kind, transfer, below = self._options.truncation, self.transfer, self.below
            self._built_for = self.mask
            below.inherits = transfer.coarse_mask(self.mask, strict=kind == "mask")
            below.truncate(np.empty(0, np.int64))
            if kind != "mask":
                transfer.truncate(self.mask, below.inherits)
                transfer.redirect_fluxes(self.matrix, self.mask, below.inherits)
            if kind != "mask" or not self._below_is_built:
                below.set_matrix(self.project(self.matrix.source))
            self._below_is_built = True

    def project(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the Galerkin product of a matrix on this level."""
        prolongation = self.transfer.as_petsc()
        product = matrix.ptap(prolongation)
        result = product.copy()  # The product holds on to its factors and its work space.
        product.destroy()
        prolongation.destroy()
        PETSc.garbage_cleanup(self.matrix.comm)
        return result

    def coarse_box(self, box: Box) -> Box:
        """Give each coarse dof the loosest bounds of the children that depend on it alone."""
        dofs, halo = box.dofs[~self.mask[box.dofs]], self.transfer.halo
        rows, columns, weights = self.transfer.bounded_entries(dofs, exact=False)
        alone = (np.bincount(rows, minlength=1)[rows] == 1) & (weights > 0)
        bounds = []
        for limit in (-box.limits.lower, box.limits.upper):
            loosest = np.full(halo.size, -np.inf)
            np.maximum.at(loosest, columns[alone], limit[rows[alone]] / weights[alone])
            loosest = halo.reduce(loosest, np.maximum)
            bounds.append(np.where((loosest == -np.inf) | self.below.inherits, np.inf, loosest))
        return Box(-bounds[0], bounds[1], 1)

    def scaled(self, rows: Rows) -> Rows:
        return rows if self._scale is None else scipy.sparse.diags_array(1 / self._scale) @ rows

    @cached_property
    def _smoother(self) -> PatchSmoother:
        if self._options.smoother == "patch":
            return PatchSmoother([self.space.vertex_patches])
        layout, n, (curl, potentials) = (
            self.space.layout,
            self._frames.bases.shape[1],
            self.space.curl,
        )
        dofs = layout.first + np.arange(layout.owned)
        nodes = Patches(
            np.arange(0, len(dofs) + 1, n), dofs, np.zeros(len(dofs), bool), np.empty(0)
        )
        curl = self.scaled(rotate(curl, self._frames, potentials)[0])
        matrix = from_scipy(layout.comm, curl, potentials.owned).transpose(PETSc.Mat())
        rows = rows_of(matrix).copy()
        starts, dofs = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return PatchSmoother([nodes, Patches(starts, dofs, np.zeros(len(dofs), bool), rows.data)])


class MixedLevels(list[MixedLevel]):
    """The levels from coarse to fine, for dofs in `frames` and divided by `scale`. Collective.

    A coarse matrix is computed when it is first needed after a change above it.
    """

    isolated = np.empty(0, np.int64)
    diagonal = np.empty(0)

    def __init__(
        self, spaces: Sequence[MixedSpace], frames: Frames, scale: NDArray, options: MixedOptions
    ) -> None:
        self.comm = spaces[-1].layout.comm
        super().__init__([MixedLevel(spaces[-1], frames, scale, options)])
        skipped = None
        for coarse, fine in reversed(list(pairwise(spaces))):
            level, rows = self[0], fine.prolongation
            if skipped is not None:
                factors = ((skipped, fine.layout), (rows, coarse.layout))
                left, right = (
                    from_scipy(self.comm, part.copy(), layout.owned) for part, layout in factors
                )
                rows = rows_of(product := left @ right).copy()
                product.destroy()
            if len(self) + 1 == options.levels and coarse is not spaces[0]:
                skipped = rows
                continue
            rows, frames = rotate(rows, frames, coarse.layout)
            cells = fine.boundary_cells if options.truncation == "divergence" else None
            level.transfer = MixedTransfer(
                level.scaled(rows), level.space.layout, coarse.layout, level.space.boundary, cells
            )
            level.below = MixedLevel(coarse, frames, None, options)
            shrinks = _W_COARSENING * coarse.layout.size < level.space.layout.size
            level.below.twice = options.truncation != "mask" and shrinks
            self.insert(0, level.below)

    @property
    def direct(self) -> PivotingSolver:
        return self[0].direct

    def truncate(self, index: int, dofs: NDArray) -> None:
        self[index].truncate(dofs)

    def describe(self) -> list[str]:
        return [
            f"level {index}: {level.space.layout.size} dofs"
            + (", solved directly" if index == 0 else "")
            for index, level in enumerate(self)
        ]
