"""From the values of a node's children to its cuts."""

from collections.abc import Iterable

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.sddp.cuts.value_function import Family, ValueFunction
from sdpgym_agents.sddp.subproblems import ChildValues


def new_cuts(
    value_function: ValueFunction, family: Family, states: Array, children: dict[int, ChildValues]
) -> Iterable[Array]:
    """For each member of a family, its cuts at the trial points `states`.

    Each has the shape (points, groups, states + 1), with the intercept last. Single cuts have one
    group, and multiple cuts one for each outcome.
    """
    if not value_function.risk.neutral:
        return _risk_adjusted(value_function, family, states, children)
    shares = [_planes(states, child, value_function.multiple) for child in children.values()]
    if value_function.multiple:
        return (np.concatenate([*map(np.multiply, row, shares)], axis=1) for row in family.weights)
    summed: Array = family.weights @ np.reshape(shares, (len(shares), -1))
    return summed.reshape(-1, *shares[0].shape)


def root_value(value_function: ValueFunction, children: dict[int, ChildValues]) -> float:
    """The value of the whole problem, from the values of the root's children."""
    origin = 0 * value_function.graph.initial[None]  # so that a cut's intercept is its height
    (cut,) = new_cuts(value_function, value_function.root, origin, children)
    return float(cut[0, :, -1].sum())


def _risk_adjusted(
    value_function: ValueFunction, family: Family, states: Array, children: dict[int, ChildValues]
) -> Array:
    """The members' cuts under a risk measure, which weighs all a node's outcomes together."""
    numbers, own = np.array([*children]), [*children.values()]
    values, slopes = (np.concatenate([child[k] for child in own], axis=1) for k in (1, 2))
    probabilities = np.concatenate([child.probabilities[0] for child in own])
    child_of = np.repeat(np.arange(len(own)), [child.values.shape[1] for child in own])
    weights = np.zeros((len(family.weights), *values.shape))
    penalties = np.zeros(weights.shape[:2])
    for member, edges in enumerate(family.weights):
        joint = edges[child_of] * probabilities
        met = edges[child_of] > 0
        weights[member][:, met], penalties[member] = value_function.risk.weights(
            numbers[edges > 0], joint[met], values[:, met]
        )
    slopes = (weights.swapaxes(0, 1) @ slopes).swapaxes(0, 1)
    intercepts = np.vecdot(weights, values) - np.vecdot(slopes, states) - penalties
    return np.concatenate([slopes, intercepts[..., None]], axis=2)[:, :, None]


def _planes(states: Array, child: ChildValues, multiple: bool) -> Array:
    """A child's share of each cut."""
    weights = child.probabilities
    if multiple:
        values, slopes = weights * child.values, weights[..., None] * child.slopes
    else:
        values, slopes = np.vecdot(weights, child.values)[:, None], weights[:, None] @ child.slopes
    return np.concatenate([slopes, values[..., None] - slopes @ states[..., None]], axis=2)
