"""Ordering cases so that neighbours share a basis, and need about one pivot each."""

import numpy as np

from sdpgym.lp.compiling import routine
from sdpgym.lp.terms import Array

_MOST_TO_ORDER = 4096  # a tour's time grows with the square of its points


def nearby_order(points: Array) -> Array:
    """The numbers of the rows, with each near the one before it."""
    return tour(points) if 2 < len(points) <= _MOST_TO_ORDER else np.arange(len(points))


def all_pairs(states: Array, parameters: Array) -> Array:
    """The `pairs` of `Cases` for every combination of two orders, the denser one inside."""
    if len(states) > len(parameters):
        return snake(parameters, states)[::-1].copy()
    return snake(states, parameters)


@routine
def tour(points: Array) -> Array:
    """A path through the rows that always goes on to the nearest one left."""
    count = len(points)
    order, left = np.arange(count), points.T.copy()
    distances = np.zeros(count)
    for k in range(len(left)):
        distances += left[k]
    for done in range(count):
        nearest = done
        for j in range(done, count):
            if distances[j] < distances[nearest]:
                nearest = j
        order[done], order[nearest] = order[nearest], order[done]
        rest = distances[done + 1 :]
        rest[:] = 0.0
        for row in left:
            row[done], row[nearest] = row[nearest], row[done]
            others, here = row[done + 1 :], row[done]
            for j in range(len(rest)):
                rest[j] += abs(others[j] - here)
    return order


@routine
def snake(outer: Array, inner: Array) -> Array:
    """Shape (2, count): every pair, with the inner order run forwards and backwards in turn."""
    pairs = np.empty((2, len(outer) * len(inner)), np.int64)
    for i in range(len(outer)):
        for j in range(len(inner)):
            pairs[0, i * len(inner) + j] = outer[i]
            pairs[1, i * len(inner) + j] = inner[j if i % 2 == 0 else len(inner) - 1 - j]
    return pairs
