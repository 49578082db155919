"""Reading MSPFormat: a problem file over all stages, and a lattice file of its random values."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BaseModel, Field, TypeAdapter

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.documents import Number, Probability, read_json, shaped
from sdpgym.formats.models import (
    Column,
    Factors,
    FileGraph,
    FileNode,
    Subproblem,
    Sum,
    summing_to_one,
    unused,
)

Polynomial: TypeAlias = dict[Factors, float]
_Stage = Annotated[int, Field(strict=True, ge=0, lt=limits.NODES)]
ENDING = re.compile(r"\.(problem|lattice)\.json(\.gz)?$", re.IGNORECASE)
_ROUNDING = 2e-3
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


class _MspVariable(BaseModel):
    name: str
    stage: _Stage
    obj: Any
    lb: Any
    ub: Any
    type: Literal["CONTINUOUS", "INTEGER", "BINARY"]


class _MspTerm(BaseModel):
    name: str
    stage: _Stage
    coefficient: Any


class _MspConstraint(BaseModel):
    type: Literal["EQ", "LEQ", "GEQ"]
    lhs: list[_MspTerm]
    rhs: Any
    name: Any = ""  # it only words messages, so one that is not text is ignored


class _MspProblem(BaseModel):
    name: str = ""
    maximize: Annotated[bool, Field(strict=True)]
    variables: Annotated[list[_MspVariable], Field(min_length=1)]
    constraints: list[_MspConstraint]


class _LatticeNode(BaseModel):
    stage: _Stage
    state: dict[str, Number]
    successors: dict[str, Probability]


_PROBLEM, _LATTICE = TypeAdapter(_MspProblem), TypeAdapter(dict[str, _LatticeNode])


def companion(path: str, kind: str) -> str | None:
    """The path of one file of a pair, or None if it does not exist.

    Args:
        path: Either file of the pair, or their common stem.
        kind: Which file is wanted: "problem" or "lattice".
    """
    if (match := ENDING.search(path)) and match[1].lower() == kind:
        return path
    names = (f"{ENDING.sub('', path)}.{kind}.json{packed}" for packed in ("", ".gz"))
    return next((name for name in names if Path(name).expanduser().is_file()), None)


def read_msp(path: str) -> FileGraph:
    """Read the policy graph in a problem file and a lattice file, given either or their stem."""
    first, second = companion(path, "problem"), companion(path, "lattice")
    if not (first and second):
        missing = f"{ENDING.sub('', path)}.{'lattice' if first else 'problem'}.json"
        raise SdpgymError(f"MSPFormat is a pair of files, and {missing} is missing.")
    problem = shaped(read_json(first), _PROBLEM, first)
    stages = _StageSplit(problem, first)
    if isinstance(document := read_json(second), dict):
        limits.within(second, len(document), limits.NODES, "nodes")
    lattice = shaped(document, _LATTICE, second)
    del document
    root, nodes = _nodes(lattice, stages.subproblems, second)
    sense: Any = "max" if problem.maximize else "min"
    return FileGraph(path, problem.name, sense, dict.fromkeys(stages.states, 0.0), root, nodes)


def _polynomial(value: Any, at: str) -> Polynomial:
    """Expand a number, a random value's name, or a list of ADD and MUL steps, which may nest."""
    if isinstance(value, str):
        return {(): _INFINITIES[value.lower()]} if value.lower() in _INFINITIES else {(value,): 1.0}
    if type(value) in (int, float) and (
        abs(value) <= limits.LARGEST or value in (math.inf, -math.inf)
    ):
        return {(): float(value)}
    steps = value if isinstance(value, list) else [value]
    if len(steps) == 1 and not isinstance(steps[0], dict) and steps is value:
        return _polynomial(steps[0], at)
    if not (steps and all(isinstance(s, dict) and [*s] in (["ADD"], ["MUL"]) for s in steps)):
        raise SdpgymError(f"{at}: {value!r:.60} is not a number, a name, or a list of ADD and MUL.")
    total: Polynomial = {(): 1.0} if "MUL" in steps[0] else {}
    for step in steps:
        ((operation, operand),) = step.items()
        other = _polynomial(operand, at)
        pairs = [*total.items(), *other.items()]
        if operation == "MUL":
            pairs = [((*sorted(a + b),), x * y) for a, x in total.items() for b, y in other.items()]
        total = defaultdict(float)
        for factors, number in pairs:
            total[factors] += number
        limits.within(at, sum(len(f) or 1 for f in total), limits.TERMS, "factors in one value")
    return total


