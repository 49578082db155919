"""How our numba code is compiled and cached, and when it is interpreted instead.

Compiling the solver takes most of a minute, and a small model needs only a second of it in plain
Python. So a `routine` that is not cached is interpreted until the process has spent a few seconds
that way, and is compiled only then. Both give the same bits, since the arithmetic is strictly
IEEE's: nothing is reordered or fused. `interpreting` has the rules that such code must keep.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from sdpgym.lp import clock
from sdpgym.lp.interpreting import NeedsCompilingError, has_budget, interpret
from sdpgym.lp.terms import Array

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its annotations lack the options used here
_COMMON: dict[str, Any] = {"error_model": "numpy", "nogil": True}
_STRICT = {"nopython": True, "fastmath": False, **_COMMON}
# Sums may be reordered, but NaN must keep failing every comparison.
_RELAXED = {"contract", "reassoc", "nsz", "arcp"}
_BAD_CACHE = OSError, EOFError, pickle.UnpicklingError
_ONCE = "This happens once, and is cached."
_EVERY_TIME = "No cache folder can be written, so it happens in every run. Set NUMBA_CACHE_DIR."


def step(function: Function) -> Function:
    """A part of a routine, with its arithmetic. It is inlined, and never allocates."""
    only_inlined = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, _njit(_nrt=False, **only_inlined, **_COMMON)(function))


def inlined(function: Function) -> Function:
    """A part that is pasted into its caller before typing, and so never compiled by itself.

    That suits one which calls a large routine, of which each compiled caller gets its own copy.
    """
    return cast(Function, _njit(inline="always")(function))


def allocator(function: Function) -> Function:
    """A part of a routine that may allocate."""
    return cast(Function, _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def routine(function: Function) -> Function:
    """A function for Python to call: free of the GIL, cached on disk, and at first interpreted."""
    return cast(Function, _with_cache(_Routine(function, targetoptions=dict(_STRICT))))


def lean_routine(function: Function) -> Function:
    """A `routine` that allocates nothing, and so need not count references to its arrays.

    Those counts are atomic, which is slow when threads share the arrays.
    """
    options = _STRICT | {"_nrt": False}
    return cast(Function, _with_cache(_Routine(function, targetoptions=options)))


def large_routine(function: Function) -> Function:
    """A `routine` for work that is never small: it is always compiled, and may reorder its sums.

    A step takes the arithmetic of its first caller, so this must share none with a `routine`.
    """
    compiler = _njit(fastmath=_RELAXED, no_cfunc_wrapper=True, **_COMMON)
    return cast(Function, _with_cache(compiler(function)))


@step
def total(vector: Array) -> float:
    """The sum of a vector, added in the same order whether it is compiled or interpreted."""
    result = 0.0
    for k in range(len(vector)):
        result += vector[k]
    return result


def is_interpreted(function: Any) -> bool:
    """Whether a routine has so far been interpreted, so that its caller should spare it work."""
    return bool(function.uncached and not function.overloads and has_budget())


def is_cached(function: Any, *arguments: Any) -> bool:
    """Whether a routine can be called with such arguments without being compiled first."""
    signature, cache = tuple(map(function.typeof_pyval, arguments)), function._cache
    stored = isinstance(cache, _ForgivingCache) and cache.holds(signature, function.targetctx)
    return stored or signature in function.overloads


def source_digest(*places: Path) -> str:
    """A digest of the code in files and folders. numba's cache watches only a routine's file."""
    paths = (path for place in places for path in sorted(place.glob("*.py")) or [place])
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class _Routine(CPUDispatcher):
    """numba's dispatcher, but a call for which no machine code is at hand may be interpreted."""

    uncached = False

    def _compile_for_args(self, *arguments: Any) -> Callable[..., Any]:
        """What numba is to call with arguments whose types it has no code in memory for."""
        with clock.stopped():
            if has_budget() and (self.uncached or not is_cached(self, *arguments)):
                self.uncached = True
                return self._interpret
            return super()._compile_for_args(*arguments)  # type: ignore[misc, no-any-return]

    def _interpret(self, *arguments: Any) -> Any:
        with clock.stopped():
            with suppress(NeedsCompilingError):
                return interpret(self, *arguments)
            compiled = super()._compile_for_args(*arguments)  # type: ignore[misc]
        return compiled(*arguments)


def _with_cache(dispatcher: Any) -> Any:
    with suppress(RuntimeError):  # numba has found no folder that it can write to
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)  # type: ignore[no-untyped-call]
    return dispatcher


class _ForgivingCache(FunctionCache):
    """numba's cache, but a full disk or an unreadable file costs a compilation and not the run."""

    def holds(self, signature: Any, target_context: Any) -> bool:
        """Whether there is code for the signature. This is much quicker than trying to load it."""
        with suppress(*_BAD_CACHE):
            stored = self._cache_file._load_index()  # type: ignore[no-untyped-call]
            return bool(stored) and self._index_key(signature, target_context.codegen()) in stored
        return False

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba's key, and the options that it overlooks."""
        return *super()._index_key(sig, codegen), repr(_STRICT)  # type: ignore[no-untyped-call]

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_BAD_CACHE):
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        with suppress(OSError):
            self.flush()  # type: ignore[no-untyped-call]
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_BAD_CACHE):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


class _Announcer(event.Listener):
    """Says why a run pauses. A routine loaded from the cache raises no such event."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not self._said and dispatcher.py_func.__module__.startswith("sdpgym"):
            self._said = True
            outlook = _ONCE if isinstance(dispatcher._cache, _ForgivingCache) else _EVERY_TIME
            print(f"Compiling sdpgym's solver. {outlook}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]
