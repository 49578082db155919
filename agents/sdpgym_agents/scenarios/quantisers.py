"""Choosing a few points that stand for a sample."""

import numpy as np

from sdpgym.lp.compiling import large_routine
from sdpgym.model.columns import Array

_LLOYD_ROUNDS = 15
_LLOYD_SAMPLE_A_NODE = 200
_BLOCK = 256


@large_routine
def nearest(points: Array, centres: Array) -> Array:
    """The nearest centre of each point."""
    found = np.zeros(len(points), np.int64)
    least, distances = np.zeros(_BLOCK), np.zeros(_BLOCK)
    for first in range(0, len(points), _BLOCK):
        block, own = points[first : first + _BLOCK].T.copy(), found[first : first + _BLOCK]
        least[:] = 1e300
        for centre in range(len(centres)):
            distances[:] = 0.0
            for k in range(len(block)):
                row, place = block[k], centres[centre, k]
                for j in range(len(own)):
                    distances[j] += (row[j] - place) ** 2
            for j in range(len(own)):
                own[j] = centre if distances[j] < least[j] else own[j]
                least[j] = min(distances[j], least[j])
    return found


def cell_means(points: Array, cells: Array, otherwise: Array) -> Array:
    """The mean of each cell's points. An empty cell keeps its row of `otherwise`."""
    counts = np.bincount(cells, minlength=len(otherwise))[:, None]
    sums = np.column_stack([np.bincount(cells, column, len(otherwise)) for column in points.T])
    return np.where(counts > 0, sums / np.maximum(counts, 1), otherwise)


def k_means(points: Array, centres: Array) -> Array:
    """Lloyd's algorithm, on as much of the sample as places the centres well."""
    some = points[: _LLOYD_SAMPLE_A_NODE * len(centres)]
    for _ in range(_LLOYD_ROUNDS):
        centres = cell_means(some, nearest(some, centres), centres)
    return centres


@large_routine
def compete(points: Array, start: Array, robust: bool) -> Array:
    """Competitive learning: each point in turn pulls its nearest centre towards it.

    The step is one over the centre's wins so far. If `robust`, it is constant, and the result is
    the mean of the centre's positions (Nemirovski, Juditsky, Lan and Shapiro, 2009).
    """
    centres, means = start.T.copy(), start.T.copy()
    wins, distances = np.ones(len(start)), np.zeros(len(start))
    constant = min(np.sqrt(len(start) / len(points)), 1.0)
    for point in points:
        distances[:] = 0.0
        for k in range(len(point)):
            row = centres[k]
            for j in range(len(row)):
                distances[j] += (row[j] - point[k]) ** 2
        winner = 0
        for j in range(len(distances)):
            if distances[j] < distances[winner]:
                winner = j
        wins[winner] += 1
        for k in range(len(point)):
            centres[k, winner] += (point[k] - centres[k, winner]) * (
                constant if robust else 1 / wins[winner]
            )
            means[k, winner] += (centres[k, winner] - means[k, winner]) / wins[winner]
    return (means if robust else centres).T.copy()
