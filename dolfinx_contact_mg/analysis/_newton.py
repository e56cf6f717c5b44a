"""Newton's method, along load increments that are cut and grown."""

import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ..algebra._anderson import Anderson
from ..algebra._operator import Indefinite, NotFinite
from ..algebra._parallel import allreduce
from ..algebra._petsc import communicator
from ..algebra._warn import warn
from ..multigrid._report import ConvergenceError, NoEquilibrium
from ._formulation import Increment, Nonlinear
from ._loose_bodies import Damping

# An increment on the way is done when a step moves the solution by less than this share.
_ROUGHLY = 2e-2
# The last digits come from a mixture of this many steps, once these are below this share. A
# linearisation leaves out the obstacles' curvature, so alone it converges only linearly.
_DEPTH, _MIXING, _REBOUND = 5, 3e-2, 8.0
_MOST_STALLS, _MOST_ON_THE_WAY, _MOST_AT_THE_END, _MOST_INNER_STEPS = 5, 10, 80, 60
# An increment that takes at most so many steps is followed by one twice as large.
_EASY = 3
_SHORTEST_INCREMENT, _SHORTEST_STEP = 1e-4, 0.2
# An indefinite tangent is stiffened by these shares of the body's mean stiffness, in turn.
_SHIFTS = (0.0, 0.003, 0.015, 0.07, 0.3, 1.5)
# After so many stalls a loose body may be found to creep.
_CREEPING = 2
# So many saddles are left, by a step that grows so often from this share of the displacement.
_MOST_DESCENTS, _MOST_KICKS, _FIRST_KICK = 4, 30, 1e-2
# A solve ends after so many linearisations, or so many that gain less than this share of the load.
_MOST_IN_ALL, _MOST_IN_VAIN, _PROGRESS = 1000, 150, 0.01


class _Failure(Exception):
    """An increment has no solution that Newton's method can find."""


