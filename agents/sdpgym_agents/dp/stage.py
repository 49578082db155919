"""One period of a dynamic program as arrays, with its Bellman operator.

A period is a decision and then chance steps, and each leads to its own set of distinct states.
Expectations are taken one step at a time over those sets. That costs the sum of the steps'
outcomes for each post-decision state, where a joint table would cost their product for each
state and action. Everything here is a cost: profits are negated on the way in.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram
from sdpgym.model.options import combinations
from sdpgym.model.problem import Parts
from sdpgym_agents.dp.keys import Keys, distinct
from sdpgym_agents.dp.memory import Memory

_CHUNK = 2**16  # choices listed at a time: small enough to stay in the cache
_TIE = 1e-12


@dataclass(frozen=True)
class Choices:
    """Every feasible action of every state. A state's choices are consecutive."""

    starts: Array
    counts: Array
    actions: Array
    """Shape (parts, choices)."""
    costs: Array
    targets: Array
    """The index of each choice's post-decision state."""


@dataclass(frozen=True)
class Expectation:
    """A chance step: its expected cost from each state, and its transition matrix."""

    costs: Array
    matrix: sparse.csr_array


@dataclass(frozen=True)
class Stage:
    """A period, from `states` to `successors`. Both are sorted keys."""

    states: Array
    choices: Choices
    steps: Sequence[Expectation]
    successors: Array
    discount: float

    def action_values(self, later: Array) -> Array:
        """The value of each choice, given the value of each successor."""
        values = expect(self.steps, self.discount * later)
        return self.choices.costs + values.take(self.choices.targets)

    def minimise(self, action_values: Array) -> Array:
        """The value of each state."""
        if not len(action_values):
            return action_values
        return np.minimum.reduceat(action_values, self.choices.starts)

    def greedy(self, action_values: Array, values: Array) -> Array:
        """The index of each state's best choice. Of choices that tie, it is the first."""
        good = action_values <= np.repeat(values + _TIE * abs(values), self.choices.counts)
        candidates = np.flatnonzero(good)
        return candidates[candidates.searchsorted(self.choices.starts)]


def expect(steps: Sequence[Expectation], values: Array) -> Array:
    """The expected cost of the steps, plus the value of where they lead."""
    for step in reversed(steps):
        values = step.costs + step.matrix @ values
    return values


