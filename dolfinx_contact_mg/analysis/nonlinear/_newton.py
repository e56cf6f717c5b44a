"""Newton's method at one load."""

import numpy as np
from numpy.typing import NDArray

from ...algebra._operator import Indefinite, NotFinite
from ...algebra._parallel import largest
from ...algebra._petsc import communicator
from ...multigrid._report import ConvergenceError, NoEquilibrium
from ._linearisations import Linearisations
from ._load_path import Increment
from ._loose_bodies import Damping
from ._step_control import SMALL, Merit, Mixer, Shift

# An increment on the way is done when a step moves the solution by less than this share.
ROUGHLY = 2e-2
_MOST_STALLS, _MOST_ON_THE_WAY, _MOST_AT_THE_END = 5, 10, 80
_SHORTEST_STEP = 0.2
# After so many stalls a loose body may be found to creep.
_CREEPING = 2
# The last step and its estimated error may be so many times `snes_rtol`.
_STEP_PER_RTOL, _ERROR_PER_RTOL = 100, 10
# A step that raises the merit stands if the next one is at most this share of it.
_REDEEMED = 0.5
# The merit of a smaller step is mostly rounding error.
_SEARCHED = 1e-6


class Failure(Exception):
    """An increment has no solution that Newton's method can find."""


class _Progress:
    """Follows the relative sizes of the steps at one load."""

    def __init__(self) -> None:
        self.size, self.best, self.stalls, self.error = 1.0, np.inf, 0, np.inf
        self._rate = 0.99

    def note(self, size: float, *, descends: bool) -> None:
        """Steps may grow for as long as the iterate `descends` where the energy is concave."""
        rate, self.size = min(size / (self.size or 1.0), 0.99), size
        slower, self._rate = max(rate, self._rate), rate
        self.error = size * slower / (1 - slower)
        if size < 0.9 * self.best or descends:
            self.best, self.stalls = size, 0
        else:
            self.stalls += 1

    def has_reached(self, tolerance: float, *, exact: bool) -> bool:
        """Only the steps of an `exact` tangent tell the error. Stalls may be due to rounding."""
        known = self.stalls > 1 or (exact and self.error <= _ERROR_PER_RTOL * tolerance)
        return self.size <= tolerance * (_STEP_PER_RTOL if known else 1)

    @property
    def has_stalled(self) -> bool:
        return self.stalls >= _MOST_STALLS * (1 + (self.best < SMALL))


class Newton:
    """Iterates on a `problem` that has started at `x`, to its solver's ``snes_rtol``. Collective.

    It keeps the relative `sizes` of all steps, their `energies`, and the last one's `error`. A
    `verdict` is that of a first linearisation without a solution.
    """

    def __init__(self, problem: Linearisations, x: NDArray) -> None:
        self._problem, self._snes = problem, problem.solver.petsc
        self._comm, self._tolerance = communicator(self._snes), self._snes.rtol
        self.sizes: list[float] = []
        self.energies: list[float] = []
        self.error, self._start = np.inf, largest(self._comm, x)
        self.shift, self.damping = Shift(), Damping(problem.loose)
        self.verdict: NoEquilibrium | None = None

    def iterate(self, x: NDArray, fraction: float, *, descends: bool = False) -> NDArray:
        """Linearise again and again, until the solution of one fraction stands still.

        If it `descends` from a saddle, the steps may grow, and no mixture may lead back.
        """
        progress, mixer, damping, shift = _Progress(), Mixer(self._comm), self.damping, self.shift
        damping.restart()
        shift.forget()
        doubted: tuple[NDArray, NDArray, float, Merit] | None = None
        trusting, budget = True, _MOST_AT_THE_END if fraction == 1 else _MOST_ON_THE_WAY
        for _ in range(budget):
            stage = f"load {100 * fraction:.1f} %, linearisation {len(self.sizes) + 1}, "
            self._problem.solver.status.stage = stage
            self._snes.setTolerances(rtol=1e-4 if progress.size > 1e-3 else 1e-6)
            new = self.solve_linearised(x, fraction)
            step, changed = damping.review(x, new - x, may_rest=progress.stalls >= _CREEPING)
            self.sizes.append(size := self._size(step, new))
            if doubted and largest(self._comm, step) > _REDEEMED * largest(self._comm, doubted[1]):
                (x, step, share, merit), doubted, trusting = doubted, None, False
                x = x + merit.lowest(share) * step
                continue
            if changed:
                mixer.clear()
                progress.stalls = min(progress.stalls, _CREEPING)
            concave = bool(shift.used) and not damping.value and size > self._tolerance * 1e3
            progress.note(size, descends=concave)
            self.error, doubted, share = progress.error, None, self._admitted_share(x, step)
            exact = not (shift.used or damping.value)
            done = (
                progress.has_reached(self._tolerance, exact=exact)
                if fraction == 1
                else size <= ROUGHLY
            )
            if done and share == 1:
                return new
            if progress.has_stalled and not descends:
                break
            merit = None if damping.value or size < _SEARCHED else self._problem.merit(x, new)
            if merit and not merit.falls(share):
                # A slender body turns by straight steps, whose stretch the next step takes out.
                if trusting:
                    doubted = x, step, share, merit
                else:
                    share = merit.lowest(share)
            move = share * step
            if share < 1 or doubted:
                mixer.clear()
            else:
                move = mixer.move(x, step, size, always=bool(damping.value))
                if damping.value:
                    move, travels = damping.guided(step, move)
                    if travels and not damping.creeps(new - x):
                        progress.best = np.inf
                elif (descends or shift.used) and mixer.is_uphill(move, step):
                    move = step
            x = x + (move if move is step or self._problem.admits(x, x + move) else share * step)
        raise Failure("The linearisations do not converge.")

    def solve_linearised(self, x: NDArray, fraction: float) -> NDArray:
        """Damp and shift the tangent as far as it needs."""
        damping, shift = self.damping, self.shift
        while True:
            try:
                increment = Increment(fraction, shift.value, damping.value)
                new = self._problem.solve(x, increment)
                if not damping.refuses(x, new - x):
                    break
            except Indefinite:
                if self._problem.lag_penalties() or shift.increase():
                    continue
                # No shift stiffens a translation, which a pressure couples to the other motions.
                shift.forget()
                if not damping.start():
                    raise Failure("The tangent is indefinite.") from None
            except NoEquilibrium as verdict:
                # That may hold for this linearisation alone, so the bodies are let go to see.
                self.verdict = self.verdict if self.sizes else verdict
                if not damping.start():
                    raise Failure(f"{verdict}".partition(". ")[0] + ".") from None
            except ValueError as error:
                if not (self.sizes or isinstance(error, NotFinite)):  # The input is at fault.
                    raise
                raise Failure(f"{error}".partition(". ")[0] + ".") from None
            except ConvergenceError as error:
                raise Failure(f"A linearised problem failed: {error}".partition(" (")[0]) from None
        shift.succeed()
        self.energies.append(self._problem.energy())
        return new

    def _size(self, step: NDArray, new: NDArray) -> float:
        # Against the solution alone, unloading to zero would never end.
        extent = max(largest(self._comm, new), self._start) or 1.0
        if self.damping.value:  # A body that flies off must not seem to stand still.
            extent = min(extent, self._problem.loose.radii.max())
        return largest(self._comm, step) / extent

    def _admitted_share(self, x: NDArray, step: NDArray) -> float:
        share = 1.0
        while not self._problem.admits(x, x + share * step):
            if (share := share / 1.5) < _SHORTEST_STEP:
                raise Failure("A cell would invert.")
        return share
