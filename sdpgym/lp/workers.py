"""Sharing one batch of solves among threads, with the same result for any number of them."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from sdpgym.lp.program import Cases, Solutions

_LEAST_SHARE = 800
_MOST_SHARES = 16


class DeadlineError(Exception):
    """The time was up in the midst of some work. A planner catches this, and stops."""


class Workers:
    """The threads that solve stage programs, and the time that they have.

    Args:
        threads: Their number. Each solve starts from the last, so a batch is cut up by its size
            and never by this.
        seconds_left: Tells how long they may still take.
    """

    def __init__(
        self, threads: int = 1, seconds_left: Callable[[], float] = lambda: math.inf
    ) -> None:
        self._threads, self._seconds_left = threads, seconds_left
        self._executor = ThreadPoolExecutor(max(threads - 1, 1))  # which starts them on demand

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown(cancel_futures=True)

    def check_time(self) -> None:
        """Raise `DeadlineError` if the deadline has passed."""
        if self._seconds_left() <= 0:
            raise DeadlineError

    def deadline(self) -> float | None:
        """The `time.perf_counter()` at which the time is up, or None if there is no limit."""
        return time.perf_counter() + left if (left := self._seconds_left()) < math.inf else None

    def solve(self, solve: Callable[[Cases], Solutions], cases: Cases, effort: float) -> Solutions:
        """Call `solve` on shares of the cases. `effort` is the microseconds that one takes."""
        total = cases.pairs.shape[1]
        wanted = min(int(total * effort / _LEAST_SHARE), total, _MOST_SHARES)
        if wanted < 2:
            return solve(cases)
        count = 1 << wanted.bit_length() - 1
        shares = [*enumerate(pairwise(total * k // count for k in range(count + 1)))]
        results: dict[int, Solutions | Exception] = {}
        waiting = iter(shares)  # taking the next of a list is atomic

        def work() -> None:
            for number, (first, last) in waiting:
                try:
                    results[number] = solve(cases.some(slice(first, last)))
                except Exception as error:
                    results[number] = error

        futures = [self._executor.submit(work) for _ in range(min(self._threads, count) - 1)]
        work()
        for future in futures:
            future.result()
        for _, result in sorted(results.items()):  # so that the same failure is always told first
            if isinstance(result, Exception):
                raise result
        parts: list[Any] = [results[number] for number in range(count)]
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))


ALONE = Workers()
