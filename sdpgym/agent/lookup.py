"""From names to problems and agents. Only a name that a user typed may import code."""

import importlib
import sys
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from importlib import metadata
from inspect import signature
from pathlib import Path
from typing import Any

from sdpgym import problems
from sdpgym.agent.base import Agent
from sdpgym.agent.registry import agent_class
from sdpgym.agent.sources import Sources, current_digest, is_ours
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.problem import Problem


def find_problem(name: str, parameters: Mapping[str, Any]) -> Problem:
    """The problem behind a catalogue name, a model file or `module:callable`."""
    if ":" not in name or problems.is_model_file(name):
        return problems.problem(name, **parameters)
    with redirect_stdout(sys.stderr):  # the user's prints must not spoil --json
        found = _import(name)
        if callable(found):
            _check_keywords(name, found, parameters)
            found = found(**parameters)
        elif parameters:
            raise SdpgymError(f"{name} is already built, so --set cannot change it.")
    if not isinstance(found, Problem):
        raise SdpgymError(f"{name} gives {type(found).__name__}, not a problem.")
    return found


def find_agent(name: str) -> type[Agent] | Callable[..., Any]:
    """The class of an installed agent, or the class or training function at `module:callable`."""
    if ":" not in name:
        return agent_class(name)
    with redirect_stdout(sys.stderr):
        found = _import(name)
    if not callable(found):
        raise SdpgymError(
            f"{name} must be an Agent class, or a function from a problem to a policy."
        )
    if as_class(found):
        try:
            signature(found).bind(None, seed=0)
        except TypeError:
            raise SdpgymError(f"The constructor of {name} must take (problem, *, seed).") from None
    return found  # type: ignore[no-any-return]


def agent_module(name: str) -> str | None:
    """The module that holds an agent of a user's or of a plug-in. None for one of ours."""
    if ":" in name:
        return name.partition(":")[0]
    return None if is_ours(kind := agent_class(name)) else kind.__module__


def agent_package(name: str) -> str:
    """The top-level package that holds an agent, found without importing it."""
    points = metadata.entry_points(group="sdpgym.agents", name=name)
    return next((point.module for point in points), name.partition(":")[0]).partition(".")[0]


def code_digest(name: str) -> str:
    """A digest of the text of `agent_module`, or nothing for one of our agents."""
    module = agent_module(name)
    return (current_digest(module) or "unknown")[:8] if module else ""


def as_class(found: object) -> type[Agent] | None:
    """What `find_agent` gave, if it is an agent's class."""
    return found if isinstance(found, type) and issubclass(found, Agent) else None


def _import(name: str) -> Any:
    module_name, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise SdpgymError(f"{module_name!r} is not a module's name. Write package.module:callable.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        with Sources.in_force():
            module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        own = error.name in (module_name, module_name.partition(".")[0])
        advice = "Run from its folder, and leave off any .py" if own else "Install that"
        raise SdpgymError(f"Cannot import {module_name}: {error}. {advice}.") from None
    if not hasattr(module, attribute):
        raise unknown(f"name in {module_name}:", attribute, [n for n in dir(module) if n[0] != "_"])
    return getattr(module, attribute)


def _check_keywords(name: str, build: Any, parameters: Mapping[str, Any]) -> None:
    takes = signature(build)
    if all(p.kind is not p.VAR_KEYWORD for p in takes.parameters.values()):
        for key in parameters.keys() - takes.parameters.keys():
            raise unknown(f"parameter of {name}:", key, takes.parameters)
    try:
        takes.bind(**parameters)
    except TypeError as error:
        raise SdpgymError(f"{name} is {error}. Give it with --set.") from None
