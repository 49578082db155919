"""Recursion over a finite horizon, without stored transitions."""

import math

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.dp.keysets import KeySet
from sdpgym_agents.dp.streamed.context import GrowingSet, Span, SweepContext, members
from sdpgym_agents.dp.streamed.period import (
    BellmanOperator,
    Exploration,
    StreamedPeriod,
    explored,
    successors_of,
)
from sdpgym_agents.dp.tables import PackedTable


class StreamedRecursion:
    """Finds the states of each period, then values them from the last period back.

    Each period's work is committed to the storage, and what is already there is not done again.

    Args:
        context: The means of the solve.
        roots: The keys of the first period's states.
        all_states: Also value the states that the problem lists but the roots cannot reach.
    """

    def __init__(self, context: SweepContext, roots: Array, all_states: bool) -> None:
        self._context, self._roots, self._all_states = context, roots, all_states
        self._last = len(context.problem.schedule) - 1
        self._state_bytes = 8 + context.lister.action_type.itemsize * len(context.problem.actions)
        self._states: list[KeySet] = []
        self._periods: list[StreamedPeriod] = []
        self.cost_ranges: list[tuple[float, float]] = []
        """For each period expanded so far, bounds on its expected cost."""
        self.ends_early = False
        """Whether a terminal state has been met."""
        self.tables: dict[int, PackedTable] = {}

    def expand(self, period: int) -> None:
        """Find the states of the next period, and what they lead to."""
        context = self._context
        self._states.append(self._states_of(period))
        self._periods.append(StreamedPeriod(context, period, last=period == self._last))
        if not explored(context, period):
            so_far = sum(states.size for states in self._states)

            def foresee(successors: int) -> None:
                context.storage.states = max(context.storage.states, so_far + successors)
                # Later periods are taken to be no smaller, so that a refusal comes early.
                later = successors * (self._last - period)
                context.storage.foresee((so_far + later) * self._state_bytes)

            exploration = Exploration(self._periods[period], foresee)
            exploration.expand(self._states[period])
            exploration.commit()
        found = explored(context, period)
        assert found
        least, most = np.sum(found.cost_ranges, axis=0).tolist()
        self.cost_ranges.append((least, most))
        self.ends_early |= found.ends_early

    def _states_of(self, period: int) -> KeySet:
        context = self._context
        if period and not self._all_states:
            return successors_of(self._periods[period - 1])
        states = GrowingSet(context)
        if period:
            states.add(*successors_of(self._periods[period - 1]).array[:2])
        else:
            states.add_keys(self._roots)
        if self._all_states:
            levels = context.problem.levels(period)
            shape = [len(values) for values in levels]
            for part in context.slices(total := math.prod(shape)):
                context.lister.deadline.check()
                index = np.unravel_index(np.arange(*part.indices(total)), shape)
                listed = [values[place] for values, place in zip(levels, index, strict=True)]
                states.add_keys(context.keys.of_states(listed))
        return states.take_all()

    def back_up(self, period: int) -> None:
        """Value the states of the latest period that has no table yet."""
        storage, names = self._context.storage, (f"values_{period}", f"actions_{period}")
        if not storage.facts.get(f"solved_{period}"):
            arrays = dict(zip(names, self._solve(period), strict=True))
            storage.commit(arrays, {f"solved_{period}": True})
        arrays_held = map(storage.open, names)
        self.tables[period] = PackedTable(self._context.keys, self._states[period], *arrays_held)

    def _solve(self, period: int) -> tuple[Array, Array]:
        context, states = self._context, self._states[period]
        values = context.storage.zeros((states.size,), float)
        shape = (len(context.problem.actions), states.size)
        actions = context.storage.zeros(shape, context.lister.action_type)
        operator = BellmanOperator(self._periods[period])
        operator.look_ahead(self._later_values(period))

        def solve(span: Span) -> None:
            values[span[1]], actions[:, span[1]], _, _ = operator.best_choices(
                members(states, span)
            )

        context.map(solve, states.blocks(context.states_a_block))
        return values, actions

    def _later_values(self, period: int) -> Array:
        """The value of each of a period's successors."""
        if period == self._last:
            return np.zeros(1)
        context, later = self._context, self.tables[period + 1]
        if not self._all_states:
            return later.values
        successors = successors_of(self._periods[period])
        values = context.storage.zeros((successors.size,), float)
        for span in successors.blocks(context.block):
            values[span[1]] = later.values[later.states.locate(members(successors, span))[0]]
        return values