class _StageSplit:
    """Splits a problem into stages. A variable that a later stage refers to becomes a state."""

    def __init__(self, problem: _MspProblem, source: str) -> None:
        count = max(variable.stage for variable in problem.variables) + 1
        self.subproblems = [Subproblem() for _ in range(count)]
        for index, variable in enumerate(problem.variables):
            self._declare(variable, f"{source}, variables[{index}]")
        self.states: dict[str, None] = {}
        self._names: dict[tuple[str, int], str] = {}  # of a variable's state, so many stages on
        self._last_use: dict[tuple[str, int], int] = {}
        for index, constraint in enumerate(problem.constraints):
            self._constrain(constraint, f"{source}, constraints[{index}]")
        carried = sum(last - stage for (_, stage), last in self._last_use.items())
        limits.within(source, max(carried, count * len(self.states)), limits.VARIABLES, "variables")
        self._link(source, count)

    def _declare(self, variable: _MspVariable, at: str) -> None:
        subproblem, name = self.subproblems[variable.stage], _own(variable.name)
        if name in subproblem.columns:
            raise SdpgymError(f"{at}: {variable.name!r:.60} is declared twice in its stage.")
        binary, integer = variable.type == "BINARY", variable.type != "CONTINUOUS"
        subproblem.columns[name] = Column(0, 1, True) if binary else Column(integer=integer)
        subproblem.objective += _times(name, _polynomial(variable.obj, at), at)
        low, high = _polynomial(variable.lb, at), _polynomial(variable.ub, at)
        _limit(subproblem, [(name, (), 1.0)], "GEQ", low, at)
        _limit(subproblem, [(name, (), 1.0)], "LEQ", high, at)

    def _constrain(self, constraint: _MspConstraint, at: str) -> None:
        stage, terms = max((term.stage for term in constraint.lhs), default=0), []
        for term in constraint.lhs:
            name, lag = _own(term.name), stage - term.stage
            if (
                term.stage >= len(self.subproblems)
                or name not in self.subproblems[term.stage].columns
            ):
                raise SdpgymError(f"{at}: stage {term.stage} has no variable {term.name!r:.60}.")
            if lag:
                key = term.name, term.stage
                self._last_use[key] = max(self._last_use.get(key, 0), stage)
                name = f"in {self._state(term.name, lag)}"
            terms += _times(name, _polynomial(term.coefficient, at), at)
        label = constraint.name if isinstance(constraint.name, str) else ""
        end = _polynomial(constraint.rhs, at)
        _limit(self.subproblems[stage], terms, constraint.type, end, at, label)

    def _state(self, name: str, lag: int) -> str:
        if (name, lag) not in self._names:
            self._names[name, lag] = unused(name if lag == 1 else f"{name} lag {lag}", self.states)
        return self._names[name, lag]

    def _link(self, source: str, count: int) -> None:
        leaving: list[dict[str, str]] = [{} for _ in range(count)]
        for (name, stage), last in self._last_use.items():
            handed = _own(name)
            for later in range(stage, last):
                state = self._state(name, later - stage + 1)
                leaving[later][state], handed = handed, f"in {state}"
        limits.within(source, len(self.states), limits.STATES, "states")
        limits.within(source, count * len(self.states), limits.VARIABLES, "variables")
        for subproblem, handed_on in zip(self.subproblems, leaving, strict=True):
            for state in self.states:
                if state not in handed_on:  # the next stage does not ask for it
                    subproblem.columns[f"out {state}"] = Column(0, 0)
                subproblem.states[state] = f"in {state}", handed_on.get(state, f"out {state}")


