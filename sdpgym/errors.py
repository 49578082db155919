"""The errors that a user's input can cause."""

import difflib
from collections.abc import Iterable


class SdpgymError(ValueError):
    """A mistake in the input. The message is one line, with the cause and the remedy."""


class TooLargeError(SdpgymError):
    """A model that would not fit within a stated limit."""


class UnknownKeywordError(SdpgymError, TypeError):
    """A keyword that is not taken. Python's own error for that is a `TypeError`, and so is this."""


class NewerFormatError(SdpgymError):
    """A file from a later release, which must not be taken for a damaged one."""


def unknown(kind: str, name: object, known: Iterable[str]) -> SdpgymError:
    """The error for a name that is not known, which suggests the closest that is.

    Args:
        kind: What the name should stand for, such as "agent".
        name: What the user gave.
        known: The names that are right.
    """
    by_lower = {candidate.lower(): candidate for candidate in known}
    typed = str(name).lower()
    close = difflib.get_close_matches(typed, by_lower, n=1)
    close = close or [candidate for candidate in by_lower if typed and typed in candidate]
    if close:
        advice = f"Did you mean {by_lower[close[0]]!r}?"
    elif by_lower:
        advice = f"Choose from: {', '.join(by_lower.values())}."
    else:
        advice = "There are none to choose from."
    return SdpgymError(f"Unknown {kind} {name!r}. {advice}")
