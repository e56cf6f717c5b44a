"""What the solver does, step by step, when its rate is poor."""

from itertools import pairwise

import numpy as np

from ..algebra._memory import memory_per_rank
from ._options import FallbackOptions, MethodOptions
from ._quadratic_problem import Fallback
from ._stopping import Progress
from .levels._level import Level

STRONG, COARSE = "strong smoother", "direct solve on a finer coarse level"
FACTOR, INTERIOR = "factorisation", "interior start"
# Cycles that keep more than this of the error are slow. A factorisation waits for slower ones.
_SLOW, _VERY_SLOW = 0.42, 0.6
# A cycle takes as long as about this many of a factorisation's operations for each nonzero.
_OPERATIONS_PER_NONZERO = 300
# A coarse factorisation may cost this many cycles. The finest level needs about this many of them.
_COARSE_CYCLES, _FACTORISATIONS = 10, 6
_MEMORY_SHARE = 0.7
# Plain cycles are judged after this many. The active set stagnates if so many steps with good
# corrections gain little, or a few that each factor anew.
_WATCHED, _MOVES, _COSTLY_MOVES = 4, 12, 3
_STAGNATING_RATE = 0.9
# The last resort, whose steps are whole solves, has so many to cut the residual to this share.
_PATIENCE, _GAIN = 28, 0.9


class Fallbacks:
    """Remembers the fallbacks that a solver has `learnt` to need. Its use is collective."""

    def __init__(self) -> None:
        self.learnt: list[str] = []
        self.last: Fallback | None = None
        self._offered: Fallback | None = None
        self._options, self._norms = FallbackOptions(), list[float]()
        self._steps = self._moves = self._expensive_moves = self._moved = 0
        self._may_go_inside = self._stagnates = False
        self._best, self._idle = np.inf, 0

    @property
    def exhausted(self) -> bool:
        """Whether even the last resort makes no progress."""
        return self._idle >= _PATIENCE

    def prepare(self, level: Level, options: MethodOptions) -> None:
        """Give some levels what was learnt on earlier ones, and what the options force."""
        self._options = allowed = _allowed(options)
        forced = {STRONG: allowed.strong_smoother, FACTOR: allowed.factorisation}
        wanted = [*self.learnt, *(name for name, mode in forced.items() if mode == "always")]
        for name in (FACTOR, STRONG, COARSE):
            if name in wanted and not level.is_direct and self._apply(name, level, np.inf):
                self._note(name)
        level.may_improve = not level.is_direct and allowed.factorisation != "never"

    def begin(self, *, minimises: bool, warm: bool, last: Fallback | None) -> None:
        """Start to watch a solve. Only one that `minimises` a convex energy may go inside.

        The `last` resort is the term's own.
        """
        mode = self._options.interior_start if minimises else "never"
        self._steps = self._moves = self._expensive_moves = self._moved = 0
        self._norms, self._best, self._idle = [], np.inf, 0
        self._may_go_inside, self._offered, self.last = mode != "never", last, None
        self._stagnates = mode == "always" or (INTERIOR in self.learnt and not warm)

    def go_inside(self) -> bool:
        """Tell whether the next step is an interior start. A solve has at most one."""
        if now := self._stagnates and self._may_go_inside:
            self._may_go_inside = self._stagnates = False
            self._moves = self._expensive_moves = 0
            self._note(INTERIOR)
        return now

    def starts_the_last(self) -> bool:
        """Tell whether the term's own fallback is used from this step on, as `last`."""
        if not (self._stagnates and self._offered) or self.last or self._may_go_inside:
            return False
        self.last = self._offered
        self._note(self.last.name)
        return True

    def watch(
        self, level: Level, progress: Progress, rate: float | None, norm: float, *, factored: bool
    ) -> None:
        """Judge a step, which may have `factored`. `rate` is that of its linear solve.

        While the residual's `norm` falls fast, early plain cycles are slow only since the active
        set moves, or are soon done. A fallback would cost more than it gains.
        """
        self._steps += 1
        if self.last:
            gains = norm < _GAIN * self._best
            self._best, self._idle = (norm, 0) if gains else (self._best, self._idle + 1)
        self._norms = norms = [*self._norms[-2:], norm]
        if rate is None:
            falls = all(new < _SLOW * old for old, new in pairwise(norms))
            rate = progress.rate * (self._steps >= _WATCHED * (1 + falls))
        if self.improve(level, rate):
            self._steps = self._moves = 0
            progress.forget()
        elif level.accelerated or level.is_direct:
            self._moves += progress.rate > _SLOW
            steady = factored and progress.rate > _SLOW and progress.moved > 0.5 * self._moved
            self._expensive_moves = self._expensive_moves + 1 if steady else 0
        self._moved = progress.moved
        if self._moves >= _MOVES or self._expensive_moves >= _COSTLY_MOVES:
            # The interior start needs many linear solves, so it tries a factorisation first.
            self._stagnates = not self.improve(level, _STAGNATING_RATE)
            self._moves = _MOVES - 4

    def improve(self, level: Level, rate: float) -> bool:
        """Apply the next fallback if cycles of this `rate` call for it. Tell if there was one."""
        if rate <= _SLOW or level.is_direct:
            return False
        # So many more cycles gain six digits. Slow convergence tends to get slower.
        cycles = 2 * np.log(1e-6) / np.log(min(rate, 0.999))
        # Only conjugate gradients tell a poor cycle from an active set that still moves.
        last_resort = rate > _VERY_SLOW and (level.accelerated or self._steps > 2 * _WATCHED)
        for name in (STRONG, COARSE, FACTOR)[: 2 + last_resort]:
            if self._apply(name, level, cycles):
                self._note(name)
                return True
        level.may_improve &= not last_resort
        return False

    def _note(self, name: str) -> None:
        if name not in self.learnt:
            self.learnt.append(name)

    def _apply(self, name: str, top: Level, cycles: float) -> bool:
        options = self._options
        if (options.factorisation if name == FACTOR else options.strong_smoother) == "never":
            return False
        if name == FACTOR:
            top.exact = options.factorisation == "always" or _is_affordable(
                top, top, cycles / _FACTORISATIONS
            )
            top.accelerated |= top.exact
            return top.exact
        if name in top.fallbacks:
            return False
        top.fallbacks.add(name)
        top.accelerated = True
        if name == STRONG:
            return top.strengthen()
        for level in list(top)[1:-1]:
            if _is_affordable(level, top, _COARSE_CYCLES):
                level.exact = True
                return True
        return False


def _allowed(options: MethodOptions) -> FallbackOptions:
    """The papers' methods run as they are published, with no fallbacks."""
    stress = options.stress
    ours = options.method == "tnnmg" and stress.truncation != "standard" and not stress.stationary
    return options.fallbacks if ours else FallbackOptions("never", "never", "never")


def _is_affordable(level: Level, top: Level, cycles: float) -> bool:
    """Tell whether a level's factorisation fits the memory, and the time of `top`'s `cycles`."""
    operations, memory = level.direct.estimate()
    budget = cycles * _OPERATIONS_PER_NONZERO * top.matrix.count_nonzeros()
    return operations <= budget and memory <= _MEMORY_SHARE * memory_per_rank(top.matrix.comm)
