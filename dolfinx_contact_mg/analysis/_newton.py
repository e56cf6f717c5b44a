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
from ..multigrid._report import ConvergenceError
from ._formulation import Increment, Nonlinear

# An increment on the way is done when a step moves the solution by less than this share.
_ROUGHLY = 2e-2
# The last digits come from a mixture of this many steps, once these are below this share. A
# linearisation leaves out the obstacles' curvature, so alone it converges only linearly.
_DEPTH, _MIXING = 5, 3e-2
_MOST_STALLS, _MOST_ON_THE_WAY, _MOST_AT_THE_END, _MOST_INNER_STEPS = 5, 10, 80, 60
# An increment that takes at most so many steps is followed by one twice as large.
_EASY = 3
_SHORTEST_INCREMENT, _SHORTEST_STEP = 1e-4, 0.2
# An indefinite tangent is stiffened by these shares of the body's mean stiffness, in turn.
_SHIFTS = (0.0, 0.003, 0.015, 0.07, 0.3, 1.5)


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

    def solve(self, x: NDArray) -> NDArray:
        """Return the solution, which is that of the last linearisation."""
        solver, most_steps, converged = self._problem.solver, self._snes.max_it, False
        try:
            self._snes.setTolerances(max_it=min(most_steps, _MOST_INNER_STEPS))
            x, converged = self._follow_load(x), True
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
        done, stride, slope = 0.0, 1.0, None
        while done < 1:
            goal, before = 1.0 if done + 1.2 * stride >= 1 else done + stride, len(self._sizes)
            self._show(f"Load {100 * goal:5.1f} % after {before} linearisations")
            guess = x if slope is None else x + (goal - done) * slope
            try:
                new = self._iterate(guess if self._problem.admits(x, guess) else x, goal)
            except _Failure as failure:
                if (stride := (goal - done) / 2.5) >= _SHORTEST_INCREMENT:
                    continue
                cause = self._problem.explain_failure()
                raise ConvergenceError(
                    f"The solver did not converge beyond {100 * done:.3g} % of the way to the "
                    f"stated load: {failure} "
                    f"{cause or 'The body may buckle, snap through or lose its support there.'}"
                ) from None
            stride = (goal - done) * (2.0 if len(self._sizes) - before <= _EASY else 1.0)
            x, slope, done = new, (new - x) / (goal - done), goal
        return x

    def _iterate(self, x: NDArray, fraction: float) -> NDArray:
        """Linearise again and again, until the solution of one fraction stands still."""
        final, best, stalls, size = fraction == 1, np.inf, 0, 1.0
        anderson = Anderson(self._comm, _DEPTH)
        for _ in range(_MOST_AT_THE_END if final else _MOST_ON_THE_WAY):
            self._snes.setTolerances(rtol=1e-4 if size > 1e-3 else 1e-6)
            new = self._solve_linearised(x, fraction)
            step = new - x
            length, extent = allreduce(
                self._comm, [np.abs(v).max(initial=0) for v in (step, new)], MPI.MAX
            )
            rate, size = min(length / (extent or 1.0) / size, 0.99), float(length / (extent or 1.0))
            self._sizes.append(size)
            self._error = size * max(rate / (1 - rate), 0.1)
            share = self._admitted_share(x, step)
            best, stalls = (size, 0) if size < 0.9 * best else (best, stalls + 1)
            rounding = stalls > 1 and size <= 100 * self._tolerance
            if share == 1 and (rounding or size <= (self._tolerance if final else _ROUGHLY)):
                return new
            if stalls == _MOST_STALLS * (1 + (best < _MIXING)):
                break
            if share == 1 and size < _MIXING:
                mixed = anderson.mix(new, step)
                x = mixed if mixed is new or self._problem.admits(x, mixed) else new
            else:
                anderson.clear()
                x = x + share * step
        raise _Failure("The linearisations do not converge.")

    def _solve_linearised(self, x: NDArray, fraction: float) -> NDArray:
        """Shift the tangent as far as it needs, and less the next time."""
        while True:
            try:
                new = self._problem.solve_linearised(x, Increment(fraction, _SHIFTS[self._shift]))
                break
            except Indefinite:
                if self._shift + 1 == len(_SHIFTS):
                    raise _Failure("The tangent is indefinite.") from None
                self._shift += 1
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

    def _show(self, text: str) -> None:
        if self._comm.rank == 0 and sys.stderr.isatty():
            print(f"\r{text:<60}", end="" if text else "\r", file=sys.stderr, flush=True)
