"""How our numba code is compiled and cached."""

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

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its annotations lack the options used here
# Sums may be reordered, but NaN must keep failing every comparison.
_ARITHMETIC = {"contract", "reassoc", "nsz", "arcp"}
_COMMON: dict[str, Any] = {"fastmath": _ARITHMETIC, "error_model": "numpy", "nogil": True}
_BAD_CACHE = OSError, EOFError, pickle.UnpicklingError
_ONCE = "This happens once, and is cached."
_EVERY_TIME = "No cache folder can be written, so it happens in every run. Set NUMBA_CACHE_DIR."


def step(function: Function) -> Function:
    """A part of a compiled routine. It is inlined, and neither allocates nor counts references."""
    only_inlined = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, _njit(_nrt=False, **only_inlined, **_COMMON)(function))


def allocator(function: Function) -> Function:
    """A part of a compiled routine that may allocate."""
    return cast(Function, _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def routine(function: Function) -> Function:
    """A function for Python to call: free of the GIL, and cached on disk where that is possible."""
    compiled = _njit(**_COMMON)(function)
    with suppress(RuntimeError):  # numba has found no folder that it can write to
        compiled._cache = _ForgivingCache(function)  # type: ignore[no-untyped-call]
    return cast(Function, compiled)


class _ForgivingCache(FunctionCache):
    """numba's cache, but a full disk or an unreadable file costs a compilation and not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_BAD_CACHE):
            return super().load_overload(sig, target_context)  # type: ignore[no-untyped-call]
        with suppress(OSError):
            self.flush()  # type: ignore[no-untyped-call]
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(*_BAD_CACHE):
            super().save_overload(sig, data)  # type: ignore[no-untyped-call]


def source_digest(folder: Path) -> str:
    """A digest of a package's code. numba's cache watches only a routine's own file."""
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


class _Announcer(event.Listener):
    """Says why the first run pauses. A routine loaded from the cache raises no such event."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if not self._said and dispatcher.__module__.startswith("sdpgym"):
            self._said = True
            outlook = _ONCE if isinstance(dispatcher._cache, _ForgivingCache) else _EVERY_TIME
            print(f"Compiling sdpgym's solver. {outlook}", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]
