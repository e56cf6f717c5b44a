"""The line on which a terminal shows how far a long solve has come."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

# In seconds: a shorter solve shows nothing, and a longer one renews the line this often.
_DELAY, _INTERVAL = 1.0, 0.1


class StatusLine:
    """Only the first `rank` writes, and only to a terminal. The `stage` heads the line."""

    def __init__(self, rank: int) -> None:
        self._rank, self.stage = rank, ""
        self._next, self._width, self._steps = float("inf"), 0, 0

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Show the steps of a block, and clear the line at its end."""
        self.stage, self._steps = "", 0
        if self._rank == 0 and sys.stderr is not None and sys.stderr.isatty():
            self._next = time.monotonic() + _DELAY
        try:
            yield
        finally:
            if self._width:
                self._write("")
            self._next, self._width = float("inf"), 0

    def step(self, residual: float) -> None:
        self._steps += 1
        if (now := time.monotonic()) >= self._next:
            self._next = now + _INTERVAL
            self._write(f"Solving: {self.stage}step {self._steps}, residual {residual:.1e}")

    def _write(self, text: str) -> None:
        self._width = max(self._width, len(text))
        print(f"\r{text:<{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
