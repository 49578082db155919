"""What keeps the code readable: explained arguments, distinct class names, no import circles."""

import ast
import dataclasses
import graphlib
import importlib
import inspect
import re
import typing
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(top).with_suffix("").parts).removesuffix(".__init__"): path
    for top, package in [(ROOT, "sdpgym"), (ROOT / "agents", "sdpgym_agents")]
    for path in sorted((top / package).rglob("*.py"))
}
PUBLIC_MODULES = re.findall(r"^## (sdpgym\S*)$", (ROOT / "docs/api.md").read_text(), re.MULTILINE)


def ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("sdpgym")


def methods(kind):
    """A class's own public methods and those that it inherits from ours, by name."""
    found = {name: getattr(kind, name, None) for name in dir(kind) if not name.startswith("_")}
    if typing.Protocol in kind.__bases__ and "__call__" in vars(kind):
        found["__call__"] = kind.__call__
    return {name: f for name, f in found.items() if inspect.isroutine(f) and ours(f)}


def public_callables():
    """All that a public module exports, with the methods of its classes."""
    found = {}
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            if callable(thing := getattr(module, name)) and ours(thing):
                found[name] = thing
                if inspect.isclass(thing):
                    found |= {f.__qualname__: f for f in methods(thing).values()}
    return found


def explained(thing):
    """The arguments under `Args:`. A class also has its parents', and its fields' docstrings."""
    names = set()
    for owner in thing.__mro__ if inspect.isclass(thing) else [thing]:
        section = re.search(r"^Args:\n((?: +.*\n?|\n)+)", inspect.getdoc(owner) or "", re.MULTILINE)
        names |= set(re.findall(r"^    \*{0,2}(\w+): \S", section[1] if section else "", re.M))
        if ours(owner) and (dataclasses.is_dataclass(owner) or hasattr(owner, "_fields")):
            names |= set(re.findall(r'^    (\w+): .*\n    """', inspect.getsource(owner), re.M))
    return names


def unexplained(thing):
    if inspect.isclass(thing) and not (ours(thing.__init__) or hasattr(thing, "_fields")):
        return [] if thing.__doc__ else ["a docstring"]
    if not inspect.getdoc(thing):
        return ["a docstring"]
    parameters = inspect.signature(thing).parameters.values()
    passed_on = inspect.Parameter.VAR_KEYWORD if inspect.isclass(thing) else None
    wanted = [p.name for p in parameters if p.name != "self" and p.kind is not passed_on]
    return [name for name in wanted if name not in explained(thing)]


def test_the_check_finds_an_argument_that_is_left_out():
    def order(stock, level):
        """Order up to a level.

        Args:
            stock: The units on hand.
        """

    assert unexplained(order) == ["level"]


def test_every_public_argument_is_explained():
    public = public_callables()
    assert {"SDDP", "Agent.learn", "Stage.require", "evaluate"} <= public.keys()
    missing = {name: left for name, thing in public.items() if (left := unexplained(thing))}
    assert not missing, "\n".join(f"{name}: {', '.join(left)}" for name, left in missing.items())


@pytest.fixture(scope="module")
def trees():
    return {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in SOURCES.items()}


def test_no_class_name_is_used_twice(trees):
    nodes = (node for tree in trees.values() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_modules_import_each_other(trees):
    """Imports within functions, and those for annotations alone, count too."""

    def imported(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        if isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            return [name if name in trees else node.module for name in inner]
        return []

    edges = {
        name: {other for node in ast.walk(tree) for other in imported(node) if other in trees}
        for name, tree in trees.items()
    }
    assert len(list(graphlib.TopologicalSorter(edges).static_order())) == len(trees)
