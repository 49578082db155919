"""A column of real amounts on which a problem's own functions run, and that keeps its gradient."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sdpgym.model.columns import Array, Column


class NoGradientError(Exception):
    """The model does something to an amount that has no gradient. The message says what."""


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "absolute": abs,
}
_SMOOTH = {"exp", "expm1", "log", "log1p", "sqrt", "square", "tanh"}
_COMPARISONS = {"equal", "not_equal", "greater", "greater_equal", "less", "less_equal"}
_STEPWISE = _COMPARISONS | {"ceil", "floor", "floor_divide", "rint", "sign", "trunc"}


class RelaxedColumn(NDArrayOperatorsMixin):
    """An amount for each episode, which need not be whole.

    Operators and NumPy's functions reach it through NumPy's dispatch protocols. A comparison or a
    rounding has a gradient of 0, and gives a plain array.

    Args:
        values: A torch tensor, or a NumPy array of floats where no gradient is wanted.
    """

    __slots__ = ("values",)

    def __init__(self, values: Any) -> None:
        self.values = values

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Column, **options: Any) -> Any:
        # `out` comes from an operator such as +=, which also binds the result to its name.
        name = ufunc.__name__ if method == "__call__" and options.keys() <= {"out"} else None
        if name in _ARITHMETIC:
            return RelaxedColumn(_ARITHMETIC[name](*map(self.operand, inputs)))
        if name in ("maximum", "minimum"):
            (other,) = inputs[1:] if inputs[0] is self else inputs[:1]
            return self.clip(other, None) if name == "maximum" else self.clip(None, other)
        if name in _STEPWISE:
            return ufunc(*map(detached, inputs))
        if name in _SMOOTH:
            plain = isinstance(self.values, np.ndarray)
            return RelaxedColumn(ufunc(self.values) if plain else getattr(self.values, name)())
        raise NoGradientError(f"it applies numpy.{ufunc.__name__} to an amount")

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.clip and len(inputs) == 3 and not options:
            return np.minimum(np.maximum(inputs[0], inputs[1]), inputs[2])
        if function is np.where and len(inputs) == 3:
            condition = np.asarray(detached(inputs[0]), bool)
            if isinstance(self.values, np.ndarray):
                return RelaxedColumn(np.where(condition, *map(self.operand, inputs[1:])))
            then, otherwise = (self.operand(x) + self.values.new_zeros(()) for x in inputs[1:])
            return RelaxedColumn(then.where(self.operand(condition).bool(), otherwise))
        raise NoGradientError(f"it applies numpy.{function.__name__} to an amount")

    def clip(self, min: Column = None, max: Column = None) -> "RelaxedColumn":
        """The column within some limits, as `numpy.ndarray.clip` gives it."""
        values = self.values if min is None else self.values.clip(min=self.operand(min))
        return RelaxedColumn(values if max is None else values.clip(max=self.operand(max)))

    def operand(self, column: Column) -> Any:
        """Any column, in a form that arithmetic with `values` accepts."""
        if isinstance(column, RelaxedColumn):
            return column.values
        if not np.ndim(column):
            return float(column)
        return column if isinstance(self.values, np.ndarray) else self.values.new_tensor(column)

    def __len__(self) -> int:
        return len(self.values)

    def __bool__(self) -> NoReturn:
        raise NoGradientError("it branches on an amount")

    def __index__(self) -> NoReturn:
        raise NoGradientError("it looks up a table by an amount")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise NoGradientError("it looks up a table by an amount, or packs amounts into an array")


def detached(column: Column) -> Column | Array:
    """A column as plain numbers, without any gradient."""
    if not isinstance(column, RelaxedColumn):
        return column
    values = column.values
    return values if isinstance(values, np.ndarray) else values.detach().numpy()
