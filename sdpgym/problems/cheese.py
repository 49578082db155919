"""The cheese producer, whose decisions change what can happen next."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from sdpgym.checking import Count, Discount, NonNegative, PositiveCount, Share, checked
from sdpgym.model.columns import Array, Column, Columns, lookup, minimum
from sdpgym.model.criteria import Criterion, Discounted, Finite
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.graph.expressions import State
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import ByModel, Graph
from sdpgym.model.graph.view import GraphView
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable

Amounts = Annotated[Sequence[Count], Field(min_length=1)]
Weeks = Annotated[PositiveCount, Field(le=10_000)] | None
Probabilities = Sequence[NonNegative]
_PRODUCTION = (0, 2, 4, 6, 8)
_USUAL_DISCOUNT = 0.9


class Outlet(NamedTuple):
    """One of the farmer's options for a week."""

    name: str
    fee: float
    demand: Sequence[int]
    """Empty for staying at home."""
    probabilities: Any = None


class Farm(NamedTuple):
    """The figures that every cheese problem has."""

    production: Sequence[int]
    price: float
    capacity: int
    weeks: int | None
    discount: float | None
    outlets: Sequence[Outlet]

    @property
    def criterion(self) -> Criterion:
        """An endless discounted horizon, or `weeks` periods, which by default are undiscounted."""
        if self.weeks:
            return Finite(self.weeks, self.discount or 1.0)
        return Discounted(self.discount or _USUAL_DISCOUNT)

    def nodes(self) -> Graph:
        """The graph, whose nodes are (week, place). The farm's options give its children."""
        edges: dict[Any, Any] = {}
        for week in range(self.weeks or 1):
            edges[week, "farm"] = {}
            edges |= {(week, outlet.name): self._next(week) for outlet in self.outlets}
        return Graph({(0, "farm"): 1}, edges)

    def _next(self, week: int) -> dict[Any, float]:
        if week + 1 == self.weeks:
            return {}
        return {(week + 1 if self.weeks else 0, "farm"): self.criterion.discount}

    def build(self, stage: Stage, node: tuple[int, str]) -> None:
        """The stage program of the farm, or of a market."""
        week, place = node
        stock = stage.state("stock", initial=0, high=self.capacity)
        if place != "farm":
            self._sell(stage, stock, next(o for o in self.outlets if o.name == place))
            return
        waste = stage.variable("waste")
        made = stage.random("production", self.production)
        stage.require(stock.outgoing == stock.incoming + made - waste)
        stage.avoid(waste)
        for outlet in self.outlets:
            children = {(week, outlet.name): 1} if outlet.demand else self._next(week)
            stage.cost(outlet.fee * stage.option(outlet.name, children), "fees")

    def _sell(self, stage: Stage, stock: State, outlet: Outlet) -> None:
        sold = stage.variable(
            "sold", high=stage.random("demand", outlet.demand, outlet.probabilities)
        )
        stage.require(stock.outgoing == stock.incoming - sold)
        stage.profit(self.price * sold, "sales")
        stage.action(sold)


