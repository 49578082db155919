"""The algebra in which stage programs are written."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms
from sdpgym.model.graph import numpy_rules
from sdpgym.model.graph.numpy_rules import common_shape

EXTREMUM = 2**32
"""Until a stage gives it a column, entry i of extremum k >= 1 has the symbol k * EXTREMUM + i."""
_extremum_numbers = itertools.count(1)


class Extremum(NamedTuple):
    """An array in which each entry is the largest or the smallest of some expressions."""

    function: str
    """One of maximum, minimum and abs."""
    pieces: Terms
    """The expressions, entry by entry."""
    width: int
    """How many expressions each entry has."""

    @property
    def sign(self) -> float:
        """1 for a convex function, and -1 for a concave one."""
        return -1.0 if self.function == "minimum" else 1.0


class Expression:
    """An array that is linear in the variables, with coefficients linear in the random values.

    It broadcasts, indexes and goes into NumPy's linear functions as an array does. It may also
    hold `abs`, `np.maximum` and `np.minimum`, which a stage accepts where it stays convex.

    Args:
        terms: A row for each entry, in C order.
        shape: The shape of the array.
        name: The name of the variable or random value, if the expression is just that.
        extrema: The extrema that its symbols stand for, and those within them, by number.
    """

    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self,
        terms: Terms,
        shape: tuple[int, ...],
        name: str | None = None,
        extrema: Mapping[int, Extremum] | None = None,
    ) -> None:
        self.terms = terms
        self.shape = shape
        self.name = name
        self.extrema = extrema or {}

    @classmethod
    def of(cls, value: Any) -> "Expression":
        """Convert a value to an expression.

        Args:
            value: A number, an expression, or an array or nested list of either.
        """
        if isinstance(value, Expression):
            return value
        if isinstance(value, State):
            raise SdpgymError(f"Use {value.name}.incoming or {value.name}.outgoing, not the state.")
        if isinstance(value, Constraint):
            bool(value)  # which explains the mistake
        if isinstance(value, np.ndarray) and value.dtype == object and value.size:
            return cls.of(value.tolist())
        if isinstance(value, list | tuple) and value:
            items = [cls.of(item) for item in value]
            if len({item.shape for item in items}) > 1:
                raise SdpgymError("The entries of a list differ in shape.")
            terms = Terms.stack([item.terms for item in items])
            return cls(terms, (len(items), *items[0].shape), None, _extrema_of(*items))
        numbers = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
            shown = " ".join(repr(value).split())
            raise SdpgymError(f"{shown:.60} is not a number or an expression.")
        return cls(Terms.constant(numbers), numbers.shape)

    @classmethod
    def rearranged(cls, move: Callable[[list[Array]], Any], parts: Sequence[Any]) -> "Expression":
        """Apply a function that only moves, repeats or drops the entries of arrays.

        Args:
            move: Takes a list with an integer array in the shape of each part, and returns one.
            parts: Expressions, or anything that `of` converts.
        """
        items = [cls.of(part) for part in parts]
        firsts = np.cumsum([0, *(item.size for item in items)])
        rows = move([first + item._rows() for first, item in zip(firsts, items, strict=False)])
        terms = Terms.stack([item.terms for item in items]).take(np.ravel(rows))
        return cls(terms, np.shape(rows), None, _extrema_of(*items))

    def extremum(self, function: str) -> "Expression":
        """The largest or the smallest entry along the last axis.

        Args:
            function: "minimum" for the smallest, and "maximum" or "abs" for the largest.
        """
        if not self.shape[-1]:
            raise SdpgymError(f"An empty array has no {function}.")
        number, shape = next(_extremum_numbers), self.shape[:-1]
        terms = Terms.diagonal(number * EXTREMUM + np.arange(math.prod(shape)))
        extrema = {**self.extrema, number: Extremum(function, self.terms, self.shape[-1])}
        return Expression(terms, shape, None, extrema)

    def broadcast(self, shape: tuple[int, ...]) -> Terms:
        """The terms of the expression, repeated to fill a larger array.

        Args:
            shape: The shape of that array.
        """
        if shape == self.shape:
            return self.terms
        return self._take(np.broadcast_to(self._rows(), shape)).terms

    def _rows(self) -> Array:
        return np.arange(self.terms.size).reshape(self.shape)

    def _take(self, rows: Any) -> "Expression":
        return Expression(self.terms.take(np.ravel(rows)), np.shape(rows), None, self.extrema)

    def _combined(self, other: Any, operation: Callable[[Terms, Terms], Terms]) -> "Expression":
        second = Expression.of(other)
        shape = common_shape(self.shape, second.shape)
        terms = operation(self.broadcast(shape), second.broadcast(shape))
        return Expression(terms, shape, None, _extrema_of(self, second))

    # Arithmetic

    def __add__(self, other: Any) -> "Expression":
        return self._combined(other, Terms.__add__)

    def __sub__(self, other: Any) -> "Expression":
        return self._combined(other, Terms.__sub__)

    def __rsub__(self, other: Any) -> "Expression":
        return Expression.of(other) - self

    def __neg__(self) -> "Expression":
        return Expression(self.terms.times(-1.0), self.shape, None, self.extrema)

    def __pos__(self) -> "Expression":
        return self

    def __mul__(self, other: Any) -> "Expression":
        return self._combined(other, _product)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Expression":
        divisor = Expression.of(other)
        terms = divisor.terms
        if (terms.symbols != ONE).any() or (terms.parameters != FIXED).any():
            raise SdpgymError(
                "Dividing by a variable or a random value is not linear. Multiply both sides by "
                "it, or declare the reciprocal of a random value as a random value."
            )
        numbers = terms.at(np.zeros(0)).reshape(divisor.shape)
        if not numbers.all():
            raise SdpgymError("An expression is divided by zero.")
        # As it is given, so that a float32 divisor keeps the reciprocal that NumPy gives it.
        return self * (1 / (numbers if isinstance(other, Expression) else np.asarray(other)))

    def __rtruediv__(self, other: Any) -> "Expression":
        return Expression.of(other) / self

    def __pow__(self, other: Any) -> "Expression":
        if isinstance(other, int | float | np.number) and other == 1:
            return self
        raise numpy_rules.not_linear("A power")

    def __rpow__(self, other: Any) -> "Expression":
        raise numpy_rules.not_linear("A power")

    def __abs__(self) -> "Expression":
        # The piece 0 becomes a bound, which suits the simplex method better than a free column.
        return Expression.of(numpy_rules.entrywise_extremum(Expression, "abs", self, -self, 0))

    def __matmul__(self, other: Any) -> "Expression":
        return _matrix_product(self, Expression.of(other))

    def __rmatmul__(self, other: Any) -> "Expression":
        return _matrix_product(Expression.of(other), self)

    def sum(self, axis: Any = None, out: None = None, keepdims: bool = False) -> "Expression":
        """The sum of the entries.

        Args:
            axis: The axis or the tuple of axes to sum along. By default, all.
            out: Must be None, since an array cannot hold an expression.
            keepdims: Whether the summed axes stay, with length 1.
        """
        if out is not None:
            raise numpy_rules.not_storable()
        if axis is None and not keepdims:
            return Expression(self.terms.total(), (), None, self.extrema)
        kept = np.zeros(self.shape).sum(axis, keepdims=True)
        targets = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        terms = self.terms.moved(targets[self.terms.rows], kept.size)
        return Expression(
            terms, kept.shape if keepdims else kept.squeeze(axis).shape, None, self.extrema
        )

    # As an array

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.terms.size

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def T(self) -> "Expression":  # noqa: N802  # NumPy's name
        """The transpose."""
        return self._take(self._rows().T)

    def reshape(self, *shape: Any) -> "Expression":
        """The same entries in another shape.

        Args:
            *shape: The lengths of the axes, or one tuple of them.
        """
        return self._take(self._rows().reshape(*shape))

    mean, cumsum, dot, clip = map(numpy_rules.as_method, (np.mean, np.cumsum, np.dot, np.clip))
    max, min, ravel, flatten = map(numpy_rules.as_method, (np.max, np.min, np.ravel, np.ravel))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        return numpy_rules.apply_ufunc(Expression, ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return numpy_rules.apply_function(Expression, function, arguments, keywords)

    def __getitem__(self, index: Any) -> "Expression":
        if isinstance(index, Constraint | Expression):
            bool(index)  # which explains the mistake
        return self._take(self._rows()[index])

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        raise numpy_rules.not_storable()

    def __iter__(self) -> Iterator["Expression"]:
        return map(self._take, self._rows())

    def __len__(self) -> int:
        return len(self._rows())

    # Comparisons

    def __eq__(self, other: object) -> "Constraint":  # type: ignore[override]
        return Constraint.between(self, Expression.of(other), equality=True)

    def __le__(self, other: Any) -> "Constraint":
        return Constraint.between(self, Expression.of(other))

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint.between(Expression.of(other), self, flipped=True)

    def __bool__(self, *_: Any) -> Any:
        raise SdpgymError(
            "An expression has no value yet, so it cannot go into if, <, >, != or Python's min and "
            "max. State constraints with <=, >= and ==, and use np.minimum and np.maximum."
        )

    __lt__ = __gt__ = __ne__ = __bool__

    def __float__(self) -> float:
        raise SdpgymError(
            "An expression has no value yet, so float(), the math module and arrays of numbers "
            "cannot take it. Keep expressions in lists, and pay a curved cost with convex_cost()."
        )

    def __repr__(self) -> str:
        return f"<{self.name or 'expression'} of shape {self.shape}>"


@dataclass(frozen=True, eq=False)
class Constraint:
    """An array of rows, each of which must be at most 0, or equal to 0."""

    terms: Terms
    """The smaller side minus the larger one."""
    equality: bool
    shape: tuple[int, ...]
    subtracted: Array
    """A mask of the terms that come from the larger side. It serves only to show the rows."""
    flipped: Any = False
    """Whether it was written with >=: one answer, or an array with one for each row."""
    names: Sequence[str] = ()
    """The user's name for each row, if any have one."""
    extrema: Mapping[int, Extremum] = field(default_factory=dict)

    @classmethod
    def between(
        cls, smaller: Expression, larger: Expression, equality: bool = False, flipped: bool = False
    ) -> "Constraint":
        """The constraint that one expression is at most another.

        Args:
            smaller: The one side.
            larger: The other side. The two are broadcast against each other.
            equality: Whether they must be equal.
            flipped: Whether the user wrote the larger side first.
        """
        shape = common_shape(smaller.shape, larger.shape)
        first = smaller.broadcast(shape)
        terms = first - larger.broadcast(shape)
        subtracted = np.arange(len(terms.rows)) >= len(first.rows)
        return cls(terms, equality, shape, subtracted, flipped, (), _extrema_of(smaller, larger))

    def __bool__(self, *_: Any) -> NoReturn:
        raise SdpgymError(
            "A constraint is not true or false, so it cannot go into if, np.where or arithmetic. "
            "Write a <= x <= b as two constraints. For the larger of two use np.maximum, and for "
            "a choice use an integer variable."
        )

    __and__ = __or__ = __mul__ = __rmul__ = __add__ = __radd__ = __bool__


