"""Choosing, among candidate trial points, a few that cover them well."""

import numpy as np

from sdpgym.lp.compiling import routine, total
from sdpgym.model.columns import Array

_NEWEST = 256  # so many cuts tell the slopes well enough


@routine
def spread(
    candidates: Array, taken: Array, states: int, planes: Array, counts: Array, luck: Array
) -> Array:
    """Up to one candidate for each uniform number in `luck`, none of them twice.

    Each is drawn by how far it lies from the points taken so far, as in k-means++. Distance
    along a state is weighed by the cost-to-go's slope there, so that cuts crowd where a state
    is dear and no unit matters. Coordinates beyond `states` are beliefs.
    """
    points = np.concatenate((candidates, taken)).T.copy()
    weights, sizes = _weights(points, states, planes, counts)
    count = len(candidates)
    nearest, chosen = np.full(count, 1e100), np.zeros(len(luck), np.int64)
    for other in range(count, points.shape[1]):
        _approach(points, weights, sizes, other, nearest)
    for turn in range(len(luck)):
        running = np.cumsum(nearest * nearest)
        if not running[-1] > 0:
            return chosen[:turn]
        chosen[turn] = min(np.searchsorted(running, luck[turn] * running[-1], "right"), count - 1)
        _approach(points, weights, sizes, chosen[turn], nearest)
    return chosen


@routine
def _weights(points: Array, states: int, planes: Array, counts: Array) -> tuple[Array, Array]:
    """Each coordinate's worth at each point, and the worth of the points' whole scatter there."""
    weights, sizes = np.zeros(points.shape), np.zeros(points.shape[1])
    for group in range(len(counts)):
        cuts = planes[group, :, max(counts[group] - _NEWEST, 0) : counts[group]]
        for j in range(points.shape[1]):
            heights = cuts[-1].copy()
            for k in range(states):
                for c in range(len(heights)):
                    heights[c] += cuts[k, c] * points[k, j]
            highest = heights.argmax()
            for k in range(states):
                weights[k, j] += abs(cuts[k, highest])
    for k in range(len(points)):
        offsets = points[k] - total(points[k]) / len(sizes)
        scatter, mean = (
            np.sqrt(total(offsets * offsets) / len(sizes)),
            total(weights[k]) / len(sizes),
        )
        if scatter > 1e-12 * abs(points[k, 0]):
            # No coordinate may count for nothing, or some points would never be tried.
            weights[k] += (
                mean / 50 if mean > 0 else max(total(sizes) / len(sizes), 1e-6) / (50 * scatter)
            )
            sizes += weights[k] * scatter
        else:
            weights[k] = 0.0
    return weights, sizes + 1e-100


@routine
def _approach(points: Array, weights: Array, sizes: Array, new: int, nearest: Array) -> None:
    """Lower each candidate's distance to what it is from a new point."""
    distances = np.zeros(len(nearest))
    for k in range(len(points)):
        row, worth = points[k], weights[k]
        for j in range(len(nearest)):
            apart = (row[j] - row[new]) * (worth[j] + worth[new])
            distances[j] += apart * apart
    for j in range(len(nearest)):
        nearest[j] = min(nearest[j], distances[j] / (sizes[j] + sizes[new]))