class Newton:
    """Solves a `problem` once, to its solver's ``snes_rtol``, and fills the report. Collective."""

    def __init__(self, problem: Nonlinear) -> None:
        self._problem, self._snes = problem, problem.solver.petsc
        self._comm, self._tolerance = communicator(self._snes), self._snes.rtol
        self._sizes: list[float] = []
        self._energies: list[float] = []
        self._error, self._shift = np.inf, 0
        self._damping, self._start = Damping(problem.loose), 0.0
        self._verdict: NoEquilibrium | None = None

    def solve(self, x: NDArray) -> NDArray:
        """Return the solution, which is that of the last linearisation."""
        solver, most_steps, converged = self._problem.solver, self._snes.max_it, False
        self._start = self._largest(x)
        try:
            self._snes.setTolerances(max_it=min(most_steps, _MOST_INNER_STEPS))
            x, converged = self._stable(self._follow_load(x)), True
        finally:
            self._show("")
            self._snes.setTolerances(rtol=self._tolerance, max_it=most_steps)
            solver.report = replace(
                solver.report,
                converged=converged,
                residuals=self._sizes,
                energies=self._energies[: len(self._sizes)],
                error=self._error,
                linearisations=len(self._sizes),
            )
        return x

    def _follow_load(self, x: NDArray) -> NDArray:
        done, stride, slope, mark, limit = 0.0, 1.0, None, 0.0, _MOST_IN_VAIN
        while done < 1:
            goal, before = 1.0 if done + 1.2 * stride >= 1 else done + stride, len(self._sizes)
            guess = x if slope is None else x + (goal - done) * slope
            try:
                if before >= limit:
                    raise _Failure(f"It has made little headway in {before} linearisations.")
                new = self._iterate(guess if self._problem.admits(x, guess) else x, goal)
            except _Failure as failure:
                if self._verdict:
                    raise self._verdict from None
                # A shorter increment is the usual cure, so springs wait until that has failed too.
                if before < limit and goal - done < 1 and self._damping.start():
                    continue
                if before < limit and (stride := (goal - done) / 2.5) >= _SHORTEST_INCREMENT:
                    continue
                cause = self._problem.explain_failure()
                raise ConvergenceError(
                    f"The solver did not converge beyond {100 * done:.3g} % of the way to the "
                    f"stated load: {failure} "
                    f"{cause or 'The body may buckle, snap through or lose its support there.'}"
                ) from None
            stride = (goal - done) * (2.0 if len(self._sizes) - before <= _EASY else 1.0)
            x, slope, done = new, (new - x) / (goal - done), goal
            self._verdict = None
            if done >= mark + _PROGRESS:
                mark, limit = done, min(len(self._sizes) + _MOST_IN_VAIN, _MOST_IN_ALL)
        return x

    def _stable(self, x: NDArray) -> NDArray:
        """Go down from a saddle point, along its mode. If that fails, keep it and warn."""
        try:
            for _ in range(_MOST_DESCENTS):
                if (mode := self._unstable_mode(x)) is None:
                    return x
                if not self._largest(kick := self._kick(x, mode)):
                    break
                x, saddle = self._iterate(x + kick, 1.0, descends=True), x
                if self._largest(x - saddle) <= _ROUGHLY * self._largest(kick):
                    return x  # A seat's curvature, which the tangent lacks, holds the body.
        except _Failure:
            pass
        warn(
            "The equilibrium is unstable: the body would buckle or snap through, and no stable "
            "state was found near it. Prescribe displacements in place of forces, or give the "
            "model a small imperfection and load it in steps."
        )
        try:  # The results are those of the last linearisation.
            return self._iterate(x, 1.0)
        except _Failure as failure:
            raise ConvergenceError(f"The solver did not converge at a saddle: {failure}") from None

    def _unstable_mode(self, x: NDArray) -> NDArray | None:
        for shift in _SHIFTS[1:]:
            try:
                return self._problem.unstable_mode(x)
            except Indefinite:
                self._shift = _SHIFTS.index(shift)
                self._solve_linearised(x, 1.0)
        raise _Failure("The tangent is indefinite.")

    def _kick(self, x: NDArray, mode: NDArray) -> NDArray:
        """Follow a mode for as long as the energy falls."""
        problem, start = self._problem, self._problem.forces(x)
        kick = mode * (_FIRST_KICK * self._largest(x) / self._largest(mode))
        for _ in range(_MOST_KICKS):
            if not problem.admits(x, trial := x + 1.5 * kick):
                break
            if allreduce(self._comm, kick @ (problem.forces(trial) - start)) <= 0:
                break
            kick *= 1.5
        return kick

    def _iterate(self, x: NDArray, fraction: float, *, descends: bool = False) -> NDArray:
        """Linearise again and again, until the solution of one fraction stands still.

        If it `descends` from a saddle, the steps may grow, and no mixture may lead back.
        """
        final, best, stalls, size, resting = fraction == 1, np.inf, 0, 1.0, False
        anderson, damping, loose = Anderson(self._comm, _DEPTH), self._damping, self._problem.loose
        damping.restart()
        mixing = False
        for _ in range(_MOST_AT_THE_END if final else _MOST_ON_THE_WAY):
            self._show(f"Load {100 * fraction:5.1f} % after {len(self._sizes)} linearisations")
            self._snes.setTolerances(rtol=1e-4 if size > 1e-3 else 1e-6)
            new = self._solve_linearised(x, fraction)
            step, was_resting = new - x, resting
            # A body that only creeps along a smooth seat stays where it is.
            if resting := (resting or stalls >= _CREEPING) and damping.creeps(step):
                step -= loose.field(loose.motion(step))
            # Against the solution alone, unloading to zero would never end.
            length, extent = self._largest(step), max(self._largest(new), self._start) or 1.0
            if damping.value:  # A body that flies off must not seem to stand still.
                extent = min(extent, loose.radii.max())
            rate, size = min(length / extent / size, 0.99), length / extent
            self._sizes.append(size)
            self._error = size * max(rate / (1 - rate), 0.1)
            share = self._admitted_share(x, step)
            if resting != was_resting or (not resting and damping.adapt(x, step)):
                anderson.clear()
                stalls = min(stalls, _CREEPING)
            best, stalls = (size, 0) if size < 0.9 * best else (best, stalls + 1)
            rounding = stalls > 1 and size <= 100 * self._tolerance
            if share == 1 and (rounding or size <= (self._tolerance if final else _ROUGHLY)):
                return new
            if stalls >= _MOST_STALLS * (1 + (best < _MIXING)) and not descends:
                break
            # The plain steps may grow along a mode that the next mixture removes.
            mixing = share == 1 and size < _MIXING * (_REBOUND if mixing else 1)
            if mixing or (share == 1 and damping.value):
                move = anderson.mix(x + step, step) - x
            else:
                anderson.clear()
                move = share * step
            if damping.value and share == 1:
                move, travels = damping.guided(step, move)
                best = np.inf if travels and not damping.creeps(new - x) else best
            elif descends and allreduce(self._comm, move @ step) < 0:
                move = share * step
            x = x + (move if self._problem.admits(x, x + move) else share * step)
        raise _Failure("The linearisations do not converge.")

    def _solve_linearised(self, x: NDArray, fraction: float) -> NDArray:
        """Damp and shift the tangent as far as it needs, and shift less the next time."""
        damping = self._damping
        while True:
            try:
                increment = Increment(fraction, _SHIFTS[self._shift], damping.value)
                new = self._problem.solve_linearised(x, increment)
                if not damping.refuses(x, new - x):
                    break
            except Indefinite:
                # No shift stiffens a translation, which a pressure couples to the other motions.
                self._shift = (self._shift + 1) % len(_SHIFTS)
                if not (self._shift or damping.start()):
                    self._shift = len(_SHIFTS) - 1
                    raise _Failure("The tangent is indefinite.") from None
            except NoEquilibrium as verdict:
                # That may hold for this linearisation alone, so the bodies are let go to see.
                self._verdict = self._verdict if self._sizes else verdict
                if not damping.start():
                    raise _Failure(f"{verdict}".partition(". ")[0] + ".") from None
            except ValueError as error:
                if not (self._sizes or isinstance(error, NotFinite)):  # The input is at fault.
                    raise
                raise _Failure(f"{error}".partition(". ")[0] + ".") from None
            except ConvergenceError:
                self._shift = min(self._shift + 1, len(_SHIFTS) - 1)
                raise _Failure("A linearised problem did not converge.") from None
        self._shift = max(self._shift - 1, 0)
        self._energies.append(self._problem.energy())
        return new

    def _admitted_share(self, x: NDArray, step: NDArray) -> float:
        share = 1.0
        while not self._problem.admits(x, x + share * step):
            if (share := share / 1.5) < _SHORTEST_STEP:
                raise _Failure("A cell would invert.")
        return share

    def _largest(self, values: NDArray) -> float:
        return float(allreduce(self._comm, np.abs(values).max(initial=0), MPI.MAX))

    def _show(self, text: str) -> None:
        if self._comm.rank == 0 and sys.stderr.isatty():
            print(f"\r{text:<60}", end="" if text else "\r", file=sys.stderr, flush=True)
