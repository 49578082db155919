"""Running a numba routine as plain Python, so that a small job need not wait for the compiler.

The routine's own code is run, with each compiled function that it names replaced by that
function's Python source, and each intrinsic by its emulation. The results are the same bit for
bit if the code keeps to what NumPy and numba do alike:

- Sums are loops. NumPy's `sum`, `mean` and `@` add in another order.
- Arithmetic is on float64 and on integers that stay in range. Convert a float32 first.
- Of mathematical functions there is only the square root, and a square is a product.
- It changes nothing but the arrays among its arguments.
"""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numba.extending import is_jitted

_MOST_ENTRIES = 200_000  # in a call's arrays; more would not be done within any budget
_LOOPS_BETWEEN_CHECKS = 256
_EMULATIONS: dict[Any, Callable[..., Any]] = {}


class NeedsCompilingError(Exception):
    """A call cannot be interpreted, or not in the time that is left. It has changed nothing."""


class _Budget(threading.local):
    """The processor time that a process may still spend on interpreting."""

    seconds = 4.0
    """Shared by all threads. The other attributes are each thread's own."""
    _loops, _since = 0, 0.0

    def begin(self) -> None:
        self._since = time.thread_time()

    def charge(self) -> None:
        """Subtract the time since the last charge."""
        before, self._since = self._since, time.thread_time()
        _Budget.seconds -= self._since - before

    def checked_range(self, *limits: int) -> range:
        """What interpreted code calls for `range`, so that no call can run on for long."""
        self._loops += 1
        if self._loops % _LOOPS_BETWEEN_CHECKS == 0:
            self.charge()
            if self.seconds <= 0:
                raise NeedsCompilingError
        return range(*limits)


_BUDGET = _Budget()


def set_budget(seconds: float) -> None:
    """Set the processor time that interpreting may take from now on. With 0, routines compile."""
    _Budget.seconds = seconds


def has_budget() -> bool:
    """Whether a routine that is not cached would still be interpreted."""
    return _Budget.seconds > 0


def emulate(intrinsic: Any, function: Callable[..., Any]) -> None:
    """Give an intrinsic the Python function that interpreted code calls in its place."""
    _EMULATIONS[intrinsic] = function


def interpret(routine: Any, *arguments: Any) -> Any:
    """Call a routine's Python source. If that does not finish, the arguments are restored.

    Raises:
        NeedsCompilingError: If the budget runs out, or if Python cannot do what the routine does.
    """
    function, arrays = _in_python(routine), [*_arrays_in(arguments)]
    if sum(array.size for array in arrays) > _MOST_ENTRIES:
        raise NeedsCompilingError
    saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
    _BUDGET.begin()
    try:
        with np.errstate(all="ignore"):
            return _as_numba_returns(function(*arguments))
    except BaseException as error:
        for array, before in saved:
            array[...] = before
        if isinstance(error, Exception):  # as where machine code would overflow or give NaN
            raise NeedsCompilingError from error
        raise
    finally:
        _BUDGET.charge()


def _arrays_in(value: Any) -> Iterator[np.ndarray[Any, Any]]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays_in(part)
    elif not isinstance(value, int | float | np.generic | None):
        raise NeedsCompilingError  # since it could not be restored


def _as_numba_returns(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_as_numba_returns, value))
    return value.item() if isinstance(value, np.generic) else value


@functools.cache
def _in_python(compiled: Any) -> Callable[..., Any]:
    """A copy of a compiled function's source, in which no name stands for anything compiled."""
    source = compiled.py_func
    names = _names_in(source.__code__)
    scope = {
        name: _translated(source.__globals__[name], names) for name in names & {*source.__globals__}
    }
    scope |= {"range": _BUDGET.checked_range, "__builtins__": source.__builtins__}
    cells = [CellType(_translated(cell.cell_contents, names)) for cell in source.__closure__ or ()]
    return FunctionType(source.__code__, scope, None, source.__defaults__, (*cells,))


def _names_in(code: CodeType) -> set[str]:
    """The globals and the attributes that some code mentions."""
    inner = (_names_in(value) for value in code.co_consts if isinstance(value, CodeType))
    return set(code.co_names).union(*inner)


def _translated(value: Any, names: set[str]) -> Any:
    """What interpreted code uses for a value, of which it may ask for the attributes `names`."""
    if is_jitted(value):
        return _in_python(value)
    if isinstance(value, ModuleType) and value not in (np, math):
        used = names & {*vars(value)}
        return SimpleNamespace(**{k: _translated(vars(value)[k], names - {k}) for k in used})
    if (value if isinstance(value, type) else type(value)).__module__.startswith("numba"):
        if value not in _EMULATIONS:
            raise NeedsCompilingError
        return _EMULATIONS[value]
    return value
