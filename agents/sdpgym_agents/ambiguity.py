"""The worst distribution within a ball about given probabilities, for the robust risk measures.

Both functions are exact, and take a row for each distribution. An outcome of probability 0 cannot
happen, and gets no weight.
"""

import numpy as np

from sdpgym.model.columns import Array

_MOST_NUMBERS = 4_000_000  # in an array with an entry for each row and each pair of outcomes
_ROUNDING = 1e-13


def worst_in_euclidean_ball(probabilities: Array, costs: Array, radius: float) -> Array:
    """The costliest probabilities within a Euclidean distance of the given ones.

    Without signs to keep, the answer is a step along the costs less their mean. An outcome that
    this makes negative has no weight in the optimum, so it is left out and the step is taken again
    (Philpott, de Matos and Kapelevich, 2018).
    """
    kept, costs = probabilities > 0, _normalised(probabilities, costs)
    while True:
        count, dropped = kept.sum(axis=1, keepdims=True), probabilities * ~kept
        centres = np.where(kept, probabilities + dropped.sum(axis=1, keepdims=True) / count, 0)
        directions = kept * (costs - (kept * costs).sum(axis=1, keepdims=True) / count)
        # No distribution is as far as 2 away, and a larger radius could overflow.
        room = np.maximum(min(radius, 2) ** 2 - ((centres - probabilities) ** 2).sum(axis=1), 0)
        lengths = np.linalg.norm(directions, axis=1)
        steps = np.sqrt(room) / np.where(lengths > 0, lengths, np.inf)
        weights = np.asarray(centres + steps[:, None] * directions)
        if not (weights < 0).any():
            return weights
        kept &= ~(weights < 0)


def worst_in_wasserstein_ball(
    probabilities: Array, costs: Array, distances: Array, radius: float
) -> Array:
    """The costliest probabilities that can be reached by moving mass so far in all.

    At a price for distance, each outcome's mass goes to where its cost less that price is highest.
    The dual function of the price is convex and piecewise linear, with a line for each such plan.
    Its minimum is found by intersecting the lines of a plan that moves too far and one that does
    not, until no plan is better there. A mixture of those two then moves exactly `radius`.
    """
    size = max(_MOST_NUMBERS // distances.size, 1)
    if len(costs) > size:
        parts = (slice(first, first + size) for first in range(0, len(costs), size))
        return np.concatenate(
            [
                worst_in_wasserstein_ball(probabilities[k], costs[k], distances, radius)
                for k in parts
            ]
        )
    costs, sources = _normalised(probabilities, costs), np.arange(len(distances))
    offers = np.where(probabilities > 0, costs, -np.inf)[:, None, :]

    def totals(plan: Array) -> tuple[Array, Array]:
        """The expected cost and the distance moved, given where each outcome's mass goes."""
        reached = np.take_along_axis(costs, plan, axis=1)
        return np.vecdot(probabilities, reached), np.vecdot(probabilities, distances[sources, plan])

    far = np.repeat(offers.argmax(axis=2), len(sources), axis=1)
    near = np.where(distances == 0, offers, -np.inf).argmax(axis=2)
    near = np.where(totals(far)[1][:, None] <= radius, far, near)
    while True:
        (far_cost, far_length), (near_cost, near_length) = totals(far), totals(near)
        spans = np.where(far_length > near_length, far_length - near_length, np.inf)
        prices = np.maximum(far_cost - near_cost, 0) / spans
        plan = (offers - prices[:, None, None] * distances).argmax(axis=2)
        cost, length = totals(plan)
        better = cost - prices * length > near_cost - prices * near_length + _ROUNDING
        if not better.any():
            break
        too_far = length > radius
        far[better & too_far], near[better & ~too_far] = (
            plan[better & too_far],
            plan[better & ~too_far],
        )
    shares, weights = ((radius - near_length) / spans)[:, None], np.zeros(costs.shape)
    rows = np.arange(len(costs))[:, None]
    np.add.at(weights, (rows, far), shares * probabilities)
    np.add.at(weights, (rows, near), (1 - shares) * probabilities)
    return weights


def _normalised(probabilities: Array, costs: Array) -> Array:
    """The costs of the possible outcomes on a scale from -1 to 0, on which ties are exact."""
    worst = np.where(probabilities > 0, costs, -np.inf).max(axis=1, keepdims=True)
    below = np.where(probabilities > 0, costs - worst, 0)
    spreads = -below.min(axis=1, keepdims=True)
    return np.asarray(below / np.where(spreads > 0, spreads, 1))
