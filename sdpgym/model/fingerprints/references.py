"""A digest of a user's code, with every function and value that it can reach by name.

A library's function counts by its name alone, so that upgrading the library changes nothing.
"""

import enum
import functools
import hashlib
import inspect
import json
import site
import sys
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from numbers import Number
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from sdpgym.model.fingerprints.behaviour import number_digest
from sdpgym.model.fingerprints.outline import quantiles
from sdpgym.model.fingerprints.syntax import read_function
from sdpgym.model.noise import is_scipy

_OWN_PACKAGES = ("sdpgym", "sdpgym_agents")
# What the wrappers of the standard library, NumPy and numba hold, and the classes of sdpgym.model.
_CONTENTS = (
    *("__wrapped__", "__func__", "fget", "func", "args", "keywords", "pyfunc", "py_func"),
    *("noise", "effect", "on", "outcomes", "values", "probabilities", "masks", "repairs"),
)
_NEVER_PLAYED = ("__init__", "__post_init__", "__repr__", "__str__", "__annotate_func__")


def users_classes(value: object) -> list[type]:
    """The classes of an object that are neither this package's nor Python's own."""
    return [kind for kind in type(value).__mro__ if not _is_ours_or_pythons(kind.__module__)]


def is_users_function(value: object) -> bool:
    """Whether this is a function or method from outside this package and Python's library."""
    function = value.func if isinstance(value, functools.partial) else value
    return inspect.isroutine(function) and not _is_ours_or_pythons(function.__module__ or "")


def code_digest(problem: object, methods: Iterable[str], values: list[Any]) -> str:
    """The digest of some of a problem's methods and of other values, with all that they read.

    Args:
        problem: The object whose attributes the methods read.
        methods: The names of the attributes to start from.
        values: Further functions and data to start from.
    """
    first = _Reader(problem, methods, frozenset())
    facts = first.read(values)
    if first.changed:  # caches and counters, which differ between a new problem and a used one
        facts = _Reader(problem, methods, frozenset(first.changed)).read(values)
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def _package(module: str) -> str:
    return module.partition(".")[0]


def _is_ours_or_pythons(module: str) -> bool:
    if _package(module) in (*_OWN_PACKAGES, "abc", "builtins", "typing"):
        return True
    # A user's module may well be called `code` or `queue`.
    return _package(module) in sys.stdlib_module_names and _is_installed(module)


def _is_installed(module: str) -> bool:
    path = getattr(sys.modules.get(_package(module)), "__file__", None)
    if path is None or module == "__main__":
        return _package(module) in sys.stdlib_module_names
    return bool(path.startswith(_library_folders()))


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return (
        str(PurePath(inspect.__file__).parent),
        site.getusersitepackages(),
        *site.getsitepackages(),
    )


