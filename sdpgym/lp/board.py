"""A job board through which compiled threads share work, without the GIL and without locks.

One thread leads. It posts a job of some shares, claims shares like any other thread, and waits
until all are done. The counters only grow, so a thread that has slept through a job cannot claim a
share of it, and a thread that the system does not run holds nobody up unless it has claimed one.

A board is an int64 array of `SIZE` entries. Those from `JOB` on describe the job in hand.
"""

import os
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from sdpgym.lp.compiling import step
from sdpgym.lp.terms import Array

# Each counter has a cache line to itself.
_POSTED, _CLAIMED, _DONE, _FIRST, CLOSED, JOB, SIZE = 0, 8, 16, 24, 25, 26, 32
_intrinsic: Callable[[Any], Any] = intrinsic  # which has no annotations
_SPINS = 200  # before a waiting thread offers its core to another


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


@_intrinsic
def _load(typing: Any, board: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load_atomic(_address(context, builder, *call), "seq_cst", 8)

    return types.int64(board, types.int64), lower


@_intrinsic
def _replace(typing: Any, board: Any, index: Any, old: Any, new: Any) -> Any:
    """Compare and swap: whether the entry was `old`, in which case it is now `new`."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.extract_value(builder.cmpxchg(address, *arguments[2:], "seq_cst"), 1)

    return types.boolean(board, types.int64, types.int64, types.int64), lower


_yield_core: Any = step(lambda: 0)
if os.name == "posix":
    _yield_core = types.ExternalFunction("sched_yield", types.int32())


@step
def _add(board: Array, index: int, amount: int) -> None:
    old = _load(board, index)
    while not _replace(board, index, old, old + amount):
        old = _load(board, index)


@step
def post(board: Array, shares: int) -> None:
    """Offer the shares of a job, once it is described and the last one is finished."""
    board[_FIRST] = _load(board, _POSTED)
    _add(board, _POSTED, shares)


@step
def claim(board: Array, leading: bool) -> int:
    """The number of a share to do, counted from 0 within its job. It waits for one if need be.

    Returns -1 to the leader when the job is finished, and to the others when the board is closed.
    """
    idle = 0
    while True:
        claimed, posted = _load(board, _CLAIMED), _load(board, _POSTED)
        if claimed < posted and _replace(board, _CLAIMED, claimed, claimed + 1):
            return int(claimed - board[_FIRST])
        if _load(board, _DONE) == posted if leading else _load(board, CLOSED) != 0:
            return -1
        idle += 1
        if idle > _SPINS:
            _yield_core()


@step
def finish(board: Array) -> None:
    """Report that a claimed share is done."""
    _add(board, _DONE, 1)