class CheeseWeeks(DynamicProgram, GraphView):
    """A farm with two outlets, a week to a step. At a market the farmer sells all that she can."""

    sense = "max"
    parts = ("fees", "sales")

    def _lay_out(self, farm: Farm) -> None:
        self.farm = farm
        self.criterion = farm.criterion
        self.variables = (Variable("stock", 0, farm.capacity),)
        self.pending = (Variable("outlet", 0, 1),)
        self.initial_state = (0,)
        self.actions = (Variable(farm.outlets[1].name, 0, 1, categorical=True),)
        self.opening = [Chance(farm.production, self._produce, on=(0,))]
        self._fees = np.array([outlet.fee for outlet in farm.outlets], float)
        # One draw serves both outlets: the demand of each, at every quantile where one changes.
        demands = [np.sort(outlet.demand or [0]) for outlet in farm.outlets]
        self._levels = math.lcm(*map(len, demands))
        self._demands = np.array([d.repeat(self._levels // len(d)) for d in demands])

    def options(self, period: int, state: Columns) -> Allowed:
        return (Between(0, 1),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        return (state[0], action[0]), {"fees": -lookup(self._fees, action[0])}

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(range(self._levels), self._sell, on=(0, 1)), *self.opening]

    def _sell(self, values: Columns, level: Column) -> tuple[Columns, Parts]:
        stock, outlet = values
        sold = minimum(stock, lookup(self._demands, outlet * self._levels + level))
        return (stock - sold, 0), {"sales": self.farm.price * sold}

    def _produce(self, stock: Columns, made: Column) -> tuple[Columns, Parts]:
        return (minimum(stock[0] + made, self.farm.capacity),), {}

    @cached_property
    def graph(self) -> PolicyGraph:
        return PolicyGraph(self.farm.build, self.farm.nodes(), sense="max", name=self.name)

    def node_states(self, observations: Array) -> NodeStates:
        weeks, (stock,) = self.read(observations)
        farms = [self.graph.number((week, "farm")) for week in range(self.horizon or 1)]
        nodes = np.array([*farms, END])[weeks]
        made = np.zeros((len(stock), len(self.graph.randoms.names)))  # the stock includes it
        return NodeStates(nodes, stock[:, None] * 1.0, made, np.ones((len(stock), 1)), 0 * nodes)


class Cheese(CheeseWeeks):
    """A farmer decides each week whether the stock is worth a trip to market.

    Description: The week's production is added to the stock, up to `capacity`. Seeing the
        stock, the farmer may pay `fee` to attend the market, and there sells what demand takes.
        It is a dynamic program, and as `problem.graph` a policy graph with options.
    Observation: stock, after period if there are `weeks`.
    Action: 0 to stay at home, 1 to attend.
    Reward: Minus the parts `fees` and `sales`, the latter being a negative cost.
    End: Terminated after `weeks`, or without them truncated once the discount leaves 1e-6.
    Source: "MDP modeling for multi-stage stochastic programs", example 4.

    Args:
        production: The equally likely amounts that a week produces.
        demand: The equally likely demands at the market.
        fee: The cost of attending the market.
        price: What a unit sells for.
        capacity: The most stock. Production beyond it is lost.
        weeks: The length of the horizon, which is endless by default.
        discount: The discount for each week: by default 0.9, or 1 if there are `weeks`.
    """

    @checked
    def __init__(
        self,
        *,
        production: Amounts = _PRODUCTION,
        demand: Amounts = (5, 10),
        fee: NonNegative = 3,
        price: NonNegative = 1,
        capacity: Count = 100,
        weeks: Weeks = None,
        discount: Discount | None = None,
    ) -> None:
        outlets = [Outlet("stay", 0, ()), Outlet("attend", fee, demand)]
        self._lay_out(Farm(production, price, capacity, weeks, discount, outlets))


class CheeseAdvertising(CheeseWeeks):
    """The farmer always attends, and may advertise for a better demand.

    Description: As Cheese, but the market is free, and paying `fee` for advertising replaces
        `demand` by `advertised_demand`.
    Observation: As in Cheese.
    Action: 0 to keep quiet, 1 to advertise.
    Reward: As in Cheese.
    End: As in Cheese.
    Source: The same paper, example 5. It gives no figures, so the fee and the demands are ours.

    Args:
        production: The equally likely amounts that a week produces.
        demand: The equally likely demands without advertising.
        advertised_demand: The equally likely demands with advertising.
        fee: The cost of advertising for a week.
        price: What a unit sells for.
        capacity: The most stock. Production beyond it is lost.
        weeks: The length of the horizon, which is endless by default.
        discount: The discount for each week: by default 0.9, or 1 if there are `weeks`.
    """

    @checked
    def __init__(
        self,
        *,
        production: Amounts = _PRODUCTION,
        demand: Amounts = (1, 3),
        advertised_demand: Amounts = (5, 10),
        fee: NonNegative = 2,
        price: NonNegative = 1,
        capacity: Count = 100,
        weeks: Weeks = None,
        discount: Discount | None = None,
    ) -> None:
        outlets = [Outlet("quiet", 0, demand), Outlet("advertise", fee, advertised_demand)]
        self._lay_out(Farm(production, price, capacity, weeks, discount, outlets))


class CheeseDiscovery(PolicyGraph):
    """The farmer does not know whether the market is good, and learns only by attending.

    Description: As Cheese, but demand follows `good_odds` or `poor_odds`, of which one is drawn
        for the episode and stays hidden. A step is a node: the farm, or a visit to the market.
    Observation: period if there are `weeks`, node, stock (before production), production,
        demand, and the belief in each of the two models.
    Action: The amount to sell at a market, then a score for staying and one for attending, of
        which the higher is taken at the farm.
    Reward: As in Cheese.
    End: Terminated after `weeks`. The discount is a chance of stopping after each week.
    Source: The same paper, example 9. It gives no figures, so the law of the demand is ours:
        attending pays only if the market is good.

    Args:
        production: The equally likely amounts that a week produces.
        demand: The possible demands at the market.
        good_odds: The probability of each demand if the market is good.
        poor_odds: The probability of each demand if the market is poor.
        prior: The probability that the market is good.
        fee: The cost of attending the market.
        price: What a unit sells for.
        capacity: The most stock. Production beyond it is lost.
        weeks: The length of the horizon, which is endless by default.
        discount: The discount for each week: by default 0.9, or 1 if there are `weeks`.
    """

    @checked
    def __init__(
        self,
        *,
        production: Amounts = _PRODUCTION,
        demand: Amounts = (1, 10),
        good_odds: Probabilities = (0.2, 0.8),
        poor_odds: Probabilities = (0.8, 0.2),
        prior: Share = 0.5,
        fee: NonNegative = 3,
        price: NonNegative = 1,
        capacity: Count = 100,
        weeks: Weeks = None,
        discount: Discount | None = None,
    ) -> None:
        probabilities = ByModel(good=good_odds, poor=poor_odds)
        outlets = [Outlet("stay", 0, ()), Outlet("attend", fee, demand, probabilities)]
        farm = Farm(production, price, capacity, weeks, discount, outlets)
        models = {"good": prior, "poor": 1 - prior}
        super().__init__(farm.build, farm.nodes(), sense="max", models=models)
