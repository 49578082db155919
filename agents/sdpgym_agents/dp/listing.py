"""Calling a model's functions to list choices and outcomes, and checking what they give.

Everything here is a cost: profits are negated on the way in.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram
from sdpgym.model.options import Allowed, combinations
from sdpgym.model.problem import Parts
from sdpgym_agents.dp.keys import Keys, distinct
from sdpgym_agents.dp.limits import Deadline, Memory

TIE = 1e-12
"""Actions whose values differ by less than this share are equally good."""


class ChoiceList(NamedTuple):
    """The feasible actions of some states. A state's choices are consecutive."""

    counts: Array
    """How many choices each state has."""
    actions: Array
    """Shape (parts, choices)."""
    costs: Array
    keys: Array
    """The post-decision state of each choice."""


class CaseOutcomes(NamedTuple):
    """A chance step for some cases. A case is a combination of the step's own variables."""

    costs: Array
    """The expected cost of each case."""
    probabilities: sparse.csr_array
    """Shape (cases, results)."""
    results: Array
    """The sorted keys of the step's own variables afterwards."""


class Lister:
    """Lists what can happen in a problem's states, which it takes and gives as `keys`."""

    def __init__(
        self,
        problem: DynamicProgram,
        memory: Memory,
        deadline: Deadline | None = None,
        keys: Keys | None = None,
    ) -> None:
        self.problem = problem
        self.memory = memory
        self.deadline = deadline or Deadline()
        self.keys = keys or Keys(problem)
        self.key_bytes = 8 if self.keys.dtype != object else 56
        self.action_type = np.min_scalar_type(max(part.size for part in problem.actions))

    def alive(self, keys: Array) -> Array:
        """Which of the states are not terminal."""
        return ~spread(self.problem.is_terminal(self.keys.states(keys)), len(keys))

    def choices(self, period: int, states: Columns, live: set[int]) -> ChoiceList:
        """Every feasible action of each state. Only the `live` variables enter the keys."""
        self.deadline.check()
        problem, size = self.problem, len(states[0])
        rows, actions = combinations(problem.options(period, states), size)
        state = select(states, rows)
        trimmed = problem.trim(period, state, actions)
        if trimmed is not actions:
            fits = np.logical_and.reduce([a == b for a, b in zip(actions, trimmed, strict=True)])
            if not fits.all():
                rows, state, actions = rows[fits], select(state, fits), [*select(actions, fits)]
        counts = np.bincount(rows, minlength=size)
        if not counts.all():
            raise problem.dead_end(period, [int(column[counts.argmin()]) for column in states])
        keys, costs = self.decide(period, state, actions, live, rows.shape)
        return ChoiceList(
            counts, np.array(actions, self.action_type), spread(costs, len(rows)), keys
        )

    def decide(
        self, period: int, state: Columns, action: Columns, live: set[int], shape: tuple[int, ...]
    ) -> tuple[Array, Column]:
        """The post-decision keys, with this shape, and the costs of feasible actions."""
        after, parts = self.problem.decide(period, state, action)
        return self.keys.encode([after[p] for p in live], live, shape), self._cost(parts)

    def outcomes(self, cases: Array, chance: Chance, live: set[int]) -> CaseOutcomes:
        """Work a chance step out. Results that differ only outside `live` are merged."""
        self.deadline.check()
        noise = chance.noise
        outcomes = np.arange(noise.outcomes) if isinstance(noise, Conditional) else noise.array
        shape = (len(cases), len(outcomes))
        self.memory.reserve(0, math.prod(shape) * self.outcome_bytes(chance), math.prod(shape))
        values = self.keys.decode(cases, chance.on)
        weights = (
            noise.probabilities(values) if isinstance(noise, Conditional) else noise.probabilities
        )
        if not ((weights >= 0).all() and (abs(weights.sum(axis=-1) - 1) <= 1e-9).all()):
            raise SdpgymError(
                f"A chance step of {self.problem.name} has probabilities that do not sum to 1."
            )
        weights = np.broadcast_to(weights, shape)
        after, parts = chance.effect([value[:, None] for value in values], outcomes[None])
        possible = weights > 0
        kept = {
            position: np.broadcast_to(value, shape)[possible]
            for position, value in zip(chance.on, after, strict=True)
            if position in live
        }
        starts = np.concatenate([[0], np.cumsum(possible.sum(axis=1))]).astype(np.int32)
        results, columns = distinct(self.keys.encode([*kept.values()], kept, (starts[-1],)))
        matrix = sparse.csr_array((weights[possible], columns, starts), (len(cases), len(results)))
        matrix.sum_duplicates()
        return CaseOutcomes((weights * self._cost(parts)).sum(axis=1), matrix, results)

    def outcome_bytes(self, chance: Chance) -> int:
        """The working memory of `outcomes`, for each case and outcome."""
        return 48 + 2 * self.key_bytes + 8 * len(chance.on)

    def _cost(self, parts: Parts) -> Column:
        cost = sum(parts.values()) * self.problem.sign
        if not np.isfinite(cost).all():
            raise SdpgymError(f"{self.problem.name} has a cost that is NaN or infinite.")
        return cost


def choice_bytes(lister: Lister) -> int:
    """The working memory that listing a choice takes, at a generous guess."""
    return 64 + 24 * (len(lister.keys.all) + len(lister.problem.actions))


def outcome_count(chance: Chance) -> int:
    """How many outcomes a chance step has."""
    noise = chance.noise
    return noise.outcomes if isinstance(noise, Conditional) else len(noise.values)


def combination_counts(options: Allowed, size: int) -> Array:
    """For each of `size` states, how many actions it has before any are trimmed, as floats."""
    return spread(math.prod(option.count() * 1.0 for option in options), size)


def chunks(counts: Array, size: int) -> list[slice]:
    """Consecutive ranges of rows, whose counts each add up to about `size`."""
    if counts.sum() <= size:
        return [slice(0, len(counts))]
    cuts = (np.flatnonzero(np.diff(np.cumsum(counts) // size)) + 1).tolist()
    return [slice(low, high) for low, high in zip([0, *cuts], [*cuts, len(counts)], strict=True)]


def live_variables(chances: Sequence[Chance], needed: Sequence[int]) -> set[int]:
    """The variables that still matter before these steps, given those `needed` after them."""
    return {*needed, *(position for chance in chances for position in chance.on)}
