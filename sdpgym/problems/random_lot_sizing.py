"""Lot sizing on a distribution of instances."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.checking import Count, PositiveCount, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, maximum, minimum
from sdpgym.model.criteria import Finite
from sdpgym.model.dynamic import Chance
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import named_demand
from sdpgym.problems.forecasts import (
    ForecastInstances,
    LawByMean,
    Range,
    TestInstances,
    whole_between,
)
from sdpgym.problems.inventory import LotSizing

_STOCK, _FIXED_COST, _HOLDING, _PENALTY, _FIRST_MEAN = range(5)
_PATTERN_DRAWS = 5
_SHORTEST_CYCLE, _LARGEST_MEAN = 3, 500


class RandomLotSizing(ForecastInstances):
    """Lot sizing in which each episode has its own costs and pattern of demand.

    Description: LotSizing with Poisson demand, on an instance that is drawn for each episode.
        Costs are uniform in their ranges. The mean demands mix a sine wave, whose cycle is from 3
        periods to twice the horizon, with independent noise, between a low and a high of their
        own. Test episodes play instances that no training episode does.
    Observation: period, stock (negative for a backlog), fixed_cost, holding, penalty, then the mean
        demand 0, 1, ... periods ahead. Past periods follow the last one.
    Action: Units to order. Orders and stock stop at `max_stock`.
    Reward: Minus the parts `ordering`, `holding` and `backlog`.
    End: Terminated after `periods`.
    Source: Scarf (1960). The distribution of instances is our own.

    Args:
        periods: The length of the horizon.
        fixed_cost: The least and the greatest cost of ordering at all in a period.
        holding: The least and the greatest cost of each unit in stock after demand.
        penalty: The least and the greatest cost of each unit owed after demand.
        means: The least and the greatest mean demand of a period.
        max_stock: The largest order, and the most stock after ordering.
        test_instances: How many instances the test episodes are drawn from.
    """

    parts = LotSizing.parts

    @checked
    def __init__(
        self,
        *,
        periods: Annotated[PositiveCount, Field(le=500)] = 12,
        fixed_cost: Range = (20, 200),
        holding: Range = (1, 3),
        penalty: Range = (4, 20),
        means: Range = (1, 20),
        max_stock: Count = 100,
        test_instances: TestInstances = 200,
    ) -> None:
        if means[1] > _LARGEST_MEAN:
            raise SdpgymError(f"means can reach {_LARGEST_MEAN}, not {means[1]}. Use larger units.")
        self.max_stock, self.test_instances = max_stock, test_instances
        self._costs, self._means = (fixed_cost, holding, penalty), means
        self._demand = LawByMean(
            {mean: named_demand("poisson", mean) for mean in range(means[0], means[1] + 1)}
        )
        self.criterion = Finite(periods)
        self.forecasts = (Variable("mean", means[0], means[1]),)
        self.instance_variables = (
            Variable("fixed_cost", fixed_cost[0], fixed_cost[1]),
            Variable("holding", holding[0], holding[1]),
            Variable("penalty", penalty[0], penalty[1]),
            *self._by_period(),
        )
        self.instance_draws = len(self._costs) + _PATTERN_DRAWS + periods
        # Twice the deepest backlog, so that a solver can be asked about that one in any period.
        stock = Variable("stock", 2 * self._lowest(periods), max_stock)
        self.variables = (stock, *self.instance_variables)
        self.initial_state = (0,)
        self.actions = (Variable("order", 0, max_stock),)

    def _lowest(self, period: int) -> int:
        return -period * (self._demand.outcomes - 1)

    def draw(self, noise: Array) -> Columns:
        costs, pattern, jitter = np.split(noise, np.cumsum([len(self._costs), _PATTERN_DRAWS]))
        low, high, cycle, phase, noisiness = pattern
        cycle = _SHORTEST_CYCLE + cycle * max(2 * len(jitter) - _SHORTEST_CYCLE, 0)
        wave = (1 + np.sin(2 * np.pi * (np.arange(len(jitter))[:, None] / cycle + phase))) / 2
        shape = wave + noisiness * (jitter - wave)
        low, high = low / 2, (1 + high) / 2
        means = whole_between(self._means, low + (high - low) * shape).clip(max=self._means[1])
        return [*map(whole_between, self._costs, costs), *means]

    def lot_sizing(self, parameters: Sequence[int] | Array) -> LotSizing:
        """An instance as the catalogue's `LotSizing`, to which the classic rules apply.

        Args:
            parameters: As for `instance`.
        """
        fixed_cost, holding, penalty, *means = self._checked(parameters)
        return LotSizing(
            fixed_cost=fixed_cost,
            holding=holding,
            penalty=penalty,
            means=means,
            capacity=self.max_stock,
            max_stock=self.max_stock,
        )

    def options(self, period: int, state: Columns) -> Allowed:
        return (Between(0, minimum(self.max_stock - state[_STOCK], self.max_stock)),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        (stock, *parameters), (order,) = state, action
        return (stock + order, *parameters), {"ordering": (order > 0) * state[_FIXED_COST]}

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(self._demand, _meet, on=(_STOCK, _HOLDING, _PENALTY, _FIRST_MEAN + period))]

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        least = self._lowest(self.criterion.length + period)
        return {f"the stock of period {period} is at least {least}": state[_STOCK] >= least}

    def levels(self, period: int) -> list[Array]:
        return [np.arange(self._lowest(period), self.max_stock + 1), *super().levels(period)[1:]]


def _meet(values: Columns, demand: Column) -> tuple[Columns, Parts]:
    stock, holding, penalty, mean = values
    net = stock - demand
    held = maximum(net, 0)
    parts = {"holding": holding * held, "backlog": penalty * (held - net)}
    return (net, holding, penalty, mean), parts
