"""Vectors of expressions that are linear in variables and in parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]

ONE = -1
"""The symbol of a constant. Columns count up from 0, and incoming states down from -2."""
FIXED = -1
"""The parameter of a term that has none."""


def incoming(state: Any) -> Any:
    """The symbol of an incoming state's number. The same map takes a symbol back to the number."""
    return -2 - state


@dataclass(frozen=True, eq=False)
class Terms:
    """A vector of `size` expressions, as four arrays with an entry for each term.

    Each term adds coefficient * parameter * symbol to its row. A *symbol* is a column, an incoming
    state or the constant 1, and a *parameter* is a number that changes from case to case.
    """

    size: int
    rows: Array
    symbols: Array
    parameters: Array
    coefficients: Array

    @classmethod
    def diagonal(
        cls, symbols: ArrayLike = ONE, parameters: ArrayLike = FIXED, coefficients: ArrayLike = 1.0
    ) -> "Terms":
        """One term in each row."""
        a, b, c = np.broadcast_arrays(*map(np.ravel, (symbols, parameters, coefficients)))
        return cls(len(a), np.arange(len(a)), a.astype(int), b.astype(int), c.astype(float))

    @classmethod
    def constant(cls, values: ArrayLike) -> "Terms":
        """A row for each of these constants."""
        return cls.diagonal(coefficients=values)

    @classmethod
    def stack(cls, parts: Sequence["Terms"]) -> "Terms":
        """The rows of each part in turn."""
        ends = np.cumsum([0, *(part.size for part in parts)])
        moved = [part.moved(part.rows + end, 0) for part, end in zip(parts, ends, strict=False)]
        return cls.joined(int(ends[-1]), moved or [cls.constant([])])

    @classmethod
    def joined(cls, size: int, parts: Sequence["Terms"]) -> "Terms":
        """The sum of the parts, whose terms keep their rows."""
        columns = zip(*(part.arrays for part in parts), strict=True)
        return cls(size, *map(np.concatenate, columns))

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The four fields of the terms."""
        return self.rows, self.symbols, self.parameters, self.coefficients

    def __add__(self, other: "Terms") -> "Terms":
        return self.joined(self.size, [self, other])

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other.times(-1.0)

    def times(self, factors: Array | float) -> "Terms":
        """Each row multiplied by its factor."""
        each = factors[self.rows] if isinstance(factors, np.ndarray) else factors
        return replace(self, coefficients=self.coefficients * each)

    def moved(self, rows: Array, size: int) -> "Terms":
        """The same terms in a vector of `size` expressions, with term k in row `rows[k]`."""
        return Terms(size, rows, self.symbols, self.parameters, self.coefficients)

    def total(self) -> "Terms":
        """The sum of the rows."""
        return self.moved(np.zeros_like(self.rows), 1)

    def where(self, kept: Array) -> "Terms":
        """The terms that a mask or an array of indices selects, in their own rows."""
        return Terms(self.size, *(array[kept] for array in self.arrays))

    def take(self, rows: Array) -> "Terms":
        """Some of the rows, in any order and with repeats."""
        counts = np.bincount(self.rows, minlength=self.size)
        taken = counts[rows]
        rank = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
        first = np.repeat((np.cumsum(counts) - counts)[rows], taken)
        chosen = self.where(np.argsort(self.rows, kind="stable")[first + rank])
        return chosen.moved(np.repeat(np.arange(len(rows)), taken), len(rows))

    def simplified(self) -> "Terms":
        """Sorted by row, with like terms added up and zeros dropped."""
        ordered = self.where(np.lexsort((self.parameters, self.symbols, self.rows)))
        new = np.ones(len(self.rows), bool)
        new[1:] = np.diff(np.array(ordered.arrays[:3])).any(axis=0)
        sums = np.bincount(np.cumsum(new) - 1, ordered.coefficients).astype(float)
        return replace(ordered.where(new), coefficients=sums).where(sums != 0)

    def weights(self, parameters: Array) -> Array:
        """What multiplies each term's symbol, at these parameters."""
        return np.asarray(self.coefficients * np.append(parameters, 1.0)[self.parameters])

    def at(
        self, parameters: Array, state: Array | None = None, columns: Array | None = None
    ) -> Array:
        """The value of each row. Columns or states that are not given count as 0."""
        values = np.zeros(len(self.rows))
        values[self.symbols == ONE] = 1
        if state is not None:
            values[self.symbols < ONE] = state[incoming(self.symbols[self.symbols < ONE])]
        if columns is not None:
            values[self.symbols >= 0] = columns[self.symbols[self.symbols >= 0]]
        return np.bincount(self.rows, self.weights(parameters) * values, self.size).astype(float)

    def at_each(self, parameters: Array, states: Array, columns: Array | None = None) -> Array:
        """`at` for many cases. Each argument, and the result, has a row for each case.

        `columns` may be left out only if no term has a column.
        """
        ones = np.ones((len(states), 1))
        # Indexed by symbol, so that the constant and the states are found from the end.
        symbols = [states[:, ::-1], ones] if columns is None else [columns, states[:, ::-1], ones]
        factors = np.concatenate([parameters, ones], axis=1)[:, self.parameters]
        factors *= np.concatenate(symbols, axis=1)[:, self.symbols]
        return sum_by_index(self.rows, self.coefficients * factors, self.size)


def sum_by_index(index: Array, values: Array, size: int) -> Array:
    """`np.bincount(index, row, size)` for each row of `values`."""
    count = len(values)
    places = index + size * np.arange(count)[:, None]
    sums = np.bincount(places.ravel(), values.ravel(), count * size)
    return sums.reshape(count, size).astype(float, copy=False)
