"""What NumPy's functions do with expressions.

The common ones have a rule here. Any other runs on an array of scalar expressions, so that it
either comes out linear or meets the refusal of some operation. Throughout, `kind` is the class
`Expression`, which is passed in because its module imports this one.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from sdpgym.errors import SdpgymError

FOR_RANDOM_VALUES = "For a function of random values alone, transform their outcomes beforehand."

# Each ufunc's method on an expression that is its first input, and on one that is its second.
_OPERATORS: dict[Any, tuple[str, ...]] = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.divide: ("__truediv__", "__rtruediv__"),
    np.matmul: ("__matmul__", "__rmatmul__"),
    np.power: ("__pow__", "__rpow__"),
    np.float_power: ("__pow__", "__rpow__"),
    np.equal: ("__eq__", "__eq__"),
    np.not_equal: ("__ne__", "__ne__"),
    np.less_equal: ("__le__", "__ge__"),
    np.greater_equal: ("__ge__", "__le__"),
    np.less: ("__lt__", "__gt__"),
    np.greater: ("__gt__", "__lt__"),
    np.negative: ("__neg__",),
    np.positive: ("__pos__",),
    np.conjugate: ("__pos__",),
    np.absolute: ("__abs__",),
    np.fabs: ("__abs__",),
}
_EXTREMA: dict[Any, str] = {
    np.maximum: "maximum",
    np.fmax: "maximum",
    np.minimum: "minimum",
    np.fmin: "minimum",
}
_REDUCTIONS: dict[Any, Callable[..., Any]] = {
    (np.add, "reduce"): np.sum,
    (np.add, "accumulate"): np.cumsum,
    (np.maximum, "reduce"): np.max,
    (np.minimum, "reduce"): np.min,
}
# These only move entries: those of their first argument, or of each array that it lists.
_MOVES = {
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.tile, np.repeat, np.roll, np.flip, np.take, np.delete, np.diagonal),
}
_JOINS = {np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack}


def not_linear(what: str) -> SdpgymError:
    """The error for a function that a stage program cannot hold.

    Args:
        what: The function's name, as the subject of a sentence.
    """
    return SdpgymError(
        f"{what} of an expression is not linear. Pay a convex function of variables with "
        f"convex_cost(). {FOR_RANDOM_VALUES}"
    )


def not_storable() -> SdpgymError:
    """The error for writing into an expression, or for writing one into an array."""
    return SdpgymError(
        "An expression cannot be changed in place or written into an array. Collect the parts in "
        "a list, or join them with np.stack, np.concatenate or np.where."
    )


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that several shapes broadcast to, or an error that shows them."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise SdpgymError(f"The shapes {' and '.join(map(str, shapes))} do not match.") from None


def as_method(function: Any) -> Any:
    """One of NumPy's functions as a method, like those that arrays have."""

    def method(self: Any, *arguments: Any, **keywords: Any) -> Any:
        """NumPy's function of the same name, applied to this expression.

        Args:
            *arguments: The function's further arguments, such as an axis.
            **keywords: Its keyword arguments.
        """
        return function(self, *arguments, **keywords)

    return method


def apply_ufunc(
    kind: Any, ufunc: np.ufunc, method: str, inputs: Sequence[Any], keywords: dict[str, Any]
) -> Any:
    """NumPy's `__array_ufunc__` protocol.

    `array += expression` asks for the result in the array. It gets a new expression, to which
    Python binds the name, and the array is left as it was.
    """
    if "out" in keywords and keywords.pop("out")[0] is not inputs[0]:
        raise not_storable()
    if (ufunc, method) in _REDUCTIONS:
        return _REDUCTIONS[ufunc, method](*inputs, **{"axis": 0} | keywords)
    if ufunc is np.vecdot and not keywords:
        return (kind.of(inputs[0]) * inputs[1]).sum(-1)
    if ufunc is np.square and method == "__call__" and not keywords:
        return inputs[0] ** 2
    if ufunc not in _OPERATORS and ufunc not in _EXTREMA:
        raise not_linear(f"np.{ufunc.__name__}")
    if keywords or method not in ("__call__", "outer"):
        form = f" with {', '.join(keywords)}" if keywords else f".{method}"
        raise SdpgymError(f"np.{ufunc.__name__}{form} takes no expressions. Use its plain form.")
    if method == "outer":
        first, second = map(kind.of, inputs)
        inputs = first[(..., *[None] * second.ndim)], second
    if ufunc in _EXTREMA:
        return entrywise_extremum(kind, _EXTREMA[ufunc], *inputs)
    if isinstance(inputs[0], kind):
        return getattr(inputs[0], _OPERATORS[ufunc][0])(*inputs[1:])
    return getattr(kind.of(inputs[1]), _OPERATORS[ufunc][1])(inputs[0])


