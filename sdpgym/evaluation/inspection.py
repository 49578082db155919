"""Finding out whether a user's policy keeps state or draws random numbers.

Both questions look at what the policy can reach: its attributes, its closure, the global names in
its code, and so on through the user's own functions and objects. A library's objects are not
looked into.
"""

import dis
import functools
import random
import sys
import zlib
from collections import deque
from collections.abc import Iterator
from itertools import islice
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from sdpgym.agent.sources import is_users_module
from sdpgym.model.problem import Problem

_MOST_OBJECTS = 50_000
_CONSTANTS = (Number, np.generic, str, bytes, range, type(None))
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_PURE_LIBRARIES = ("numpy", "math", "builtins")
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR", "IMPORT_NAME"}
_ITEM_WRITES = {"STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"}
_IMPURE_NAMES = {
    *("random", "rvs", "print", "open", "input", "eval", "exec"),
    *("globals", "vars", "getattr", "setattr", "delattr"),
}
_MUTATING_NAMES = {
    *("append", "extend", "insert", "pop", "popitem", "remove", "discard", "clear", "reverse"),
    *("sort", "update", "setdefault", "add", "fill", "put", "putmask", "place", "copyto", "at"),
}


def is_pure(function: object) -> bool:
    """Whether a function's code shows that its answer depends on its argument alone.

    False means only that this is not evident.
    """
    reached = _reached(function)
    if len(reached) == _MOST_OBJECTS or not all(map(_is_inert, reached)):
        return False
    holds_containers = any(isinstance(one, list | dict | set | np.ndarray) for one in reached)
    functions = (one for one in reached if isinstance(one, FunctionType) and _is_users(one))
    return not any(_has_effects(one.__code__, holds_containers) for one in functions)


class Snapshot:
    """The state of a policy at one moment, to be compared with its state after it has acted.

    Args:
        policy: A function, or any object.
    """

    def __init__(self, policy: object) -> None:
        self._policy = policy
        self._reached = _reached(policy)  # held, so that no new object takes an old one's id
        self._memory = [*map(_summary, self._reached)]
        self._generators = [
            value
            for one in self._reached
            for value in (one, *_attributes(one))
            if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)
        ]
        self._draws = self._generator_states()

    @property
    def remembered(self) -> bool:
        """Whether anything that the policy holds has changed."""
        return [*map(_summary, _reached(self._policy))] != self._memory

    @property
    def drew(self) -> bool:
        """Whether a generator that it holds has advanced, or Python's, NumPy's or torch's own."""
        return self._generator_states() != self._draws

    def _generator_states(self) -> list[object]:
        torch = sys.modules.get("torch")
        states: list[object] = [torch.get_rng_state().numpy().tobytes()] if torch else []
        generator: Any
        for generator in (random, np.random, *self._generators):
            if isinstance(generator, np.random.Generator):
                states.append(repr(generator.bit_generator.state))
            elif hasattr(generator, "getstate"):
                states.append(generator.getstate())
            else:
                states.append(repr(generator.get_state()))
        return states


def _reached(start: object) -> list[Any]:
    """The objects that can be reached from one, the nearest first."""
    found: list[Any] = []
    seen, waiting = set(), deque([start])
    while waiting and len(found) < _MOST_OBJECTS:
        one = waiting.popleft()
        if isinstance(one, _CONSTANTS):
            found.append(one)
        elif id(one) not in seen:
            seen.add(id(one))
            found.append(one)
            waiting.extend(islice(_neighbours(one), max(_MOST_OBJECTS - len(waiting), 1)))
    return found


def _neighbours(one: Any) -> Iterator[object]:
    if isinstance(one, list | tuple | set | frozenset | deque):
        yield from one
    elif isinstance(one, dict):
        yield from one.values()
    elif isinstance(one, functools.partial):
        yield from (one.func, *one.args, *one.keywords.values())
    elif isinstance(one, MethodType):
        yield from (one.__func__, one.__self__)
    elif isinstance(one, staticmethod | classmethod | property):
        yield one.fget if isinstance(one, property) else one.__func__
    elif isinstance(one, FunctionType):
        yield from _used_by(one) if _is_users(one) else _attributes(one)
    elif isinstance(getattr(one, "__self__", None), _GENERATORS):  # such as rng.random
        yield one.__self__
    if not isinstance(one, Problem | FunctionType | ModuleType) and _is_users(one):
        yield from _members(one)


def _used_by(function: FunctionType) -> Iterator[object]:
    names = dict.fromkeys(name for code in _codes(function.__code__) for name in code.co_names)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # a variable that has no value yet
            continue
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for value in values:  # which grows, for a module within a package
        if isinstance(value, ModuleType) and is_users_module(value.__name__):
            used = (vars(value)[name] for name in names if name in vars(value))
            values += [one for one in used if not any(one is other for other in values)]
        else:
            yield value
    yield from _attributes(function)


def _members(one: object) -> Iterator[object]:
    """What a user's object or class holds, and the methods that acting could call."""
    if not isinstance(one, type):
        slots = (getattr(one, name, None) for name in getattr(one, "__slots__", ()))
        yield from (*_attributes(one), *slots, type(one))
        return
    yield from (base for base in one.__bases__ if base is not object)
    for name, value in vars(one).items():
        special = name.startswith(("__", "_abc"))
        if not special or name in ("__call__", "__getitem__", "__getattr__"):
            yield value


def _attributes(one: object) -> list[object]:
    return [] if isinstance(one, ModuleType) else list(getattr(one, "__dict__", {}).values())


def _is_users(one: object) -> bool:
    if isinstance(one, FunctionType):
        return is_users_module(one.__globals__.get("__name__"))
    return is_users_module((one if isinstance(one, type) else type(one)).__module__)


def _is_inert(one: Any) -> bool:
    """Whether an object changes only by what the user's own code does to it."""
    if isinstance(one, (*_CONSTANTS, Problem)):
        return True
    if type(one) is np.ndarray:
        return not one.dtype.hasobject
    if type(one) in (list, tuple, dict, set, frozenset, functools.partial, MethodType, np.ufunc):
        return True
    if isinstance(one, ModuleType):
        return one.__name__ in _PURE_LIBRARIES
    if _is_users(one) or isinstance(one, staticmethod | classmethod | property):
        return True
    bound = not isinstance(getattr(one, "__self__", None), ModuleType | None)
    return callable(one) and not bound and getattr(one, "__module__", None) in ("numpy", "math")


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _has_effects(function: CodeType, holds_containers: bool) -> bool:
    """Whether code can write outside its own variables, or read what is not its argument."""
    for code in _codes(function):
        names = set(code.co_names)
        if names & _IMPURE_NAMES or any(name.startswith("__") for name in names):
            return True
        if holds_containers and (names & _MUTATING_NAMES or "out" in repr(code.co_consts)):
            return True
        for step in dis.get_instructions(code):
            outer = step.opname == "STORE_DEREF" and step.argval in function.co_freevars
            in_place = step.opname == "BINARY_OP" and step.argrepr.endswith("=")
            changes_container = holds_containers and (in_place or step.opname in _ITEM_WRITES)
            if step.opname in _WRITES or outer or changes_container:
                return True
    return False


def _summary(one: Any) -> object:
    if isinstance(one, _CONSTANTS):
        return repr(one)
    if isinstance(one, np.ndarray) and not one.dtype.hasobject:
        return zlib.crc32(one.tobytes())
    if isinstance(one, list | tuple | dict | set | frozenset | deque):
        return len(one)
    return repr(one) if isinstance(one, Iterator) else id(one)  # a counter shows its place
