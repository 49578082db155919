"""One period of a dynamic program as arrays, with its Bellman operator.

A period is a decision and then chance steps, and each leads to its own set of distinct states.
Expectations are taken one step at a time over those sets. That costs the sum of the steps'
outcomes for each post-decision state, where a joint table would cost their product for each
state and action.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import Chance
from sdpgym_agents.dp.keys import distinct
from sdpgym_agents.dp.listing import (
    TIE,
    CaseOutcomes,
    Lister,
    chunks,
    combination_counts,
    live_variables,
    outcome_count,
)
from sdpgym_agents.dp.tables import ValueTable

_CHUNK = 2**16  # choices listed at a time: small enough to stay in the cache
_ENTRIES = 2**22  # outcomes worked out between two looks at the clock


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
class ChanceMatrix:
    """A chance step: its expected cost from each state, and its transition matrix."""

    costs: Array
    matrix: sparse.csr_array


@dataclass(frozen=True)
class StoredPeriod:
    """A period, from `states` to `successors`. Both are sorted keys."""

    states: Array
    choices: Choices
    steps: Sequence[ChanceMatrix]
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
        good = action_values <= np.repeat(values + TIE * abs(values), self.choices.counts)
        candidates = np.flatnonzero(good)
        return candidates[candidates.searchsorted(self.choices.starts)]

    def back_up(self, later: Array) -> ValueTable:
        """One Bellman step, given the value of each successor."""
        action_values = self.action_values(later)
        values = self.minimise(action_values)
        best = self.greedy(action_values, values)
        return ValueTable(self.states, values, self.choices.actions[:, best])

    def cost_range(self) -> tuple[float, float]:
        """Bounds on the period's expected cost, over all states and actions."""
        costs = [self.choices.costs, *(step.costs for step in self.steps)] * bool(len(self.states))
        return sum(float(c.min()) for c in costs), sum(float(c.max()) for c in costs)


def expect(steps: Sequence[ChanceMatrix], values: Array) -> Array:
    """The expected cost of the steps, plus the value of where they lead."""
    for step in reversed(steps):
        values = step.costs + step.matrix @ values
    return values


class PeriodBuilder(Lister):
    """Stores the transitions of a problem's periods, within a memory limit."""

    def opening(self) -> tuple[Array, Array]:
        """The states in which the first decision may be taken, and their probabilities."""
        keys = self.keys.encode(self.problem.initial_state, self.keys.state, (1,))
        steps, keys = self._matrices(keys, self.problem.opening, self.keys.state)
        probabilities = np.ones(1)
        for step in steps:
            probabilities = probabilities @ step.matrix
        return keys, probabilities

    def build(
        self, period: int, states: Array, chances: Sequence[Chance], last: bool = False
    ) -> StoredPeriod:
        """The period from these states. After a `last` one, only costs matter."""
        needed = () if last else self.keys.state
        choices, keys = self._all_choices(period, states, live_variables(chances, needed))
        steps, keys = self._matrices(keys, chances, needed)
        return StoredPeriod(states, choices, steps, keys, self.problem.criterion.discount)

    def following(self, period: int, states: Columns, actions: Columns) -> StoredPeriod:
        """The period in which each row of states has one feasible action. Rows may repeat."""
        problem, count = self.problem, len(states[0])
        chances, needed = problem.schedule[period], self.keys.state
        keys, costs = self.decide(
            period, states, actions, live_variables(chances, needed), (count,)
        )
        keys, targets = distinct(keys)
        rows, costs = np.arange(count), spread(costs, count)
        choices = Choices(rows, np.ones(count, int), np.array(actions), costs, targets)
        steps, keys = self._matrices(keys, chances, needed)
        own = self.keys.of_states(states)
        return StoredPeriod(own, choices, steps, keys, problem.criterion.discount)

    def listed_states(self, period: int, repeats: int = 1) -> Array:
        """Every combination of the problem's `levels`, if `repeats` times as many would fit."""
        levels = self.problem.levels(period)
        shape = tuple(len(values) for values in levels)
        self.memory.begin(math.prod(shape))
        self.memory.reserve(0, 64.0 * math.prod(shape) * repeats)
        return self.keys.encode(np.ix_(*levels), self.keys.state, shape).ravel()

    def _all_choices(self, period: int, states: Array, live: set[int]) -> tuple[Choices, Array]:
        size = len(states)
        self.memory.reserve(size * (48 + self.key_bytes), size * 32 * len(self.keys.all))
        columns = self.keys.states(states)
        most = combination_counts(self.problem.options(period, columns), size)
        total, widest = most.sum(), max(most.max(initial=0), _CHUNK)
        parts = len(self.problem.actions)
        self.memory.reserve(
            total * (12 + self.action_type.itemsize * parts),
            total * (32 + 2 * self.key_bytes) + widest * 32 * (len(columns) + parts),
            total,
        )
        lists = [self.choices(period, select(columns, rows), live) for rows in chunks(most, _CHUNK)]
        counts, actions, costs, keys = (
            np.concatenate(part, axis=-1) for part in zip(*lists, strict=True)
        )
        del lists
        keys, targets = distinct(keys)
        return Choices(np.cumsum(counts) - counts, counts, actions, costs, targets), keys

    def _matrices(
        self, keys: Array, chances: Sequence[Chance], needed: Sequence[int]
    ) -> tuple[list[ChanceMatrix], Array]:
        steps = []
        for index, chance in enumerate(chances):
            step, keys = self._matrix(keys, chance, live_variables(chances[index + 1 :], needed))
            steps.append(step)
        return steps, keys

    def _matrix(self, keys: Array, chance: Chance, live: set[int]) -> tuple[ChanceMatrix, Array]:
        """Work the step out for each case of its own variables, then repeat that for each state."""
        own = self.keys.keep(keys, chance.on)
        cases, case_of = distinct(own)
        costs, local, results = self._all_outcomes(cases, chance, live)
        counts = np.diff(local.indptr)[case_of]
        entries = float(counts.sum())
        self.memory.reserve(
            12 * entries + 12 * len(keys), entries * (8 + 2 * self.key_bytes), entries
        )
        self.deadline.check()
        rows = local[case_of]
        reached = results.take(rows.indices)
        reached += np.repeat(keys - own, counts)
        self.deadline.check()
        reached, columns = distinct(reached)
        matrix = sparse.csr_array((rows.data, columns, rows.indptr), (len(keys), len(reached)))
        return ChanceMatrix(costs[case_of], matrix), reached

    def _all_outcomes(self, cases: Array, chance: Chance, live: set[int]) -> CaseOutcomes:
        entries = len(cases) * outcome_count(chance)
        if entries <= _ENTRIES:
            return self.outcomes(cases, chance, live)
        self.memory.reserve(0, entries * self.outcome_bytes(chance), entries)
        pieces = np.array_split(cases, min(math.ceil(entries / _ENTRIES), len(cases)))
        found = [self.outcomes(piece, chance, live) for piece in pieces]
        results = distinct(np.concatenate([piece.results for piece in found]))[0]
        matrices = [
            sparse.csr_array(
                (local.data, results.searchsorted(own)[local.indices], local.indptr),
                (len(costs), len(results)),
            )
            for costs, local, own in found
        ]
        costs = np.concatenate([piece.costs for piece in found])
        return CaseOutcomes(costs, sparse.vstack(matrices, format="csr"), results)
