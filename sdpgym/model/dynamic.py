"""Discrete problems that can list their actions and outcomes."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.noise import Distribution
from sdpgym.model.options import Allowed
from sdpgym.model.problem import Parts, Problem, Step, Variable, check_variables

Effect: TypeAlias = Callable[[Columns, Column], tuple[Columns, Parts]]


@dataclass(frozen=True)
class Conditional:
    """Outcomes 0, 1, ... whose probabilities depend on the state.

    Args:
        outcomes: How many outcomes there are.
        probabilities: A function of the columns that the chance step is `on`. It gives an array
            with the probability of each outcome along its last axis.
    """

    outcomes: int
    probabilities: Callable[[Columns], Array]

    def __post_init__(self) -> None:
        if not isinstance(self.outcomes, int | np.integer) or self.outcomes < 1:
            raise SdpgymError(
                f"A Conditional takes the number of its outcomes, not {self.outcomes!r:.40}. They "
                "are 0, 1 and so on, and the chance step's effect may look their values up."
            )

    def quantile(self, values: Columns, level: Column) -> Column:
        """The first outcome at which the cumulative probability reaches a level.

        Args:
            values: The columns that the chance step is `on`.
            level: A number from 0 to 1, or a column of them. A uniform one gives a draw.
        """
        cumulative = self.probabilities(values).cumsum(axis=-1)
        if not (abs(cumulative[..., -1] - 1) <= 1e-9).all():
            raise SdpgymError("The probabilities of a chance step do not sum to 1.")
        drawn = (cumulative < np.asarray(level)[..., None] * cumulative[..., -1:]).sum(axis=-1)
        return drawn if drawn.ndim else int(drawn)


class Chance:
    """One random event, independent of the period's others.

    Args:
        noise: A `Conditional`, or anything that `Distribution.of` takes.
        effect: `effect(values, outcome)` returns the new values and a dict of cost parts.
        on: The positions, among `variables` and then `pending`, of the values that `effect` reads
            and writes. A solver works the event out once for each combination of those few, and not
            once for each state.
    """

    def __init__(self, noise: Any, effect: Effect, on: Sequence[int]) -> None:
        self.noise = noise if isinstance(noise, Conditional) else Distribution.of(noise)
        self.effect = effect
        self.on = tuple(on)

    def play(self, state: list[Column], parts: Parts, uniform: Column) -> None:
        """Draw an outcome and apply it.

        Args:
            state: A column for each variable, pending ones included. It is changed in place.
            parts: The period's cost parts so far, to which this step's are added.
            uniform: The uniform number, or column of them, that decides the outcome.
        """
        noise, on = self.noise, self.on
        if len(on) == 1 and isinstance(noise, Distribution):  # the usual case, kept quick
            (state[on[0]],), costs = self.effect((state[on[0]],), noise.quantile(uniform))
        else:
            values = [state[position] for position in on]
            if isinstance(noise, Conditional):
                after, costs = self.effect(values, noise.quantile(values, uniform))
            else:
                after, costs = self.effect(values, noise.quantile(uniform))
            for index, position in enumerate(on):
                state[position] = after[index]
        for name in costs:
            parts[name] = parts.get(name, 0.0) + costs[name]


class DynamicProgram(Problem):
    """A problem with whole-number states, whose period is a decision and then chance steps.

    A subclass sets the attributes and writes `options`, `decide` and `chances`. For a model in
    plain scalar functions, see `dynamic_program`.
    """

    variables: tuple[Variable, ...]
    """The state at a decision."""
    pending: tuple[Variable, ...] = ()
    """Further variables, which `decide` appends for the chance steps and which then vanish."""
    initial_state: tuple[int, ...]
    opening: Sequence[Chance] = ()
    """Chance steps without cost that come before the first decision."""

    @abstractmethod
    def options(self, period: int, state: Columns) -> Allowed:
        """The values allowed for each part of the action, as a tuple of `Between` or `OneOf`.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A column for each of `variables`.
        """

    @abstractmethod
    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        """The post-decision state, with any `pending` values last, and a dict of cost parts.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A column for each of `variables`.
            action: A column for each part of a feasible action.
        """

    @abstractmethod
    def chances(self, period: int) -> Sequence[Chance]:
        """The random events that follow the decision, in order.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
        """

    def trim(self, period: int, state: Columns, action: Columns) -> Columns:
        """Cut an action back to limits that its parts share. A feasible one stays as it is.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A column for each of `variables`.
            action: A column for each part, each already within its `options`.
        """
        return action

    def is_terminal(self, state: Columns) -> Column:
        """Whether the episode ends on reaching this state.

        Args:
            state: A column for each of `variables`.
        """
        return False

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        """Conditions that every state meets, beyond its ranges. `reset` refuses one that does not.

        Each key says what holds, as in "stock and orders together are at most 20", and its value
        says whether it does.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A column for each of `variables`.
        """
        return {}

    def levels(self, period: int) -> list[Array]:
        """The values of each variable that backward recursion covers. By default, its range.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
        """
        return [np.arange(int(v.low), int(v.high) + 1) for v in self.variables]

    def encode_state(self, state: Any) -> tuple[int, ...]:
        """The values of `variables` for a state as its user writes it.

        Args:
            state: By default a number, or a sequence with one for each variable.
        """
        values = np.atleast_1d(state)
        if values.shape != (len(self.variables),) or values.dtype.kind not in "iuf":
            names = ", ".join(variable.name for variable in self.variables)
            raise SdpgymError(f"A state of {self.name} is ({names}), not {state!r}.")
        return tuple(int(column[0]) for column in whole(values[None], self.variables))

    def decode_state(self, values: Sequence[int]) -> Any:
        """A state as its user writes it. This is the inverse of `encode_state`.

        Args:
            values: A whole number for each variable.
        """
        return values[0] if len(values) == 1 else tuple(values)

    def decode_action(self, values: Sequence[int]) -> Any:
        """An env's action as its user writes it.

        Args:
            values: A whole number for each part of the action.
        """
        return values[0] if len(values) == 1 else tuple(values)

    def check(self) -> None:
        super().check()
        check_variables(self, "variables")
        if any(part.low != 0 for part in self.actions):
            raise SdpgymError(f"Each of {self.name}.actions must count from 0. Shift it in decide.")
        initial = getattr(self, "initial_state", None)
        if not isinstance(initial, tuple) or len(initial) != len(self._initial_variables()):
            names = ", ".join(variable.name for variable in self._initial_variables())
            raise SdpgymError(
                f"{self.name}.initial_state must be a tuple, a value for each variable: {names}."
            )
        self.check_states(0, [spread(column, 1) for column in self.start([0.5] * self.draws)])

    def _initial_variables(self) -> tuple[Variable, ...]:
        """The variables to which `initial_state` gives a value."""
        return self.variables

    def check_states(self, period: int, states: Columns) -> None:
        whole(np.transpose(states), self.variables)
        options = self.options(period, states)
        if not isinstance(options, tuple) or len(options) != len(self.actions):
            raise SdpgymError(f"{self.name}.options must give a tuple, an entry for each action.")
        rows = np.arange(len(states[0]))
        for option, part in zip(options, self.actions, strict=True):
            counts = spread(option.count(), len(rows))
            if not counts.all():
                raise self.dead_end(period, [int(column[counts.argmin()]) for column in states])
            if (
                option.nth(rows, 0 * rows).min() < 0
                or option.nth(rows, counts - 1).max() > part.high
            ):
                raise SdpgymError(f"{self.name} allows {part.name} outside 0 to {part.high}.")

    def dead_end(self, period: int, state: Sequence[int]) -> SdpgymError:
        """The error to raise for a state that has no feasible action.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A whole number for each variable.
        """
        return SdpgymError(
            f"The state {self.decode_state(state)!r} of {self.name} is a dead end: it has no "
            f"action in period {period}."
        )

    def identity(self) -> dict[str, Any]:
        if self.arguments and type(self).__module__.startswith("sdpgym."):
            return super().identity()
        noises = [[chance.noise for chance in chances] for chances in self.schedule]
        return super().identity() | {"chances": noises}

    def repair(
        self, period: int, state: Columns, action: Columns, options: Allowed = ()
    ) -> Columns:
        """The feasible action that is played in place of the one asked for.

        Args:
            period: The period, from 0. Under an endless horizon it is always 0.
            state: A column for each of `variables`.
            action: A column for each part of the action that was asked for.
            options: The state's `options`, if the caller already has them.
        """
        options = options or self.options(period, state)
        if len(options) == 1:
            return self.trim(period, state, (options[0].repair(action[0]),))
        repaired = [option.repair(action[index]) for index, option in enumerate(options)]
        return self.trim(period, state, repaired)

    @cached_property
    def schedule(self) -> list[Sequence[Chance]]:
        """The chance steps of every period, built once."""
        return [self.chances(period) for period in range(self.horizon or 1)]

    @cached_property
    def draws(self) -> int:
        return max(len(chances) for chances in [self.opening, *self.schedule])

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        return (*self._clock, *self.variables)

    @cached_property
    def _clock(self) -> tuple[Variable, ...]:
        return (Variable("period", 0, self.horizon, categorical=True),) if self.horizon else ()

    def start(self, noise: Columns) -> Columns:
        state = list(self.initial_state)
        for index, chance in enumerate(self.opening):
            chance.play(state, {}, noise[index])
        return state

    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns, options: Allowed = ()
    ) -> Step:
        played = self.repair(period, state, action, options)
        repaired = played[0] != action[0]
        for index in range(1, len(action)):
            repaired = repaired | (played[index] != action[index])
        after, parts = self.decide(period, state, played)
        after = list(after)
        for index, chance in enumerate(self.schedule[period]):
            chance.play(after, parts, noise[index])
        del after[len(state) :]
        return after, parts, repaired, self.is_terminal(after)

    def observe(self, period: int, state: Columns) -> Array:
        entries = (period, *state) if self.horizon else state
        if type(state[0]) is not np.ndarray:
            return np.array(entries, np.float32)
        observations = np.empty((len(state[0]), len(entries)), np.float32)
        for index, entry in enumerate(entries):
            observations[:, index] = entry
        return observations

    def read(self, observations: Array) -> tuple[Array, Columns]:
        """The period of each of a batch of observations, and a column for each variable.

        Args:
            observations: Shape (batch, features).
        """
        columns = whole(observations, self.features)
        if self.horizon:
            return columns[0], columns[1:]
        return np.zeros(len(observations), np.int64), columns

    def states_at(self, observations: Array) -> tuple[Array, Columns]:
        shown = self.recall(observations, None) if self.needs_memory else observations
        periods, states = self.read(shown)
        if len(states) != len(self.variables):
            raise SdpgymError("its class overrides observe. Give it the method read as well.")
        if np.any(self.is_terminal(states) | (periods == self.horizon)):
            raise SdpgymError("the episode has ended there.")
        for period in np.unique(periods).tolist():
            some = select(states, periods == period)
            check_invariants(self, period, some)
            self.check_states(period, some)
        return periods, states


def check_invariants(problem: DynamicProgram, period: int, states: Columns) -> None:
    """Refuse states of one period that break one of the problem's `invariants`."""
    for condition, holds in problem.invariants(period, states).items():
        for row in np.flatnonzero(np.logical_not(holds))[:1]:
            state = problem.decode_state([int(column[row]) for column in states])
            raise SdpgymError(f"{state} is not a state: in every state, {condition}.")


def whole(rows: Array, variables: Sequence[Variable]) -> list[Array]:
    """The columns of `rows`, once they are known to be whole numbers within range."""
    columns = []
    for column, variable in zip(rows.T, variables, strict=True):
        valid = (column >= variable.low) & (column <= variable.high) & (column == column.round())
        if not valid.all():
            raise SdpgymError(
                f"{variable.name} cannot be {column[~valid][0]:g}: it is a whole number from "
                f"{variable.low} to {variable.high}."
            )
        columns.append(column.astype(np.int64))
    return columns
