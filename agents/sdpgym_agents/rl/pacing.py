"""Keeping a deadline in the midst of a round of training, however slow the env is."""

import math
from collections.abc import Iterator

import numpy as np

from sdpgym.lp import clock
from sdpgym.model.columns import Array

_SECONDS_A_SLICE = 0.1
_GROWTH = 4


class OutOfTimeError(Exception):
    """The deadline has passed. It unwinds Stable-Baselines3's loop, and never reaches a user."""


class Pacer:
    """Splits a step of many envs into slices that are short enough to look at the clock between.

    Args:
        size: How many envs there are.
        erratic: Whether one step's time says little about the next one's, as with integer stages.
    """

    def __init__(self, size: int, erratic: bool) -> None:
        self._size, self._erratic = size, erratic
        self._widths: dict[tuple[int, ...], int] = {}
        self.deadline = math.inf
        """In the seconds of `clock.now`."""

    def check(self) -> None:
        """Raise `OutOfTimeError` if the deadline has passed."""
        if clock.now() > self.deadline:
            raise OutOfTimeError

    def slices(self, periods: tuple[int, ...]) -> Iterator[Array | None]:
        """Marks for the envs to step in turn, or None for all at once.

        When the envs are first in these periods, the first slice is one env. Slices widen for as
        long as they are quick.
        """
        if self.deadline == math.inf:
            yield None
            return
        first, width = 0, 1 if self._erratic else self._widths.get(periods, 1)
        while first < self._size:
            self.check()
            began, count = clock.now(), min(width, self._size - first)
            if count == self._size:
                yield None
            else:
                yield np.repeat([False, True, False], [first, count, self._size - first - count])
            affordable = count * _SECONDS_A_SLICE / max(clock.now() - began, 1e-9)
            first += count
            width = max(int(min(_GROWTH * width, affordable, self._size)), 1)
            self._widths[periods] = width
