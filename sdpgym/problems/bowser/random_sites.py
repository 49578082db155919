"""Bowser routing on a distribution of sites."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.checking import Count, NonNegative, PositiveCount, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, lookup, minimum
from sdpgym.model.criteria import Finite
from sdpgym.model.dynamic import Chance
from sdpgym.model.options import Allowed, Between, Menu, OneOf
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.bowser.routing import BowserFuel, cut_poisson
from sdpgym.problems.forecasts import (
    ForecastInstances,
    LawByMean,
    Range,
    TestInstances,
    whole_between,
)

_NODE, _LOAD, _FIRST_TANK = range(3)
_SIDE, _LONGEST_ROAD = 100, 142  # of the square in which the nodes lie, and its diagonal
_NEAREST = 2


class RandomBowser(ForecastInstances):
    """Bowser routing in which each episode has its own site.

    Description: BowserFuel on a site that is drawn for each episode. Nodes lie in a square of side
        100. Two-way roads join each node to its two nearest and to the nearest with a lower number,
        and the bowser can wait anywhere. Each asset has its own mean consumption, and in each
        period stays or takes one road. Test episodes play sites that no training episode does.
    Observation: period, node, load, the fuel in each tank, each asset's mean consumption, the
        length of the road between each two nodes (0 if there is none), then each asset's node 0, 1,
        ... periods ahead. Past periods follow the last one.
    Action: As in BowserFuel. If no road leads to the next node, the bowser waits.
    Reward: Minus the parts `travel` and `shortage`.
    End: Terminated after `periods`.
    Source: Rossi et al. (2019). The distribution of sites is our own.

    Args:
        nodes: How many nodes a site has, at most 12.
        assets: How many assets it has.
        periods: The length of the horizon.
        consumption_mean: The least and the greatest of an asset's mean consumption in a period.
        consumption_max: The most that an asset burns in a period.
        penalty: The cost of each unit of fuel that an asset lacks.
        bowser_capacity: The most fuel that the bowser carries.
        refuel_step: Fuel is given in multiples of this.
        tank_capacity: The size of every asset's tank.
        tank_initial: The fuel in every asset's tank at the start.
        test_instances: How many sites the test episodes are drawn from.
    """

    parts = BowserFuel.parts

    @checked
    def __init__(
        self,
        *,
        nodes: Annotated[PositiveCount, Field(ge=2, le=12)] = 6,
        assets: Annotated[PositiveCount, Field(le=20)] = 3,
        periods: Annotated[PositiveCount, Field(le=100)] = 6,
        consumption_mean: Range = (1, 3),
        consumption_max: Annotated[Count, Field(le=1000)] = 6,
        penalty: NonNegative = 100,
        bowser_capacity: Count = 20,
        refuel_step: PositiveCount = 4,
        tank_capacity: Count = 8,
        tank_initial: Count = 4,
        test_instances: TestInstances = 200,
    ) -> None:
        least, most = self._means = consumption_mean
        if most > consumption_max:
            raise SdpgymError(f"consumption_mean reaches {most}, which is over consumption_max.")
        self._nodes, self._assets, self.test_instances = nodes, assets, test_instances
        self._figures = {
            "periods": periods,
            "nodes": nodes,
            "bowser_capacity": bowser_capacity,
            "refuel_step": refuel_step,
            "tank_capacity": [tank_capacity] * assets,
            "tank_initial": [tank_initial] * assets,
            "consumption_max": consumption_max,
            "penalty": penalty,
        }
        self._ends = np.triu_indices(nodes, 1)
        roads = len(self._ends[0])
        self._road_between = np.full((nodes, nodes), roads)  # one more, of length 0, is for waiting
        self._road_between[self._ends] = self._road_between.T[self._ends] = range(roads)
        # Carrying, giving and burning fuel are the same on every site, so any one serves.
        self._fuel = self._on([least] * assets, 1 - np.eye(nodes), [0] * assets * periods)
        self._consumption = LawByMean(
            {mean: cut_poisson(mean, consumption_max) for mean in range(least, most + 1)}
        )
        self._moves = _moves(nodes)
        self._bits = 1 << np.arange(nodes)

        self.criterion = Finite(periods)
        self.forecasts = tuple(
            Variable(f"asset_{i}_node", 0, nodes - 1, categorical=True) for i in range(assets)
        )
        self.instance_variables = (
            *(Variable(f"consumption_{i}", least, most) for i in range(assets)),
            *(Variable(f"road_{i}_{j}", 0, _LONGEST_ROAD) for i, j in np.transpose(self._ends)),
            *self._by_period(),
        )
        self.instance_draws = assets + 2 * nodes + assets * periods
        self.variables = (*self._fuel.variables, *self.instance_variables)
        self.initial_state, self.actions = self._fuel.initial_state, self._fuel.actions
        self._first_mean = len(self.initial_state)
        self._first_place = len(self.variables) - assets * periods
        self._roads = slice(self._first_mean + assets, self._first_place)

    def draw(self, noise: Array) -> Columns:
        nodes, assets, batch = self._nodes, self._assets, np.arange(noise.shape[1])
        means, x, y, steps = np.split(noise, np.cumsum([assets, nodes, nodes]))
        distances = _SIDE * np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)
        # The nearest of all is the node itself, where the bowser or an asset may wait.
        joined = distances <= np.sort(distances, axis=1)[:, min(_NEAREST, nodes - 1), None]
        lower = np.where(np.tri(nodes, k=-1, dtype=bool)[:, :, None], distances, np.inf)
        joined[np.arange(nodes)[:, None], lower.argmin(axis=1), batch] = True
        joined |= joined.transpose(1, 0, 2)
        roads = np.ceil(distances[self._ends]).clip(min=1).astype(np.int64) * joined[self._ends]

        first, *later = steps.reshape(-1, assets, len(batch))
        places, counts = [whole_between((0, nodes - 1), first)], joined.cumsum(axis=1)
        for uniform in later:
            ways = counts[places[-1], :, batch]  # shape (assets, batch, nodes)
            places.append((ways <= uniform[..., None] * ways[..., -1:]).sum(axis=-1))
        walks = np.swapaxes(places, 0, 1).reshape(-1, len(batch))
        return [*whole_between(self._means, means), *roads, *walks]

    def bowser_fuel(self, parameters: Sequence[int] | Array) -> BowserFuel:
        """An instance as the catalogue's `BowserFuel`, to which its classic rule applies.

        Args:
            parameters: As for `instance`.
        """
        state = (*self.initial_state, *self._checked(parameters))
        lengths = np.array([*state[self._roads], 0])[self._road_between]
        means = state[self._first_mean : self._roads.start]
        return self._on(means, lengths, state[self._first_place :])

    def _on(self, means: Sequence[int], lengths: Array, places: Sequence[int]) -> BowserFuel:
        walks = np.reshape(places, (self._assets, -1))
        arcs = np.argwhere((lengths > 0) | np.eye(self._nodes, dtype=bool)).tolist()
        site = {
            "consumption_mean": [[mean] * walks.shape[1] for mean in means],
            "arcs": [(i, j, lengths[i, j]) for i, j in arcs],
            "asset_nodes": walks.T,
        }
        return BowserFuel(instance=self._figures | site)

    def _length(self, state: Columns, road: Column) -> Column:
        """The length of a road, or of several along the first axis, in each state's own site."""
        roads = state[self._roads]
        if type(roads[0]) is not np.ndarray:
            return lookup(np.array([*roads, 0]), road)
        return np.array([*roads, 0 * roads[0]])[road, np.arange(len(roads[0]))]

    def options(self, period: int, state: Columns) -> Allowed:
        site, node, load = self._fuel.site, state[_NODE], state[_LOAD]
        open_roads = self._bits @ (self._length(state, self._road_between[:, node]) > 0)
        row = (node << self._nodes) + (open_roads if open_roads.ndim else int(open_roads))
        places = state[self._first_place + period :: site.periods]
        fuel = (
            Between(0, minimum(size - tank, load) // site.refuel_step * (place == node))
            for size, tank, place in zip(
                site.tank_capacity, self._fuel.tanks(state), places, strict=True
            )
        )
        return (OneOf(self._moves, row), *fuel)

    def trim(self, period: int, state: Columns, action: Columns) -> Columns:
        return self._fuel.trim(period, state, action)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        after, _ = self._fuel.decide(period, state, action)
        road = lookup(self._road_between, state[_NODE] * self._nodes + after[_NODE])
        return (*after, *state[self._first_mean :]), {"travel": self._length(state, road)}

    def chances(self, period: int) -> Sequence[Chance]:
        return [
            Chance(self._consumption, self._burn, on=(_FIRST_TANK + k, self._first_mean + k))
            for k in range(self._assets)
        ]

    def _burn(self, values: Columns, consumption: Column) -> tuple[Columns, Parts]:
        (left,), parts = self._fuel._burn(values, consumption)
        return (left, values[1]), parts


def _moves(nodes: int) -> Menu:
    """A row for each node and each set of roads from it, whose bits are the nodes they reach."""
    node, reached = np.divmod(np.arange(nodes << nodes), 1 << nodes)
    return Menu((reached | 1 << node)[:, None] >> np.arange(nodes) & 1, fallback=node)
