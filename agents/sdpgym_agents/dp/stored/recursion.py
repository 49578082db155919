"""Recursion over a finite horizon."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.dynamic import Chance
from sdpgym_agents.dp.keys import distinct
from sdpgym_agents.dp.stored.period import PeriodBuilder, StoredPeriod
from sdpgym_agents.dp.tables import TablePolicy, ValueTable


class StoredRecursion:
    """Finds the states that some roots can reach, then values them from the last period back.

    Args:
        builder: Holds the problem and the limits.
        roots: Sorted states of the schedule's first period.
        schedule: The chance steps of consecutive periods. Nothing counts after the last.
        all_states: Also value the states that the problem lists but the roots cannot reach.
        foresee: Assume that later periods are no smaller, and so refuse a large model early.
        known: A policy whose states need no valuing again.
    """

    def __init__(
        self,
        builder: PeriodBuilder,
        roots: Array,
        schedule: Mapping[int, Sequence[Chance]],
        *,
        all_states: bool = False,
        foresee: bool = False,
        known: TablePolicy | None = None,
    ) -> None:
        self.builder, self._schedule, self._last = builder, schedule, max(schedule)
        self._all_states, self._foresee, self._known = all_states, foresee, known
        self._frontier = roots
        self._periods: dict[int, StoredPeriod] = {}
        self.cost_ranges: list[tuple[float, float]] = []
        """For each period expanded so far, bounds on its expected cost."""
        self.ends_early = False
        """Whether a terminal state has been met."""
        self.tables: dict[int, ValueTable] = {}

    def expand(self, period: int) -> None:
        """Store the transitions of the next period."""
        builder, states = self.builder, self._frontier
        repeats = max(self._last - period, 1) if self._foresee else 1
        if self._all_states:
            states = distinct(np.concatenate([states, builder.listed_states(period, repeats)]))[0]
        alive = builder.alive(states)
        self.ends_early |= not alive.all()
        states = states[alive]
        if self._known:
            states = states[~self._known.held_values(period, states)[1]]
        builder.memory.begin(len(states), repeats)
        built = builder.build(period, states, self._schedule[period], last=period == self._last)
        self._periods[period], self._frontier = built, built.successors
        self.cost_ranges.append(built.cost_range())

    def back_up(self, period: int) -> None:
        """Value the states of the latest period that has no table yet."""
        self.builder.deadline.check()
        built = self._periods[period]
        later = np.zeros(len(built.successors))
        if period < self._last:
            later += self.tables[period + 1].values_at(built.successors)
            if self._known:
                later += self._known.held_values(period + 1, built.successors)[0]
        self.tables[period] = built.back_up(later)
        del self._periods[period]


def recurse(
    builder: PeriodBuilder,
    roots: Array,
    schedule: Mapping[int, Sequence[Chance]],
    known: TablePolicy | None = None,
) -> dict[int, ValueTable]:
    """The tables of a whole `StoredRecursion`, which explains the arguments."""
    recursion = StoredRecursion(builder, roots, schedule, known=known)
    for period in schedule:
        recursion.expand(period)
    for period in reversed(list(schedule)):
        recursion.back_up(period)
    return recursion.tables


def myopic_tables(
    builder: Callable[[], PeriodBuilder], period: int, states: Array
) -> dict[int, ValueTable]:
    """The table of some states in which nothing counts but their own period."""
    fresh = builder()
    return recurse(fresh, states, {period: fresh.problem.schedule[period]})
