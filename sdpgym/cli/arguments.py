"""From the words of a command line to problems and agents."""

import importlib
import json
import sys
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from inspect import signature
from pathlib import Path
from typing import Any

from sdpgym import problems
from sdpgym.agent.base import Agent
from sdpgym.agent.registry import agent_class, applicable
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.problem import Problem


def settings(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """KEY=VALUE pairs, in which a value is JSON or else a string."""
    found: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise SdpgymError(f"{flag} takes KEY=VALUE, not {pair!r}.")
        try:
            found[key] = json.loads(text)
        except (ValueError, RecursionError):
            found[key] = text
    return found


def find_problem(name: str, parameters: Mapping[str, Any]) -> Problem:
    """The problem behind a catalogue name or `module:callable`."""
    if ":" not in name:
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


def _import(name: str) -> Any:
    module_name, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise SdpgymError(f"{module_name!r} is not a module's name. Write package.module:callable.")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise SdpgymError(
            f"Cannot import {module_name}: {error}. Run from its folder, and leave off any .py."
        ) from None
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


def choose_agents(names: str | None, among: Sequence[Problem]) -> list[list[type[Agent]]]:
    """For each problem, the named agents that apply. Each must apply to at least one."""
    if names is None:
        return [[kind for kind in applicable(p) if kind.recommended(p)] for p in among]
    kinds = list(dict.fromkeys(agent_class(name.strip()) for name in names.split(",")))
    for kind in kinds:
        if all(kind.objection(problem) for problem in among):
            reason = kind.objection(among[0])
            raise SdpgymError(f"{kind.name} does not apply to {among[0].name}: {reason}.")
    return [[kind for kind in kinds if not kind.objection(problem)] for problem in among]
