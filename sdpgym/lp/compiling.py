"""How our numba code is compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_njit: Any = numba.njit  # its annotations lack the options used here
# Sums may be reordered, but NaN must keep failing every comparison.
_ARITHMETIC = {"contract", "reassoc", "nsz", "arcp"}
_COMMON: dict[str, Any] = {"fastmath": _ARITHMETIC, "error_model": "numpy", "nogil": True}


def step(function: Function) -> Function:
    """A part of a compiled routine. It is inlined, and neither allocates nor counts references."""
    only_inlined = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return cast(Function, _njit(_nrt=False, **only_inlined, **_COMMON)(function))


def allocator(function: Function) -> Function:
    """A part of a compiled routine that may allocate."""
    return cast(Function, _njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def routine(function: Function) -> Function:
    """A function for Python to call: cached on disk, and free of the GIL."""
    return cast(Function, _njit(cache=True, **_COMMON)(function))


def source_digest(folder: Path) -> str:
    """A digest of a package's code. numba's cache watches only a routine's own file."""
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()


class _Announcer(event.Listener):
    """Says why the first run pauses. A routine loaded from the cache raises no such event."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: Any) -> None:
        if not self._said and started.data["dispatcher"].__module__.startswith("sdpgym"):
            self._said = True
            print("Compiling sdpgym's solver. This happens once, and is cached.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]
