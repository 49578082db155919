"""Compiled upkeep of a pool. Each change is one call, so Ctrl-C cannot leave it half done.

`pool` is the tuple (planes, counts, points, tops, best, seen) of a `Pool`'s arrays.
For each group, `tops[p]` is the height of the highest cut at trial point p, and `best[p]` that
cut. A cut's slopes beyond the states are minus the belief at which it was made, and it competes
only at points with the same belief.
"""

from typing import Any

import numpy as np

from sdpgym.lp.compiling import routine, step, total
from sdpgym.model.columns import Array

_NOTHING = -1e300
_ROUNDING = 1e-11


@routine
def take_in(
    pool: Any, offered: Array, cuts: Array, states: int, lower_bound: float, unit: float
) -> float:
    """Add the cuts that raise the cost-to-go at their points, as `Pool.add` says."""
    planes, counts, points, tops, best, seen = pool
    groups, room = len(counts), points.shape[1]
    old, new, most = np.zeros(groups), np.zeros(groups), 0.0
    leaders = np.zeros(groups, np.int32)
    heights = np.zeros(max(room, planes.shape[2]))
    for index in range(len(offered)):
        point = offered[index]
        for group in range(groups):
            own = planes[group]
            leaders[group], old[group] = _highest(own, counts[group], point, states, heights)
            new[group] = cuts[index, group, -1]
            for k in range(states):
                new[group] += cuts[index, group, k] * point[k]
        gain = total(np.maximum(old, new)) - max(total(old), lower_bound)
        if not gain > _ROUNDING * (abs(total(new)) + unit):
            continue
        most = max(most, gain)
        place = seen[0] % room
        seen[0] += 1
        for k in range(len(point)):
            points[k, place] = point[k]
        for group in range(groups):
            tops[group, place], best[group, place] = old[group], leaders[group]
            if new[group] > old[group]:
                plane = cuts[index, group]
                for k in range(len(plane)):
                    planes[group, k, counts[group]] = plane[k]
                _compete(pool, group, plane, states, heights)
                counts[group] += 1
    return most


@step
def _heights(table: Array, count: int, weights: Array, states: int, heights: Array) -> None:
    """Add each column of the table times the weights, or put _NOTHING where beliefs differ."""
    for k in range(states):
        row, weight = table[k], weights[k]
        for j in range(count):
            heights[j] += row[j] * weight
    for k in range(states, min(len(table), len(weights))):
        row, weight = table[k], weights[k]
        for j in range(count):
            if abs(row[j] + weight) > 1e-9:
                heights[j] = _NOTHING


@step
def _highest(
    planes: Array, count: int, point: Array, states: int, heights: Array
) -> tuple[int, float]:
    for j in range(count):
        heights[j] = planes[len(point), j]
    _heights(planes, count, point, states, heights)
    leader, top = -1, _NOTHING
    for j in range(count):
        if heights[j] > top:
            leader, top = j, heights[j]
    return leader, top


@step
def _compete(pool: Any, group: int, plane: Array, states: int, heights: Array) -> None:
    """Give a group's next cut the points at which it is the highest."""
    number, points, tops, best = pool[1][group], pool[2], pool[3][group], pool[4][group]
    held = min(pool[5][0], points.shape[1])
    for j in range(held):
        heights[j] = plane[len(points)]
    _heights(points, held, plane, states, heights)
    for j in range(held):
        if heights[j] > tops[j]:
            tops[j], best[j] = heights[j], number


@routine
def keep_only(pool: Any, group: int, kept: Array, states: int) -> None:
    """Drop a group's cuts that are not marked in `kept`."""
    planes, counts, points, tops, best, seen = pool
    renumbered = np.full(len(kept) + 1, -1, np.int32)  # the last entry answers for -1
    count, own, heights = 0, planes[group], np.zeros(len(kept))
    for j in range(len(kept)):
        if kept[j]:
            for k in range(len(own)):
                own[k, count] = own[k, j]
            renumbered[j], count = count, count + 1
    counts[group] = count
    for p in range(min(seen[0], points.shape[1]) if count < len(kept) else 0):
        best[group, p] = renumbered[best[group, p]]
        if best[group, p] < 0:
            point = points[:, p].copy()
            best[group, p], tops[group, p] = _highest(own, count, point, states, heights)
