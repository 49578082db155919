"""Compiled upkeep of a pool. It is one call, so that Ctrl-C cannot leave a pool half changed.

For each group, `tops[p]` is the height of the highest cut at trial point p, and `best[p]` that
cut. A cut's slopes beyond the states are minus the belief at which it was made, and it competes
only at points with the same belief.
"""

from typing import Any

import numpy as np

from sdpgym.lp.compiling import routine, step
from sdpgym.model.columns import Array

_NOTHING = -1e300
_ROUNDING = 1e-11


@routine
def take_in(
    pool: Any,
    offered: Array,
    cuts: Array,
    states: int,
    floor: float,
    cost_unit: float,
    select: bool,
) -> tuple[float, bool]:
    """Add the cuts that raise the cost-to-go at their points, as `Pool.add` says."""
    planes, counts, points, tops, best, seen = pool
    groups, room = len(counts), points.shape[1]
    old, new, most, floored = np.zeros(groups), np.zeros(groups), 0.0, False
    holders = np.zeros(groups, np.int32)
    heights = np.zeros(max(room, planes.shape[2]))
    for index in range(len(offered)):
        point = offered[index]
        for group in range(groups):
            holders[group], old[group] = _highest(
                planes[group], counts[group], point, states, heights
            )
            new[group] = cuts[index, group, -1]
            for k in range(states):
                new[group] += cuts[index, group, k] * point[k]
        gain = np.maximum(old, new).sum() - max(old.sum(), floor)
        rounding = _ROUNDING * (abs(new.sum()) + cost_unit)
        floored |= new.sum() < floor + 1e4 * rounding
        if not gain > rounding:
            continue
        most = max(most, gain)
        place = seen[0] % room
        seen[0] += 1
        for k in range(len(point)):
            points[k, place] = point[k]
        for group in range(groups):
            tops[group, place], best[group, place] = old[group], holders[group]
            if new[group] > old[group]:
                plane, held = cuts[index, group], min(seen[0], room)
                for k in range(len(plane)):
                    planes[group, k, counts[group]] = plane[k]
                _compete(
                    plane, counts[group], points, held, states, tops[group], best[group], heights
                )
                counts[group] += 1
    for group in range(groups if select else 0):
        counts[group] = _prune(planes[group], counts[group], best[group, : min(seen[0], room)])
    return most, floored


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
    holder, top = -1, _NOTHING
    for j in range(count):
        if heights[j] > top:
            holder, top = j, heights[j]
    return holder, top


@step
def _compete(
    plane: Array,
    number: int,
    points: Array,
    held: int,
    states: int,
    tops: Array,
    best: Array,
    heights: Array,
) -> None:
    """Give a new cut the points at which it is the highest."""
    for j in range(held):
        heights[j] = plane[len(points)]
    _heights(points, held, plane, states, heights)
    for j in range(held):
        if heights[j] > tops[j]:
            tops[j], best[j] = heights[j], number


@routine
def _prune(planes: Array, count: int, best: Array) -> int:
    """Drop the cuts that hold no point, and return how many stay."""
    renumbered = np.full(count + 1, -1, np.int32)  # the last entry answers for a holder of -1
    for holder in best:
        if holder >= 0:
            renumbered[holder] = 0
    kept = 0
    for j in range(count):
        if renumbered[j] == 0:
            for k in range(len(planes)):
                planes[k, kept] = planes[k, j]
            renumbered[j], kept = kept, kept + 1
    for p in range(len(best)):
        best[p] = renumbered[best[p]]
    return kept
