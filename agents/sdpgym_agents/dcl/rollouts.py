"""What other first actions cost beyond a policy's own, by rollouts on common random numbers."""

from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.problem import Problem
from sdpgym_agents.dcl.policy import CachedPolicy, row_keys

_WORTH_DROPPING = 0.2  # dropping rows costs about half a step, so it waits for this share


class _Rollouts(NamedTuple):
    """The rollouts that go on, with an entry for each."""

    number: Array
    """Its place in the flattened result."""
    origin: Array
    """The state from which it began."""
    path: Array
    """Which of that state's paths of noise it follows."""
    leader: Array
    """The row that began with the policy's own action on the same path. If that has ended, it is
    the row itself."""
    pinned: Array
    """Whether it must be played to the end, since a row that it is compared with has ended."""
    total: Array
    """Its discounted cost so far."""


def extra_costs(
    policy: CachedPolicy,
    period: int,
    state: Columns,
    actions: Array,
    tried: Array,
    paths: int,
    depth: int,
    rng: np.random.Generator,
) -> Array:
    """Play each first action and then the policy, and compare it with the first of the actions.

    All actions of a state meet the same paths of noise. So once a rollout has reached the same
    state as its leader, their costs cannot differ any more, and it is dropped. The paths of a
    state are stratified: each period's numbers are evenly spaced, in a random order.

    Args:
        policy: Acts from the second period on.
        period: That of the states.
        state: The states to begin from.
        actions: The first actions, with shape (states, actions, parts).
        tried: Shape (states, actions). An action that is not marked gets 0 without a rollout.
        paths: How many paths of noise each state gets.
        depth: The most periods in a rollout.
        rng: Draws the noise.

    Returns:
        The cost of each rollout less its leader's, with shape (states, paths, actions).
    """
    simulator, (states, width, _) = policy.simulator, actions.shape
    problem, shape = simulator.problem, (states, paths, width)
    tried = np.column_stack([tried[:, 1:].any(axis=1), tried[:, 1:]])
    playing = np.broadcast_to(tried[:, None], shape)
    origin, path, choice = np.nonzero(playing)
    if not len(origin):
        return np.zeros(shape)
    leader = np.flatnonzero(choice == 0)[np.cumsum(choice == 0) - 1]
    nothing = np.zeros(len(origin))
    rows = _Rollouts(np.flatnonzero(playing), origin, path, leader, nothing > 0, nothing)
    state, action = select(state, origin), [part[origin, choice] for part in actions.T.mT]
    # A rollout that met its leader leaves their difference here, and any other its own total.
    costs, is_difference = np.zeros(shape), ~playing.ravel()
    spacing = (np.arange(paths) * 2**32 // paths).astype(np.uint32)
    weights = _period_weights(problem, period, depth)
    for elapsed, weight in enumerate(weights):
        shifts = rng.integers(2**32, size=(problem.draws, states), dtype=np.uint32)
        noise = [
            (shift.take(rows.origin) + rng.permutation(spacing).take(rows.path) + 0.5) * 2.0**-32
            for shift in shifts
        ]
        state, cost, ended = simulator.step(period, state, action, noise)
        rows.total[:] += cost * weight
        if elapsed + 1 == len(weights):
            break
        period = simulator.next_period(period)
        keys = row_keys(period, state)
        apart = keys != keys.take(rows.leader)
        if np.any(ended) or _worth_dropping(rows, apart):
            ended = spread(ended, len(keys)).astype(bool)
            apart |= ended != ended[rows.leader]  # an end need not show in the state
            rows, kept = _drop(rows, apart, ended, costs.ravel(), is_difference)
            state, keys = select(state, kept), keys[kept]
            if not len(kept):
                break
        action = [*policy(period, state, keys)]
    costs.ravel()[rows.number] = rows.total
    return np.where(is_difference.reshape(shape), costs, costs - costs[:, :, :1])


def _period_weights(problem: Problem, period: int, depth: int) -> Array:
    """What each period of a rollout counts for.

    A rollout that is cut short fades out over its second half. A sudden end would favour whichever
    action puts a cost off until just after it, and so keep a policy that runs in cycles as it is.
    """
    left = problem.horizon - period if problem.horizon else np.inf
    elapsed = np.arange(min(depth, left))
    fading = np.minimum(2 * (1 - elapsed / depth), 1) if depth < left else 1
    return np.asarray(fading * problem.criterion.discount**elapsed)


def _worth_dropping(rows: _Rollouts, apart: Array) -> bool:
    followers = np.count_nonzero(rows.leader != np.arange(len(apart)))
    return bool(np.count_nonzero(apart) < (1 - _WORTH_DROPPING) * followers)


def _drop(
    rows: _Rollouts, apart: Array, ended: Array, costs: Array, is_difference: Array
) -> tuple[_Rollouts, Array]:
    """The rollouts that must go on, and which rows they were. The others' costs are written."""
    places, leader, pinned = np.arange(len(apart)), rows.leader, rows.pinned
    needed = apart | pinned
    needed[leader[apart]] = True
    merged = np.flatnonzero(~apart & (leader != places))
    if ended.any():
        orphaned = apart & ended[leader]
        pinned = pinned | orphaned
        pinned[leader[apart & ended]] = True
        leader = np.where(orphaned, places, leader)
        needed &= ~ended
    costs[rows.number] = rows.total
    costs[rows.number[merged]] -= rows.total[rows.leader[merged]]
    is_difference[rows.number[merged]] = True
    kept = np.flatnonzero(needed)
    places[kept] = np.arange(len(kept))
    number, origin, path, total = select([rows.number, rows.origin, rows.path, rows.total], kept)
    return _Rollouts(number, origin, path, places[leader[kept]], pinned[kept], total), kept
