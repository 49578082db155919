"""MathOptFormat 1.x, in which StochOptFormat states its subproblems.

Constraints must be linear, and the objective linear or quadratic.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter

from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import Number, shaped
from sdpgym.formats.models import Column, Subproblem, Sum
from sdpgym.model.graph.expressions import indexed_names

Limit = Annotated[float, Field(strict=True, ge=-math.inf)]  # which NaN is not
_INF = math.inf


class _Named(BaseModel):
    name: str


class _Typed(BaseModel, extra="allow"):
    type: str


class _Objective(BaseModel):
    sense: Literal["min", "max", "feasibility"]
    function: _Typed | None = None


class _MofConstraint(BaseModel):
    function: _Typed
    set: _Typed
    name: Any = ""  # it only words messages, so one that is not text is ignored


class Version(BaseModel):
    """The version of MathOptFormat or StochOptFormat. A later minor version only adds to it."""

    major: Literal[1]
    minor: int


class MofModel(BaseModel):
    """A subproblem's program."""

    version: Version
    variables: list[_Named]
    objective: _Objective
    constraints: list[_MofConstraint]


class _Affine(BaseModel):
    coefficient: Number
    variable: str


class _Quadratic(BaseModel):
    coefficient: Number
    variable_1: str
    variable_2: str


class _AffineEntry(BaseModel):
    output_index: int
    scalar_term: _Affine


class _QuadraticEntry(BaseModel):
    output_index: int
    scalar_term: _Quadratic


_FIELDS: dict[str, dict[str, Any]] = {
    "Variable": {"name": str},
    "ScalarAffineFunction": {"constant": Number, "terms": list[_Affine]},
    "ScalarQuadraticFunction": {
        "constant": Number,
        "affine_terms": list[_Affine],
        "quadratic_terms": list[_Quadratic],
    },
    "VectorOfVariables": {"variables": list[str]},
    "VectorAffineFunction": {"constants": list[Number], "terms": list[_AffineEntry]},
    "VectorQuadraticFunction": {
        "constants": list[Number],
        "affine_terms": list[_AffineEntry],
        "quadratic_terms": list[_QuadraticEntry],
    },
}
# Each set's lower and upper end: a number, or the field that holds it.
_SETS: dict[str, tuple[float | str, float | str]] = {
    "LessThan": (-_INF, "upper"),
    "GreaterThan": ("lower", _INF),
    "EqualTo": ("value", "value"),
    "Parameter": ("value", "value"),
    "Interval": ("lower", "upper"),
    "HyperRectangle": ("lower", "upper"),
    "ZeroOne": (0, 1),
    "Integer": (-_INF, _INF),
    "Reals": (-_INF, _INF),
    "Zeros": (0, 0),
    "Nonpositives": (-_INF, 0),
    "Nonnegatives": (0, _INF),
}
_SHAPES = {k: {f: TypeAdapter(t) for f, t in fields.items()} for k, fields in _FIELDS.items()}
_NUMBER: TypeAdapter[float] = TypeAdapter(Number)
_LIMITS: TypeAdapter[float | list[float]] = TypeAdapter(Limit | list[Limit])


