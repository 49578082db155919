"""Eight numbers at a time, as a numba type with arithmetic.

The kernel's loops are too short for the compiler's own vectorising, whose checks and remainders
then cost more than the loop. So its arrays are padded to a multiple of WIDTH and stepped through
with these operations, which LLVM maps to whatever vectors the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FLAGS = ["contract", "reassoc", "nsz"]


def padded(size: int) -> int:
    """The next multiple of WIDTH."""
    return -(-size // WIDTH) * WIDTH


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)  # type: ignore[no-untyped-call]


def _operation(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make an intrinsic of `emit(builder, *arguments)`, which gets an array as its address."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = cgutils.unpack_tuple(builder, packed[0])  # type: ignore[no-untyped-call]
            arguments = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else context.cast(builder, value, kind, types.int64)
                if isinstance(kind, types.Integer)
                else value
                for kind, value in zip(signature.args[0], values, strict=True)
            ]
            return emit(builder, *arguments)

        def typer(context: Any, *kinds: Any) -> Any:
            return result(types.StarArgTuple.from_types(kinds)), lower  # type: ignore[no-untyped-call]

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return define


def _place(builder: Any, array: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(array, [index]), _VECTOR.as_pointer())


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * WIDTH)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))


def _fold(builder: Any, vector: Any, join: Callable[[Any, Any], Any]) -> Any:
    for distance in 4, 2, 1:
        vector = join(vector, _shuffle(builder, vector, [k ^ distance for k in range(WIDTH)]))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _choose(builder: Any, *operands: Any) -> Any:
    a, b, then, otherwise = (_spread(builder, operand) for operand in operands)
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


@_operation(_LANES)
def load(builder: Any, array: Any, index: Any) -> Any:
    """`load(array, index)`: the lanes from a flat index on, of a contiguous float64 array."""
    return builder.load(_place(builder, array, index), align=8)


@_operation(types.none)
def store(builder: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`store(array, index, lanes)`: the inverse of `load`. A float fills every lane."""
    builder.store(_spread(builder, lanes), _place(builder, array, index), align=8)


@_operation(_LANES)
def filled(builder: Any, value: Any) -> Any:
    """`filled(value)`: one float in every lane."""
    return _spread(builder, value)


@_operation(_LANES)
def if_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`if_above(a, b, then, otherwise)`: lane by lane, of lanes or floats."""
    return _choose(builder, a, b, then, otherwise)


@_operation(_LANES)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """`larger(a, b)`: lane by lane. It is b where either is NaN."""
    return _choose(builder, a, b, a, b)


@_operation(types.float64)
def total(builder: Any, lanes: Any) -> Any:
    """`total(lanes)`: their sum."""
    return _fold(builder, lanes, builder.fadd)


@_operation(types.float64)
def largest(builder: Any, lanes: Any) -> Any:
    """`largest(lanes)`: their maximum."""
    return _fold(builder, lanes, lambda a, b: _choose(builder, a, b, a, b))


@_operation(types.int64)
def lane_of(builder: Any, lanes: Any, value: Any) -> Any:
    """`lane_of(lanes, value)`: the first lane that holds the float, or WIDTH."""
    equal = builder.fcmp_ordered("==", lanes, _spread(builder, value))
    bits = builder.bitcast(equal, ir.IntType(WIDTH))
    return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))


def _define_arithmetic(function: Any, instruction: str) -> None:
    """An operator on two lanes, or on lanes and a float."""
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        a, b = (_spread(builder, operand) for operand in operands)
        return getattr(builder, instruction)(a, b, flags=_FLAGS)

    type_callable(function)(lambda context: lambda a, b: _LANES if (a, b) in pairs else None)
    for pair in pairs:
        lower_builtin(function, *pair)(lower)  # type: ignore[no-untyped-call]


for _functions, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul,), "fmul"),
    ((operator.truediv,), "fdiv"),
):
    for _function in _functions:
        _define_arithmetic(_function, _instruction)
