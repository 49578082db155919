"""The values that one part of an action may take in a state.

One statement of the options gives the mask, the repair rule and the solver's list of actions,
so the three cannot disagree.
"""

import functools
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sdpgym.model.columns import Array, Column, lookup, maximum, minimum, spread


@functools.cache
def _ones_before(size: int) -> Array:
    """A table whose row k is k ones, then zeros. A large one is a view, of linear size."""
    table = sliding_window_view(np.repeat(np.array([1, 0], np.int8), size), size)[::-1]
    return table.copy() if size <= 1024 else table


class Between:
    """Every whole number in a range. A value outside is moved to the nearer end.

    Args:
        low: The least allowed value: a number, or a column with one for each state.
        high: The greatest.
    """

    __slots__ = ("high", "low")

    def __init__(self, low: Column, high: Column) -> None:
        self.low = low
        self.high = high

    def repair(self, value: Column) -> Column:
        """The value if it is allowed, else its replacement.

        Args:
            value: What was asked for: a whole number, or an array with one for each state.
        """
        low, high = self.low, self.high
        if type(value) is type(low) is type(high) is int:
            return high if value > high else low if value < low else value
        return minimum(maximum(value, low), high)

    def mask(self, size: int) -> Array:
        """A new int8 array that marks the allowed values, with a row for each state of a batch.

        Args:
            size: How many values the action's part has, counting from 0.
        """
        ones, low, high = _ones_before(size), self.low, self.high
        if type(high) is np.ndarray and ones.flags.c_contiguous:
            mask: Array = ones.take(high + 1, 0)
        else:
            mask = ones[high + 1].copy()
        return mask - ones[low] if type(low) is np.ndarray or low else mask

    def count(self) -> Column:
        """How many values are allowed."""
        return maximum(self.high - self.low + 1, 0)

    def nth(self, rows: Array, rank: Array) -> Array:
        """Allowed values by their place in increasing order.

        Args:
            rows: The states of the batch to take them from. Rows may be repeated.
            rank: For each of those, a place from 0 to `count()` - 1.
        """
        return rank + (self.low[rows] if np.ndim(self.low) else self.low)  # type: ignore[no-any-return]


class Menu:
    """A table whose rows each mark a set of allowed values. Build it once, for `OneOf`.

    Args:
        allowed: Truth values of shape (rows, values of the action's part).
        fallback: For each row, what replaces a value that it does not allow. By default, the
            nearest allowed value does.
    """

    def __init__(self, allowed: ArrayLike, fallback: ArrayLike | None = None) -> None:
        marks = np.asarray(allowed, dtype=bool)
        self.width: int = marks.shape[1]
        self.masks = marks.astype(np.int8)
        self.counts = marks.sum(axis=1)
        self.ranked = np.argsort(~marks, axis=1, kind="stable")
        values = np.arange(self.width)
        if fallback is None:
            far = 2 * self.width
            below = np.maximum.accumulate(np.where(marks, values, -far), axis=1)
            above = np.minimum.accumulate(np.where(marks, values, far)[:, ::-1], axis=1)[:, ::-1]
            self.repairs = np.where(values - below <= above - values, below, above)
        else:
            self.repairs = np.where(marks, values, np.asarray(fallback)[:, None])


class OneOf:
    """The values that one row of a menu allows.

    Args:
        menu: The table of all the sets.
        row: The row that applies: a number, or a column with one for each state.
    """

    __slots__ = ("menu", "row")

    def __init__(self, menu: Menu, row: Column) -> None:
        self.menu = menu
        self.row = row

    def repair(self, value: Column) -> Column:
        """The value if it is allowed, else its replacement.

        Args:
            value: What was asked for: a whole number, or an array with one for each state.
        """
        return lookup(self.menu.repairs, self.row * self.menu.width + value)

    def mask(self, size: int) -> Array:
        """A new int8 array that marks the allowed values, with a row for each state of a batch.

        Args:
            size: How many values the action's part has, counting from 0.
        """
        masks = self.menu.masks
        return masks.take(self.row, 0) if type(self.row) is np.ndarray else masks[self.row].copy()

    def count(self) -> Column:
        """How many values are allowed."""
        return lookup(self.menu.counts, self.row)

    def nth(self, rows: Array, rank: Array) -> Array:
        """Allowed values by their place in increasing order.

        Args:
            rows: The states of the batch to take them from. Rows may be repeated.
            rank: For each of those, a place from 0 to `count()` - 1.
        """
        row = self.row[rows] if np.ndim(self.row) else self.row
        return np.asarray(self.menu.ranked[row, rank])


Options: TypeAlias = Between | OneOf
Allowed: TypeAlias = tuple[Options, ...]
"""The options of each part of an action."""


def combinations(options: Allowed, size: int) -> tuple[Array, list[Array]]:
    """Every combination of the options of a batch: its row, and a column for each part."""
    rows = np.arange(size)
    parts: list[Array] = []
    for option in options:
        counts = spread(option.count(), size)[rows]
        rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        rows = np.repeat(rows, counts)
        parts = [*(np.repeat(part, counts) for part in parts), option.nth(rows, rank)]
    return rows, parts
