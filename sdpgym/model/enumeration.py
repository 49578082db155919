"""Walk a model given as plain functions, and list all that can happen in it."""

import math
from array import array
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.model.noise import Distribution, is_scipy

END = -1
"""The number of the state in which an episode has ended."""


@dataclass(frozen=True)
class Functions:
    """The user's statement of the model."""

    initial_state: Any
    actions: Callable[[int, Any], Iterable[Any]]
    noise: Any
    transition: Callable[[int, Any, Any, Any], Any]
    payoff: Callable[[int, Any, Any, Any], float | Mapping[str, float]]


@dataclass
class Listing:
    """States, each with its choices, each with its outcomes, all in order of discovery."""

    states: dict[Hashable, int] = field(default_factory=dict)
    choices: list[dict[int, dict[Hashable, int]]] = field(default_factory=list)
    """For each period and state number, the number of each action's choice."""
    outcome_counts: list[int] = field(default_factory=list)
    probabilities: "array[float]" = field(default_factory=lambda: array("d"))
    successors: "array[int]" = field(default_factory=lambda: array("q"))
    payoffs: dict[str, "array[float]"] = field(default_factory=dict)


class Walk:
    """A breadth-first walk from the initial state."""

    def __init__(self, functions: Functions, part: str, max_transitions: int) -> None:
        self._functions = functions
        self._part = part
        self._max_transitions = max_transitions
        self._listing = Listing()
        self._labels: list[Any] = []
        self._laws: dict[Any, Distribution] = {}
        noise = functions.noise
        self._fixed = None if callable(noise) and not is_scipy(noise) else Distribution.of(noise)

    def run(self, horizon: int | None) -> Listing:
        """List every period, or under an endless horizon the one that repeats."""
        reached = [self._number(self._functions.initial_state)]
        for period in range(horizon or 1):
            choices: dict[int, dict[Hashable, int]] = {}
            self._listing.choices.append(choices)
            begin = len(self._listing.successors)
            for number in reached:
                choices[number] = self._visit(period, self._labels[number])
                if horizon is None:
                    reached.extend(range(len(reached), len(self._labels)))
            reached = sorted(set(self._listing.successors[begin:]) - {END})
        return self._listing

    def _number(self, state: Any) -> int:
        if state is None:
            return END
        try:
            number = self._listing.states.setdefault(state, len(self._labels))
        except TypeError:
            raise SdpgymError(
                f"The state {state!r} is not a number, a string or a tuple of those."
            ) from None
        if number == len(self._labels):
            self._labels.append(state)
        return number

    def _visit(self, period: int, state: Any) -> dict[Hashable, int]:
        choices: dict[Hashable, int] = {}
        actions = self._functions.actions(period, state)
        if not isinstance(actions, Iterable):
            raise SdpgymError(f"actions gave {actions!r}; it must give a list or a range.")
        for action in actions:
            if not isinstance(action, Hashable):
                raise SdpgymError(f"The action {action!r} is not a number, a string or a tuple.")
            choices[action] = len(self._listing.outcome_counts)
            try:
                self._choose(period, state, action)
            except SdpgymError as error:
                where = f"In period {period}, state {state!r}, action {action!r}"
                raise type(error)(f"{where}: {error}") from None
        if not choices:
            raise SdpgymError(
                f"The state {state!r} is a dead end: it has no action in period {period}. "
                "Give it one, or end the episode by returning None from the transition."
            )
        return choices

    def _choose(self, period: int, state: Any, action: Any) -> None:
        listing, functions = self._listing, self._functions
        law = self._fixed or self._law(functions.noise(period, state, action))
        if len(listing.successors) + len(law.values) > self._max_transitions:
            raise TooLargeError(
                f"The model has over {self._max_transitions:,} transitions, with "
                f"{len(self._labels):,} states so far. Bound the states, raise max_transitions, "
                "or subclass DynamicProgram, which works on arrays."
            )
        listing.outcome_counts.append(len(law.values))
        listing.probabilities.frombytes(law.probabilities.tobytes())
        for outcome in law.values:
            self._pay(functions.payoff(period, state, action, outcome))
            successor = functions.transition(period, state, action, outcome)
            listing.successors.append(self._number(successor))

    def _pay(self, payoff: Any) -> None:
        columns, done = self._listing.payoffs, len(self._listing.successors)
        parts = payoff if isinstance(payoff, dict) else {self._part: payoff}
        for name, amount in parts.items():
            if not (isinstance(amount, float | int | Real) and math.isfinite(amount)):
                raise SdpgymError(f"The {name} is {amount!r}; it must be a finite number.")
            if name not in columns:
                columns[name] = array("d", bytes(8 * done))
        for name, column in columns.items():
            column.append(parts.get(name, 0.0))

    def _law(self, source: Any) -> Distribution:
        if not hasattr(source, "dist") or hasattr(source.dist, "xk"):
            return Distribution.of(source)
        # Reading a scipy distribution takes a millisecond, and the same few tend to recur.
        key = (type(source.dist), repr(source.args), repr(source.kwds))
        if key not in self._laws:
            self._laws[key] = Distribution.of(source)
        return self._laws[key]