def apply_function(
    kind: Any, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> Any:
    """NumPy's `__array_function__` protocol."""
    if keywords.get("out") is not None:
        raise not_storable()
    rule = _RULES.get(function) or partial(_entry_by_entry, function)
    if arguments and function in _MOVES | _JOINS:
        rule = partial(_moved, function)
    try:
        return rule(kind, *arguments, **keywords)
    except SdpgymError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise SdpgymError(
            f"np.{function.__name__} cannot take these expressions ({reason:.200}). Check the "
            "shapes, or write it with +, *, @ and indexing."
        ) from error


def entrywise_extremum(kind: Any, function: str, *parts: Any) -> Any:
    """The largest or smallest of some parts, which broadcast. See `Expression.extremum`."""

    def side_by_side(rows: list[Any]) -> Any:
        shape = common_shape(*(own.shape for own in rows))
        return np.stack([np.broadcast_to(own, shape) for own in rows], axis=-1)

    return kind.rearranged(side_by_side, parts).extremum(function)


def _moved(function: Any, kind: Any, first: Any, *more: Any, **keywords: Any) -> Any:
    if function in _JOINS:
        return kind.rearranged(lambda rows: function(rows, *more, **keywords), list(first))
    return kind.rearranged(lambda rows: function(rows[0], *more, **keywords), [first])


def _entry_by_entry(function: Any, kind: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a function on object arrays, and gather the expressions in its result."""

    def scattered(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(scattered, value))
        if not isinstance(value, kind):
            return value
        return np.fromiter(value.ravel(), object, value.size).reshape(value.shape)

    def gathered(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(gathered, value))
        holds = isinstance(value, np.ndarray) and any(isinstance(v, kind) for v in value.flat)
        return kind.of(value) if holds else value

    named = {name: scattered(value) for name, value in keywords.items()}
    try:
        result = function(*scattered(arguments), **named)
    except SdpgymError:
        raise not_linear(f"np.{function.__name__}") from None
    if result is None:  # it wrote into a copy, as np.put does
        raise not_storable()
    return gathered(result)


def _sum(kind: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return kind.of(a).sum(axis, keepdims=keepdims)


def _mean(kind: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return a.sum(axis, keepdims=keepdims) / np.ones(a.shape).sum(axis, keepdims=keepdims)


def _var(kind: Any, a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = (a - _mean(kind, a, axis, keepdims=True)) ** 2
    counts = np.ones(a.shape).sum(axis, keepdims=keepdims)
    return squares.sum(axis, keepdims=keepdims) / (counts - ddof)


def _cumsum(kind: Any, a: Any, axis: int | None = None) -> Any:
    last = a.ravel() if axis is None else np.moveaxis(a, axis, -1)
    sums = last @ np.triu(np.ones((last.shape[-1],) * 2))
    sums.terms = sums.terms.simplified()
    return sums if axis is None else np.moveaxis(sums, -1, axis)


def _dot(kind: Any, a: Any, b: Any) -> Any:
    a, b = kind.of(a), kind.of(b)
    if b.ndim > 2:
        return _entry_by_entry(np.dot, kind, a, b)
    return a @ b if a.ndim and b.ndim else a * b


def _where(kind: Any, condition: Any, x: Any, y: Any) -> Any:
    if kind.of(condition) is condition:  # `of` refuses a constraint,
        bool(condition)  # and this refuses an expression
    return kind.rearranged(lambda rows: np.where(condition, *rows), [x, y])


def _extremum_along(
    function: str, kind: Any, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    axes = tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)
    last = np.moveaxis(a, axes, range(a.ndim - len(axes), a.ndim))
    found = last.reshape(*last.shape[: a.ndim - len(axes)], -1).extremum(function)
    return np.expand_dims(found, axes) if keepdims else found


def _clip(kind: Any, a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    low, high = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise TypeError(f"unexpected {', '.join(bounds)}")
    if not _is_open(low, -np.inf):
        a = np.maximum(a, low)
    return a if _is_open(high, np.inf) else np.minimum(a, high)


def _is_open(bound: Any, infinity: float) -> bool:
    return bound is None or (isinstance(bound, float) and bound == infinity)


def _norm(kind: Any, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (1, np.inf) or not (isinstance(axis, int) or x.ndim == 1):
        raise not_linear("Any norm but a vector's 1-norm and infinity-norm")
    along: Any = np.sum if ord == 1 else np.max
    return along(abs(x), axis, keepdims=keepdims)


_RULES: dict[Any, Callable[..., Any]] = {
    np.sum: _sum,
    np.mean: _mean,
    np.var: _var,
    np.cumsum: _cumsum,
    np.dot: _dot,
    np.where: _where,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.max: partial(_extremum_along, "maximum"),
    np.amax: partial(_extremum_along, "maximum"),
    np.min: partial(_extremum_along, "minimum"),
    np.amin: partial(_extremum_along, "minimum"),
}
