"""Sharing one batch of solves among threads, with the same result for any number of them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np

from sdpgym.lp.program import Cases, Solutions

_LEAST_SHARE = 320
_MOST_SHARES = 16


class Workers:
    """Each solve starts from the last, so a batch is cut by its size and never by `threads`."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._executor = ThreadPoolExecutor(threads - 1) if threads > 1 else None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor:
            self._executor.shutdown(cancel_futures=True)

    def solve(
        self, solve: Callable[[Cases], Solutions], cases: Cases, effort: int = 1
    ) -> Solutions:
        """Solve the cases in shares. `effort` is what one costs, beside a small LP."""
        total = cases.pairs.shape[1]
        wanted = min(total * effort // _LEAST_SHARE, total, _MOST_SHARES)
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

        helpers = range(min(self._threads, count) - 1)
        futures = [self._executor.submit(work) for _ in helpers if self._executor]
        work()
        for future in futures:
            future.result()
        parts = []
        for _, result in sorted(results.items()):  # so that the same failure is always told first
            if isinstance(result, Exception):
                raise result
            parts.append(result)
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))


ALONE = Workers()
