"""Counting what the Gymnasium envs of this process are used for, as a benchmark's own account."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Usage:
    """The steps that envs took within a block of code, and the watched seeds that they played."""

    steps: int = 0
    seeds: set[int] = field(default_factory=set)


class Meter:
    """Single and vector envs report their steps and their seeds to this."""

    def __init__(self) -> None:
        self.steps = 0
        self._watched = range(0)
        self._met: set[int] = set()

    def seeded(self, seed: int) -> None:
        """Note that an env begins the first episode of a seed."""
        if int(seed) in self._watched:
            self._met.add(int(seed))

    @contextmanager
    def measuring(self, watched: range) -> Iterator[Usage]:
        """Give the usage of a `with` block, which is filled in when the block ends.

        Args:
            watched: The env seeds of which to note whether they are played.
        """
        usage, before = Usage(), self.steps
        self._watched, self._met = watched, usage.seeds
        try:
            yield usage
        finally:
            self._watched, usage.steps = range(0), self.steps - before


METER = Meter()
