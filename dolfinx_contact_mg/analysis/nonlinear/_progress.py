"""Whether Newton's steps at one load converge, or have stalled."""

import numpy as np

# Sizes are shares of the displacement. Below the first, steps are near a solution. Below the
# second, their merit is mostly rounding error.
SMALL, SEARCHED = 3e-2, 1e-6
# The last step and its estimated error may be so many times `snes_rtol`.
_STEP_PER_RTOL, _ERROR_PER_RTOL = 100, 10
_MOST_STALLS, _SLOWEST = 5, 0.99


class Progress:
    """Follows the `size` of the steps, and estimates the `error` from their rate.

    Shifted steps that stall have no equilibrium nearby. The iteration then `descends`, and its
    steps may grow for as long as the energy is concave.
    """

    def __init__(self, descends: bool) -> None:
        self.size, self.best, self.stalls, self.error = 1.0, np.inf, 0, np.inf
        self.descends, self._rate, self._is_exact = descends, _SLOWEST, False

    def note(self, size: float, *, shifted: bool, damped: bool) -> None:
        rate = min(size / (self.size or 1.0), _SLOWEST)
        self.size, self._is_exact = size, not (shifted or damped)
        slower, self._rate = max(rate, self._rate), rate
        self.error = size * slower / (1 - slower)
        if size < 0.9 * self.best or (self.descends and shifted and size > SEARCHED):
            self.best, self.stalls = size, 0
        else:
            self.stalls += 1
        self.descends |= shifted and not damped and self.stalls >= _MOST_STALLS

    def has_reached(self, tolerance: float) -> bool:
        """Only the steps of an exact tangent tell the error. Stalls may be due to rounding."""
        known = self.stalls > 1 or (self._is_exact and self.error <= _ERROR_PER_RTOL * tolerance)
        return self.size <= tolerance * (_STEP_PER_RTOL if known else 1)

    @property
    def has_stalled(self) -> bool:
        return self.stalls >= _MOST_STALLS * (1 + (self.best < SMALL)) and not self.descends
