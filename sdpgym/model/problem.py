"""The true process that envs run and agents are scored on."""

import hashlib
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from sdpgym.checking import check, defaults
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select
from sdpgym.model.criteria import Criterion, Finite
from sdpgym.model.fingerprints.behaviour import episodes_digest, table_digest
from sdpgym.model.fingerprints.outline import outline_digest
from sdpgym.model.fingerprints.references import code_digest, is_users_function, users_classes
from sdpgym.model.options import Allowed

Sense: TypeAlias = Literal["min", "max"]
SIGNS = {"min": 1.0, "max": -1.0}
Parts: TypeAlias = dict[str, Column]
"""The named parts of a cost, or of a profit when maximising."""
Step: TypeAlias = tuple[Columns, Parts, Column, Column]
"""The next state, the period's parts, whether the action was repaired, and whether it ended."""
_DYNAMICS = {"start", "step", "observe", "options"}
_DESCRIPTIVE = {"name", "identity", "check", "check_states", "decode_state", "decode_action"}
_DESCRIPTIVE |= {"states_at", "invariants"}
_SAME_OBSERVATION = 1e-6


@dataclass(frozen=True)
class Variable:
    """A named quantity and its range.

    Args:
        name: Shown in messages, pictures and tables.
        low: The least value.
        high: The greatest value.
        categorical: Whether the values are labels, whose order means nothing.
    """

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
    _compiled_to_data: ClassVar[bool] = False
    """Whether the constructor turns the user's code into arrays, which `identity` then holds."""
    _later_parameters: ClassVar[tuple[str, ...]] = ()
    """Keywords added since the class's first release. At their defaults, `identity` omits them."""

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
        """The state in which the first action is taken.

        Args:
            noise: A column for each of `draws` uniform numbers in (0, 1).
        """

    @abstractmethod
    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns, options: Allowed = ()
    ) -> Step:
        """Play one period. An action that is not feasible is repaired first.

        It returns the next state, the named parts of the cost or profit, whether the action was
        repaired, and whether the episode has ended.

        Args:
            period: The period, from 0. It is always 0 under an endless horizon.
            state: The state, as a column for each variable.
            action: A column for each part of a discrete action, or one array for a continuous one.
            noise: A column for each of `draws` uniform numbers in (0, 1).
            options: The state's `options`, if the caller has them already, to save their cost.
        """

    @abstractmethod
    def observe(self, period: int, state: Columns) -> Array:
        """What an agent sees: a new float32 array, with the features along its last axis.

        Args:
            period: The period, from 0. It is always 0 under an endless horizon.
            state: The state, as a column for each variable.
        """

    def recall(self, observations: Array, memory: Array | None) -> Array:
        """Sum up a history as one observation of the full state, on which a planner can act.

        Args:
            observations: The latest observation of each episode, in rows.
            memory: What this returned a step earlier, or None at the start.
        """
        return observations

    def states_at(self, observations: Array) -> tuple[Array, Columns]:
        """The periods and states in which episodes begin if they are reset to some observations.

        It raises an `SdpgymError` with the cause if an episode cannot go on from one of them.

        Args:
            observations: Finite float32 numbers, with shape (batch, features).
        """
        raise SdpgymError("its class does not say how. Give it the method states_at.")

    def _with_hidden(self, states: Columns, noise: Columns) -> Columns:
        """A batch from `states_at`, with whatever no observation shows drawn as `start` does."""
        return states

    def _alone(self, states: Columns) -> Columns:
        """A batch of one state, in the form that a single env steps."""
        return [column[0] if column.ndim > 1 else column.item() for column in states]

    def options(self, period: int, state: Columns) -> Allowed:
        """The values allowed for each part of a discrete action. Empty if all are.

        Args:
            period: The period, from 0. It is always 0 under an endless horizon.
            state: The state, as a column for each variable.
        """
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
        attributes = ChainMap(dict(vars(self)), *map(dict, own))
        if "arguments" in attributes and self._later_parameters:
            attributes["arguments"] = self._released_arguments()
        return {
            name: value
            for name, value in attributes.items()
            if not (name.startswith(("__", "_abc")) or hasattr(value, "__get__"))
            and not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _released_arguments(self) -> dict[str, Any]:
        """A subclass's `arguments`, without its parent's later keywords at their defaults."""
        parent = next(kind for kind in type(self).__mro__ if "_later_parameters" in vars(kind))
        usual = {name: defaults(parent)[name] for name in self._later_parameters}
        for kind in users_classes(self):
            if hasattr(init := vars(kind).get("__init__"), "__wrapped__"):
                usual = {name: v for name, v in usual.items() if name not in defaults(init)}
        return {k: v for k, v in self.arguments.items() if k not in usual or v != usual[k]}

    def check(self) -> None:
        """Raise an error that names what a subclass has left out or misstated, if anything."""
        check(f"{self.name}.sense", self.sense, Sense)
        if not isinstance(getattr(self, "criterion", None), Criterion):
            raise SdpgymError(f"{self.name}.criterion must be a Finite, Discounted or Average.")
        check_variables(self, "actions")

    def check_states(self, period: int, states: Columns) -> None:  # noqa: B027  # optional
        """Raise an error that names what is wrong with states that play has reached, if anything.

        Args:
            period: The period, from 0. It is always 0 under an endless horizon.
            states: A batch of states, as an array for each variable.
        """

    def undeclared(self, parts: Parts) -> SdpgymError:
        """The error for a step that reports a part which the attribute `parts` lacks.

        Args:
            parts: The named costs that the step reported.
        """
        return SdpgymError(
            f"{self.name} reports {sorted(parts.keys() - set(self.parts))}, but its parts are "
            f"{self.parts}. List every name in the attribute parts."
        )

    @property
    def fingerprint(self) -> str:
        """A digest that is the same for two problems only if they are the same problem.

        It covers the spaces, the criterion and the data. For a user's own code it also covers what
        that code does, and is then worked out on each call, since a global may have changed.
        """
        return self._full_digest() if self._can_change() else self._fixed_digest

    @cached_property
    def _fixed_digest(self) -> str:
        return self._full_digest()

    @cached_property
    def _outline_digest(self) -> str:
        """The part of the fingerprint that leaves out code. Release 0.1 stored only this."""
        return outline_digest(self)

    def _full_digest(self) -> str:
        digests = [self._outline_digest, *self._digests_of_dynamics()]
        return hashlib.sha256(" ".join(digests).encode()).hexdigest() if digests[1:] else digests[0]

    def _digests_of_dynamics(self) -> list[str]:
        """Every transition where those can be listed, and otherwise the code with some episodes."""
        methods, values = self._users_methods(), self._beyond_identity()
        if not self._can_change():
            return [code_digest(self, (), values)] if values and not self.arguments else []
        if self._compiled_to_data or not self._is_repeatable:
            return [code_digest(self, methods, values)]
        if not methods & {"start", "step"} and (tables := table_digest(self)):
            return [tables]
        return [episodes_digest(self) or "", code_digest(self, methods, values)]

    def _beyond_identity(self) -> list[Any]:
        """The functions and tables that settle the dynamics, and that `identity` omits."""
        return []

    def _can_change(self) -> bool:
        """Whether play may call a user's code, which may read values that change."""
        if self._users_methods():
            return True
        if not self._compiled_to_data:
            return bool(users_classes(self))
        return bool((users_classes(self) or not self.arguments) and self._beyond_identity())

    def _users_methods(self) -> set[str]:
        """The attributes through which a user's code takes part in an episode."""
        classes = users_classes(self)
        names = {name for name, value in vars(self).items() if is_users_function(value)}
        names |= {name for kind in classes for name in vars(kind)}
        if self._compiled_to_data:
            return names & _DYNAMICS
        if classes:
            names |= vars(self).keys() & {"opening"}
        ours = [kind for kind in type(self).__mro__ if kind not in classes]
        inherited = {name for kind in ours for name in vars(kind) if not name.startswith("_abc")}
        return {name for name in names & inherited - _DESCRIPTIVE if not name.startswith("__")}

    @cached_property
    def _is_repeatable(self) -> bool:
        """False for a model that draws random numbers of its own."""
        return episodes_digest(self) == episodes_digest(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a problem never changes, and Gymnasium deep-copies an env's keywords

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v!r}' for k, v in self.parameters.items())})"


def check_observed(problem: Problem, periods: Array, states: Columns, observations: Array) -> None:
    """Refuse observations that are not, within rounding, those of the states read from them."""
    for period in np.unique(periods).tolist():
        rows = np.flatnonzero(periods == period)
        given, shown = observations[rows], problem.observe(period, select(states, rows))
        close = abs(given - shown) <= _SAME_OBSERVATION * abs(shown).clip(min=1)
        for row, place in np.argwhere(~close)[:1]:
            raise SdpgymError(
                f"{problem.features[place].name} cannot be {given[row, place]:.7g}. The nearest "
                f"state has {shown[row, place]:.7g}."
            )


def check_variables(problem: Problem, attribute: str) -> None:
    """Refuse an attribute that is not a tuple of variables."""
    found = getattr(problem, attribute, None)
    if not (isinstance(found, tuple) and found and all(isinstance(v, Variable) for v in found)):
        raise SdpgymError(f"{problem.name}.{attribute} must be a tuple of one or more Variables.")
