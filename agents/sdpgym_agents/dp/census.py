"""Random play, to learn the size and shape of a model before its states are listed."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.discrete import random_action
from sdpgym_agents.dp.limits import Deadline
from sdpgym_agents.dp.listing import combination_counts

_TOO_FEW_TO_MATTER = 3e6
_EPISODES = 2**13, 2**16  # of each of six samples: at first, and if that was too few to tell
_USUAL_STEPS, _MOST_STEPS, _POOLED = 32, 256, 16
_LEANINGS = 1, 6, None
_ENOUGH_IN_COMMON = 8


def random_states(
    problem: DynamicProgram,
    episodes: int,
    deadline: Deadline,
    seed: int = 0,
    leaning: float | None = 1,
) -> Iterator[tuple[int, Columns]]:
    """The period and the states of each step of some random episodes.

    Plain random play keeps to states with few actions, which are a small part of all. So at each
    step the episodes are resampled in proportion to their numbers of actions.

    Args:
        problem: The model.
        episodes: How many are played.
        deadline: Is checked at each step.
        seed: Decides the draws.
        leaning: The power of the uniform numbers for the noise. Above 1, low outcomes gain. With
            None, each episode has powers of its own, also for the actions, and is not resampled.
            Such episodes drift far apart where a variable has a wide range.
    """
    rng, parts = np.random.default_rng(seed), len(problem.actions)
    shape = parts + problem.draws, episodes
    powers = np.exp(rng.uniform(-2, 2, shape)) if leaning is None else np.full(shape, leaning)
    if leaning is not None:
        powers[:parts] = 1

    def uniforms() -> Array:
        return np.asarray(rng.random(shape) ** powers).clip(1e-300, 1 - 1e-12)

    states = problem.start([*uniforms()[parts:]])
    for step in range(problem.horizon or _MOST_STEPS):
        deadline.check()
        period, states = step if problem.horizon else 0, [spread(x, episodes) for x in states]
        states = select(states, ~spread(problem.is_terminal(states), episodes))
        if not len(states[0]):
            return
        yield period, states
        counts = combination_counts(problem.options(period, states), len(states[0]))
        weights = np.cumsum(counts > 0 if leaning is None else counts)
        if not weights[-1]:  # dead ends, which the listing of states will name
            return
        marks = (np.arange(episodes) + 0.5) / episodes * weights[-1]
        states, drawn = select(states, weights.searchsorted(marks)), uniforms()
        action = random_action(problem, period, states, drawn[:parts])
        states = problem.step(period, states, action, [*drawn[parts:]])[0]


def listed_count(problem: DynamicProgram) -> int:
    """How many states the problem's `levels` list, over all periods."""
    return sum(math.prod(map(len, problem.levels(t))) for t in range(problem.horizon or 1))


def state_counts(problem: DynamicProgram, gigabytes: float, deadline: Deadline) -> Iterator[int]:
    """Ever better estimates of how many states can be reached, over all periods.

    They err low, so a model that passes may still be refused while it is listed. A model whose
    ranges leave few states gives none. `gigabytes` limits the memory of the estimate itself.
    """
    if listed_count(problem) < _TOO_FEW_TO_MATTER:
        return
    episode_bytes = 6 * 32 * (_POOLED + len(problem.variables) + problem.draws)
    most = max(int(gigabytes * 1e9 / episode_bytes), 64)
    for episodes in sorted({min(count, most) for count in _EPISODES}):
        total, too_few = 0, False
        for step, samples in _sample_pairs(problem, episodes, deadline):
            count, common = max(_recapture(*pair) for pair in samples)
            before, total = total, total + count if problem.horizon else max(total, count)
            too_few |= common < _ENOUGH_IN_COMMON and count > episodes
            yield total
            if step >= _USUAL_STEPS and (total < 2 * before or too_few):
                break
        if not too_few:
            return


def _sample_pairs(
    problem: DynamicProgram, episodes: int, deadline: Deadline
) -> Iterator[tuple[int, list[tuple[Array, Array]]]]:
    """A step, and hashes of its states: a pair of independent samples for each leaning.

    A finite horizon gives them for each period. An endless one pools the latest steps, ever
    more rarely.
    """
    salts = np.random.default_rng(0).integers(2**62, size=len(problem.variables))
    walks = [
        random_states(problem, episodes, deadline, seed, leaning)
        for leaning in _LEANINGS
        for seed in (1, 2)
    ]
    pooled: deque[list[Array]] = deque(maxlen=_POOLED)
    for step, found in enumerate(zip(*walks, strict=False), 1):
        pooled.append([salts @ np.array(states) for _, states in found])
        if problem.horizon or step.bit_count() == 1:
            samples = [*map(np.concatenate, zip(*pooled, strict=True))]
            yield step, [*zip(samples[::2], samples[1::2], strict=True)]
            pooled.clear()


def _recapture(first: Array, second: Array) -> tuple[int, int]:
    """The Lincoln-Petersen estimate of how many kinds there are, and how many both samples hold.

    It errs low where kinds are unequally likely. A margin keeps a low overlap by chance from
    refusing a model that fits.
    """
    one, other, both = (
        1 + np.count_nonzero(np.diff(np.sort(sample)))
        for sample in (first, second, np.concatenate([first, second]))
    )
    common = int(one + other - both)
    estimate = int(one) * int(other) // (common + 3 * math.isqrt(common) + _ENOUGH_IN_COMMON)
    return max(estimate, int(both)), common
