"""Monotone multigrid as a PETSc SNES."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from .._parallel import anywhere, refuse, total
from ._box import Box
from ._coarse_bounds import RestrictedBounds
from ._iteration import BaseIteration, Iteration
from ._levels import AnyLevels
from ._model import QuadraticModel
from ._nested import nested_start
from ._options import MethodOptions
from ._petsc import communicator, logged
from ._setup import LevelCache, view_levels
from .kernels._vectors import Pair

_Reason = PETSc.SNES.ConvergedReason
_MOST_CYCLES = 200
_MOST_SWEEPS = 100_000
# A residual at the level of rounding passes for converged only if it has fallen at least this far.
LEAST_REDUCTION = 1e-4
# A nonlinear function's model is worth solving no further than this.
_NEWTON_REDUCTION = 1e-2
# A guess that leaves more than this of the cold start's residual is no better than a nested start.
GOOD_GUESS = 0.1


class MonotoneMultigrid:
    """Context of a PETSc SNES of type ``python`` that minimises an energy between bounds.

    The SNES needs a function, a symmetric positive semidefinite Jacobian and, from
    ``setVariableBounds``, the bounds. One iteration is one multigrid cycle. Every iterate is
    feasible, and a quadratic energy never rises. A nonlinear function is linearised again until its
    own residual is small. A nonzero initial guess is used; from zero the start is nested.

    ``snes_rtol`` is measured on the projected residual, against that of the cold start. The options
    ``snes_mmg_*`` select the method.

    Example:
        >>> snes = PETSc.SNES().createPython(MonotoneMultigrid(prolongations), comm)

    Args:
        prolongations: PETSc matrices, from coarse to fine. With None, GAMG makes the levels from
            the Jacobian and its near null space.
    """

    def __init__(self, prolongations: Sequence[PETSc.Mat] | None = None) -> None:
        self._cache = LevelCache(prolongations)
        self._options = MethodOptions()
        self._box: Box | None = None
        self._reference, self._cycles = 0.0, 0
        self._history: list[tuple[float, float]] = []

    def create(self, snes: PETSc.SNES) -> None:
        """Set the defaults. Called by PETSc."""
        snes.setUseKSP(False)
        # A short step or a rising residual says nothing about a monotone method's progress.
        snes.setTolerances(stol=0.0, max_it=_MOST_CYCLES if snes.max_it in (50, 10000) else None)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)

    def setFromOptions(self, snes: PETSc.SNES) -> None:
        """Read the options. Called by PETSc."""
        options = PETSc.Options(snes.getOptionsPrefix())
        self._options = self._options.updated(PETSc.Options(own_prefix(snes)))
        if snes.max_it == _MOST_CYCLES and not options.hasName("snes_max_it"):
            slow = self._options.method != "tnnmg"
            snes.setTolerances(max_it=_MOST_SWEEPS if slow else _MOST_CYCLES)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        """Print the method and its levels. Called by PETSc."""
        view_levels(viewer, f"monotone multigrid: {self._options}", self._cache.levels)

    def reset(self, snes: PETSc.SNES) -> None:
        """Drop the levels. Called by PETSc."""
        self._cache.levels = None

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, solution: PETSc.Vec) -> None:
        """Solve. Called by PETSc; collective."""
        self._history, self._cycles = [], 0
        box = self._box or _read_bounds(snes, solution)
        box.project(solution.array)
        if not evaluate(snes, solution):
            return
        model = self._linearise(snes, solution, box)
        self._reference = reference = self._start(model)
        stopping, energy = Stopping(snes, solution, reference), model.energy()
        iteration, target = self._iteration(model, stopping.tolerance, own_prefix(snes)), 0.0
        while True:
            norm, reason = iteration.residual_norm(), _Reason.ITERATING
            # The model's residual is updated, not computed, so only the function's own may stop.
            if norm <= target or stopping.is_near(norm):
                if not evaluate(snes, solution):
                    return
                norm = model.norm_of(snes.getFunction()[0])
                if stopping.is_near(norm):
                    pass
                elif norm <= min(model.rounding_floor(), LEAST_REDUCTION * reference):
                    reason = _Reason.CONVERGED_FNORM_ABS
                else:
                    target = _NEWTON_REDUCTION * norm * min(1.0, norm / (reference or norm))
                    model = self._linearise(snes, solution, box)
                    iteration = self._iteration(model, stopping.tolerance, own_prefix(snes))
            self._history.append((norm, energy))
            if stopping.record(norm, reason):
                break
            with logged("MMGCycle"):
                before = iteration.cycles
                energy -= iteration.step()
                self._cycles += iteration.cycles - before
        if not stopping.is_near(norm) and not reason:  # Another test ended the solve.
            evaluate(snes, solution)

    def _release(self) -> None:
        """Let go of all PETSc objects."""
        self._cache = LevelCache(None)

    def _linearise(self, snes: PETSc.SNES, solution: PETSc.Vec, box: Box) -> QuadraticModel:
        jacobian, preconditioner = snes.getJacobian()[:2]
        snes.computeJacobian(solution, jacobian, preconditioner)
        shell = jacobian.getType() in ("shell", "python", "mffd")
        matrix = preconditioner if shell else jacobian
        levels = self._levels_of(matrix, own_prefix(snes))
        return QuadraticModel(levels, matrix, box, solution, snes.getFunction()[0])

    def _levels_of(self, matrix: PETSc.Mat, prefix: str) -> AnyLevels:
        return self._cache.levels_for(matrix, prefix)

    def _start(self, model: QuadraticModel) -> float:
        """Move to the best of the starts on offer. Return the residual of the cold one."""
        cold = model.cold_start()
        if given := anywhere(model.levels.comm, (cold != model.x).any()):
            norm, (reference, energy) = model.norm(), model.measure(cold)
            if reference == 0 or (norm > reference and energy < model.energy()):
                model.move_to(cold)
            elif norm <= GOOD_GUESS * reference:
                return reference
        else:
            reference = model.norm()
        if reference > 0 and self._options.start == "nested":
            with logged("MMGNestedStart"):
                guess, box = cold, model.box
                found = nested_start(model.levels, box, model.rhs, guess, self._nested_iteration)
                if found and not (given and model.energy() < model.measure(guess)[1]):
                    model.move_to(guess)
        return reference

    def _nested_iteration(
        self, levels: AnyLevels, index: int, box: Box, point: Pair
    ) -> BaseIteration:
        return Iteration(levels, index, box, point, MethodOptions(cycle=self._options.cycle))

    def _iteration(self, model: QuadraticModel, target: float, prefix: str) -> BaseIteration:
        """Return the method, which need not take the residual below `target`."""
        levels, options, top = model.levels, self._options, len(model.levels) - 1
        bounds = None
        if options.method in ("truncated", "standard") and options.coarse_bounds != "d":
            rule, damped = options.coarse_bounds, options.damped
            bounds = RestrictedBounds(levels, rule=rule, exact=not damped, damped=damped)
        if options.method == "standard":
            levels.truncate(top, model.box.dofs[model.box.lower == model.box.upper])
        point = model.x, model.residual
        return Iteration(levels, top, model.box, point, options, bounds, model.null_space)


class Stopping:
    """Tells PETSc of each iterate, and lets its convergence test decide."""

    def __init__(self, snes: PETSc.SNES, solution: PETSc.Vec, reference: float) -> None:
        self._snes, self._solution, self._reference = snes, solution, reference
        self.tolerance = max(snes.atol, snes.rtol * reference)
        self._count = 0
        self._last = solution.array_r.copy() if snes.stol > 0 else None
        self._own_test = snes.getConvergenceTest() is not None

    def is_near(self, norm: float) -> bool:
        """Tell whether the solve would end with this residual."""
        return norm <= self.tolerance or self._count >= self._snes.max_it

    def record(self, norm: float, reason: int = _Reason.ITERATING) -> bool:
        """Report an iterate. Return whether it is the last."""
        snes, count = self._snes, self._count
        self._solution.stateIncrease()
        snes.setIterationNumber(count)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        snes.setConvergedReason(reason)
        size = step = 0.0
        if self._last is not None:
            x, comm = self._solution.array_r, communicator(self._solution)
            size, step = np.sqrt(total(comm, [x @ x, np.sum((x - self._last) ** 2)]))
            self._last[:] = x
        if count > 0 or self._own_test:
            snes.converged(count, size, step, norm)
        elif not reason:
            # PETSc's test takes its reference from iteration 0, so it is shown the cold start.
            snes.converged(0, size, step, self._reference)
            snes.setConvergedReason(_Reason.ITERATING)
            if norm <= self.tolerance:
                small = norm <= snes.atol
                reason = _Reason.CONVERGED_FNORM_ABS if small else _Reason.CONVERGED_FNORM_RELATIVE
            snes.setConvergedReason(reason or (snes.max_it == 0) * _Reason.DIVERGED_MAX_IT)
        snes.monitor(count, norm)
        self._count += 1
        return snes.getConvergedReason() != _Reason.ITERATING


def own_prefix(snes: PETSc.SNES) -> str:
    return f"{snes.getOptionsPrefix() or ''}snes_mmg_"


def evaluate(snes: PETSc.SNES, solution: PETSc.Vec) -> bool:
    """Compute the function. If it is not finite, end the solve and return False."""
    value = snes.getFunction()[0]
    solution.stateIncrease()
    snes.computeFunction(solution, value)
    if np.isfinite(value.norm()):
        return True
    snes.setConvergedReason(-4)  # DIVERGED_FUNCTION_NANORINF, whose name varies by release.
    return False


def _read_bounds(snes: PETSc.SNES, solution: PETSc.Vec) -> Box:
    size = solution.getLocalSize()
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    try:
        below, above = snes.getVariableBounds()
    except PETSc.Error:  # None were set.
        pass
    else:
        # PETSc's infinity is a large finite number.
        np.copyto(lower, below.array_r, where=~(below.array_r <= PETSc.NINFINITY))
        np.copyto(upper, above.array_r, where=~(above.array_r >= PETSc.INFINITY))
    box = Box(lower, upper, snes.getJacobian()[0].getBlockSize())
    refuse(
        communicator(solution),
        not (lower <= upper).all(),
        "A lower bound lies above its upper bound, or one is NaN. Correct the bounds.",
    )
    return box
