"""The decisions that a policy was seen to take, kept within a fixed amount of memory."""

from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array

_MOST_KEPT = 100_000
_MOST_WAITING = 500_000


class Visits(NamedTuple):
    """Decisions with what was observed, a row for each."""

    observations: Array
    actions: Array
    best: Array
    losses: Array
    weights: Array
    """What a unit of each loss adds to the regret."""


class VisitLog:
    """Sums the weights of equal decisions. Of very many, it keeps the costliest and likeliest."""

    def __init__(self) -> None:
        self._parts: list[Visits] = []
        self._rows = 0

    def add(self, visits: Visits) -> None:
        """Take in more decisions."""
        self._parts.append(_most_important(visits))
        self._rows += len(self._parts[-1].weights)
        if self._rows > _MOST_WAITING:
            self._parts = [_most_important(self.merged())]
            self._rows = len(self._parts[0].weights)

    def merged(self) -> Visits:
        """Each decision once. Its loss is the mean, if the observation hides part of the state."""
        every = Visits(*map(np.concatenate, zip(*self._parts, strict=True)))
        keys = np.hstack([every.observations, every.actions, every.best])
        order = np.lexsort(keys.T[::-1])
        starts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
        weights = np.add.reduceat(every.weights[order], starts)
        regrets = np.add.reduceat((every.weights * every.losses)[order], starts)
        first, losses = order[starts], regrets / np.maximum(weights, 1e-300)
        return Visits(
            every.observations[first], every.actions[first], every.best[first], losses, weights
        )


def _most_important(visits: Visits) -> Visits:
    if len(visits.weights) <= 2 * _MOST_KEPT:
        return visits
    measures = visits.weights, visits.weights * visits.losses
    rows = np.union1d(*(np.argpartition(-measure, _MOST_KEPT)[:_MOST_KEPT] for measure in measures))
    return Visits(*(column[rows] for column in visits))
