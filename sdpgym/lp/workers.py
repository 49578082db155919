"""Sharing one batch of solves among threads, with the same result for any number of them."""

import math
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from sdpgym.lp.program import Cases, Solutions
from sdpgym.lp.solver import Solver
from sdpgym.lp.workspace import Workspace

LARGE_STAGE = 10
"""The `Solver.effort`, in microseconds, from which a stage is worth keeping warm."""
_VERY_LARGE_STAGE = 100  # a case on a new path takes several times its effort, and is worth a share
_LEAST_MICROSECONDS = 400  # of a share, since handing it to a thread costs about a fifth of that
_LEAST_CASES = 20  # of a share beyond the second, since its first case starts far from its optimum
_MOST_SHARES, _MOST_WORKSPACES = 16, 400


class DeadlineError(Exception):
    """The time was up in the midst of some work. A planner catches this, and stops."""


class Workers:
    """The threads that solve stage programs, and the time that they have.

    Within a `with` block, they keep each share of each large stage warm from one batch to the next.

    Args:
        threads: Their number. Each solve starts from the last, so a batch is cut up by its size
            and never by this.
        seconds_left: Tells how long they may still take.
    """

    def __init__(
        self, threads: int = 1, seconds_left: Callable[[], float] = lambda: math.inf
    ) -> None:
        self._threads, self._seconds_left = threads, seconds_left
        self._workspaces: dict[Hashable, Workspace] = {}
        self._most_workspaces = 0
        self._executor = ThreadPoolExecutor(max(threads - 1, 1))  # which starts them on demand

    def __enter__(self) -> "Workers":
        self._most_workspaces = _MOST_WORKSPACES
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown(cancel_futures=True)
        self._workspaces.clear()

    def check_time(self) -> None:
        """Raise `DeadlineError` if the deadline has passed."""
        if self._seconds_left() < 1e-6:
            raise DeadlineError

    def _workspace(self, solver: Solver, stage: Hashable, share: int) -> Workspace | None:
        """A share's own workspace. A small stage needs none, as it starts cold in no time."""
        key, room = (solver, stage, share), len(self._workspaces) < self._most_workspaces
        if key not in self._workspaces and room and solver.effort >= LARGE_STAGE:
            self._workspaces[key] = solver.workspace()
        return self._workspaces.get(key)

    @contextmanager
    def helping(self, work: Callable[[], object], most: int) -> Iterator[None]:
        """Run `work` on each other thread beside a block, with at most `most` threads in all."""
        futures = [self._executor.submit(work) for _ in range(min(self._threads, most) - 1)]
        yield
        for future in futures:
            if not future.cancel():
                future.result()

    def solve(
        self, solve: Callable[..., Solutions], solver: Solver, cases: Cases, stage: Hashable
    ) -> Solutions:
        """Solve cases in shares, and join the results.

        Args:
            solve: `solve(cases, workspace=, deadline=)` calls the solver on one share.
            solver: That solver, whose effort sets the size of a share.
            cases: The batch.
            stage: Names the stage, so that each of its shares starts where it last ended.
        """
        total = cases.pairs.shape[1]
        worth = int(total * solver.effort / _LEAST_MICROSECONDS)
        if solver.effort >= _VERY_LARGE_STAGE:
            worth = total
        wanted = min(worth, total, _MOST_SHARES, max(total // _LEAST_CASES, 2))
        count = 1 << max(wanted, 1).bit_length() - 1
        workspaces = [self._workspace(solver, stage, share) for share in range(count)]
        deadline = time.perf_counter() + left if (left := self._seconds_left()) < math.inf else None
        if count == 1:
            return solve(cases, workspace=workspaces[0], deadline=deadline)
        shares = [*enumerate(pairwise(total * k // count for k in range(count + 1)))]
        results: dict[int, Solutions | Exception] = {}
        waiting = iter(shares)  # taking the next of a list is atomic

        def work() -> None:
            for number, (first, last) in waiting:
                try:
                    some = cases.some(slice(first, last))
                    results[number] = solve(some, workspace=workspaces[number], deadline=deadline)
                except Exception as error:
                    results[number] = error

        with self.helping(work, count):
            work()
        for _, result in sorted(results.items()):  # so that the same failure is always told first
            if isinstance(result, Exception):
                raise result
        parts: list[Any] = [results[number] for number in range(count)]
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))


ALONE = Workers()