class _Reader:
    """Turns values into JSON, following the names that each function uses."""

    def __init__(self, problem: object, methods: Iterable[str], ignored: frozenset[str]) -> None:
        self._problem, self._ignored = problem, ignored
        self._home = {_package(kind.__module__) for kind in users_classes(problem)}
        self._wanted = set(methods)
        self._met: dict[int, tuple[int, object]] = {}  # kept alive, so that no id is used again
        self._namespaces: list[dict[str, list[Any]]] = []
        self.changed: set[str] = set()
        """The names that the code writes to."""

    def read(self, values: list[Any]) -> list[Any]:
        """The values, and then every attribute that any code so far has named."""
        facts, count = [self._describe(self._problem), self._describe(values)], 0
        while count < len(facts):
            count = len(facts)
            for number, unread in enumerate(self._namespaces):
                names = unread.keys() if "getattr" in self._wanted else unread.keys() & self._wanted
                for name in sorted(names):
                    members = unread.pop(name)
                    if not all(self._is_scratch(name, member) for member in members):
                        facts.append([number, name, [*map(self._describe, members)]])
        return facts

    def _is_scratch(self, name: str, value: Any) -> bool:
        return name in self._ignored and not (callable(value) or hasattr(type(value), "__get__"))

    def _is_users(self, module: str | None) -> bool:
        if not module or _package(module) in self._home:
            return True
        return _package(module) not in _OWN_PACKAGES and not _is_installed(module)

    def _describe(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float):
            return f"{value:.9g}"
        if isinstance(value, bool | int) or value is None:
            return str(value)
        if isinstance(value, str | bytes | range | PurePath | enum.Enum | Number):
            return repr(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return number_digest(value)
        if type(value) in (tuple, frozenset):  # equal ones may or may not be one object
            return self._collection(value)
        if id(value) in self._met:
            return ["met", self._met[id(value)][0]]
        self._met[id(value)] = len(self._met), value
        try:
            return self._object(value)
        except Exception:  # looking into a foreign object can run any of its code
            return type(value).__name__

    def _collection(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            keys = sorted(value) if all(type(key) is str for key in value) else value
            return [[self._describe(key), self._describe(value[key])] for key in keys]
        items = [*map(self._describe, value)]
        return sorted(items, key=repr) if isinstance(value, set | frozenset) else items

    def _object(self, value: Any) -> Any:
        if isinstance(value, MethodType):
            return [self._describe(value.__func__), self._describe(value.__self__)]
        if isinstance(value, FunctionType) and self._is_users(value.__globals__.get("__name__")):
            return self._function(value)
        if isinstance(value, ModuleType):
            if not self._is_users(value.__name__):
                return value.__name__
            self._namespaces.append({k: [v] for k, v in vars(value).items() if k[:2] != "__"})
            return "module"
        kind = value if isinstance(value, type) else type(value)
        classes = [parent for parent in kind.__mro__ if self._is_users(parent.__module__)]
        own = self._instance(value, classes) if classes or value is self._problem else None
        return [own, None if value is self._problem else self._library_object(value, bool(classes))]

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        syntax = read_function(code, code.co_filename)
        self._wanted |= syntax.attribute_names | syntax.global_names & {"getattr"}
        if not code.co_name.endswith("init__"):
            self.changed |= syntax.changed_names
        reads = {
            n: function.__globals__[n] for n in syntax.global_names & function.__globals__.keys()
        }
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                reads[name] = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        reads.pop("__class__", None)  # what `super()` uses
        kept = [name for name in sorted(reads) if not self._is_scratch(name, reads[name])]
        named = [[name, self._describe(reads[name])] for name in kept]
        defaults = self._describe([function.__defaults__, function.__kwdefaults__])
        return [syntax.text, named, defaults]

    def _instance(self, value: Any, classes: list[type]) -> Any:
        """Note the attributes of a user's class or object, to be read once some code names them."""
        kind = value if isinstance(value, type) else type(value)
        attributes: dict[str, Any] = {}
        for parent in classes:
            for name, member in vars(parent).items():
                if inspect.ismemberdescriptor(member) and value is not kind:  # of __slots__
                    member = getattr(value, name, None)
                attributes.setdefault(name, []).append(member)
        for name, member in ({} if value is kind else getattr(value, "__dict__", {})).items():
            if not isinstance(getattr(kind, name, None), functools.cached_property):
                attributes[name] = [member]
        # Operators call these without naming them, and calling a class calls its constructor.
        special = {name: attributes.pop(name)[0] for name in sorted(attributes) if name[:2] == "__"}
        self._namespaces.append({k: v for k, v in attributes.items() if k[:4] != "_abc"})
        return [
            [name, self._describe(member)]
            for name, member in special.items()
            if isinstance(member, FunctionType)
            and member.__code__.co_qualname.endswith(f"{_defining(classes, name)}.{name}")
            and (name not in _NEVER_PLAYED or (value is kind and name.endswith("init__")))
        ]

    def _library_object(self, value: Any, subclassed: bool) -> Any:
        """The data and the user's functions within an object of this package or of a library."""
        if isinstance(value, type):
            return None if subclassed else value.__name__
        if isinstance(value, Mapping | list | tuple | set | frozenset):
            return self._collection(value)
        if hasattr(type(value), "_fingerprint_facts"):
            return self._describe(value._fingerprint_facts())
        if subclassed:
            return None
        if hasattr(type(value), "fingerprint"):  # another problem
            return value.fingerprint
        if is_scipy(value) and not callable(value):
            return self._describe(quantiles(value))
        if hasattr(value, "__array__"):  # such as a data frame
            array = np.asarray(value)
            return self._describe(array if array.dtype.kind in "biuf" else array.tolist())
        return self._contents(value)

    def _contents(self, value: Any) -> Any:
        ours = _package(type(value).__module__) in _OWN_PACKAGES
        name = getattr(value, "__name__", "" if ours else type(value).__name__)
        if inspect.isbuiltin(value) and not isinstance(value.__self__, ModuleType | None):
            held = [value.__self__]  # such as the table behind `table.get`
        elif type(value).__name__ == "SimpleNamespace" or is_dataclass(value):
            held = [*getattr(value, "__dict__", {}).values()]
        elif (
            ours or callable(value) or inspect.ismethoddescriptor(value) or type(value) is property
        ):
            held = [getattr(value, field) for field in _CONTENTS if hasattr(value, field)]
        else:
            held = []
        return [name if name[:1].isalpha() else "", self._describe(held)]


def _defining(classes: list[type], name: str) -> str:
    """The name of the class that gives an attribute. A generated method is not named after it."""
    return next(kind.__name__ for kind in classes if name in vars(kind))
