"""The algebra in which stage programs are written."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms


class Expression:
    """An array that is linear in the variables, with coefficients linear in the random values.

    It broadcasts, indexes, sums and multiplies by matrices as a NumPy array does.
    """

    __array_ufunc__ = None  # so that an array on the left defers to the methods here
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, terms: Terms, shape: tuple[int, ...], name: str | None = None) -> None:
        self.terms = terms
        self.shape = shape
        self.name = name

    @classmethod
    def of(cls, value: Any) -> "Expression":
        """An expression from numbers, expressions, or nested lists of either."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, State):
            raise SdpgymError(f"Use {value.name}.incoming or {value.name}.outgoing, not the state.")
        if isinstance(value, list | tuple) and value:
            items = [cls.of(item) for item in value]
            if len({item.shape for item in items}) > 1:
                raise SdpgymError("The entries of a list differ in shape.")
            return cls(Terms.stack([item.terms for item in items]), (len(items), *items[0].shape))
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
            raise SdpgymError(f"{value!r:.60} is not a number or an expression.")
        return cls(Terms.constant(numbers), numbers.shape)

    def _rows(self) -> Array:
        return np.arange(self.terms.size).reshape(self.shape)

    def _take(self, rows: Any) -> "Expression":
        return Expression(self.terms.take(np.ravel(rows)), np.shape(rows))

    def broadcast(self, shape: tuple[int, ...]) -> Terms:
        """The terms of the expression, repeated to fill a shape."""
        if shape == self.shape:
            return self.terms
        return self._take(np.broadcast_to(self._rows(), shape)).terms

    def _with(self, other: Any) -> tuple[Terms, Terms, tuple[int, ...]]:
        second = Expression.of(other)
        shape = common_shape(self.shape, second.shape)
        return self.broadcast(shape), second.broadcast(shape), shape

    def __add__(self, other: Any) -> "Expression":
        a, b, shape = self._with(other)
        return Expression(a + b, shape)

    def __sub__(self, other: Any) -> "Expression":
        a, b, shape = self._with(other)
        return Expression(a - b, shape)

    def __rsub__(self, other: Any) -> "Expression":
        return Expression.of(other) - self

    def __neg__(self) -> "Expression":
        return Expression(self.terms.times(-1.0), self.shape)

    def __mul__(self, other: Any) -> "Expression":
        a, b, shape = self._with(other)
        return Expression(_product(a, b), shape)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        if isinstance(other, Expression):
            return other.__rtruediv__(self)
        if not np.all(other):
            raise SdpgymError("An expression is divided by zero.")
        return self.__mul__(1 / np.asarray(other))

    def __rtruediv__(self, other: Any) -> "Expression":
        raise SdpgymError("Dividing by a variable or a random value is not linear.")

    def __pow__(self, other: Any) -> "Expression":
        raise SdpgymError("A power of a variable is not linear.")

    def __abs__(self) -> "Expression":
        raise SdpgymError("abs is not linear. Add a variable that is at least x and at least -x.")

    def __matmul__(self, other: Any) -> "Expression":
        return _matrix_product(self, Expression.of(other))

    def __rmatmul__(self, other: Any) -> "Expression":
        return _matrix_product(Expression.of(other), self)

    def sum(self, axis: int | None = None, out: None = None) -> "Expression":
        """The sum of all entries, or along an axis."""
        if axis is None:
            return Expression(self.terms.total(), ())
        kept = np.zeros(self.shape).sum(axis, keepdims=True)
        targets = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        return Expression(
            self.terms.moved(targets[self.terms.rows], kept.size), kept.squeeze(axis).shape
        )

    def __getitem__(self, index: Any) -> "Expression":
        return self._take(self._rows()[index])

    def __iter__(self) -> Iterator["Expression"]:
        return map(self._take, self._rows())

    def __len__(self) -> int:
        return len(self._rows())

    def __eq__(self, other: object) -> "Constraint":  # type: ignore[override]
        return Constraint((self - other).terms, equality=True)

    def __le__(self, other: Any) -> "Constraint":
        return Constraint((self - other).terms, equality=False)

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint((other - self).terms, equality=False)

    def __bool__(self, *_: Any) -> Any:
        raise SdpgymError(
            "An expression has no value yet, so it cannot go into if, min, max, < or >. "
            "State constraints with <=, >= and ==."
        )

    __lt__ = __gt__ = __float__ = __bool__

    def __repr__(self) -> str:
        return f"<{self.name or 'expression'} of shape {self.shape}>"


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows that are at most 0, or equal to 0."""

    terms: Terms
    equality: bool

    def __bool__(self) -> bool:
        raise SdpgymError(
            "A constraint is not true or false. Write a <= x <= b as two constraints."
        )


@dataclass(frozen=True, eq=False)
class State:
    """A quantity that one node hands to the next."""

    name: str
    incoming: Expression
    outgoing: Expression

    def __add__(self, *_: Any) -> Expression:
        return Expression.of(self)  # which explains the mistake

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __le__ = __ge__ = __getitem__ = __add__


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that several broadcast to."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise SdpgymError(f"The shapes {' and '.join(map(str, shapes))} do not match.") from None


def _product(a: Terms, b: Terms) -> Terms:
    """Row by row, each term of one times each term of the other."""
    right = b.take(a.rows)
    left = a.where(right.rows)
    if ((left.symbols != ONE) & (right.symbols != ONE)).any():
        raise SdpgymError(
            "A product of two variables is not linear. An incoming state counts as a variable."
        )
    if ((left.parameters != FIXED) & (right.parameters != FIXED)).any():
        raise SdpgymError("A product of two random values must be a random value of its own.")
    symbols = np.where(left.symbols == ONE, right.symbols, left.symbols)
    parameters = np.maximum(left.parameters, right.parameters)
    with np.errstate(invalid="ignore"):
        return Terms(a.size, left.rows, symbols, parameters, left.coefficients * right.coefficients)


def _matrix_product(a: Expression, b: Expression) -> Expression:
    if not (0 < len(a.shape) <= 2 and 0 < len(b.shape) <= 2 and a.shape[-1] == b.shape[0]):
        raise SdpgymError(f"The shapes {a.shape} and {b.shape} do not match for @.")
    return (a * b).sum(-1) if len(b.shape) == 1 else (a[..., None] * b).sum(-2)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array."""
    if not shape or math.prod(shape) == 0:
        return [] if shape else [name]
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]
