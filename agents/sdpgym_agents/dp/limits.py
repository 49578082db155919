"""The limits on a solve's memory and time."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

from sdpgym.errors import TooLargeError


class DeadlinePassedError(Exception):
    """The limit in seconds has passed. An agent catches this, and returns what it has."""


@dataclass(frozen=True)
class Deadline:
    """The end of the time for a solve. By default there is none."""

    seconds_left: Callable[[], float] = lambda: math.inf

    def check(self) -> None:
        """Raise `DeadlinePassedError` once the time is up. Any thread may call this."""
        if self.seconds_left() <= 0:
            raise DeadlinePassedError


def usable_bytes(gigabytes: float) -> float:
    """A memory limit in bytes, cut to what the machine has."""
    try:
        return min(gigabytes * 1e9, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):  # not every system says
        return gigabytes * 1e9


def in_gigabytes(size: float) -> str:
    """A number of bytes for a message."""
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"


class Memory:
    """The bytes that stored transitions take, counted before they are taken.

    Args:
        gigabytes: The limit.
        what: How the refusal begins.
        remedy: What the refusal advises, besides a higher limit.
        budget: A lower limit in gigabytes, for a caller that has another method to turn to.
    """

    def __init__(self, gigabytes: float, what: str, remedy: str, budget: float = math.inf) -> None:
        self._limit, self._budget = usable_bytes(gigabytes), budget * 1e9
        self._what = what
        self._remedy = remedy
        self._before = self._held = 0.0
        self._states = 0
        self._repeats = 1

    def lift_budget(self) -> None:
        """Allow all of the limit from now on."""
        self._budget = math.inf

    def clear(self) -> None:
        """Start the count again, since all that was counted has been released."""
        self._before = self._held = 0.0
        self._states, self._repeats = 0, 1

    def begin(self, states: int, repeats: int = 1) -> None:
        """Note the states about to be expanded, and how many periods will be at least as large."""
        self._states += states
        self._before, self._held, self._repeats = self._before + self._held, 0.0, repeats

    def reserve(self, kept: float, working: float = 0, transitions: float = 0) -> None:
        """Claim `kept` bytes, if they fit beside the `working` bytes needed for a moment."""
        needed = self._before + (self._held + kept) * self._repeats + working
        if needed > min(self._limit, self._budget):
            size = f"{self._states:,} states" if self._states else ""
            if transitions:
                size += f"{size and ' and '}{transitions:,.0f} transitions in one step"
            raise TooLargeError(
                f"{self._what}: with {size} found so far, it needs an estimated "
                f"{in_gigabytes(needed)} or more, over the limit of {in_gigabytes(self._limit)}. "
                f"{self._remedy}, or raise the option memory_limit."
            )
        self._held += kept
