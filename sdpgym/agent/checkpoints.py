"""Saving an agent while it trains."""

import time
from collections.abc import Callable

_MOST_SHARE_OF_TIME = 0.05


class Checkpointer:
    """Saves when it is called, unless the last save was too recent.

    Args:
        save: Writes the checkpoint.
        seconds: The least time between saves. It grows if saving takes over 5% of the time.
    """

    def __init__(self, save: Callable[[], None], seconds: float) -> None:
        self._save, self._seconds = save, seconds
        self._due = time.perf_counter() + seconds

    def __call__(self) -> None:
        if (began := time.perf_counter()) >= self._due:
            self._save()
            now = time.perf_counter()
            self._due = now + max(self._seconds, (now - began) / _MOST_SHARE_OF_TIME)
