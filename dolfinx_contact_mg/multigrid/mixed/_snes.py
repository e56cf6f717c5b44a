"""The SNES of the mixed formulations."""

from collections.abc import Sequence
from dataclasses import replace

from petsc4py import PETSc

from .._box import Box
from .._coarse_bounds import RestrictedBounds
from .._iteration import BaseIteration, Iteration
from .._model import QuadraticModel
from .._options import CycleOptions, MethodOptions, MixedOptions
from .._setup import view_levels
from .._snes import MonotoneMultigrid
from ..kernels._vectors import Pair
from ._active_sets import ActiveSets
from ._levels import MixedLevels, MixedSpace
from ._system import MixedSystem

_MOST_ACTIVE_SETS = 50


class MixedMultigrid(MonotoneMultigrid):
    """Solves with vertex patches on the given spaces: a minimisation, or else a `saddle` point."""

    def __init__(self, spaces: Sequence[MixedSpace], *, saddle: bool) -> None:
        super().__init__()
        self._spaces, self._saddle = spaces, saddle
        mixed = MixedOptions(truncation="mask" if saddle else "divergence")
        self._options = MethodOptions(cycle=CycleOptions(2 if saddle else 3), mixed=mixed)
        self._levels: MixedLevels | None = None

    def create(self, snes: PETSc.SNES) -> None:
        """Set the defaults. Called by PETSc."""
        super().create(snes)
        if self._saddle:
            snes.setTolerances(max_it=_MOST_ACTIVE_SETS)

    def levels_for(self, system: MixedSystem, *, floats: bool) -> MixedLevels:
        """Make the levels of a system, in which perhaps a body `floats`."""
        self._levels, options = None, self._options.mixed  # Frees the old ones first.
        if floats and options.truncation == "mask":  # It would take away a small support.
            options = replace(options, truncation="standard")
        self._levels = MixedLevels(self._spaces, system.frames, system.scale, options)
        self._levels[-1].set_matrix(system.matrix)
        return self._levels

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        """Print the method and its levels. Called by PETSc."""
        name = "active sets with multigrid" if self._saddle else "monotone multigrid"
        view_levels(viewer, f"{name}: {self._options}, {self._options.mixed}", self._levels)

    def _release(self) -> None:
        self._levels = None

    def _levels_of(self, matrix: PETSc.Mat, prefix: str) -> MixedLevels:
        assert self._levels is not None
        return self._levels

    def _iteration(self, model: QuadraticModel, target: float, prefix: str) -> BaseIteration:
        top, point = len(model.levels) - 1, (model.x, model.residual)
        return self._iterate(top, model.box, point, self._options, target, prefix)

    def _nested_iteration(self, levels: object, index: int, box: Box, point: Pair) -> BaseIteration:
        mixed = replace(self._options.mixed, robin_reduction=False)
        return self._iterate(index, box, point, replace(self._options, mixed=mixed))

    def _iterate(
        self,
        index: int,
        box: Box,
        point: Pair,
        options: MethodOptions,
        target: float = 0.0,
        prefix: str = "",
    ) -> BaseIteration:
        levels = self._levels
        assert levels is not None
        point[1][levels[index].inherits] = 0.0
        if self._saddle or index == 0:
            return ActiveSets(levels, index, box, point, options, target, prefix)
        if options.method == "standard":
            levels.truncate(index, box.dofs[box.lower == box.upper])
        bounds = _MixedBounds(levels, rule=options.coarse_bounds, exact=False)
        return Iteration(
            levels,
            index,
            box,
            point,
            options,
            bounds if options.coarse_bounds != "d" else None,
            symmetric=True,
        )


class _MixedBounds(RestrictedBounds):
    """Clipping a stress spoils its equilibrium, so the coarsest level keeps its bounds exactly."""

    _levels: MixedLevels

    def _coarsest_iteration(self, box: Box, point: Pair) -> BaseIteration:
        return ActiveSets(self._levels, 0, box, point, MethodOptions())
