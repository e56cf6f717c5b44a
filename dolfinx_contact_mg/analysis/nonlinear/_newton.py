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
from ._step_control import SMALL, Mixer, Search, Shift

# An increment on the way is done when a step moves the solution by less than this share.
ROUGHLY = 2e-2
_MOST_STALLS, _MOST_ON_THE_WAY, _MOST_AT_THE_END = 5, 10, 80
_SHORTEST_STEP, _SHORTEST_SHIFTED, _MOST_RETRIES = 0.2, 0.02, 2
# After so many stalls a loose body may be found to creep.
_CREEPING = 2
# The last step and its estimated error may be so many times `snes_rtol`.
_STEP_PER_RTOL, _ERROR_PER_RTOL = 100, 10
# The merit of a smaller step is mostly rounding error.
_SEARCHED = 1e-6
_DRIFTS = (
    "Once it has deformed, a loose body is pushed along where nothing holds it, so there is no "
    "equilibrium. A pressure on a face that has tilted does that. Give it friction, or a support."
)


class Failure(Exception):
    """An increment has no solution that Newton's method can find."""


class _Progress:
    """Follows the relative sizes of the steps at one load."""

    def __init__(self) -> None:
        self.size, self.best, self.stalls, self.error = 1.0, np.inf, 0, np.inf
        self._rate = 0.99

    def note(self, size: float, *, may_grow: bool) -> None:
        rate, self.size = min(size / (self.size or 1.0), 0.99), size
        slower, self._rate = max(rate, self._rate), rate
        self.error = size * slower / (1 - slower)
        if size < 0.9 * self.best or may_grow:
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
    """Iterates on a `problem`, to its solver's ``snes_rtol``. Collective.

    It keeps the relative `sizes` of all steps, their `energies`, and the last one's `error`. A
    `verdict` is that of a first linearisation without a solution.
    """

    def __init__(self, problem: Linearisations) -> None:
        self._problem, self._snes = problem, problem.solver.petsc
        self._comm, self._tolerance = communicator(self._snes), self._snes.rtol
        self.sizes: list[float] = []
        self.energies: list[float] = []
        self.error = np.inf
        self.shift, self.damping = Shift(), Damping(problem.loose)
        self.verdict: NoEquilibrium | None = None

    def iterate(self, x: NDArray, fraction: float, *, descends: bool = False) -> NDArray:
        """Linearise again and again, until the solution of one fraction stands still.

        Small steps seek the nearest equilibrium, of any kind. Once it `descends`, as it does if
        there is none, they may grow where the energy is concave, and no mixture may lead uphill.
        """
        progress, mixer, search = _Progress(), Mixer(self._comm), Search(self._comm)
        damping, shift, final = self.damping, self.shift, fraction == 1
        damping.restart()
        shift.forget()
        for _ in range(_MOST_AT_THE_END if final else _MOST_ON_THE_WAY):
            self._snes.setTolerances(rtol=1e-4 if progress.size > 1e-3 else 1e-6)
            shifted, new = shift.used, self.solve_linearised(x, fraction)
            step, changed = damping.review(x, new - x, may_rest=progress.stalls >= _CREEPING)
            self.sizes.append(size := self._size(step, new))
            shift.plan(steady=size < SMALL and not descends, rate=size / (progress.size or 1.0))
            if (earlier := search.retreat(step)) is not None:
                x = earlier
                continue
            if changed or (shifted != shift.used and not damping.value):
                mixer.clear()
                progress.stalls = min(progress.stalls, _CREEPING) if changed else progress.stalls
            progress.note(size, may_grow=descends and bool(shift.used) and size > _SEARCHED)
            self.error, share = progress.error, self._admitted_share(x, step)
            exact = not (shift.used or damping.value)
            if share == 1 and (
                progress.has_reached(self._tolerance, exact=exact) if final else size <= ROUGHLY
            ):
                return new
            if shift.used and progress.stalls >= _MOST_STALLS and not (descends or damping.value):
                descends = True
            elif progress.has_stalled and not descends:
                break
            merit = None if damping.value or size < _SEARCHED else self._problem.merit(x, new)
            if (share := search.share(x, step, share, merit)) < 1 or search.is_in_doubt:
                mixer.clear()
                x = x + share * step
                continue
            move = mixer.move(x, step, size, always=bool(damping.value), downhill=descends)
            if damping.value:
                move, travels = damping.guided(step, move)
                progress.best = np.inf if travels and not damping.creeps(new - x) else progress.best
            x = x + (move if move is step or self._problem.admits(x, x + move) else step)
        raise Failure("The linearisations do not converge.")

    def solve_linearised(self, x: NDArray, fraction: float) -> NDArray:
        """Damp and shift the tangent as far as it needs."""
        damping, shift, status = self.damping, self.shift, self._problem.solver.status
        status.stage = f"load {100 * fraction:.1f} %, linearisation {len(self.sizes) + 1}, "
        failures = 0
        while True:
            try:
                increment = Increment(fraction, shift.value, damping.value)
                new = self._problem.solve(x, increment)
                if not damping.refuses(x, new - x):
                    break
            except Indefinite:
                # No shift stiffens a translation, which a pressure couples to the other motions.
                if shift.is_large and damping.start():
                    shift.forget()
                elif not (self._problem.lag_penalties() or shift.increase()):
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
                # A loose body that is all but unloaded has next to no stiffness against turning.
                # Cycles also fail on a tangent that is indefinite by too little to show it.
                failures += 1
                if not (damping.start() or (failures <= _MOST_RETRIES and shift.increase())):
                    cause = f"{error}".partition(" (")[0].rstrip(".")
                    raise Failure(f"In a linearisation: {cause}.") from None
        if damping.has_lost(new, doubted=self.verdict is not None):
            self.verdict = self.verdict or NoEquilibrium(_DRIFTS)
            raise Failure(_DRIFTS)
        if self._problem.has_released():
            damping.start()
        shift.succeed()
        self.energies.append(self._problem.energy())
        return new

    def _size(self, step: NDArray, new: NDArray) -> float:
        extent = max(largest(self._comm, new), self._problem.least_extent) or 1.0
        if self.damping.value:  # A body that flies off must not seem to stand still.
            extent = min(extent, self._problem.loose.radii.max())
        return largest(self._comm, step) / extent

    def _admitted_share(self, x: NDArray, step: NDArray) -> float:
        share = 1.0
        while not self._problem.admits(x, x + share * step):
            # A shifted tangent may be all but singular, so its step says nothing of the load.
            if (share := share / 1.5) < (_SHORTEST_SHIFTED if self.shift.used else _SHORTEST_STEP):
                raise Failure("A cell would invert.")
        return share