class MofTranslation:
    """A program as a `Subproblem`, given which variables are states and which are random.

    The result is the attribute `subproblem`.

    Args:
        model: The program as the file has it.
        states: The names of each state's incoming and outgoing variable.
        randoms: The names of the variables that are random values.
        at: Where in the file the program stands, for errors.
    """

    def __init__(
        self, model: MofModel, states: dict[str, tuple[str, str]], randoms: Sequence[str], at: str
    ) -> None:
        self._names, self._randoms = {v.name: None for v in model.variables}, set(randoms)
        entering = [pair[0] for pair in states.values()]
        if len(self._names) < len(model.variables):
            raise SdpgymError(f"{at}: two variables have the same name.")
        if len(fixed := {*entering, *randoms}) < len(entering) + len(randoms):
            raise SdpgymError(
                f"{at}: a variable is listed twice as an incoming state or as random."
            )
        for name in [*fixed, *(pair[1] for pair in states.values())]:
            self._check(name, at)
        self._parameters = _parameters(model, fixed, at)
        columns = {name: Column() for name in self._names if name not in fixed}
        for name in columns.keys() & self._parameters.keys():
            columns[name] = Column(self._parameters[name], self._parameters[name])
        self.subproblem = Subproblem(columns, states, list(randoms))
        if model.objective.sense != "feasibility":
            if model.objective.function is None:
                raise SdpgymError(f"{at}: objective.function is missing.")
            rows = self._rows(
                model.objective.function, f"{at}, objective", self.subproblem.quadratic
            )
            if len(rows) != 1:
                raise SdpgymError(f"{at} has {len(rows)} objectives. Combine them into one.")
            self.subproblem.objective = rows[0]
        for index, constraint in enumerate(model.constraints):
            if constraint.set.type != "Parameter" or constraint.function.type != "Variable":
                self._add(constraint, f"{at}, constraints[{index}]")

    def _check(self, name: str, at: str) -> None:
        if name not in self._names:
            raise SdpgymError(f"{at}: {name!r:.60} is not among the subproblem's variables.")

    def _add(self, constraint: _MofConstraint, at: str) -> None:
        kind, rows = constraint.set.type, self._rows(constraint.function, at)
        if kind not in _SETS:
            raise SdpgymError(f"{at}: the set {kind!r:.40} is not linear, or not of the format.")
        ends = [
            end if not isinstance(end, str) else _field(constraint.set, end, _LIMITS, at)
            for end in _SETS[kind]
        ]
        lows, highs = (end if isinstance(end, list) else [end] * len(rows) for end in ends)
        if not len(lows) == len(highs) == len(rows):
            raise SdpgymError(f"{at}: the function and the set differ in size.")
        names = [constraint.name if isinstance(constraint.name, str) else ""] * len(rows)
        if len(rows) > 1 and names[0]:
            names = indexed_names(names[0], (len(rows),))
        for row, low, high, name in zip(rows, lows, highs, names, strict=True):
            if low > high or low >= 1e20 or high <= -1e20:
                raise SdpgymError(f"{at}: no value lies from {low:g} to {high:g}.")
            if kind in ("Integer", "ZeroOne"):
                if constraint.function.type != "Variable":
                    raise SdpgymError(f"{at}: only a variable can be {kind}, not a function.")
                self.subproblem.columns.get(str(row[0][0]), Column()).integer = True
            self.subproblem.require([term for term in row if term[2]], low, high, name)

    def _rows(
        self, function: _Typed, at: str, products: list[tuple[str, str, float]] | None = None
    ) -> list[Sum]:
        """A function's rows. Products of two decisions go to `products`, or else are refused."""
        if function.type not in _SHAPES:
            raise SdpgymError(f"{at}: a {function.type!r:.40} is not linear, or not of the format.")
        given = {f: _field(function, f, shape, at) for f, shape in _SHAPES[function.type].items()}
        if names := [given["name"]] if "name" in given else given.get("variables"):
            return [[self._term([name], 1.0, at)] for name in names]
        constants = [given["constant"]] if "constant" in given else given.get("constants", [])
        rows: list[Sum] = [[(None, (), constant)] for constant in constants]
        for field in "terms", "affine_terms", "quadratic_terms":
            for entry in given.get(field, ()):
                index, term = (
                    getattr(entry, "output_index", 1),
                    getattr(entry, "scalar_term", entry),
                )
                if not 1 <= index <= len(rows):
                    raise SdpgymError(f"{at}: output_index {index} is not from 1 to {len(rows)}.")
                if isinstance(term, _Affine):
                    rows[index - 1].append(self._term([term.variable], term.coefficient, at))
                elif term.coefficient:  # of 0.5 x'Qx, with Q symmetric
                    pair = [term.variable_1, term.variable_2]
                    half = 0.5 if pair[0] == pair[1] else 1.0
                    if products is not None and all(map(self._is_decided, pair)):
                        products.append((pair[0], pair[1], half * term.coefficient))
                    else:
                        rows[index - 1].append(self._term(pair, half * term.coefficient, at))
        return rows

    def _is_decided(self, name: str) -> bool:
        return name in self._names and name not in self._randoms and name not in self._parameters

    def _term(
        self, names: list[str], number: float, at: str
    ) -> tuple[str | None, tuple[str, ...], float]:
        for name in names:
            self._check(name, at)
        if len(names) > 1:
            number *= math.prod(self._parameters.get(name, 1.0) for name in names)
            names = [name for name in names if name not in self._parameters]
        decisions = [name for name in names if name not in self._randoms]
        if len(decisions) > 1:
            raise SdpgymError(
                f"{at}: the product of {names[0]!r:.40} and {names[1]!r:.40} is quadratic, and "
                "constraints must be linear. There, only a random variable may multiply another."
            )
        factors = tuple(sorted(name for name in names if name in self._randoms))
        return decisions[0] if decisions else None, factors, number


def _field(owner: _Typed, name: str, shape: TypeAdapter[Any], at: str) -> Any:
    given = owner.model_extra or {}
    if name not in given:
        raise SdpgymError(f"{at}: {name} is missing from the {owner.type}.")
    return shaped(given[name], shape, at, name)


def _parameters(model: MofModel, fixed: set[str], at: str) -> dict[str, float]:
    """Variables that stand for a number. On a state or a random one, it is only a placeholder."""
    found = {}
    for constraint in model.constraints:
        if (constraint.set.type, constraint.function.type) == ("Parameter", "Variable"):
            name = _field(constraint.function, "name", _SHAPES["Variable"]["name"], at)
            found[name] = _field(constraint.set, "value", _NUMBER, at)
    return {name: value for name, value in found.items() if name not in fixed}