def _own(name: str) -> str:
    """A variable's name, kept apart from those that are made up for the states."""
    return f"'{name}" if name.startswith(("in ", "out ", "'")) else name


def _times(name: str | None, polynomial: Polynomial, at: str) -> Sum:
    if not all(map(math.isfinite, polynomial.values())):
        raise SdpgymError(f"{at}: only a bound can be infinite, and only on its open side.")
    return [(name, factors, number) for factors, number in polynomial.items() if number]


def _limit(
    subproblem: Subproblem, terms: Sum, kind: str, end: Polynomial, at: str, name: str = ""
) -> None:
    """Add the constraint that `terms` are EQ, LEQ or GEQ to `end`, which may be random."""
    constant = end.get((), 0.0)
    if constant == {"LEQ": math.inf, "GEQ": -math.inf}.get(kind):
        return
    random = _times(None, {factors: -number for factors, number in end.items()}, at)
    low, high = -math.inf if kind == "LEQ" else constant, math.inf if kind == "GEQ" else constant
    subproblem.require([*terms, *(term for term in random if term[1])], low, high, name)


def _nodes(
    lattice: Mapping[str, _LatticeNode], subproblems: list[Subproblem], source: str
) -> tuple[dict[str, float], dict[str, FileNode]]:
    """The root's children and the nodes. A stage that is independent of the rest is one node."""
    stages: list[dict[str, _LatticeNode]] = [{} for _ in subproblems]
    for name, node in lattice.items():
        if node.stage >= len(stages):
            raise SdpgymError(
                f"{source}: node {name!r:.40} is in stage {node.stage}, but the problem's last is "
                f"{len(stages) - 1}."
            )
        stages[node.stage][name] = node
    if not stages[0]:
        raise SdpgymError(f"{source} has no node in stage 0.")
    # rows[t] leads into stage t, from each node before it.
    rows = [{"": dict.fromkeys(stages[0], 1 / len(stages[0]))}]
    for own, following in zip(stages, [*stages[1:], None], strict=True):
        rows.append({name: _row(name, node, following, source) for name, node in own.items()})
    alike, taken = [*map(_alike, rows)], dict.fromkeys(lattice)
    merged = {
        t: unused(f"stage {t}", taken) for t in range(len(stages)) if alike[t] and alike[t + 1]
    }

    def children(stage: int, row: dict[str, float]) -> dict[str, float]:
        return {merged[stage]: 1.0} if stage in merged else row

    nodes = {}
    for t, (own, subproblem) in enumerate(zip(stages, subproblems, strict=True)):
        if t in merged:
            entry, onward = (next(iter(rows[k].values())) for k in (t, t + 1))
            outcomes = [own[name].state for name in entry]
            nodes[merged[t]] = FileNode(
                subproblem, outcomes, [*entry.values()], children(t + 1, onward)
            )
        else:
            for name, node in own.items():
                nodes[name] = FileNode(
                    subproblem, [node.state], [1], children(t + 1, rows[t + 1][name])
                )
    return children(0, rows[0][""]), nodes


def _row(
    name: str, node: _LatticeNode, following: Mapping[str, _LatticeNode] | None, source: str
) -> dict[str, float]:
    at, row = f"{source}, node {name!r:.40}", {k: p for k, p in node.successors.items() if p > 0}
    for child in row.keys() - (following or {}).keys():
        raise SdpgymError(f"{at}: its successor {child!r:.40} is not a node of the next stage.")
    if following is None:
        return {}
    probabilities = summing_to_one(
        [*row.values()], _ROUNDING, f"{at}: the successors' probabilities"
    )
    return dict(zip(row, probabilities, strict=True))


def _alike(rows: Mapping[str, Mapping[str, float]]) -> bool:
    first = next(iter(rows.values()))
    return all(
        row == first
        or (row.keys() == first.keys() and all(abs(p - first[k]) <= 1e-12 for k, p in row.items()))
        for row in rows.values()
    )
