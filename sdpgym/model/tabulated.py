"""A dynamic program stated in plain scalar functions and held as tables."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from sdpgym.checking import Limit, check, check_function
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, lookup, minimum
from sdpgym.model.criteria import Average, Criterion
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram, whole
from sdpgym.model.enumeration import END, Functions, Listing, Walk
from sdpgym.model.noise import is_scipy
from sdpgym.model.options import Allowed, Menu, OneOf
from sdpgym.model.problem import Parts, Sense, Variable

Payoff: TypeAlias = Callable[[int, Any, Any, Any], float | Mapping[str, float]]
_LARGEST_LITERAL_ACTION = 9999


def dynamic_program(
    *,
    initial_state: Any,
    actions: Callable[[int, Any], Iterable[Any]],
    noise: Any,
    transition: Callable[[int, Any, Any, Any], Any],
    criterion: Criterion,
    cost: Payoff | None = None,
    profit: Payoff | None = None,
    name: str = "Custom",
    max_transitions: int = 2_000_000,
) -> "Tabulated":
    """State a discrete problem in plain functions.

    Args:
        initial_state: A number, a string, or a tuple of those.
        actions: `(period, state)` gives the feasible actions. Whole numbers from 0 to 9999
            are the env's actions as they are; any others are numbered, see `action_labels`.
        noise: `{value: probability}`, a list of equally likely values, a scipy distribution,
            or a function of `(period, state, action)` that gives one of those.
        transition: `(period, state, action, outcome)` gives the next state, or None to end.
        criterion: `Finite`, `Discounted` or `Average`. The last two always pass period 0.
        cost: `(period, state, action, outcome)` gives a number, or a dict of named parts.
        profit: In place of `cost`, to maximise.
        name: Shown in messages and results.
        max_transitions: Every reachable transition is listed once, up to this many.
    """
    payoff = cost or profit
    if payoff is None or (cost and profit):
        raise SdpgymError("Give either cost=, to minimise, or profit=, to maximise.")
    if not isinstance(criterion, Criterion):
        raise SdpgymError(
            f"criterion cannot be {criterion!r}: give sdpgym.Finite(periods), "
            "sdpgym.Discounted(discount) or sdpgym.Average()."
        )
    if initial_state is None:
        raise SdpgymError("initial_state cannot be None, which stands for the episode's end.")
    check_function("actions", actions, "period, state")
    check_function("transition", transition, "period, state, action, outcome")
    check_function("cost" if cost else "profit", payoff, "period, state, action, outcome")
    if callable(noise) and not is_scipy(noise):
        check_function("noise", noise, "period, state, action")
    functions = Functions(initial_state, actions, noise, transition, payoff)
    walk = Walk(
        functions, "cost" if cost else "profit", check("max_transitions", max_transitions, Limit)
    )
    listing = walk.run(getattr(criterion, "periods", None))
    if isinstance(criterion, Average) and END in listing.successors:
        raise SdpgymError("An episode that ends has no long-run average. Use Discounted or Finite.")
    return Tabulated(name, "min" if cost else "max", criterion, listing)


class Tabulated(DynamicProgram):
    """The tables of a listed model. Its one variable is the number of the user's state."""

    def __init__(self, name: str, sense: Sense, criterion: Criterion, listing: Listing) -> None:
        self._name = name
        self.sense = sense
        self.criterion = criterion
        self._numbers = listing.states
        self._labels = list(listing.states)
        self._seen, self._rows = _observable(self._labels)
        if END in listing.successors:  # the last row is END's, and a last feature marks it
            self._seen += (Variable("ended", 0, 1),)
            rows = np.vstack([self._rows, self._rows[:1]])
            self._rows = np.column_stack([rows, np.arange(len(rows)) == len(self._rows)])
        self.action_labels = _number_actions(listing)
        """The user's action behind each of the env's."""
        self.variables = (Variable("state", END, len(self._labels) - 1),)
        self.pending = (Variable("choice", 0, len(listing.outcome_counts) - 1),)
        self.initial_state = (0,)
        self.actions = (Variable("action", 0, len(self.action_labels) - 1),)
        self.parts = tuple(listing.payoffs)
        self._tabulate_choices(listing)
        self._counts = np.array(listing.outcome_counts)
        self._first_outcome = np.cumsum(self._counts) - self._counts
        self._width = int(self._counts.max())
        self._probabilities = np.array(listing.probabilities)
        self._successors = np.array(listing.successors)
        self._payoffs = {part: np.array(column) for part, column in listing.payoffs.items()}

    def _tabulate_choices(self, listing: Listing) -> None:
        """Give each state a row of the menu, and each of its actions a choice."""
        index = {label: number for number, label in enumerate(self.action_labels)}
        menus: dict[tuple[int, ...], int] = {(): 0}
        shape = (len(listing.choices), len(self._labels) + 1)  # the last column is END's
        self._menu_row, self._first_choice = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
        choices: list[int] = []
        for period, states in enumerate(listing.choices):
            for state, offered in states.items():
                allowed, numbers = zip(
                    *sorted((index[a], c) for a, c in offered.items()), strict=True
                )
                self._menu_row[period, state] = menus.setdefault(allowed, len(menus))
                self._first_choice[period, state] = len(choices)
                choices.extend(numbers)
        marks = np.zeros((len(menus), len(index)), bool)
        for allowed, row in menus.items():
            marks[row, list(allowed)] = True
        self._menu, self._rank = Menu(marks), marks.cumsum(axis=1) - 1
        self._choices = np.array(choices)

    @property
    def name(self) -> str:
        return self._name

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        return (*self._clock, *self._seen)

    def options(self, period: int, state: Columns) -> Allowed:
        return (OneOf(self._menu, lookup(self._menu_row[period], state[0])),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        row = lookup(self._menu_row[period], state[0])
        rank = lookup(self._rank, row * self._menu.width + action[0])
        return (0, lookup(self._choices, lookup(self._first_choice[period], state[0]) + rank)), {}

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(Conditional(self._width, self._outcome_row), self._resolve, on=(0, 1))]

    def _outcome_row(self, values: Columns) -> Array:
        choice, outcomes = np.asarray(values[1])[..., None], np.arange(self._width)
        listed = self._probabilities.take(self._first_outcome[choice] + outcomes, mode="clip")
        return np.where(outcomes < self._counts[choice], listed, 0.0)

    def _resolve(self, values: Columns, outcome: Column) -> tuple[Columns, Parts]:
        last = lookup(self._counts, values[1]) - 1
        entry = lookup(self._first_outcome, values[1]) + minimum(outcome, last)
        parts = {part: lookup(column, entry) for part, column in self._payoffs.items()}
        return (lookup(self._successors, entry), 0), parts

    def is_terminal(self, state: Columns) -> Column:
        return state[0] == END

    def levels(self, period: int) -> list[Array]:
        return [np.flatnonzero(self._menu_row[period])]

    def encode_state(self, state: Any) -> tuple[int, ...]:
        if not isinstance(state, Hashable) or state not in self._numbers:
            raise SdpgymError(f"The state {state!r} cannot be reached in {self.name}.")
        return (self._numbers[state],)

    def dead_end(self, period: int, state: Sequence[int]) -> SdpgymError:
        label = self.decode_state(state)  # true dead ends were refused while listing
        return SdpgymError(f"The state {label!r} cannot be reached in period {period}.")

    def decode_state(self, values: Sequence[int]) -> Any:
        return None if values[0] == END else self._labels[values[0]]

    def decode_action(self, values: Sequence[int]) -> Any:
        return self.action_labels[values[0]]

    def observe(self, period: int, state: Columns) -> Array:
        return super().observe(period, list(self._rows[state[0]].T))

    def read(self, observations: Array) -> tuple[Array, Columns]:
        clock = len(self._clock)
        periods = (
            whole(observations[:, :1], self._clock)[0] if clock else np.zeros(len(observations))
        )
        rows = map(tuple, observations[:, clock:].astype(np.float32).tolist())
        try:
            return periods.astype(np.int64), [np.array([self._by_row[row] for row in rows])]
        except KeyError as error:
            raise SdpgymError(f"No state of {self.name} is observed as {error}.") from None

    @cached_property
    def _by_row(self) -> dict[tuple[float, ...], int]:
        numbers = [*range(len(self._labels)), END]
        return dict(zip(map(tuple, self._rows.tolist()), numbers, strict=False))

    def identity(self) -> dict[str, Any]:
        tables = [self._rows, self._menu.masks, self._probabilities, self._successors]
        return {"tables": tables, "payoffs": self._payoffs}

    def _beyond_identity(self) -> list[Any]:
        """The tables in full, with the labels of the states and actions."""
        tables = [self._menu_row, self._choices, self._counts, self._probabilities, self._payoffs]
        return [*tables, self._labels, self.action_labels]


