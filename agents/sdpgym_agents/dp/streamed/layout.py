"""Choosing the order of the digits in a key, so that a sweep reads memory in long runs."""

from collections.abc import Sequence
from itertools import groupby, islice

import numpy as np

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.discrete import random_action
from sdpgym_agents.dp.census import random_states
from sdpgym_agents.dp.keys import Keys
from sdpgym_agents.dp.limits import Deadline
from sdpgym_agents.dp.listing import combination_counts

_EPISODES, _STEPS, _TRIALS = 64, 24, 32
_LONG_RUN = 32


def fits_a_word(problem: DynamicProgram) -> bool:
    """Whether the problem's keys fit the integers of the compiled loops."""
    return _tightest(problem).dtype != object


def choose_keys(problem: DynamicProgram, deadline: Deadline) -> Keys:
    """A code whose lowest digits are the variables along which expectations are vectorised.

    If many actions lead to states that differ only in variables that no chance step is on, those
    come first, and one pass over the outcomes serves all of these actions. Otherwise the variable
    that chance spreads most comes first, and an expectation is a dot product.
    """
    samples = [*islice(random_states(problem, _EPISODES, deadline), _STEPS)]
    if not samples:
        return _tightest(problem)
    period, states = samples[len(samples) // 2 if len(samples) > 2 else 0]
    by_chance, *by_part = _spreads(problem, period, states)
    touched = {position for chance in problem.schedule[period] for position in chance.on}
    chosen = {  # the last part of an action changes fastest in a list of choices
        position: counts[position]
        for counts in reversed(by_part)
        for position in np.flatnonzero(counts > 1).tolist()
        if position not in touched
    }
    long_runs = np.prod([*chosen.values()]) >= max(_LONG_RUN, by_chance.max())
    first = [*chosen] if long_runs else [int(by_chance.argmax())]
    # Next come the first step's variables, so that neighbouring states read the same values.
    near = [p for chance in problem.schedule[period][:1] for p in sorted(chance.on)]
    state = Keys(problem).state
    order = [*first, *(p for p in near if p in state), *Keys(problem).all]
    keys = _with_fields(problem, [*dict.fromkeys(order)])
    return keys if keys.dtype != object else _tightest(problem)


def usual_choices(problem: DynamicProgram, deadline: Deadline) -> float:
    """A generous guess at how many actions a state has."""
    counts = [
        combination_counts(problem.options(period, states), len(states[0]))
        for period, states in islice(random_states(problem, _EPISODES, deadline), _STEPS)
    ]
    every = np.concatenate([[1.0], *counts])
    return float(max(min(every.max(), 2 * every.mean()), 1))


def _spreads(problem: DynamicProgram, period: int, states: Columns) -> list[Array]:
    """The mean number of values that each variable takes next, as one source varies alone.

    The first source is the noise, and the others are the parts of the action.
    """
    rng, size = np.random.default_rng(0), len(states[0])
    states = select(states, np.repeat(np.arange(size), _TRIALS))
    spreads = []
    for source in range(-1, len(problem.actions)):
        uniforms = np.full((len(problem.actions), size * _TRIALS), 0.5)
        noise = np.full((problem.draws, size * _TRIALS), 0.5)
        varied = noise if source < 0 else uniforms[source]
        varied[...] = rng.random(varied.shape)
        action = random_action(problem, period, states, uniforms)
        after = problem.step(period, states, action, [*noise])[0]
        values = np.array([spread(column, size * _TRIALS) for column in after])
        steps = np.diff(np.sort(values.reshape(len(after), size, _TRIALS))) != 0
        spreads.append(1 + steps.sum(axis=2).mean(axis=1))
    return spreads


def _memberships(problem: DynamicProgram) -> list[tuple[bool, ...]]:
    """For each variable, which of the chance steps are on it."""
    steps = sorted({chance.on for chances in problem.schedule for chance in chances})
    return [tuple(position in on for on in steps) for position in Keys(problem).all]


def _tightest(problem: DynamicProgram) -> Keys:
    return _with_fields(problem, sorted(Keys(problem).all, key=_memberships(problem).__getitem__))


def _with_fields(problem: DynamicProgram, order: Sequence[int]) -> Keys:
    """The code with this order, in which a mask of bits picks out any chance step's variables."""
    return Keys(
        problem, [[*field] for _, field in groupby(order, _memberships(problem).__getitem__)]
    )
