"""The one stopping test. It also tells a PETSc SNES of each iterate."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..algebra._parallel import allreduce
from ..algebra._petsc import communicator, forces_iteration
from ._quadratic_problem import Memory, QuadraticProblem

Reason = PETSc.SNES.ConvergedReason
# The estimated error may be this many times `snes_rtol`.
_ERROR_PER_RTOL = 100
# Steps below this share of the solution are rounding errors, and have no rate.
_NOISE = 1e-12
_SLOWEST = 0.9999
# A residual that changes by less than this share has stalled.
_STALLED = 0.02
# No linear solve is trusted to leave less than this share of the error.
_FASTEST_SOLVE = 1e-2
# A shear may vanish, so its error is measured against at least this share of the largest force.
_LEAST_SHARE = 0.01
# What is left after unloading is measured against at least this share of what there was.
_REMEMBERED = 0.1
# Newton's step counts as at least this share of the state that it starts from.
LEAST_STEP = 1e-4


class Progress:
    """Estimates the iterate's `error` from the last steps and their `rate`. Collective.

    A step's size is the larger of two shares: its largest entry over the solution's, and the
    change of the term's forces over these forces. `moved` counts the dofs that came or went.

    Steps need not shrink steadily, least of all under Coulomb's law, which has no energy. So there
    is a second estimate: the residual, times the most that a unit of it has lately changed the
    solution or any one force.

    After unloading there may be no solution to compare with, so a share of the `memory` counts too.
    """

    def __init__(self, model: QuadraticProblem, error: float, memory: Memory) -> None:
        self._least = _REMEMBERED * memory.length, _REMEMBERED * memory.force
        self._sizes: list[float] = []
        self._sensitivities: list[float] = []
        self._error, self.rate, self.moved, self._norm = error, 0.0, 0, np.inf
        self.follow(model)

    def follow(self, model: QuadraticProblem) -> None:
        self._model, self._x = model, model.x.copy()
        self._forces = model.term.reactions(*model.point)

    def error(self, norm: float) -> float:
        """Return the estimate for the present iterate, whose residual has this `norm`."""
        by_residual = max(self._sensitivities, default=0.0) * norm
        if by_residual > self._error and norm > self._model.rounding_floor():
            return by_residual
        return self._error

    def update(self, norm: float, *, solved: bool) -> None:
        """Note a step, after which the term has measured a residual of this `norm`.

        A step that has `solved` its linear problem owes nothing to the rate of the older ones.
        """
        share, peak = self._measure_step()
        self._sizes = sizes = [*self._sizes[-3:], max(share, _NOISE)]
        ratios = [(sizes[-1] / old) ** (1 / age) for age, old in enumerate(sizes[-2::-1], 1)]
        self.rate = rate = min(max(ratios[:2], default=_SLOWEST), _SLOWEST)
        expected = max(sizes[-1], rate * sizes[-2] if ratios else 0.0)
        if solved and ratios and not self.moved:
            rate, expected = min(max(ratios[0], _FASTEST_SOLVE), rate), sizes[-1]
        self._error = _NOISE if share <= _NOISE else expected * rate / (1 - rate)
        self._sensitivities = [*self._sensitivities[-2:], peak / (self._norm or np.inf)]
        # Steps that die away while the residual stays have stalled, and not converged.
        if abs(norm - self._norm) < _STALLED * norm and norm > 100 * self._model.rounding_floor():
            force = float(allreduce(self._model.comm, np.abs(self._forces).sum()))
            force = max(force, self._least[1])
            self._error, self.rate = max(self._error, norm / (force or np.inf)), _SLOWEST
        self._norm = norm

    def forget(self) -> None:
        """Drop the older steps, since the method has changed."""
        self._sizes = self._sizes[-1:]

    def _measure_step(self) -> tuple[float, float]:
        """Return the step's size, and the same with each kind of force in the maximum norm."""
        model, x, dofs = self._model, self._model.x, self._model.term.dofs
        self._x -= x
        forces, old = model.term.reactions(*model.point), self._forces
        net, old_net, loaded = forces.sum(axis=0), old.sum(axis=0), (forces != 0) | (old != 0)
        length, least_force = self._least
        values = np.maximum(np.abs(x[dofs]), max(length, model.origin))
        rounding = 8 * np.finfo(float).eps * np.abs(model.level.magnitudes[dofs] * values) * loaded
        parts = net - old_net, net, rounding.max(axis=0), (net == 0) != (old_net == 0)
        change, force, noise, moved = allreduce(model.comm, [np.abs(part).sum() for part in parts])
        extremes = [max(v.max(initial=0), -v.min(initial=0)) for v in (self._x, x)]
        by_kind = np.abs(forces - old) - rounding, np.abs(forces)
        peaks = np.column_stack([extremes, [part.max(axis=1, initial=0) for part in by_kind]])
        changes, sizes = allreduce(model.comm, peaks, MPI.MAX)
        sizes[0] = max(sizes[0], length, LEAST_STEP * model.origin)
        sizes[1:] = np.maximum(sizes[1:], max(_LEAST_SHARE * sizes[1:].max(), least_force))
        shares = changes / np.maximum(np.maximum(sizes, changes), np.finfo(float).tiny)
        self._x[:], self._forces, self.moved = x, forces, int(moved)
        share = max(shares[0], (change - noise) / (max(force, change, least_force) or 1.0))
        return float(share), float(shares.max())


