"""The true process that envs run and agents are scored on."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import asdict, dataclass, is_dataclass
from functools import cached_property
from pathlib import PurePath
from types import MappingProxyType
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from sdpgym.checking import check, defaults, plain
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.criteria import Criterion, Finite
from sdpgym.model.noise import Distribution, is_scipy
from sdpgym.model.options import Allowed

Sense: TypeAlias = Literal["min", "max"]
SIGNS = {"min": 1.0, "max": -1.0}
Parts: TypeAlias = dict[str, Column]
"""The named parts of a cost, or of a profit when maximising."""
Step: TypeAlias = tuple[Columns, Parts, Column, Column]
"""The next state, the period's parts, whether the action was repaired, and whether it ended."""


@dataclass(frozen=True)
class Variable:
    """A named quantity and its range. A categorical one is a label, whose order means nothing."""

    name: str
    low: float
    high: float
    categorical: bool = False

    @property
    def size(self) -> int:
        """How many whole numbers the range holds."""
        return int(self.high - self.low) + 1


class Problem(ABC):
    """A sequential decision problem under uncertainty.

    The methods take states and actions as columns (see `sdpgym.model.columns`), so the same
    code runs one episode or a batch. They draw nothing themselves: each is handed `draws`
    uniform numbers that depend only on the episode's seed and the period. `period` counts from
    0 under a finite horizon, and is always 0 under an endless one.
    """

    criterion: Criterion
    sense: Sense = "min"
    actions: tuple[Variable, ...]
    """The parts of an action."""
    continuous = False
    """Whether an action is one array in [-1, 1], and not a whole number for each part."""
    needs_memory = False
    """Whether a good policy must remember earlier observations. See `recall`."""
    parts: tuple[str, ...] = ("cost",)
    """The names under which `step` reports its cost or profit."""
    arguments: Mapping[str, Any] = MappingProxyType({})
    """The constructor's keywords, where `sdpgym.checking.checked` has recorded them."""

    @property
    def name(self) -> str:
        """The name shown in messages and results."""
        return type(self).__name__

    @property
    @abstractmethod
    def features(self) -> tuple[Variable, ...]:
        """The entries of an observation."""

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many uniform numbers `start` or `step` may use."""

    @abstractmethod
    def start(self, noise: Columns) -> Columns:
        """The state in which the first action is taken."""

    @abstractmethod
    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns, options: Allowed = ()
    ) -> Step:
        """Play one period. An action that is not feasible is repaired first.

        A caller that already has the state's `options` may pass them, to save their cost.
        """

    @abstractmethod
    def observe(self, period: int, state: Columns) -> Array:
        """What an agent sees: a new float32 array, with the features along its last axis."""

    def recall(self, observations: Array, memory: Array | None) -> Array:
        """For a planner: all that matters of a history, from the last such and new observations."""
        return observations

    def options(self, period: int, state: Columns) -> Allowed:
        """The values allowed for each part of a discrete action. Empty if all are."""
        return ()

    @cached_property
    def horizon(self) -> int | None:
        """The number of periods, or None if there is no last one."""
        return self.criterion.periods if isinstance(self.criterion, Finite) else None

    @cached_property
    def sign(self) -> float:
        """The factor that turns a value in the problem's sense into a cost."""
        return SIGNS[self.sense]

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that differ from their defaults."""
        usual = defaults(type(self))
        return {k: v for k, v in self.arguments.items() if k not in usual or v != usual[k]}

    def identity(self) -> dict[str, Any]:
        """What tells this problem from another of its name and shape, as JSON and arrays."""
        if self.arguments and type(self).__module__.startswith("sdpgym."):
            return self.parameters
        own = [
            vars(kind) for kind in type(self).__mro__ if not kind.__module__.startswith("sdpgym")
        ]
        attributes = ChainMap(vars(self), *map(dict, own))
        return {
            name: value
            for name, value in attributes.items()
            if not (name.startswith(("__", "_abc")) or hasattr(value, "__get__"))
            and not isinstance(getattr(type(self), name, None), cached_property)
        }

    def check(self) -> None:
        """Name what a subclass has left out or misstated. Envs and agents call this first."""
        check(f"{self.name}.sense", self.sense, Sense)
        if not isinstance(getattr(self, "criterion", None), Criterion):
            raise SdpgymError(f"{self.name}.criterion must be a Finite, Discounted or Average.")
        check_variables(self, "actions")

    def check_states(self, period: int, states: Columns) -> None:  # noqa: B027  # optional
        """Name what is wrong with a batch of states in which the problem has arrived."""

    def undeclared(self, parts: Parts) -> SdpgymError:
        """The error for a step that reports a part which `parts` lacks."""
        return SdpgymError(
            f"{self.name} reports {sorted(parts.keys() - set(self.parts))}, but its parts are "
            f"{self.parts}. List every name in the attribute parts."
        )

    @cached_property
    def fingerprint(self) -> str:
        """A digest by which a stored policy recognises its problem."""
        shape = [[v.name, float(v.low), float(v.high)] for v in self.features + self.actions]
        facts = [self.name, self.sense, asdict(self.criterion), shape, self.identity()]
        text = json.dumps(_keyed(facts), sort_keys=True, default=_digest)
        return hashlib.sha256(text.encode()).hexdigest()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a problem never changes, and Gymnasium deep-copies an env's keywords

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.parameters.items())})"


def check_variables(problem: Problem, attribute: str) -> None:
    """Refuse an attribute that is not a tuple of variables."""
    found = getattr(problem, attribute, None)
    if not (isinstance(found, tuple) and found and all(isinstance(v, Variable) for v in found)):
        raise SdpgymError(f"{problem.name}.{attribute} must be a tuple of one or more Variables.")


def _keyed(value: Any) -> Any:
    """The value with every mapping's keys as text, which JSON can sort."""
    if isinstance(value, Mapping):
        return {k if isinstance(k, str) else repr(k): _keyed(v) for k, v in value.items()}
    return [*map(_keyed, value)] if isinstance(value, list | tuple) else value


def _digest(value: Any) -> object:
    if is_dataclass(value) and not isinstance(value, type):
        return _keyed(vars(value))
    if isinstance(value, set | frozenset | range | PurePath):
        return sorted(map(repr, value)) if isinstance(value, set | frozenset) else repr(value)
    if isinstance(value, Distribution):
        return [repr(value.values), value.probabilities]
    if is_scipy(value):
        return (value.ppf if hasattr(value, "ppf") else value.icdf)(np.linspace(0.001, 0.999, 999))
    if isinstance(value, np.generic):
        return plain(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # Single precision, so that a last-bit difference between machines changes nothing.
        with np.errstate(over="ignore"):
            rounded = value.astype("<f4" if value.dtype.kind == "f" else "<i8") + 0
        return hashlib.sha256(rounded.tobytes()).hexdigest()
    return type(value).__name__
