"""Visiting states, and labelling each with how good its actions are under the present policy."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym_agents.dcl.candidates import candidate_actions
from sdpgym_agents.dcl.policy import CachedPolicy, ends
from sdpgym_agents.dcl.rollouts import extra_costs

LABELS_A_WALK = 12
"""How many states each walk labels under an endless horizon. It must be long enough to reach the
states that the next policy will meet."""
_ROLLOUTS_AT_ONCE = 2**16
_WARM_UP, _LEAST_RESTART = 100, 0.02
_EXPLORATION = 0.15


class Effort(NamedTuple):
    """How hard one state is looked at."""

    actions: int
    """The most actions that are tried."""
    rollouts: int
    """The rollouts of all those together."""
    depth: int
    """The most periods in a rollout."""


class Labels(NamedTuple):
    """Labelled states. Each array has a row for each."""

    observations: Array
    actions: Array
    """Those that were tried, with shape (states, actions, parts)."""
    advantages: Array
    """How much more each is estimated to cost than the best. Padding has infinity."""
    errors: Array
    """The standard error of the comparison between the policy's action and its best rival."""
    least: Array
    """The least allowed value of each part."""
    most: Array
    masks: Array
    """The allowed values of the parts that are classes, in the places of their outputs."""


def joined(batches: Sequence[Labels]) -> Labels:
    """Several batches as one."""
    return Labels(*map(np.concatenate, zip(*batches, strict=True)))


def walk(
    policy: CachedPolicy, seeds: Array, effort: Effort, rng: np.random.Generator
) -> Iterator[Labels]:
    """Walk through the episode of each seed, label its states, and go on by their best actions.

    Now and then a walk takes another of the actions, since rollouts will meet the states that
    follow those. Under an endless horizon it begins where the policy has brought it.

    Yields:
        The labels of each step of the walks.
    """
    simulator = policy.simulator
    problem, state = simulator.problem, simulator.start(seeds)
    if not problem.horizon:
        state = _typical_states(policy, state, rng)
    for elapsed in range(problem.horizon or LABELS_A_WALK):
        period, size = elapsed if problem.horizon else 0, len(state[0])
        yield (labels := label(policy, period, state, effort, rng))
        any_tried = (rng.random(labels.advantages.shape) * np.isfinite(labels.advantages)).argmax(1)
        exploring = rng.random(size) < _EXPLORATION
        taken = np.where(exploring, any_tried, labels.advantages.argmin(axis=1))
        action = [*labels.actions[np.arange(size), taken].T]
        state, _, ended = simulator.step(period, state, action, _noise(problem.draws, size, rng))
        state = select(state, np.flatnonzero(np.logical_not(spread(ended, size))))
        if not len(state[0]):
            return


def _typical_states(policy: CachedPolicy, first: Columns, rng: np.random.Generator) -> Columns:
    """Play the policy, and begin again at random so that states count as the discount has it."""
    problem, state, size = policy.simulator.problem, first, len(first[0])
    restart = max(1 - problem.criterion.discount, _LEAST_RESTART)
    for _ in range(min(problem.criterion.length, _WARM_UP)):
        noise = _noise(problem.draws, size, rng)
        state, _, ended = policy.simulator.step(0, state, policy(0, state), noise)
        again = np.logical_or(ended, rng.random(size) < restart)
        state = [np.where(again, start.T, now.T).T for start, now in zip(first, state, strict=True)]
    return state


def _noise(draws: int, size: int, rng: np.random.Generator) -> Array:
    return (rng.integers(2**52, size=(draws, size)) + 0.5) * 2.0**-52


def label(
    policy: CachedPolicy, period: int, state: Columns, effort: Effort, rng: np.random.Generator
) -> Labels:
    """Choose the actions to try in each state, and estimate their advantages."""
    layout, size = policy.layout, len(state[0])
    actions, tried = candidate_actions(policy, period, state, effort.actions, rng)
    advantages, errors = np.full((size, effort.actions), np.inf), np.zeros(size)
    at_once = max(_ROLLOUTS_AT_ONCE * len(_survivors(tried.shape[1])) // effort.rollouts, 1)
    for rows in np.array_split(np.arange(size), math.ceil(size / at_once)):
        advantages[rows, : tried.shape[1]], errors[rows] = sequential_halving(
            policy, period, select(state, rows), actions[rows], tried[rows], effort, rng
        )
    options = layout.options(period, policy.simulator.own(state))
    least, most = np.transpose([ends(option, size) for option in options], (1, 2, 0))
    masks = np.ones((size, layout.size), bool)
    for k, logits in layout.classes.items():
        masks[:, logits] = options[k].mask(layout.problem.actions[k].size)
    padded = np.pad(actions, [(0, 0), (0, effort.actions - tried.shape[1]), (0, 0)], "edge")
    observations = policy.simulator.observe(period, state)
    return Labels(observations, padded, advantages, errors, least, most, masks)


def _survivors(actions: int) -> list[int]:
    """How many actions each round of halving has. The last has the policy's and two rivals."""
    counts = [actions]
    while counts[-1] > 3:
        counts.append(max(math.ceil(counts[-1] / 2), 3))
    return counts


def sequential_halving(
    policy: CachedPolicy,
    period: int,
    state: Columns,
    actions: Array,
    tried: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Split the rollouts evenly over rounds, and drop the worse half of the actions after each.

    The policy's own action is never dropped, since the others are measured against it.

    Args:
        policy: The present policy.
        period: That of the states.
        state: The states.
        actions: Shape (states, actions, parts), with the policy's own first.
        tried: Marks the actions that are not padding.
        effort: The rollouts of a state, and their depth.
        rng: Draws the noise.

    Returns:
        The `advantages` and `errors` of `Labels`. An action's advantage is how far it was behind
        the best in its last round.
    """
    rows, rounds = np.arange(len(actions))[:, None], _survivors(tried.shape[1])
    sums, squares, advantages = np.zeros((3, *tried.shape))
    ranking, played = np.tile(np.arange(tried.shape[1]), (len(actions), 1)), 0
    for count in rounds:
        alive, paths = ranking[:, :count], max(effort.rollouts // (len(rounds) * count), 2)
        marks = tried[rows, alive]
        extra = extra_costs(
            policy, period, state, actions[rows, alive], marks, paths, effort.depth, rng
        )
        if not np.isfinite(extra).all():
            raise SdpgymError(
                f"A rollout of {policy.layout.problem.name} has a cost that is not finite. Rule "
                "such actions out in options, or give them a finite penalty."
            )
        played += paths
        sums[rows, alive] += extra.sum(axis=1)
        squares[rows, alive] += np.square(extra).sum(axis=1)
        means = np.where(marks, sums[rows, alive] / played, np.inf)
        advantages[rows, alive] = means - means.min(axis=1, keepdims=True)
        means[:, 0] = -np.inf
        ranking = alive[rows, means.argsort(axis=1, kind="stable")]
    rival = rows[:, 0], ranking[:, min(1, ranking.shape[1] - 1)]
    variance = np.maximum(squares[rival] / played - (sums[rival] / played) ** 2, 0)
    return advantages, np.sqrt(variance / (played - 1))
