"""The clock of time limits, which stands still while the solver warms up.

A routine that is not yet in memory has to be loaded, compiled or interpreted. That time depends on
what is cached and not on the problem, so it must neither use up a limit nor pass a deadline.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        # The seconds lost, and the reading while it is stopped. One tuple needs no lock to read.
        self._state: tuple[float, float | None] = 0.0, None

    def now(self) -> float:
        """The seconds of `time.perf_counter`, less those for which the clock has been stopped."""
        lost, reading = self._state
        return time.perf_counter() - lost if reading is None else reading

    def lost(self) -> float:
        """For how many seconds it has been stopped in all, by which a deadline may be put off."""
        return self._state[0]

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Stop the clock for a `with` block. Blocks may overlap, also in several threads."""
        with self._lock:
            self._holders += 1
            self._state = self._state[0], self.now()
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._state = time.perf_counter() - self.now(), None


_CLOCK = _Clock()
now, lost, stopped = _CLOCK.now, _CLOCK.lost, _CLOCK.stopped
