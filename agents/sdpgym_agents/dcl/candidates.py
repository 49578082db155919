"""The actions that are worth rollouts in a state, where there are too many to try all."""

import numpy as np

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.options import Allowed
from sdpgym_agents.dcl.policy import CachedPolicy, ends, row_keys


def candidate_actions(
    policy: CachedPolicy, period: int, state: Columns, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Distinct feasible actions for each state: the policy's own first, and all if they are few.

    Up to half of the others differ from the policy's by 1 in one part. The rest are drawn, and
    differ in one part or in several, by jumps of every size.

    Args:
        policy: The present policy.
        period: That of the states.
        state: The states.
        count: The most actions for a state.
        rng: Draws the actions.

    Returns:
        The actions, with shape (states, at most `count`, parts), and marks for those that are not
        mere padding.
    """
    layout, size, own = policy.layout, len(state[0]), policy.simulator.own(state)
    options = layout.options(period, own)
    present = np.column_stack(policy(period, state))[:, None]
    counts = np.column_stack([spread(option.count(), size) for option in options])
    ordered = np.array([not part.categorical for part in layout.problem.actions])
    highest = np.array([part.size - 1 for part in layout.problem.actions])
    centres = present[:, 0].astype(float)
    centres[:, layout.amounts] = policy.outputs(period, state)[:, layout.amount_outputs()[1]]
    proposals = [
        present,
        present + _unit_moves(ordered & (counts > 1), count // 2, rng),
        _jumps(present, centres, options, counts, ordered, 2 * count, rng),
        _first_combinations(options, counts, count),
    ]
    asked = np.concatenate(proposals, axis=1).clip(0, highest)  # a menu lists no others
    origin = np.repeat(np.arange(size), asked.shape[1])
    repaired = layout.repair(period, select(own, origin), [*asked.reshape(len(origin), -1).T])
    columns = [spread(column, len(origin)) for column in repaired]
    keys = row_keys(0, columns).reshape(size, -1)
    repeated = np.tril(keys[:, :, None] == keys[:, None], -1).any(axis=2)
    width = min(count, int((~repeated).sum(axis=1).max()))
    rows, first = np.arange(size)[:, None], repeated.argsort(axis=1, kind="stable")[:, :width]
    return np.column_stack(columns).reshape(asked.shape)[rows, first], ~repeated[rows, first]


def _unit_moves(movable: Array, count: int, rng: np.random.Generator) -> Array:
    """Steps of 1 up and down, for each state in as many of its movable parts as `count` allows."""
    parts = np.argsort(rng.random(movable.shape) - movable, axis=1)[:, : count // 2]
    units = np.eye(movable.shape[1], dtype=np.int64)[parts] * movable[:, None]
    return np.concatenate([units, -units], axis=1)


def _jumps(
    present: Array,
    centres: Array,
    options: Allowed,
    counts: Array,
    ordered: Array,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Actions that differ from the present one in some parts, with shape (states, count, parts)."""
    size, parts = counts.shape
    shape, counts = (size, count, parts), counts[:, None]
    priority = rng.random(shape) * (counts > 1)
    free = np.maximum((counts > 1).sum(axis=2, keepdims=True), 1)
    changed = (priority == priority.max(axis=2, keepdims=True)) | (rng.random(shape) < 0.5 / free)
    least, most = np.transpose([ends(option, size) for option in options], (1, 2, 0))[:, :, None]
    anywhere = _by_rank(options, (rng.random(shape) * counts).astype(np.int64))
    # Log-uniform lengths suit any unit. The network's centre is a guess at the right amount also
    # where the policy asks for the least.
    lengths = (most - least + 1) ** rng.random(shape) - 1
    near = np.rint(centres[:, None].clip(least, most) + rng.choice([-1, 1], shape) * lengths)
    kind = np.where(ordered, rng.random(shape), 0)
    values = np.select([kind < 0.15, kind < 0.3, kind < 0.35], [anywhere, least, most], near)
    return np.where(changed, values.clip(least, most).astype(np.int64), present)


def _first_combinations(options: Allowed, counts: Array, count: int) -> Array:
    """The first combinations of the allowed values, which are all of them if they are so few."""
    left, ranks = np.tile(np.arange(count), (len(counts), 1)), []
    for sizes in counts.T:
        left, rank = np.divmod(left, sizes[:, None])
        ranks.append(rank)
    return _by_rank(options, np.stack(ranks, axis=2))


def _by_rank(options: Allowed, ranks: Array) -> Array:
    """The allowed values in some places, which have shape (states, actions, parts)."""
    rows = np.repeat(np.arange(len(ranks)), ranks.shape[1])
    values = [option.nth(rows, ranks[:, :, k].ravel()) for k, option in enumerate(options)]
    return np.column_stack(values).reshape(ranks.shape)
