"""What agents for dynamic programs have in common."""

from collections.abc import Callable

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem


def not_discrete(problem: Problem) -> str | None:
    """The objection of an agent that needs a dynamic program."""
    if isinstance(problem, DynamicProgram):
        return None
    return "it needs a problem that lists its states and actions"


def check_period(problem: DynamicProgram, period: int) -> None:
    """Refuse a period in which no decision is taken."""
    if not 0 <= period < (problem.horizon or 1):
        span = f"periods 0 to {problem.horizon - 1}" if problem.horizon else "period 0 alone"
        raise SdpgymError(f"There is no decision in period {period}: {problem.name} has {span}.")


def act_by_period(
    problem: DynamicProgram, observations: Array, choose: Callable[[int, Columns, Array], Columns]
) -> Array:
    """The env's actions for a batch, from `choose(period, states, rows)` on each period's rows."""
    periods, states = problem.read(observations)
    actions = np.empty((len(observations), len(problem.actions)), np.int64)
    for period in np.flatnonzero(np.bincount(periods)).tolist():
        rows = np.flatnonzero(periods == period)
        if period == problem.horizon:  # a vector env asks once more, and ignores the answer
            actions[rows] = 0
            continue
        for part, column in enumerate(choose(period, select(states, rows), rows)):
            actions[rows, part] = column
    return actions if len(problem.actions) > 1 else actions[:, 0]


def random_action(
    problem: DynamicProgram, period: int, states: Columns, uniforms: Array
) -> Columns:
    """A feasible action for each state. `uniforms` has a row for each part of the action."""
    rows = np.arange(len(states[0]))
    action = [
        option.nth(rows, (uniform * option.count()).astype(np.int64))
        for option, uniform in zip(problem.options(period, states), uniforms, strict=True)
    ]
    return problem.trim(period, states, action)