def _number_actions(listing: Listing) -> list[Any]:
    offered = (actions for states in listing.choices for actions in states.values())
    labels: list[Any] = list({label: None for actions in offered for label in actions})
    if all(isinstance(a, Integral) and 0 <= int(a) <= _LARGEST_LITERAL_ACTION for a in labels):
        return list(range(max(labels) + 1))
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)


def _observable(states: list[Any]) -> tuple[tuple[Variable, ...], Array]:
    """The features of the user's states, and a float32 row for each state."""
    entries = [state if isinstance(state, tuple) else (state,) for state in states]
    for state, entry in zip(states, entries, strict=True):
        if len(entry) != len(entries[0]):
            raise SdpgymError(f"The states {states[0]!r} and {state!r} differ in length.")
    features, columns = [], []
    for index, values in enumerate(zip(*entries, strict=True)):
        numeric = all(isinstance(value, Real) for value in values)
        codes = {} if numeric else {v: k for k, v in enumerate(sorted(set(values), key=repr))}
        column = np.array([codes.get(value, value) for value in values], np.float32)
        if not np.isfinite(column).all():
            raise SdpgymError(f"The state {states[np.isfinite(column).argmin()]!r} is not finite.")
        name = f"state_{index}" if isinstance(states[0], tuple) else "state"
        features.append(Variable(name, column.min().item(), column.max().item(), not numeric))
        columns.append(column)
    rows = np.column_stack(columns)
    first: dict[tuple[float, ...], Any] = {}
    for state, row in zip(states, rows.tolist(), strict=True):
        if (twin := first.setdefault(tuple(row), state)) is not state:
            raise SdpgymError(
                f"The states {twin!r} and {state!r} look the same in a float32 observation. "
                "Round them in the transition, or count in whole units."
            )
    return tuple(features), rows
