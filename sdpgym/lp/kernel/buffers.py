"""Putting the kernel's many arrays into four buffers, and getting them back in compiled code.

numba takes a quarter of a microsecond over each array that Python passes, so only the buffers are
passed. The packed integers begin with a table, which gives two numbers for each field of the
tuples in `layout`: an array's start and length in its buffer, or an integer's value and 0.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias, get_args

import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from sdpgym.lp.interpreting import emulate
from sdpgym.lp.kernel.lanes import WIDTH, padded
from sdpgym.lp.kernel.layout import Basis, Coefficients, Curves, Data, Links, Origin, Scratch
from sdpgym.lp.terms import Array

Buffers: TypeAlias = tuple[Array, Array]
"""Floats and integers."""

_TUPLES: tuple[Any, ...] = Curves, Scratch, Links, Data, Coefficients, Basis, Origin
_BUFFER_OF = {
    name: None if kind is int else get_args(kind)[1]
    for group in _TUPLES
    for name, kind in group.__annotations__.items()
}
_PLACE_OF = {name: 2 * number for number, name in enumerate(_BUFFER_OF)}


def lay_out(fields: Mapping[str, Any]) -> tuple[Buffers, tuple[int, int]]:
    """Pack a program.

    Args:
        fields: By name, each integer and packed array of `layout`, and the length of each array
            in memory. What `Origin` says of the memory is worked out here.

    Returns:
        The two packed buffers, and how many floats and integers a memory needs.
    """
    table = np.zeros((len(_BUFFER_OF), 2), np.int64)
    spans, ends = dict(zip(_BUFFER_OF, table, strict=True)), [0, table.size, 0, 0]
    contents: tuple[list[Any], ...] = [], [table]
    for name, buffer in _BUFFER_OF.items():
        if buffer is None:
            spans[name][0] = fields.get(name, 0)
        elif buffer < len(contents):
            spans[name][:] = ends[buffer], np.size(fields[name])
            contents[buffer].append(fields[name])
            ends[buffer] += np.size(fields[name])
        elif name in fields and name != "screen":
            spans[name][:] = ends[buffer], fields[name]
            ends[buffer] += padded(fields[name])
    for kind, buffer, first in ("reals", 2, "entries"), ("integers", 3, "counts"):
        size = ends[buffer] - spans[first][0]
        spans[f"basis_{kind}"][:] = spans[first][0], size
        spans[f"anchor_{kind}"][:] = ends[buffer], size
        spans[f"{kind}_before_anchor"][0] = ends[buffer]
        ends[buffer] += size
    spans["screen"][:] = ends[2], fields["screen"]
    ends[2] += fields["screen"]
    reals, integers = (np.concatenate([*map(np.ravel, parts)]) for parts in contents)
    return (reals.astype(float), integers.astype(np.uint32)), (int(ends[2]), int(ends[3]))


def new_memory(reals: int, integers: int) -> Buffers:
    """An empty memory with room for so many floats and integers.

    The floats start on a cache line, so that no load of lanes straddles two.
    """
    room = np.zeros(reals + WIDTH)
    first = -(room.ctypes.data // room.itemsize) % WIDTH
    return room[first : first + reals], np.zeros(integers, np.int64)


def _python_views(packed: Buffers, memory: Buffers) -> tuple[Any, ...]:
    buffers, table = (*packed, *memory), packed[1][: 2 * len(_PLACE_OF)].tolist()

    def field(name: str) -> Any:
        start, length = table[_PLACE_OF[name] : _PLACE_OF[name] + 2]
        buffer = _BUFFER_OF[name]
        return start if buffer is None else buffers[buffer][start : start + length]

    return tuple(group(*map(field, group._fields)) for group in _TUPLES)


def _type_views(_: Any, packed: Any, memory: Any) -> Any:
    """`views(packed, memory)`: one of each of `_TUPLES`, valid for as long as the buffers are."""
    kinds, tuple_of = (*packed, *memory), types.BaseTuple.from_types

    def kind(name: str) -> Any:
        buffer = _BUFFER_OF[name]
        return types.int64 if buffer is None else kinds[buffer]

    groups = [tuple_of([*map(kind, group._fields)], group) for group in _TUPLES]  # type: ignore[no-untyped-call]

    def lower(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        arrays = [builder.extract_value(pair, k) for pair in given for k in range(2)]
        data = [
            context.make_array(of)(context, builder, array).data
            for of, array in zip(kinds, arrays, strict=True)
        ]

        def number(place: int) -> Any:
            address = builder.gep(data[1], [context.get_constant(types.intp, place)])
            return context.cast(builder, builder.load(address), types.uint32, types.int64)

        def field(name: str) -> Any:
            start, buffer = number(_PLACE_OF[name]), _BUFFER_OF[name]
            if buffer is None:
                return start
            view = context.make_array(kind(name))(context, builder)
            first, length = builder.gep(data[buffer], [start]), number(_PLACE_OF[name] + 1)
            itemsize = context.get_constant(types.intp, kind(name).dtype.bitwidth // 8)
            populate_array(view, first, [length], [itemsize], itemsize, meminfo=None)  # type: ignore[no-untyped-call]
            return view._getvalue()

        tuples = [context.make_tuple(builder, g, [*map(field, g.fields)]) for g in groups]
        return context.make_tuple(builder, signature.return_type, tuples)

    return tuple_of(groups)(packed, memory), lower  # type: ignore[no-untyped-call]


views: Any = intrinsic(_type_views)
emulate(views, _python_views)
