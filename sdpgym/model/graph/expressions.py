"""The algebra in which stage programs are written."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms
from sdpgym.model.graph import numpy_rules
from sdpgym.model.graph.atoms import Atom, check_factors, linear_product
from sdpgym.model.graph.constraints import Constraint
from sdpgym.model.graph.numpy_rules import common_shape


class Expression:
    """An array that is linear in the variables, with coefficients linear in the random values.

    It broadcasts, indexes and goes into NumPy's linear functions as an array does. It may also
    hold `abs`, `np.maximum`, `np.minimum`, squares and products of two variables, which a stage
    accepts where it stays convex.

    Args:
        terms: A row for each entry, in C order.
        shape: The shape of the array.
        name: The name of the variable or random value, if the expression is just that.
        atoms: The atoms that its symbols stand for, and those within them, by number.
    """

    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self,
        terms: Terms,
        shape: tuple[int, ...],
        name: str | None = None,
        atoms: Mapping[int, Atom] | None = None,
    ) -> None:
        self.terms = terms
        self.shape = shape
        self.name = name
        self.atoms = atoms or {}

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
            return cls(terms, (len(items), *items[0].shape), None, _atoms_of(*items))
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
        return cls(terms, np.shape(rows), None, _atoms_of(*items))

    def extremum(self, function: str) -> "Expression":
        """The largest or the smallest entry along the last axis.

        Args:
            function: "minimum" for the smallest, and "maximum" or "abs" for the largest.
        """
        if not self.shape[-1]:
            raise SdpgymError(f"An empty array has no {function}.")
        return _standing_for(
            Atom(function, self.terms, self.shape[-1]), self.shape[:-1], self.atoms
        )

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
        return Expression(self.terms.take(np.ravel(rows)), np.shape(rows), None, self.atoms)

    def _beside(self, other: Any) -> tuple[Terms, Terms, tuple[int, ...], dict[int, Atom]]:
        """The terms of two expressions in their common shape, that shape, and their atoms."""
        second = Expression.of(other)
        shape = common_shape(self.shape, second.shape)
        return self.broadcast(shape), second.broadcast(shape), shape, _atoms_of(self, second)

    # Arithmetic

    def __add__(self, other: Any) -> "Expression":
        first, second, shape, atoms = self._beside(other)
        return Expression(first + second, shape, None, atoms)

    def __sub__(self, other: Any) -> "Expression":
        first, second, shape, atoms = self._beside(other)
        return Expression(first - second, shape, None, atoms)

    def __rsub__(self, other: Any) -> "Expression":
        return Expression.of(other) - self

    def __neg__(self) -> "Expression":
        return Expression(self.terms.times(-1.0), self.shape, None, self.atoms)

    def __pos__(self) -> "Expression":
        return self

    def __mul__(self, other: Any) -> "Expression":
        first, second, shape, atoms = self._beside(other)
        if (terms := linear_product(first, second)) is not None:
            return Expression(terms, shape, None, atoms)
        product = Atom.product(first, second)
        check_factors(product, atoms)
        return _standing_for(product, shape, atoms)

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
        if isinstance(other, int | float | np.number) and other in (1, 2):
            return self if other == 1 else self * self
        raise numpy_rules.not_linear("Any power but the square")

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
            return Expression(self.terms.total(), (), None, self.atoms)
        kept = np.zeros(self.shape).sum(axis, keepdims=True)
        targets = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        terms = self.terms.moved(targets[self.terms.rows], kept.size)
        return Expression(
            terms, kept.shape if keepdims else kept.squeeze(axis).shape, None, self.atoms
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

    def _at_most(self, other: Any, equality: bool = False, flipped: bool = False) -> Constraint:
        smaller, larger, shape, atoms = self._beside(other)
        terms = smaller - larger
        subtracted = np.arange(len(terms.rows)) >= len(smaller.rows)
        return Constraint(terms, equality, shape, subtracted, flipped, (), atoms)

    def __eq__(self, other: object) -> Constraint:  # type: ignore[override]
        return self._at_most(other, equality=True)

    def __le__(self, other: Any) -> Constraint:
        return self._at_most(other)

    def __ge__(self, other: Any) -> Constraint:
        return Expression.of(other)._at_most(self, flipped=True)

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
    __pow__ = __le__ = __ge__ = __matmul__ = __rmatmul__ = __getitem__ = __add__
    __array_ufunc__ = __array_function__ = __add__


def _atoms_of(*parts: Expression) -> dict[int, Atom]:
    merged: dict[int, Atom] = {}
    for part in parts:
        merged.update(part.atoms)
    return merged


def _standing_for(atom: Atom, shape: tuple[int, ...], within: Mapping[int, Atom]) -> Expression:
    number, terms = atom.numbered()
    return Expression(terms, shape, None, {**within, number: atom})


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
