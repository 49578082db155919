"""Arithmetic that reads the same for one episode and for a batch.

A *column* is one quantity: a Python number in a single env, and an array in a vector env or
a solver. Operators already work on both. These functions fill the gaps, and keep plain numbers
plain, because a NumPy call costs more than all the arithmetic of a step.

A solver may pass arrays of its own kind, such as ones that carry a gradient. They are reached
through NumPy's dispatch protocols, and comparing them must give a plain array.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Column: TypeAlias = Any
Columns: TypeAlias = Sequence[Column]


def maximum(a: Column, b: Column) -> Column:
    """The larger of two columns, entry by entry.

    Args:
        a: A number or an array.
        b: Another, which broadcasts against `a`.
    """
    if type(a) is ndarray or type(b) is ndarray:
        return np.maximum(a, b)
    try:
        return a if a > b else b
    except ValueError:  # another kind of array
        return np.maximum(a, b)


def minimum(a: Column, b: Column) -> Column:
    """The smaller of two columns, entry by entry.

    Args:
        a: A number or an array.
        b: Another, which broadcasts against `a`.
    """
    if type(a) is ndarray or type(b) is ndarray:
        return np.minimum(a, b)
    try:
        return a if a < b else b
    except ValueError:  # another kind of array
        return np.minimum(a, b)


def where(condition: Column, then: Column, otherwise: Column) -> Column:
    """A choice between two columns, entry by entry. Both are worked out in any case.

    Args:
        condition: A truth value, or an array of them.
        then: The result where the condition holds.
        otherwise: The result elsewhere.
    """
    if type(condition) is ndarray:
        return np.where(condition, then, otherwise)
    return then if condition else otherwise


def lookup(table: Array, index: Column) -> Column:
    """The entries of a table, in the shape of the index.

    Args:
        table: An array of any shape, which is read row by row.
        index: A position in the flattened table, or an array of them.
    """
    return table.take(index) if type(index) is ndarray else table.item(index)


def spread(column: Column, size: int) -> Array:
    """A column as an array over a batch, even where the model gave one number for all."""
    return column if type(column) is ndarray and column.ndim else np.full(size, column)


def select(columns: Columns, rows: Array | slice) -> tuple[Array, ...]:
    """Some rows of a batch."""
    return tuple(column[rows] for column in columns)
