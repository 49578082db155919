"""What the tuners share: the levels that they may try, and how they report."""

import itertools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from sdpgym.model.columns import Array, Columns

Rule: TypeAlias = Callable[[Columns, Columns], Columns]
"""From the columns of states and those of levels to the columns of actions."""


class SearchReport(NamedTuple):
    """What a search yields after each small piece of work, so that it can be stopped there."""

    steps: int = 0
    """The periods simulated since the last report."""
    levels: Array | None = None
    """The best levels so far, with a row for each period, if there are new ones."""
    cost: float | None = None
    """At the end of an iteration, the cost of the best levels."""


Search: TypeAlias = Iterator[SearchReport]
_Found = TypeVar("_Found")
Work: TypeAlias = Generator[SearchReport, None, _Found]
"""A part of a search, which reports as it goes and then returns what it found."""


class LevelSpace:
    """The box of whole-number levels that a rule may have in one period.

    Args:
        ranges: The lowest and the highest value of each level.
    """

    def __init__(self, ranges: Sequence[tuple[int, int]]) -> None:
        self.low, self.high = np.array(ranges, np.int64).T
        directions = np.array([*itertools.product((-1, 0, 1), repeat=len(ranges))])
        lengths = 2 ** np.arange(max(int(self.high.max()) // 2, 1).bit_length())
        self.moves: Array = (lengths[:, None, None] * directions[directions.any(axis=1)]).reshape(
            -1, len(ranges)
        )
        """Steps of 1, 2, 4, ... along each axis and each diagonal, the shortest first."""

    def clip(self, levels: Array) -> Array:
        """The nearest levels within the box."""
        return np.asarray(levels.clip(self.low, self.high))

    def grid(self, points: int) -> Array:
        """About this many sets of levels, spread evenly: all of them, if there are no more."""
        sizes, axes = self.high - self.low + 1, {}
        for done, index in enumerate(np.argsort(sizes)):  # a short axis leaves more to the others
            count = min(sizes[index], max(round(points ** (1 / (len(sizes) - done))), 2))
            axes[index] = np.linspace(self.low[index], self.high[index], count).round()
            points //= count
        return np.array([*itertools.product(*(axes[k] for k in sorted(axes)))], np.int64)

    def lines(self, levels: Array, values: Array) -> Array:
        """The levels with each in turn replaced by each of the values that its range holds."""
        lines = []
        for index, ends in enumerate(zip(self.low, self.high, strict=True)):
            within = np.unique(values.clip(*ends))
            lines.append(np.tile(levels, (len(within), 1)))
            lines[-1][:, index] = within
        return np.concatenate(lines)
