"""A distribution of instances of a dynamic program, split for training, tuning and testing."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from sdpgym.checking import PositiveCount, check
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram, whole
from sdpgym.model.options import Allowed
from sdpgym.model.problem import Parts, Variable, check_variables
from sdpgym.model.splitmix import STRIDE, mix, mixed_uniforms

Split: TypeAlias = Literal["training", "tuning", "test"]
SPLITS: tuple[Split, ...] = get_args(Split)
TRAINING, TUNING, TEST = range(3)

# These settle which instances are held out, so a change to any is a change to every such env.
_SPLIT_OF_REMAINDER = np.array([TEST, TUNING, *[TRAINING] * 8])
_TUNING_INSTANCES = 1000
_DRAWS_FOR_EACH_LISTED, _LISTING_BLOCK = 200, 4096
_MOST_REDRAWS = 1000


class InstanceDistribution(DynamicProgram):
    """A dynamic program whose parameters are drawn anew for each episode, and observed.

    The parameters are the last of `variables`. The dynamics read them as they read any other
    variable, and pass them on unchanged. A subclass sets `instance_variables` and `instance_draws`,
    writes `draw`, and leaves the parameters out of `initial_state`.

    A hash of its parameters puts each instance in one split: 80% are for training, 10% for tuning
    and 10% for testing. A test episode draws uniformly from `instances("test")`, a tuning episode
    from `instances("tuning")`, and any other from the whole of the training split.
    """

    instance_variables: tuple[Variable, ...]
    """The parameters of an instance, which are whole numbers."""
    instance_draws: int
    """How many uniform numbers `draw` takes."""
    test_instances: int = 200
    """How many instances the test episodes are drawn from."""

    @abstractmethod
    def draw(self, noise: Array) -> Columns:
        """Draw a batch of instances, as an array for each of `instance_variables`.

        Args:
            noise: Uniform numbers in (0, 1), with shape (`instance_draws`, batch).
        """

    def instances(self, split: Split = "test") -> Array:
        """The distinct instances that a split lists, with the parameters of one in each row.

        Args:
            split: "test" or "tuning". Training instances are not listed, but drawn without end.
        """
        held_out = check("split", split, Literal["test", "tuning"])
        return self._test_list if held_out == "test" else self._tuning_list

    def instance(self, parameters: Sequence[int] | Array) -> DynamicProgram:
        """One instance as a problem of its own, whose states leave the parameters out.

        Args:
            parameters: A value for each of `instance_variables`, such as a row of `instances()`.
        """
        return FixedInstance(self, self._checked(parameters))

    def split_of(self, parameters: Sequence[int] | Array) -> Split:
        """Whether an instance is for "training", "tuning" or "test".

        Args:
            parameters: As for `instance`.
        """
        return SPLITS[int(_splits(np.array(self._checked(parameters))[:, None])[0])]

    def _checked(self, parameters: Any) -> tuple[int, ...]:
        values = check("parameters", parameters, list[float])
        if len(values) != (count := len(self.instance_variables)):
            raise SdpgymError(
                f"An instance of {self.name} has {count} parameters, not {len(values)}. "
                "Its instance_variables name them."
            )
        return tuple(int(one[0]) for one in whole(np.array([values]), self.instance_variables))

    @cached_property
    def draws(self) -> int:
        # `start` grows all that `draw` needs from one number, so that steps need not make them.
        return max(len(self.opening) + 1, *map(len, self.schedule))

    def start(self, noise: Columns) -> Columns:
        return self.start_in(TRAINING, noise)

    def start_in(self, split: Column, noise: Columns) -> Columns:
        """`start` for episodes that may be for tuning or testing.

        Args:
            split: 0 for a training episode, 1 for tuning and 2 for testing, or a column of those.
            noise: As for `start`.
        """
        uniform = noise[len(self.opening)]
        drawn = self._parameters(np.atleast_1d(uniform), split)
        state: list[Column] = [*self.initial_state]
        state += [*drawn] if np.ndim(uniform) else drawn[:, 0].tolist()
        if np.ndim(uniform):
            state = [spread(column, len(uniform)) for column in state]
        for index, chance in enumerate(self.opening):
            chance.play(state, {}, noise[index])
        return state

    def _parameters(self, uniforms: Array, split: Column) -> Array:
        """An instance for each uniform number, with shape (parameters, batch)."""
        splits = spread(split, len(uniforms))
        drawn = np.empty((len(self.instance_variables), len(uniforms)), np.int64)
        for held_out in TUNING, TEST:
            if (rows := splits == held_out).any():
                listed = self.instances(SPLITS[held_out])
                drawn[:, rows] = listed[(uniforms[rows] * len(listed)).astype(int)].T
        rows, keys = np.flatnonzero(splits == TRAINING), (uniforms * 2.0**53).astype(np.uint64)
        for _ in range(_MOST_REDRAWS):
            if not len(rows):
                return drawn
            keys[rows] = mix(keys[rows] + STRIDE)
            drawn[:, rows] = tried = self._drawn(keys[rows])
            rows = rows[_splits(tried) != TRAINING]
        raise SdpgymError(f"{self.name} draws no training instance. Let its parameters vary more.")

    def _drawn(self, keys: Array) -> Array:
        """The instance that each key stands for, with shape (parameters, keys)."""
        counters = np.arange(self.instance_draws, dtype=np.uint64)[:, None] * STRIDE
        columns = self.draw(mixed_uniforms(keys + counters))
        variables = self.instance_variables
        if len(columns) != len(variables):
            raise SdpgymError(
                f"{self.name}.draw gives {len(columns)} columns for {len(variables)} parameters."
            )
        drawn = np.array([spread(column, len(keys)) for column in columns])
        low, high = self._ranges
        if drawn.dtype.kind != "i" or ((drawn < low) | (drawn > high)).any():
            drawn = np.array(whole(drawn.T.astype(float), variables))
        return drawn.astype(np.int64, copy=False)

    @cached_property
    def _ranges(self) -> Array:
        return np.array([(v.low, v.high) for v in self.instance_variables]).T[:, :, None]

    @cached_property
    def _test_list(self) -> Array:
        listed = self._first_of(TEST, self.test_instances)
        if len(listed) < self.test_instances:
            raise SdpgymError(
                f"{self.name} draws only {len(listed):,} different test instances, and not "
                f"{self.test_instances:,}. Lower test_instances, or let its parameters vary more."
            )
        return listed

    @cached_property
    def _tuning_list(self) -> Array:
        if not len(listed := self._first_of(TUNING, _TUNING_INSTANCES)):
            raise SdpgymError(
                f"{self.name} draws no tuning instance. Let its parameters vary more."
            )
        return listed

    def _first_of(self, split: int, count: int) -> Array:
        """Up to `count` distinct instances of a split, in the order of a fixed series of draws."""
        found: dict[tuple[int, ...], None] = {}
        for first in range(0, _DRAWS_FOR_EACH_LISTED * count, _LISTING_BLOCK):
            drawn = self._drawn(mix(np.arange(first, first + _LISTING_BLOCK, dtype=np.uint64)))
            found |= dict.fromkeys(map(tuple, drawn.T[_splits(drawn) == split].tolist()))
            if len(found) >= count:
                break
        listed = np.array([*found][:count], np.int64)
        listed.flags.writeable = False
        return listed

    def check(self) -> None:
        check_variables(self, "variables")
        check_variables(self, "instance_variables")
        check(f"{self.name}.instance_draws", getattr(self, "instance_draws", None), PositiveCount)
        check(f"{self.name}.test_instances", self.test_instances, PositiveCount)
        changing = len(self.variables) - len(self.instance_variables)
        if changing < 1 or self.variables[changing:] != self.instance_variables:
            raise SdpgymError(
                f"{self.name}.variables must list those that change, and then instance_variables."
            )
        super().check()

    def _initial_variables(self) -> tuple[Variable, ...]:
        return self.variables[: -len(self.instance_variables)]


def _splits(parameters: Array) -> Array:
    """The split of each instance, from parameters with shape (parameters, instances)."""
    places = mix(np.arange(1, len(parameters) + 1, dtype=np.uint64) * STRIDE)[:, None]
    digests = mix(mix(parameters.view(np.uint64) + places).sum(axis=0))
    return _SPLIT_OF_REMAINDER.take((digests % len(_SPLIT_OF_REMAINDER)).astype(int))  # type: ignore[no-any-return]


def by_instance(
    problem: InstanceDistribution, states: Columns
) -> Iterator[tuple[tuple[int, ...], Array, Columns]]:
    """Each instance in a batch of states: its parameters, its rows, and its own states there."""
    changing, groups = len(problem.initial_state), dict[tuple[int, ...], list[int]]()
    for row, parameters in enumerate(zip(*(c.tolist() for c in states[changing:]), strict=True)):
        groups.setdefault(parameters, []).append(row)
    for parameters, members in groups.items():
        rows = np.array(members)
        yield parameters, rows, select(states[:changing], rows)


class FixedInstance(DynamicProgram):
    """One instance of a distribution. It runs that one's dynamics, with the parameters as numbers.

    Args:
        family: The distribution.
        values: A whole number for each of its `instance_variables`.
    """

    def __init__(self, family: InstanceDistribution, values: tuple[int, ...]) -> None:
        self._family, self._values = family, values
        self._changing = len(family.initial_state)
        self.criterion, self.sense, self.parts = family.criterion, family.sense, family.parts
        self.variables, self.pending = family.variables[: self._changing], family.pending
        self.actions, self.initial_state = family.actions, family.initial_state
        self.opening = [self._fixed(chance) for chance in family.opening]

    @property
    def name(self) -> str:
        return f"{self._family.name} instance"

    def identity(self) -> dict[str, Any]:
        return {"family": self._family.fingerprint, "values": self._values}

    def options(self, period: int, state: Columns) -> Allowed:
        return self._family.options(period, (*state, *self._values))

    def trim(self, period: int, state: Columns, action: Columns) -> Columns:
        return self._family.trim(period, (*state, *self._values), action)

    def is_terminal(self, state: Columns) -> Column:
        return self._family.is_terminal((*state, *self._values))

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        return self._family.invariants(period, (*state, *self._values))

    def levels(self, period: int) -> list[Array]:
        return self._family.levels(period)[: self._changing]

    def decode_action(self, values: Sequence[int]) -> Any:
        return self._family.decode_action(values)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        after, parts = self._family.decide(period, (*state, *self._values), action)
        return self._without_parameters(range(len(after)), after), parts

    def chances(self, period: int) -> Sequence[Chance]:
        return [self._fixed(chance) for chance in self._family.schedule[period]]

    def _fixed(self, chance: Chance) -> Chance:
        """The chance step without the parameters among the variables that it is on."""
        noise = chance.noise
        if isinstance(noise, Conditional):
            noise = Conditional(noise.outcomes, partial(self._probabilities, noise, chance.on))
        on = [
            position - len(self._values) * (position >= self._changing)
            for position in chance.on
            if self._value_at(position) is None
        ]
        return Chance(noise, partial(self._effect, chance), on)

    def _probabilities(self, noise: Conditional, on: Sequence[int], own: Columns) -> Array:
        return noise.probabilities(self._with_parameters(on, own))

    def _effect(self, chance: Chance, own: Columns, outcome: Column) -> tuple[Columns, Parts]:
        after, parts = chance.effect(self._with_parameters(chance.on, own), outcome)
        return self._without_parameters(chance.on, after), parts

    def _value_at(self, position: int) -> int | None:
        """The parameter at a position of the family's state, or None if a variable is there."""
        index = position - self._changing
        return self._values[index] if 0 <= index < len(self._values) else None

    def _with_parameters(self, positions: Sequence[int], own: Columns) -> Columns:
        rest = iter(own)
        return [next(rest) if fixed is None else fixed for fixed in map(self._value_at, positions)]

    def _without_parameters(self, positions: Sequence[int], columns: Columns) -> Columns:
        own = []
        for position, column in zip(positions, columns, strict=True):
            if (fixed := self._value_at(position)) is None:
                own.append(column)
            elif column is not fixed and np.any(column != fixed):
                raise SdpgymError(
                    f"{self._family.name} changes {self._family.variables[position].name} within "
                    "an episode. Pass the instance's parameters on as they are."
                )
        return own