@dataclass(frozen=True, eq=False)
class State:
    """A quantity that one node hands to the next."""

    name: str
    """The name under which it was declared."""
    incoming: Expression
    """Its value on arrival at the node."""
    outgoing: Expression
    """The variable that holds its value on leaving."""

    def __add__(self, *_: Any, **__: Any) -> Any:
        return Expression.of(self)  # which explains the mistake

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __neg__ = __abs__ = __add__
    __le__ = __ge__ = __matmul__ = __rmatmul__ = __getitem__ = __add__
    __array_ufunc__ = __array_function__ = __add__


def _extrema_of(*parts: Expression) -> dict[int, Extremum]:
    merged: dict[int, Extremum] = {}
    for part in parts:
        merged.update(part.extrema)
    return merged


def _product(a: Terms, b: Terms) -> Terms:
    """Row by row, each term of one times each term of the other."""
    right = b.take(a.rows)
    left = a.where(right.rows)
    if (both := (left.symbols != ONE) & (right.symbols != ONE)).any():
        if (np.maximum(left.symbols, right.symbols)[both] >= EXTREMUM).any():
            raise SdpgymError(
                "A variable times abs, maximum or minimum is not linear. "
                + numpy_rules.FOR_RANDOM_VALUES
            )
        raise SdpgymError(
            "A product of two variables is not linear. An incoming state counts as a variable. "
            "Make one factor a number or a random value, or pay a square with convex_cost()."
        )
    if ((left.parameters != FIXED) & (right.parameters != FIXED)).any():
        raise SdpgymError("A product of two random values must be a random value of its own.")
    symbols = np.where(left.symbols == ONE, right.symbols, left.symbols)
    parameters = np.maximum(left.parameters, right.parameters)
    with np.errstate(invalid="ignore"):
        return Terms(a.size, left.rows, symbols, parameters, left.coefficients * right.coefficients)


def _matrix_product(a: Expression, b: Expression) -> Expression:
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[-min(b.ndim, 2)]):
        raise SdpgymError(f"The shapes {a.shape} and {b.shape} do not match for @.")
    if b.ndim == 1:
        return (a * b).sum(-1)
    return (a[..., None] * (b if a.ndim == 1 else b[..., None, :, :])).sum(-2)


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array, such as `flow_0_2`. A scalar keeps its name."""
    if not shape or math.prod(shape) == 0:
        return [] if shape else [name]
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def indexed_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Each entry of an array as Python writes it, such as `flow[0,2]`. A scalar keeps its name."""
    return [f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(shape)]
