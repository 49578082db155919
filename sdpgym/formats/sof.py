"""Reading StochOptFormat 1.x (Dowson and Dias Garcia)."""

import hashlib
import math
from typing import Any

from pydantic import BaseModel, Field, TypeAdapter

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits, mof
from sdpgym.formats.documents import Number, Probability, parse_json, shaped
from sdpgym.formats.files import read_bytes
from sdpgym.formats.models import (
    FileGraph,
    FileNode,
    Scenario,
    Subproblem,
    summing_to_one,
    unused,
)
from sdpgym.model.problem import Sense

_ROUNDING = 1e-5


class _Root(BaseModel, extra="forbid"):
    state_variables: dict[str, Number]
    successors: dict[str, Probability]


class _Realization(BaseModel, extra="forbid"):
    probability: Probability
    support: dict[str, Number]


class _SofNode(BaseModel, extra="forbid"):
    subproblem: str
    realizations: list[_Realization] = []
    successors: dict[str, Probability] = {}


class _SofState(BaseModel):
    entering: str = Field(alias="in")
    out: str


class _SofSubproblem(BaseModel, extra="forbid"):
    state_variables: dict[str, _SofState]
    random_variables: list[str] = []
    subproblem: mof.MofModel


class _ScenarioStep(BaseModel, extra="forbid"):
    node: str
    support: dict[str, Number] | None = None


class _SofFile(BaseModel):
    version: mof.Version
    name: str = ""
    root: _Root
    nodes: dict[str, _SofNode]
    subproblems: dict[str, _SofSubproblem]
    validation_scenarios: list[list[_ScenarioStep]] = []


_FILE = TypeAdapter(_SofFile)


def read_sof(path: str) -> FileGraph:
    """Read the policy graph in a StochOptFormat file, which may be gzipped."""
    data = read_bytes(path)
    checksum, file = hashlib.sha256(data).hexdigest(), _checked(parse_json(data, path), path)
    subproblems = {
        name: _subproblem(given, file.root, f"{path}, subproblem {name!r:.60}")
        for name, given in file.subproblems.items()
    }
    nodes = {
        name: _node(node, subproblems, f"{path}, node {name!r:.60}")
        for name, node in file.nodes.items()
    }
    root = _rounded(file.root.successors)
    if 0 < sum(root.values()) < 1 - _ROUNDING:  # a discount before the first node
        waiting = Subproblem(states={name: (name, name) for name in file.root.state_variables})
        first = unused("root", dict.fromkeys(nodes))
        nodes[first], root = FileNode(waiting, [{}], [1.0], root), {first: 1.0}
    graph = FileGraph(path, file.name, _sense(file, path), file.root.state_variables, root, nodes)
    graph.checksum = checksum
    graph.scenarios = [
        _scenario(steps, nodes, f"{path}, validation_scenarios[{index}]")
        for index, steps in enumerate(file.validation_scenarios)
    ]
    return graph


def _checked(document: Any, path: str) -> _SofFile:
    if not isinstance(document, dict) or "nodes" not in document:
        raise SdpgymError(
            f"{path} is not in StochOptFormat: it has no nodes. For MSPFormat, name the files "
            "NAME.problem.json and NAME.lattice.json."
        )
    version = document.get("version")
    if isinstance(version, dict) and isinstance(major := version.get("major"), int) and major != 1:
        state = "obsolete. Write it again with a current SDDP.jl" if major < 1 else "too new"
        raise SdpgymError(
            f"{path} has StochOptFormat version {major}.{version.get('minor')!s:.10}, which is "
            f"{state}; sdpgym reads version 1."
        )
    if isinstance(document["nodes"], dict):
        limits.within(path, len(document["nodes"]), limits.NODES, "nodes")
    return shaped(document, _FILE, path)


def _sense(file: _SofFile, path: str) -> Sense:
    used = {node.subproblem for node in file.nodes.values()}
    senses = {file.subproblems[name].subproblem.objective.sense for name in used}
    if {"min", "max"} <= senses:
        raise SdpgymError(f"{path}: some subproblems minimise and others maximise.")
    return "max" if "max" in senses else "min"


def _subproblem(given: _SofSubproblem, root: _Root, at: str) -> Subproblem:
    for name in given.state_variables.keys() ^ root.state_variables.keys():
        raise SdpgymError(f"{at}: the state {name!r:.60} must be both here and in the root.")
    states = {name: (state.entering, state.out) for name, state in given.state_variables.items()}
    return mof.MofTranslation(given.subproblem, states, given.random_variables, at).subproblem


def _node(node: _SofNode, subproblems: dict[str, Subproblem], at: str) -> FileNode:
    if node.subproblem not in subproblems:
        raise SdpgymError(f"{at}: there is no subproblem {node.subproblem!r:.60}.")
    subproblem = subproblems[node.subproblem]
    listed = node.realizations or [_Realization(probability=1, support={})]
    for realization in listed:
        _check_support(realization.support, subproblem, at)
    kept = [realization for realization in listed if realization.probability > 0]
    probabilities = summing_to_one(
        [r.probability for r in kept], _ROUNDING, f"{at}: the realizations' probabilities"
    )
    return FileNode(subproblem, [r.support for r in kept], probabilities, _rounded(node.successors))


def _check_support(support: dict[str, float], subproblem: Subproblem, at: str) -> None:
    for name in support.keys() ^ set(subproblem.randoms):
        fault = "is not a random variable of its subproblem" if name in support else "has no value"
        raise SdpgymError(f"{at}: {name!r:.60} {fault}.")


def _rounded(successors: dict[str, float]) -> dict[str, float]:
    """Scale probabilities that nearly sum to 1, so that rounded thirds do not act as a discount."""
    total = math.fsum(successors.values())
    if len(successors) > 1 and abs(total - 1) <= _ROUNDING:
        return {name: p / total for name, p in successors.items()}
    return successors


def _scenario(steps: list[_ScenarioStep], nodes: dict[str, FileNode], at: str) -> Scenario:
    found: Scenario = []
    for step in steps:
        if step.node not in nodes:
            raise SdpgymError(f"{at}: there is no node {step.node!r:.60}.")
        node = nodes[step.node]
        support = step.support or (dict(node.outcomes[0]) if len(node.outcomes) == 1 else {})
        _check_support(support, node.subproblem, at)
        found.append((step.node, support))
    return found