class Stopping:
    """Ends a solve when both the residual and the estimated error are small. Collective.

    The residual must be `snes_rtol` times the `reference`, that of the cold start, or as small as
    rounding lets it be. Where there is no load, a residual of mere `noise` suffices. A
    convergence test that the user has given to the SNES replaces this one. A rough solve also
    ends once a step has cut the first residual to the share `reduction`.
    """

    def __init__(self, snes: PETSc.SNES, solution: PETSc.Vec, reduction: float = 0.0) -> None:
        self._snes, self._solution, self._count = snes, solution, 0
        self._reduction, self._first = reduction, 0.0
        self._last = solution.array_r.copy() if snes.stol > 0 else None
        self._own_test = snes.getConvergenceTest() is not None
        self.reference = self.noise = 0.0
        self.stalled = False

    @property
    def tolerance(self) -> float:
        return max(self._snes.atol, self._snes.rtol * self.reference)

    @property
    def converged(self) -> bool:
        return self._snes.getConvergedReason() > 0

    @property
    def exhausted(self) -> bool:
        return self.stalled or self._count >= self._snes.max_it

    def verdict(self, model: QuadraticProblem, norm: float, error: float) -> int:
        """Return the reason for which this residual and error are small enough, or 0."""
        snes = self._snes
        if self._count == 0 and forces_iteration(snes):
            return Reason.ITERATING
        if norm <= max(snes.atol, self.noise):
            return Reason.CONVERGED_FNORM_ABS
        if self._count == 0:
            self._first = norm
        elif self._reduction and norm <= max(self._reduction * self._first, model.rounding_floor()):
            return Reason.CONVERGED_FNORM_RELATIVE
        if not error <= max(_ERROR_PER_RTOL * snes.rtol, 1e3 * _NOISE):
            return Reason.ITERATING
        if norm <= self.tolerance:
            return Reason.CONVERGED_FNORM_RELATIVE
        return Reason.CONVERGED_FNORM_ABS if norm <= model.rounding_floor() else Reason.ITERATING

    def record(self, norm: float, verdict: int) -> bool:
        """Report an iterate. Return whether it is the last."""
        snes, count = self._snes, self._count
        self._solution.stateIncrease()
        snes.setIterationNumber(count)
        snes.setFunctionNorm(norm)
        snes.logConvergenceHistory(norm)
        size = step = 0.0
        if self._last is not None:
            x, comm = self._solution.array_r, communicator(self._solution)
            size, step = np.sqrt(allreduce(comm, [x @ x, np.sum((x - self._last) ** 2)]))
            self._last[:] = x
        snes.setConvergedReason(Reason.ITERATING)
        if self._own_test:
            reason = snes.callConvergenceTest(count, size, step, norm)
            reason = reason or verdict * (norm > self.tolerance)  # Rounding allows no better.
        else:
            short = count > 0 and step < snes.stol * size
            reason = verdict or Reason.CONVERGED_SNORM_RELATIVE * bool(short)
        failure = Reason.DIVERGED_LOCAL_MIN if self.stalled else Reason.DIVERGED_MAX_IT
        snes.setConvergedReason(reason or failure * self.exhausted)
        snes.monitor(count, norm)
        self._count += 1
        return snes.getConvergedReason() != Reason.ITERATING

    def fail(self) -> None:
        self._snes.setConvergedReason(-4)  # DIVERGED_FUNCTION_NANORINF; its name varies by release.

    def announce_step(self) -> None:
        """Call the user's update function, as PETSc does before each iteration."""
        if update := self._snes.getUpdate():
            function, arguments, keywords = update
            function(self._snes, self._count - 1, *arguments, **keywords)
