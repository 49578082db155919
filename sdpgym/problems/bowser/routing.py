"""The dynamics of bowser routing."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy import special

from sdpgym.checking import Count, NonNegative, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, lookup, maximum, minimum, where
from sdpgym.model.criteria import Finite
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.noise import Distribution
from sdpgym.model.options import Allowed, Between, Menu, OneOf, Options
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.bowser.instances import GENERATED, find_site, generate_site, is_built_in
from sdpgym.problems.bowser.site import Nodes, Site

CISTERN = 0
_FIRST_TANK = 2  # a state is the bowser's node, its load, then the tanks
_NO_FUEL = Between(0, 0)


class Bowser(DynamicProgram):
    """What the two bowser problems share: the site, the actions and the decision.

    Args:
        instance: "tiny", "small", "medium", "large", "example", a test-bed number from 0 to 107,
            the path of a JSON file, or "generated". The default is "small" for BowserFuel and 0 for
            BowserLocation.
        penalty: The cost of each unit of fuel that an asset lacks. This and the next five replace
            the instance's own figures.
        bowser_capacity: The most fuel that the bowser carries.
        refuel_step: Fuel is given in multiples of this.
        tank_capacity: The size of each asset's tank.
        tank_initial: The fuel in each asset's tank at the start.
        consumption_max: The most that an asset of BowserFuel burns in a period.
        nodes: The nodes of a generated site, by default 20.
        assets: The assets of a generated site, by default 6.
        periods: The periods of a generated site, by default 8.
        instance_seed: Chooses the generated site, by default 0.
    """

    parts = ("travel", "shortage")
    _usual_instance: str | int

    @checked
    def __init__(
        self,
        *,
        instance: Any = None,
        penalty: NonNegative | None = None,
        bowser_capacity: Count | None = None,
        refuel_step: PositiveCount | None = None,
        tank_capacity: list[Count] | None = None,
        tank_initial: list[Count] | None = None,
        consumption_max: Count | None = None,
        nodes: Nodes | None = None,
        assets: Annotated[PositiveCount, Field(le=1000)] | None = None,
        periods: Annotated[PositiveCount, Field(le=10_000)] | None = None,
        instance_seed: Seed | None = None,
    ) -> None:
        shape = _given(nodes=nodes, assets=assets, periods=periods, seed=instance_seed)
        if instance == GENERATED:
            site = generate_site(**shape)
        elif shape:
            raise SdpgymError(
                f"nodes, assets, periods and instance_seed need instance={GENERATED}."
            )
        else:
            site = find_site(self._usual_instance if instance is None else instance)
        if not is_built_in(instance):  # a stored policy must not depend on the file
            self.arguments = {**self.arguments, "instance": asdict(site)}
        changes = _given(
            penalty=penalty,
            bowser_capacity=bowser_capacity,
            refuel_step=refuel_step,
            tank_capacity=tank_capacity,
            tank_initial=tank_initial,
            consumption_max=consumption_max,
        )
        self.site = Site.of(asdict(site) | {"bowser_initial": 0} | changes) if changes else site
        self._lay_out(self.site)

    def _lay_out(self, site: Site) -> None:
        self.lengths = np.full((site.nodes, site.nodes), np.inf)
        """The length of the arc between two nodes, or infinity."""
        for origin, target, length in site.arcs:
            self.lengths[origin, target] = length
        arcs = np.isfinite(self.lengths)
        self._moves = Menu(arcs, fallback=self.lengths.argmin(axis=1))
        self._last_moves = Menu(arcs | np.eye(site.nodes, dtype=bool), np.arange(site.nodes))
        self.criterion = Finite(site.periods)
        self.variables = (
            Variable("node", 0, site.nodes - 1, categorical=True),
            Variable("load", 0, site.bowser_capacity),
            *(Variable(f"tank_{i}", 0, size) for i, size in enumerate(site.tank_capacity)),
        )
        self.initial_state = (CISTERN, site.bowser_capacity, *site.tank_initial)
        self.actions = (
            Variable("next_node", 0, site.nodes - 1, categorical=True),
            *(
                Variable(f"refuel_{i}", 0, size // site.refuel_step)
                for i, size in enumerate(site.tank_capacity)
            ),
        )

    def identity(self) -> dict[str, Any]:
        return asdict(self.site)

    @abstractmethod
    def places(self, period: int, state: Columns) -> Columns:
        """The node at which each asset stands."""

    @abstractmethod
    def possible_places(self, period: int) -> list[list[int]]:
        """For each asset, the equally likely nodes at which it will stand."""

    def tanks(self, state: Columns) -> Columns:
        """The fuel in each asset's tank."""
        return state[_FIRST_TANK : _FIRST_TANK + len(self.site.tank_capacity)]

    def options(self, period: int, state: Columns) -> Allowed:
        site, node, load = self.site, state[0], state[1]
        options: list[Options] = [
            OneOf(self._moves if period + 1 < site.periods else self._last_moves, node)
        ]
        for asset, place in enumerate(self.places(period, state)):
            here = place == node
            if here is False:
                options.append(_NO_FUEL)
                continue
            room = site.tank_capacity[asset] - state[_FIRST_TANK + asset]
            options.append(Between(0, minimum(room, load) // site.refuel_step * here))
        return tuple(options)

    def trim(self, period: int, state: Columns, action: Columns) -> Columns:
        left = state[1] // self.site.refuel_step
        if type(left) is int and sum(action[1:]) <= left:
            return action
        trimmed = [action[0]]
        for steps in action[1:]:
            trimmed.append(minimum(steps, left))
            left = left - trimmed[-1]
        return trimmed

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        site, node, load = self.site, state[0], state[1]
        tanks = []
        for asset, steps in enumerate(action[1:]):
            fuel = steps * site.refuel_step
            tanks.append(state[_FIRST_TANK + asset] + fuel)
            load = load - fuel
        if period + 1 == site.periods:
            return (node, load, *tanks), {"travel": 0.0}
        target = action[0]
        # Filling on arrival is the same as filling first thing in the next period.
        load = where(target == CISTERN, site.bowser_capacity, load)
        return (target, load, *tanks), {"travel": lookup(self.lengths, node * site.nodes + target)}

    def _burn(self, tank: Columns, consumption: Column) -> tuple[Columns, Parts]:
        net = tank[0] - consumption
        left = maximum(net, 0)
        return (left,), {"shortage": self.site.penalty * (left - net)}


class BowserFuel(Bowser):
    """Bowser routing with known positions and random fuel consumption.

    Description: The bowser starts at the cistern, node 0, and fills whenever it is there. Each
        period it may refuel the assets at its node, then follows one arc (not in the last
        period). Each asset burns a Poisson amount, cut at `consumption_max`; what it lacks is
        lost at `penalty` a unit.
    Observation: period, node, load, then the fuel in each tank.
    Action: The next node, then for each asset the multiple of `refuel_step` to give. A node
        without an arc is replaced by the shortest arc's. Amounts are cut to what fits, and the
        first assets are served first.
    Reward: Minus the parts `travel` and `shortage`.
    End: Terminated after the instance's periods.
    Source: Rossi et al. (2019), with the instances as jsdp states them.
    """

    _usual_instance = "small"

    def _lay_out(self, site: Site) -> None:
        super()._lay_out(site)
        if site.asset_nodes is None:
            raise SdpgymError("BowserFuel needs asset_nodes. For pairs, use BowserLocation.")
        self._places = site.asset_nodes

    def places(self, period: int, state: Columns) -> Columns:
        return self._places[period]

    def possible_places(self, period: int) -> list[list[int]]:
        return [[node] for node in self._places[period]]

    def chances(self, period: int) -> Sequence[Chance]:
        most = self.site.consumption_max
        return [
            Chance(cut_poisson(means[period], most), self._burn, on=(_FIRST_TANK + asset,))
            for asset, means in enumerate(self.site.consumption_mean)
        ]


class BowserLocation(Bowser):
    """Bowser routing with known fuel consumption and random positions.

    Description: As BowserFuel, but each asset burns exactly its mean, and each period it stands at
        either node of its pair with equal chance, which is seen before acting. An instance without
        `asset_node_pairs`, as the named ones are, has certain positions.
    Observation: period, node, load, the fuel in each tank, then the node of each asset.
    Action: As in BowserFuel.
    Reward: Minus the parts `travel` and `shortage`.
    End: Terminated after the instance's periods.
    Source: Rossi et al. (2019). The test bed's pairs were redrawn by jsdp's procedure, and may
        differ from the paper's.
    """

    _usual_instance = 0

    def _lay_out(self, site: Site) -> None:
        super()._lay_out(site)
        if not all(mean.is_integer() for means in site.consumption_mean for mean in means):
            raise SdpgymError("BowserLocation burns exactly consumption_mean: give whole numbers.")
        certain = [[(node, node) for node in row] for row in site.asset_nodes or []]
        self._pairs = site.asset_node_pairs or certain
        self._first_place = len(self.variables)
        self.variables += tuple(
            Variable(f"asset_node_{i}", 0, site.nodes - 1, categorical=True)
            for i in range(site.assets)
        )
        self.initial_state += (0,) * site.assets
        self.opening = self._placing(0)

    def places(self, period: int, state: Columns) -> Columns:
        return state[self._first_place :]

    def possible_places(self, period: int) -> list[list[int]]:
        return [sorted(set(pair)) for pair in self._pairs[period]]

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        (node, load, *tanks), parts = super().decide(period, state, action)
        parts["shortage"] = 0.0
        for asset, means in enumerate(self.site.consumption_mean):
            (tanks[asset],), burnt = self._burn((tanks[asset],), int(means[period]))
            parts["shortage"] = parts["shortage"] + burnt["shortage"]
        # Forgetting the positions lets a solver merge states that differ only in them.
        return (node, load, *tanks, *(0,) * len(tanks)), parts

    def chances(self, period: int) -> Sequence[Chance]:
        return self._placing(period + 1) if period + 1 < self.site.periods else []

    def _placing(self, period: int) -> list[Chance]:
        return [
            Chance(nodes, _move_to, on=(self._first_place + asset,))
            for asset, nodes in enumerate(self.possible_places(period))
        ]

    def levels(self, period: int) -> list[Array]:
        places = map(np.array, self.possible_places(period))
        return [*super().levels(period)[: self._first_place], *places]


def _move_to(place: Columns, node: Column) -> tuple[Columns, Parts]:
    return (node,), {}


@functools.lru_cache(maxsize=256)
def cut_poisson(mean: float, most: int) -> Distribution:
    """The Poisson distribution, conditional on a value of at most `most`."""
    units = np.arange(most + 1)
    return Distribution(
        units, special.softmax(special.xlogy(units, mean) - special.gammaln(units + 1))
    )


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
