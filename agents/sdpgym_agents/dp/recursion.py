"""Recursion over a finite horizon."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.dynamic import Chance
from sdpgym_agents.dp.keys import distinct
from sdpgym_agents.dp.stage import StageBuilder
from sdpgym_agents.dp.tables import Table


def recurse(
    builder: StageBuilder,
    roots: Array,
    schedule: Mapping[int, Sequence[Chance]],
    *,
    all_states: bool = False,
    foresee: bool = False,
    expanded: Callable[[], None] = lambda: None,
) -> dict[int, Table]:
    """Find the states that the roots can reach, then value them from the last period back.

    Args:
        builder: Holds the problem and the memory limit.
        roots: Sorted states of the schedule's first period.
        schedule: The chance steps of consecutive periods. Nothing counts after the last.
        all_states: Also value the states that the problem lists but the roots cannot reach.
        foresee: Assume that later periods are no smaller, and so refuse a large model early.
        expanded: Called after each period is built.
    """
    last = max(schedule)
    stages, states = {}, roots
    for period, chances in schedule.items():
        repeats = max(last - period, 1) if foresee else 1
        if all_states:
            states = distinct(np.concatenate([states, _listed_states(builder, period, repeats)]))[0]
        states = states[builder.alive(states)]
        builder.memory.begin(len(states), repeats)
        stages[period] = builder.build(period, states, chances, last=period == last)
        states = stages[period].successors
        expanded()
    tables: dict[int, Table] = {}
    for period in reversed(list(schedule)):
        stage = stages.pop(period)
        if period == last:
            later = np.zeros(len(stage.successors))
        else:
            later = tables[period + 1].values_at(stage.successors)
        tables[period] = Table.greedy(stage, later)
    return tables


def _listed_states(builder: StageBuilder, period: int, repeats: int) -> Array:
    levels = builder.problem.levels(period)
    shape = tuple(len(values) for values in levels)
    builder.memory.begin(math.prod(shape))
    builder.memory.reserve(0, 64.0 * math.prod(shape) * repeats)
    return builder.keys.encode(np.ix_(*levels), builder.keys.state, shape).ravel()