class StageBuilder:
    """Turns a problem's periods into stages, within a memory limit."""

    def __init__(self, problem: DynamicProgram, memory: Memory) -> None:
        self.problem = problem
        self.keys = Keys(problem)
        self.memory = memory
        self._key_bytes = 8 if self.keys.dtype != object else 56

    def opening(self) -> tuple[Array, Array]:
        """The states in which the first decision may be taken, and their probabilities."""
        keys = self.keys.encode(self.problem.initial_state, self.keys.state, (1,))
        steps, keys = self._expectations(keys, self.problem.opening, self.keys.state)
        probabilities = np.ones(1)
        for step in steps:
            probabilities = probabilities @ step.matrix
        return keys, probabilities

    def alive(self, keys: Array) -> Array:
        """Which of the states are not terminal."""
        ended = self.problem.is_terminal(self.keys.decode(keys, self.keys.state))
        return ~spread(ended, len(keys))

    def build(
        self, period: int, states: Array, chances: Sequence[Chance], last: bool = False
    ) -> Stage:
        """The stage from these states. After a `last` one, only costs matter."""
        needed = () if last else self.keys.state
        choices, keys = self._choices(period, states, _live(chances, needed))
        steps, keys = self._expectations(keys, chances, needed)
        return Stage(states, choices, steps, keys, self.problem.criterion.discount)

    def following(self, period: int, states: Columns, actions: Columns) -> Stage:
        """The stage in which each row of states has one feasible action. Rows may repeat."""
        problem, count = self.problem, len(states[0])
        chances, needed = problem.schedule[period], self.keys.state
        live = _live(chances, needed)
        after, parts = problem.decide(period, states, actions)
        keys, targets = distinct(self.keys.encode([after[p] for p in live], live, (count,)))
        rows, costs = np.arange(count), spread(self._cost(parts), count)
        choices = Choices(rows, np.ones(count, int), np.array(actions), costs, targets)
        steps, keys = self._expectations(keys, chances, needed)
        own = self.keys.encode(states, needed, (count,))
        return Stage(own, choices, steps, keys, problem.criterion.discount)

    def _choices(self, period: int, states: Array, live: set[int]) -> tuple[Choices, Array]:
        problem = self.problem
        self.memory.reserve(
            len(states) * (48 + self._key_bytes), len(states) * 32 * len(self.keys.all)
        )
        columns = self.keys.decode(states, self.keys.state)
        options = problem.options(period, columns)
        most = spread(math.prod(option.count() * 1.0 for option in options), len(states))
        dtype = np.min_scalar_type(max(part.size for part in problem.actions))
        total, widest = most.sum(), max(most.max(initial=0), _CHUNK)
        self.memory.reserve(
            total * (12 + dtype.itemsize * len(options)),
            total * (32 + 2 * self._key_bytes) + widest * 32 * (len(columns) + len(options)),
            total,
        )
        cuts = np.flatnonzero(np.diff(np.cumsum(most) // _CHUNK)) + 1
        chunks = [
            self._list(period, select(columns, slice(low, high)), live, dtype)
            for low, high in zip([0, *cuts], [*cuts, len(states)], strict=True)
        ]
        counts, actions, costs, keys = (
            np.concatenate(part, axis=-1) for part in zip(*chunks, strict=True)
        )
        del chunks
        if not counts.all():
            raise problem.dead_end(period, [int(column[counts.argmin()]) for column in columns])
        keys, targets = distinct(keys)
        return Choices(np.cumsum(counts) - counts, counts, actions, costs, targets), keys

    def _list(
        self, period: int, columns: Sequence[Array], live: set[int], dtype: np.dtype[np.generic]
    ) -> tuple[Array, Array, Array, Array]:
        """The count of each state's choices, then each choice's action, cost and result."""
        problem, size = self.problem, len(columns[0])
        rows, actions = combinations(problem.options(period, columns), size)
        state = select(columns, rows)
        trimmed = problem.trim(period, state, actions)
        if trimmed is not actions:
            fits = np.logical_and.reduce([a == b for a, b in zip(actions, trimmed, strict=True)])
            if not fits.all():
                rows, state, actions = rows[fits], select(state, fits), [*select(actions, fits)]
        after, parts = problem.decide(period, state, actions)
        keys = self.keys.encode([after[position] for position in live], live, rows.shape)
        costs = spread(self._cost(parts), len(rows))
        return np.bincount(rows, minlength=size), np.array(actions, dtype), costs, keys

    def _cost(self, parts: Parts) -> Column:
        cost = sum(parts.values()) * self.problem.sign
        if not np.isfinite(cost).all():
            raise SdpgymError(f"{self.problem.name} has a cost that is NaN or infinite.")
        return cost

    def _expectations(
        self, keys: Array, chances: Sequence[Chance], needed: Sequence[int]
    ) -> tuple[list[Expectation], Array]:
        steps = []
        for index, chance in enumerate(chances):
            step, keys = self._expectation(keys, chance, _live(chances[index + 1 :], needed))
            steps.append(step)
        return steps, keys

    def _expectation(
        self, keys: Array, chance: Chance, live: set[int]
    ) -> tuple[Expectation, Array]:
        """Work the step out for each case of its own variables, then repeat that for each state."""
        own = self.keys.keep(keys, chance.on)
        cases, case_of = distinct(own)
        costs, local, results = self._cases(cases, chance, live)
        counts = np.diff(local.indptr)[case_of]
        entries = float(counts.sum())
        self.memory.reserve(
            12 * entries + 12 * len(keys), entries * (8 + 2 * self._key_bytes), entries
        )
        rows = local[case_of]
        reached = results.take(rows.indices)
        reached += np.repeat(keys - own, counts)
        reached, columns = distinct(reached)
        matrix = sparse.csr_array((rows.data, columns, rows.indptr), (len(keys), len(reached)))
        return Expectation(costs[case_of], matrix), reached

    def _cases(
        self, cases: Array, chance: Chance, live: set[int]
    ) -> tuple[Array, sparse.csr_array, Array]:
        """Each case's expected cost and probability of each distinct result, then the results."""
        noise = chance.noise
        outcomes = np.arange(noise.outcomes) if isinstance(noise, Conditional) else noise.array
        shape = (len(cases), len(outcomes))
        each = 48 + 2 * self._key_bytes + 8 * len(chance.on)
        self.memory.reserve(0, math.prod(shape) * each, math.prod(shape))
        values = self.keys.decode(cases, chance.on)
        probabilities = (
            noise.probabilities(values) if isinstance(noise, Conditional) else noise.probabilities
        )
        if not ((probabilities >= 0).all() and (abs(probabilities.sum(axis=-1) - 1) <= 1e-9).all()):
            raise SdpgymError(
                f"A chance step of {self.problem.name} has probabilities that do not sum to 1."
            )
        probabilities = np.broadcast_to(probabilities, shape)
        after, parts = chance.effect([value[:, None] for value in values], outcomes[None])
        possible = probabilities > 0
        kept = {
            position: np.broadcast_to(value, shape)[possible]
            for position, value in zip(chance.on, after, strict=True)
            if position in live
        }
        starts = np.concatenate([[0], np.cumsum(possible.sum(axis=1))]).astype(np.int32)
        results, columns = distinct(self.keys.encode([*kept.values()], kept, (starts[-1],)))
        local = sparse.csr_array(
            (probabilities[possible], columns, starts), (len(cases), len(results))
        )
        local.sum_duplicates()
        return (probabilities * self._cost(parts)).sum(axis=1), local, results


def _live(chances: Sequence[Chance], needed: Sequence[int]) -> set[int]:
    """The variables that still matter. States that differ only in others are merged."""
    return {*needed, *(position for chance in chances for position in chance.on)}
