"""Eight numbers at a time, as a numba type with arithmetic.

The kernel's loops are too short for the compiler's own vectorising, whose checks and remainders
then cost more than the loop. So its arrays are padded to a multiple of WIDTH and stepped through
with these operations, which LLVM maps to whatever vectors the processor has. Each also
has a NumPy emulation with the same rounding, for code that is interpreted.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sdpgym.lp.interpreting import emulate

WIDTH = 8
Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_NARROW = ir.VectorType(ir.FloatType(), 2 * WIDTH)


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


class _PythonLanes(np.ndarray[Any, Any]):
    """Lanes in interpreted code. Like numbers, they are never changed in place."""

    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]


def _python_filled(value: Any) -> Lanes:
    lanes = _PythonLanes(WIDTH)
    lanes[:] = value
    return lanes


def _python_load(array: Any, index: int) -> Lanes:
    return _python_filled(array.ravel()[index : index + WIDTH])


def _python_store(array: Any, index: int, lanes: Lanes) -> None:
    array.ravel()[index : index + WIDTH] = lanes


def _python_choose(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return _python_filled(np.where(a > b, then, otherwise))


def _python_fold(join: Callable[[float, float], float], lanes: Lanes) -> Any:
    a, b, c, d, e, f, g, h = lanes.tolist()
    return np.float64(join(join(join(a, e), join(c, g)), join(join(b, f), join(d, h))))


def _python_fma(*operands: Lanes) -> Lanes:
    return _python_filled([*map(_fused, *(_python_filled(x).tolist() for x in operands))])


def _fused(a: float, b: float, c: float) -> float:
    """a * b + c with one rounding, by way of whole numbers."""
    if not (a and b and math.isfinite(a) and math.isfinite(b)):
        return a * b + c
    if not math.isfinite(c):
        return c
    (p, q), (r, s), (t, u) = a.as_integer_ratio(), b.as_integer_ratio(), c.as_integer_ratio()
    return (p * r * u + t * q * s) / (q * s * u)


def _operation(
    result: Any, emulation: Callable[..., Any]
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make an intrinsic of `emit(builder, *arguments)`, which gets an array as its address.

    Args:
        result: The numba type of what it returns.
        emulation: The same operation in Python.
    """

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
        operation: Callable[..., Any] = intrinsic(typer)
        emulate(operation, emulation)
        return operation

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


@_operation(_LANES, _python_load)
def load(builder: Any, array: Any, index: Any) -> Any:
    """`load(array, index)`: the lanes from a flat index on, of a contiguous float64 array."""
    return builder.load(_place(builder, array, index), align=8)


