"""A quick estimate of how many states a model has, to refuse a vast one before listing it."""

import math

import numpy as np

from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array, select
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.discrete import random_action
from sdpgym_agents.dp.memory import Memory

_TOO_FEW_TO_MATTER = 3e6
_EPISODES = 2**15
_MOST_PERIODS = 32
_BYTES_A_STATE, _BYTES_A_STEP = 72, 36  # the least that a stage holds, by state and chance step


def check_size(problem: DynamicProgram, memory: Memory) -> None:
    """Play random episodes, and claim memory for the states that their variety implies.

    The estimate errs low, so a model that passes may still be refused while it is listed.
    """
    listed = (math.prod(map(len, problem.levels(t))) for t in range(problem.horizon or 1))
    if sum(listed) < _TOO_FEW_TO_MATTER:
        return
    rng = np.random.default_rng(0)
    batch = Batch(problem, episode_seeds("tuning", 0, _EPISODES))
    salts = rng.integers(2**62, size=len(problem.variables))
    actions = np.zeros((_EPISODES, len(problem.actions)), np.int64)
    most = 0
    for step in range(min(problem.criterion.length, _MOST_PERIODS)):
        period, playing = step if problem.horizon else 0, ~batch.terminated
        states = select(batch.state, playing)
        if not playing.any():
            return
        count = _population(salts @ np.array(states))
        if not problem.horizon:  # the same states recur, so only the largest count stands
            count, most = max(count - most, 0), max(count, most)
        memory.begin(count)
        memory.reserve(count * (_BYTES_A_STATE + _BYTES_A_STEP * len(problem.schedule[period])))
        uniforms = rng.random((len(problem.actions), len(states[0])))
        actions[playing] = np.transpose(random_action(problem, period, states, uniforms))
        batch.step(actions if len(problem.actions) > 1 else actions[:, 0], playing)


def _population(sample: Array) -> int:
    """Chao's (1984) lower estimate of how many kinds there are, from those seen once and twice."""
    counts = np.unique(sample, return_counts=True)[1]
    once, twice = int((counts == 1).sum()), int((counts == 2).sum())
    return len(counts) + once * (once - 1) // (2 * (twice + 1))
