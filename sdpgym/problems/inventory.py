"""Single-item inventory control."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdpgym.checking import Count, NonNegative, Positive, PositiveCount, Whole, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, maximum, minimum
from sdpgym.model.criteria import Average, Finite
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.noise import TAIL, Distribution
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import (
    as_table,
    given_demand,
    is_distribution,
    named_demand,
    newsvendor_level,
    note_history,
    stationary_demand,
    total_quantile,
)
from sdpgym.problems.history import read_history, read_history_by_period

LeadTime = Annotated[Count, Field(le=1000)]
_MEANS = (10, 20, 15, 20, 15, 10)


class Inventory(DynamicProgram):
    """A problem whose action is an order, and whose state adds up to the inventory position."""

    max_stock: int
    """The highest position that an order may bring about."""


class SmallInventory(Inventory):
    """Production over three periods, small enough to solve by hand.

    Description: Produce, meet demand in full, then pay to hold what is left. Stock left after
        the last period is sold for `salvage` a unit.
    Observation: period, stock.
    Action: Units to produce: enough for any demand, and few enough that what is left fits.
    Reward: Minus the parts `ordering`, `holding` and `salvage`.
    End: Terminated after `periods`.
    Source: Rossi, "jsdp: a Java Stochastic DP Library", section II-A.

    Args:
        periods: The length of the horizon.
        fixed_cost: The cost of producing at all in a period.
        unit_cost: The cost of each unit produced.
        holding: The cost of each unit left after demand.
        salvage: The price of each unit left after the last period.
        demand: A list of equally likely values, `{value: probability}` or a scipy distribution.
        capacity: The most units that a period can produce.
        storage: The most units that may be left after demand.
        initial_stock: The stock before the first period.
        data: The path of a demand history, which takes the place of `demand`.
    """

    parts = ("ordering", "holding", "salvage")

    @checked
    def __init__(
        self,
        *,
        periods: PositiveCount = 3,
        fixed_cost: NonNegative = 3,
        unit_cost: NonNegative = 2,
        holding: NonNegative = 1,
        salvage: NonNegative = 2,
        demand: Any = (1, 2),
        capacity: Count = 4,
        storage: Count = 3,
        initial_stock: Count = 1,
        data: str | None = None,
    ) -> None:
        if data is not None:
            demand = read_history(data)
            note_history(self)
        self.fixed_cost, self.unit_cost = fixed_cost, unit_cost
        self.holding, self.salvage, self.capacity = holding, salvage, capacity
        self.demand = given_demand(demand)
        if is_distribution(demand):
            self.arguments = {**self.arguments, "demand": as_table(self.demand)}
        self._most_demand = self.demand.values[-1]
        self.max_stock = storage + self.demand.values[0]
        if initial_stock > storage:
            raise SdpgymError(f"initial_stock {initial_stock} is more than storage {storage}.")
        if self._most_demand > min(capacity, self.max_stock):
            raise SdpgymError(
                f"A demand of {self._most_demand} could not always be met with capacity "
                f"{capacity} and storage {storage}. Raise them, or narrow the demand."
            )
        self.criterion = Finite(periods)
        self.variables = (Variable("stock", 0, self.max_stock),)
        self.initial_state = (initial_stock,)
        self.actions = (Variable("order", 0, capacity),)

    def options(self, period: int, state: Columns) -> Allowed:
        least = maximum(self._most_demand - state[0], 0)
        return (Between(least, minimum(self.max_stock - state[0], self.capacity)),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        (stock,), (order,) = state, action
        return (stock + order,), {
            "ordering": (order > 0) * self.fixed_cost + self.unit_cost * order
        }

    def chances(self, period: int) -> Sequence[Chance]:
        salvage = self.salvage if period + 1 == self.horizon else 0.0
        return [Chance(self.demand, partial(self._meet, salvage), on=(0,))]

    def _meet(self, salvage: float, stock: Columns, demand: Column) -> tuple[Columns, Parts]:
        left = stock[0] - demand
        return (left,), {"holding": self.holding * left, "salvage": -salvage * left}


class LotSizing(Inventory):
    """Scarf's stochastic lot sizing, in which an (s, S) policy is optimal.

    Description: Order, receive at once, meet demand, then pay `holding` on each unit in stock
        and `penalty` on each unit owed. No bound ever forgives a backlog.
    Observation: period, stock (negative for a backlog).
    Action: Units to order. Orders and stock stop at the total demand that the whole horizon
        exceeds once in 1e12 times, or at `capacity` and `max_stock` if those are given.
    Reward: Minus the parts `ordering`, `holding` and `backlog`.
    End: Terminated after one period for each of `means`.
    Source: Scarf (1960), with the figures of Rossi, "jsdp: a Java Stochastic DP Library", V-A.

    Args:
        fixed_cost: The cost of ordering at all in a period.
        unit_cost: The cost of each unit ordered.
        holding: The cost of each unit in stock after demand.
        penalty: The cost of each unit owed after demand.
        means: The mean demand of each period.
        demand: "poisson", "geometric" or "normal" (rounded), or in place of `means` a list with a
            distribution for each period.
        variation: The standard deviation of normal demand, as a share of its mean.
        truncation: A value q below 1 keeps the demand between its 1 - q and q quantiles.
        capacity: The largest order.
        max_stock: The most stock after ordering.
        initial_stock: The stock before the first period, negative for a backlog.
        data: The path of a demand history, which takes the place of `demand`. Its column
            `period`, if it has one, sets the periods.
    """

    parts = ("ordering", "holding", "backlog")

    @checked
    def __init__(
        self,
        *,
        fixed_cost: NonNegative = 300,
        unit_cost: NonNegative = 0,
        holding: NonNegative = 1,
        penalty: NonNegative = 10,
        means: Annotated[Sequence[NonNegative], Field(min_length=1)] = _MEANS,
        demand: Any = "poisson",
        variation: Positive = 0.2,
        truncation: Annotated[float, Field(gt=0.5, le=1)] = 1,
        capacity: Count | None = None,
        max_stock: Count | None = None,
        initial_stock: Whole = 0,
        data: str | None = None,
    ) -> None:
        if data is not None:
            demand = read_history_by_period(data, len(means))
            note_history(self, "means", "variation")
        self.fixed_cost, self.unit_cost = fixed_cost, unit_cost
        self.holding, self.penalty = holding, penalty
        self.demands = self._demands(demand, means, variation)
        if truncation < 1:
            self.demands = [
                law.between(law.quantile(1 - truncation), law.quantile(truncation))
                for law in self.demands
            ]
        enough = total_quantile(self.demands, TAIL)
        self.max_stock = max(enough, initial_stock) if max_stock is None else max_stock
        if initial_stock > self.max_stock:
            raise SdpgymError(f"initial_stock {initial_stock} is more than max_stock {max_stock}.")
        self.capacity = enough + max(-initial_stock, 0) if capacity is None else capacity
        self._lowest = initial_stock - np.cumsum([0] + [law.values[-1] for law in self.demands])
        self.criterion = Finite(len(self.demands))
        # Twice the deepest backlog, so that a solver can be asked about that one in any period.
        self.variables = (
            Variable("stock", int(2 * self._lowest[-1] - initial_stock), self.max_stock),
        )
        self.initial_state = (initial_stock,)
        self.actions = (Variable("order", 0, self.capacity),)

    def _demands(self, demand: Any, means: Sequence[float], variation: float) -> list[Distribution]:
        if isinstance(demand, str):
            laws = {mean: named_demand(demand, mean, variation) for mean in set(means)}
            return [laws[mean] for mean in means]
        if not (isinstance(demand, list) and demand):
            raise SdpgymError("demand is a family's name, or a list with one entry a period.")
        if tuple(means) != _MEANS:
            raise SdpgymError("Give either means or a list of distributions as demand, not both.")
        demands = [given_demand(source) for source in demand]
        self.arguments = {**self.arguments, "demand": [as_table(law) for law in demands]}
        return demands

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        least = int(self.variables[0].low - self._lowest[-1] + self._lowest[period])
        return {f"the stock of period {period} is at least {least}": state[0] >= least}

    def options(self, period: int, state: Columns) -> Allowed:
        return (Between(0, minimum(self.max_stock - state[0], self.capacity)),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        (stock,), (order,) = state, action
        return (stock + order,), {
            "ordering": (order > 0) * self.fixed_cost + self.unit_cost * order
        }

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(self.demands[period], self._meet, on=(0,))]

    def _meet(self, stock: Columns, demand: Column) -> tuple[Columns, Parts]:
        net = stock[0] - demand
        held = maximum(net, 0)
        return (net,), {"holding": self.holding * held, "backlog": self.penalty * (held - net)}

    def levels(self, period: int) -> list[Array]:
        return [np.arange(self._lowest[period], self.max_stock + 1)]


class LostSales(Inventory):
    """Lost sales with a lead time, in which no simple rule is optimal.

    Description: Receive what is due, order, meet demand from stock, then pay `holding` on each
        unit left and `penalty` on each unit lost. An order arrives `lead_time` periods later.
    Observation: stock (after receiving), then what is due in 1, 2, ... `lead_time` - 1 periods.
    Action: Units to order, at most `max_order`. Stock and orders together stop at `max_stock`.
    Reward: Minus the parts `holding` and `lost_sales`, and `ordering` if there is a `fixed_cost`.
    End: Truncated after `cutoff` periods. The score is the mean cost of those after `warmup`.
    Source: Zipkin (2008), "Old and new methods for lost-sales inventory systems". With a fixed
        cost, Bijvank, Bhulai and Huh (2015).

    Args:
        lead_time: The periods that an order takes to arrive. With 0 it arrives at once.
        holding: The cost of each unit left after demand.
        penalty: The cost of each unit of demand that is lost.
        fixed_cost: The cost of ordering at all in a period.
        demand: "poisson", "geometric" (on 0, 1, ...) or "normal" (rounded, with a standard
            deviation of a fifth of the mean). Or a distribution: a list of equally likely values,
            `{value: probability}` or one from scipy.
        mean: The mean of a demand that is given by name.
        max_stock: The most that stock and orders may come to. By default, the quantile `penalty` /
            (`penalty` + `holding`) of the demand over `lead_time` + 1 periods, which an optimal
            policy never passes (Morton 1969). A `fixed_cost` adds the economic order quantity,
            which has been enough on the instances tried, but is not proved to be.
        max_order: The largest order, by default `max_stock`. Without a fixed cost, the same
            quantile of one period's demand (7 at the defaults) keeps the optimum and leaves far
            fewer states. A lower cap can call for more than the default `max_stock`.
        cutoff: The periods in an episode.
        warmup: The first periods of an episode, which are played but not scored.
        data: The path of a demand history, which takes the place of `demand` and `mean`.
    """

    parts: tuple[str, ...] = ("holding", "lost_sales")
    # A subclass's fingerprint covers its instance's attributes. At their defaults, these two
    # parameters add none, so that policies stored before they existed still load.
    _later_parameters = ("fixed_cost", "max_order")
    _fixed_cost = 0.0
    _max_order: int | None = None

    @checked
    def __init__(
        self,
        *,
        lead_time: LeadTime = 2,
        holding: NonNegative = 1,
        penalty: NonNegative = 4,
        fixed_cost: NonNegative = 0,
        demand: Any = "poisson",
        mean: NonNegative = 5,
        max_stock: Count | None = None,
        max_order: Count | None = None,
        cutoff: PositiveCount = 1000,
        warmup: Count = 100,
        data: str | None = None,
    ) -> None:
        self.lead_time, self.holding, self.penalty = lead_time, holding, penalty
        self.demand = stationary_demand(self, demand, mean, data)
        if fixed_cost:
            self._fixed_cost, self.parts = fixed_cost, ("ordering", *self.parts)
        self.max_stock = self._enough_stock() if max_stock is None else max_stock
        largest = self.max_stock
        if max_order is not None:
            largest = self._max_order = min(max_order, largest)
        self.criterion = Average(cutoff, warmup)
        due = (Variable(f"due_in_{wait}", 0, largest) for wait in range(1, lead_time))
        self.variables = (Variable("stock", 0, self.max_stock), *due)
        self.pending = (Variable("arriving", 0, largest),)
        self.initial_state = (0,) * len(self.variables)
        self.actions = (Variable("order", 0, largest),)

    def _enough_stock(self) -> int:
        """The newsvendor level over the lead time and one period, plus the economic order."""
        level = newsvendor_level(self.demand, self.lead_time + 1, self.penalty, self.holding)
        if not (self._fixed_cost and self.demand.mean):
            return level
        lot = math.sqrt(2 * self._fixed_cost * self.demand.mean / (self.holding or math.nan))
        if not level + lot < 2**24:
            raise SdpgymError(
                f"With fixed_cost {self._fixed_cost:g} and holding {self.holding:g}, larger orders "
                "are always cheaper. Give max_stock, or raise holding."
            )
        return level + math.ceil(lot - 1e-6)  # cutting the demand's tail moves its mean slightly

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        within = sum(state) <= self.max_stock
        return {f"stock and orders are at most {self.max_stock} in all": within}

    def options(self, period: int, state: Columns) -> Allowed:
        room = maximum(self.max_stock - sum(state), 0)
        return (Between(0, room if self._max_order is None else minimum(room, self._max_order)),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        parts = {"ordering": (action[0] > 0) * self._fixed_cost} if self._fixed_cost else {}
        if self.lead_time == 0:
            return (state[0] + action[0], 0), parts
        stock, arriving, *later = *state, *action
        return (stock, *later, arriving), parts

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(self.demand, self._meet, on=(0, len(self.variables)))]

    def _meet(self, values: Columns, demand: Column) -> tuple[Columns, Parts]:
        stock, arriving = values
        left = maximum(stock - demand, 0)
        lost = demand - (stock - left)
        parts = {"holding": self.holding * left, "lost_sales": self.penalty * lost}
        return (left + arriving, 0), parts
