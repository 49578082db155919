"""Counting memory before it is taken, so that a model too large is refused and not begun."""

from sdpgym.errors import TooLargeError


class Memory:
    """The bytes that a solve holds, against a limit."""

    def __init__(self, gigabytes: float, what: str, remedy: str) -> None:
        self._limit = gigabytes * 1e9
        self._what = what
        self._remedy = remedy
        self._before = self._held = 0.0
        self._states = 0
        self._repeats = 1

    def begin(self, states: int, repeats: int = 1) -> None:
        """Note the states about to be expanded, and how many periods will be at least as large."""
        self._states += states
        self._before, self._held, self._repeats = self._before + self._held, 0.0, repeats

    def reserve(self, kept: float, working: float = 0, transitions: float = 0) -> None:
        """Claim bytes to keep, if they fit beside those needed for a moment."""
        needed = self._before + (self._held + kept) * self._repeats + working
        if needed > self._limit:
            size = f"{self._states:,} states"
            if transitions:
                size += f" and {transitions:,.0f} transitions in one step"
            raise TooLargeError(
                f"{self._what}: with {size} found so far, it needs an estimated "
                f"{needed / 1e9:,.3g} GB or more, over the limit of {self._limit / 1e9:g} GB. "
                f"{self._remedy}, or raise the option memory_limit."
            )
        self._held += kept
