"""What the catalogue's distributions of instances share: forecasts, and laws chosen by a mean."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from sdpgym.checking import Count, PositiveCount
from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.dynamic import Conditional
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.noise import Distribution
from sdpgym.model.problem import Variable


def _rising(ends: list[int]) -> list[int]:
    if ends[0] > ends[1]:
        raise ValueError("give the least value, and then the greatest")
    return ends


Range = Annotated[Sequence[Count], Field(min_length=2, max_length=2), AfterValidator(_rising)]
"""The least and the greatest value of a parameter."""
TestInstances = Annotated[PositiveCount, Field(le=100_000)]


def whole_between(ends: Sequence[float], uniform: Array) -> Array:
    """Whole numbers from the first of `ends` to the second, all equally likely."""
    return int(ends[0]) + (uniform * (ends[1] - ends[0] + 1)).astype(np.int64)


class ForecastInstances(InstanceDistribution):
    """Instances whose last parameters are forecasts, each with a value for every period.

    An observation shows a forecast from the present period on, and then the periods that are past.
    So a learner finds what matters next in the same place throughout an episode.
    """

    forecasts: tuple[Variable, ...]
    """The name and range of each forecast."""

    def _by_period(self, joint: str = "_") -> tuple[Variable, ...]:
        """A variable for each forecast and period."""
        periods = range(self.criterion.length)
        return tuple(
            replace(v, name=f"{v.name}{joint}{k}") for v in self.forecasts for k in periods
        )

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        ahead = self._by_period("_ahead_")
        return (*self._clock, *self.variables[: -len(ahead)], *ahead)

    @cached_property
    def _orders(self) -> Array:
        """For each period, the positions in the state of what is observed after the period."""
        periods = self.criterion.length
        first = len(self.variables) - len(self.forecasts) * periods
        runs = np.arange(first, len(self.variables)).reshape(-1, periods)
        turned = (np.roll(runs, -period, axis=1).ravel() for period in range(periods + 1))
        return np.array([[*range(first), *order] for order in turned])

    def observe(self, period: int, state: Columns) -> Array:
        return super().observe(period, [state[k] for k in self._orders[period].tolist()])

    def read(self, observations: Array) -> tuple[Array, Columns]:
        periods, shown = super().read(observations)
        state = np.empty((len(shown), len(periods)), np.int64)
        np.put_along_axis(state, self._orders[periods].T, np.array(shown), axis=0)
        return periods, [*state]


class LawByMean(Conditional):
    """Whole-number outcomes from 0, whose law is chosen by the last variable that the step is on.

    Args:
        laws: The distribution for each value of that variable.
    """

    def __init__(self, laws: Mapping[int, Distribution]) -> None:
        table = np.zeros((max(laws) + 1, max(law.values[-1] for law in laws.values()) + 1))
        table[:, 0] = [mean not in laws for mean in range(len(table))]
        for mean, law in laws.items():
            table[mean, law.array] = law.probabilities
        super().__init__(table.shape[1], partial(_rows, table))
        # Row k holds 2 k plus the cumulative probabilities, so that one search serves a whole
        # batch. Its last possible outcome takes all that rounding leaves over.
        cumulative = table.cumsum(axis=1)
        cumulative[cumulative == cumulative[:, -1:]] = 1.5
        self._thresholds = (cumulative + 2 * np.arange(len(table))[:, None]).ravel()
        self._threshold_list: list[float] = self._thresholds.tolist()

    def quantile(self, values: Columns, level: Column) -> Column:
        row, target = values[-1], 2 * values[-1] + level
        if type(target) is np.ndarray:
            return self._thresholds.searchsorted(target) - row * self.outcomes
        return bisect.bisect_left(self._threshold_list, target) - row * self.outcomes


def _rows(table: Array, values: Columns) -> Array:
    return table[values[-1]]