@_operation(types.none, _python_store)
def store(builder: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`store(array, index, lanes)`: the inverse of `load`. A float fills every lane."""
    builder.store(_spread(builder, lanes), _place(builder, array, index), align=8)


@_operation(_LANES, _python_filled)
def filled(builder: Any, value: Any) -> Any:
    """`filled(value)`: one float in every lane."""
    return _spread(builder, value)


@_operation(_LANES, _python_choose)
def if_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`if_above(a, b, then, otherwise)`: lane by lane, of lanes or floats."""
    return _choose(builder, a, b, then, otherwise)


@_operation(_LANES, lambda a, b: _python_choose(a, b, a, b))
def larger(builder: Any, a: Any, b: Any) -> Any:
    """`larger(a, b)`: lane by lane. It is b where either is NaN."""
    return _choose(builder, a, b, a, b)


@_operation(_LANES, abs)
def magnitude(builder: Any, lanes: Any) -> Any:
    """`magnitude(lanes)`: the absolute value of each."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    fabs = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64")  # type: ignore[no-untyped-call]
    return builder.call(fabs, [lanes])


@_operation(types.int64, lambda lanes: sum(1 << k for k, x in enumerate(lanes.tolist()) if x))
def nonzero_bits(builder: Any, lanes: Any) -> Any:
    """`nonzero_bits(lanes)`: an integer whose bit k is set unless lane k is zero."""
    nonzero = builder.fcmp_unordered("!=", lanes, ir.Constant(_VECTOR, None))
    return builder.zext(builder.bitcast(nonzero, ir.IntType(WIDTH)), ir.IntType(64))


@_operation(types.int64, lambda bits: int(bits & -bits).bit_length() - 1)
def lowest_bit(builder: Any, bits: Any) -> Any:
    """`lowest_bit(bits)`: the number of the lowest bit that is set in a positive integer."""
    return builder.cttz(bits, ir.IntType(1)(1))


@_operation(_LANES, _python_fma)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """`fma(a, b, c)`: a * b + c with one rounding, lane by lane, of lanes or floats."""
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{WIDTH}f64")  # type: ignore[no-untyped-call]
    return builder.call(fused, [_spread(builder, operand) for operand in (a, b, c)])


@_operation(types.float64, functools.partial(_python_fold, operator.add))
def total(builder: Any, lanes: Any) -> Any:
    """`total(lanes)`: their sum."""
    return _fold(builder, lanes, builder.fadd)


@_operation(types.float64, functools.partial(_python_fold, lambda a, b: a if a > b else b))
def largest(builder: Any, lanes: Any) -> Any:
    """`largest(lanes)`: their maximum."""
    return _fold(builder, lanes, lambda a, b: _choose(builder, a, b, a, b))


@_operation(types.int64, lambda lanes, value: [*(lanes == value).tolist(), True].index(True))
def lane_of(builder: Any, lanes: Any, value: Any) -> Any:
    """`lane_of(lanes, value)`: the first lane that holds the float, or WIDTH."""
    equal = builder.fcmp_ordered("==", lanes, _spread(builder, value))
    bits = builder.bitcast(equal, ir.IntType(WIDTH))
    return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), ir.IntType(64))


# For rough work, lanes can hold twice as many numbers in single precision. Only `load`, `store` and
# the three operations below make sense of such *narrow* lanes.


def _python_narrow(a: Lanes, b: Lanes) -> Lanes:
    halves = _python_filled(a), _python_filled(b)
    return _python_filled(np.concatenate(halves).astype(np.float32).view(float))


def _python_narrow_add_product(*operands: Lanes) -> Lanes:
    a, b, c = (lanes.view(np.float32) for lanes in operands)
    return _python_filled((a + b * c).view(float))


def _python_narrow_exceeding(a: Lanes, b: Lanes) -> int:
    within = a.view(np.float32) <= b.view(np.float32)
    return sum(1 << k for k, flag in enumerate(within.tolist()) if not flag)


@_operation(_LANES, _python_narrow)
def narrow(builder: Any, a: Any, b: Any) -> Any:
    """`narrow(a, b)`: narrow lanes that hold a and then b, which are lanes or floats."""
    half = ir.VectorType(ir.FloatType(), WIDTH)
    a, b = (builder.fptrunc(_spread(builder, operand), half) for operand in (a, b))
    order = ir.VectorType(ir.IntType(32), 2 * WIDTH)([*range(2 * WIDTH)])
    return builder.bitcast(builder.shuffle_vector(a, b, order), _VECTOR)


@_operation(_LANES, _python_narrow_add_product)
def narrow_add_product(builder: Any, *operands: Any) -> Any:
    """`narrow_add_product(a, b, c)`: a + b * c, of narrow lanes."""
    a, b, c = (builder.bitcast(operand, _NARROW) for operand in operands)
    return builder.bitcast(builder.fadd(a, builder.fmul(b, c)), _VECTOR)


@_operation(types.int64, _python_narrow_exceeding)
def narrow_exceeding(builder: Any, *operands: Any) -> Any:
    """`narrow_exceeding(a, b)`: an integer whose bit k is set unless a <= b in narrow lane k."""
    above = builder.fcmp_unordered(">", *(builder.bitcast(x, _NARROW) for x in operands))
    return builder.zext(builder.bitcast(above, ir.IntType(2 * WIDTH)), ir.IntType(64))


def _define_arithmetic(function: Any, instruction: str) -> None:
    """An operator on two lanes, or on lanes and a float."""
    pairs = (_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)

    def lower(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        a, b = (_spread(builder, operand) for operand in operands)
        return getattr(builder, instruction)(a, b)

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
