"""Generated hydrothermal systems of any size, whose reservoirs lie on rivers."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.checking import PositiveCount, Seed, checked
from sdpgym.errors import TooLargeError
from sdpgym.model.columns import Array
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.problems.hydrothermal.system import MONTHS

SEA = -1
"""What lies downstream of a river's last reservoir."""
_RESERVOIRS_PER_RIVER, _RESERVOIRS_PER_BUS, _PLANTS_PER_BUS = 4, 8, 6
_CORRELATION = 0.64  # of the noise at any two reservoirs
_VARIATION = 0.35  # an inflow's standard deviation over its mean
_MOST_DEVIATIONS = 2.5  # which keeps every inflow above 0
_MOST_INFLOWS = 20_000_000


@dataclass(frozen=True)
class CascadeSystem:
    """The figures of a system. Water is in m3/s held for one stage, and power is in MW.

    A price is for one unit held for one stage. Unless a field says otherwise, it has an entry for
    each reservoir.
    """

    downstream: Array
    """The reservoir into which each one's turbines and spillway empty, or SEA."""
    bus: Array
    """The bus that each reservoir's turbines feed."""
    storage: Array
    initial_storage: Array
    turbine_capacity: Array
    productivity: Array
    """The power from one unit of turbined water."""
    inflow_mean: Array
    inflow_deviation: Array
    """With `inflow_mean`, of shape (stages, reservoirs). It leaves out the water from upstream."""
    inflow_noise: Array
    """Shape (stages, outcomes, reservoirs), in standard deviations. Outcomes are equally likely."""
    load: Array
    """An entry for each bus."""
    plant_bus: Array
    plant_capacity: Array
    plant_price: Array
    """With `plant_bus` and `plant_capacity`, an entry for each thermal plant."""
    lines: Array
    """Shape (lines, 2): the buses that each line joins."""
    line_capacity: float
    """Of every line, in either direction."""
    deficit_price: float = 3000.0
    excess_price: float = 100.0
    exchange_price: float = 1.0
    spill_price: float = 0.01
    turbine_price: float = 0.02

    def inflows(self, stage: int) -> Array:
        """A stage's inflows, with shape (outcomes, reservoirs).

        Args:
            stage: The stage, counted from 0.
        """
        noise = self.inflow_deviation[stage] * self.inflow_noise[stage]
        return np.asarray(self.inflow_mean[stage] + noise)


def generate_system(reservoirs: int, stages: int, outcomes: int, seed: int) -> CascadeSystem:
    """Draw a system. The inflows come last, so `stages` and `outcomes` change nothing else."""
    random = np.random.RandomState(seed)  # NumPy promises that its streams never change
    numbers, buses = np.arange(reservoirs), max(reservoirs // _RESERVOIRS_PER_BUS, 1)
    river = numbers // _RESERVOIRS_PER_RIVER
    own_flow = random.uniform(50, 150, reservoirs)
    rivers = np.split(own_flow, numbers[_RESERVOIRS_PER_RIVER::_RESERVOIRS_PER_RIVER])
    river_flow = np.concatenate([flows.cumsum() for flows in rivers])
    storage = river_flow * random.uniform(1, 5, reservoirs)
    turbine_capacity = river_flow * random.uniform(1.2, 1.8, reservoirs)
    productivity = random.uniform(0.3, 1.2, reservoirs)

    # Over a year the rivers can meet about five sixths of the load.
    mean_hydro = np.bincount(river % buses, river_flow * productivity)
    load = 1.2 * mean_hydro * random.uniform(0.85, 1.15, buses)
    plant_bus = np.arange(buses * _PLANTS_PER_BUS) // _PLANTS_PER_BUS
    plant_price = random.uniform(20, 600, len(plant_bus))
    origins = np.arange(buses if buses > 2 else buses - 1)  # two buses need only one line

    phase = random.uniform(0, 1.5, reservoirs)
    angle = 2 * np.pi / MONTHS * (np.arange(stages) % MONTHS)
    # Rounded, since the last digit of a sine differs between machines.
    inflow_mean = (own_flow * (1 + np.sin(np.add.outer(angle, phase)) / 2)).round(3)
    normal = random.standard_normal((stages, outcomes, 1 + reservoirs))
    noise = _CORRELATION**0.5 * normal[..., :1] + (1 - _CORRELATION) ** 0.5 * normal[..., 1:]
    return CascadeSystem(
        downstream=np.where(np.diff(river, append=-1) == 0, numbers + 1, SEA),
        bus=river % buses,
        storage=storage,
        initial_storage=storage / 2,
        turbine_capacity=turbine_capacity,
        productivity=productivity,
        inflow_mean=inflow_mean,
        inflow_deviation=_VARIATION * inflow_mean,
        inflow_noise=noise.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS).round(4),
        load=load,
        plant_bus=plant_bus,
        plant_capacity=0.07 * load[plant_bus],
        plant_price=plant_price,
        lines=np.column_stack([origins, (origins + 1) % buses]),
        line_capacity=0.15 * float(load.mean()),
    )


class HydrothermalCascade(PolicyGraph):
    """A generated power system of any size, with reservoirs in series on rivers.

    Description: Rivers of four reservoirs feed buses in a ring, with one bus for every eight
        reservoirs and six thermal plants at each bus. The month's inflows are seen, and then the
        volume to keep in each reservoir is chosen. What a reservoir releases passes its turbines
        or its spillway, and reaches the next one in the same month. The cheapest mix of turbines,
        thermal output, exchange and deficit meets the loads. `problem.system` has the figures.
    Observation: period, each reservoir's volume, then each reservoir's own inflow.
    Action: Each reservoir's volume at the end of the month, from empty at -1 to full at 1. Volumes
        that the water does not allow are moved to the nearest that it does.
    Reward: Minus the parts `thermal`, `deficit`, `excess`, `exchange`, `spill` and `turbine`.
    End: Terminated after `stages` months. Water that is left has no value.
    Source: Generated. Inflows are seasonal and normal, independent between months, and correlated
        between reservoirs.

    Args:
        reservoirs: The number of reservoirs, which is the dimension of the state and the action.
        stages: The number of months.
        outcomes: The number of equally likely inflows in each month.
        instance_seed: Chooses the system and its inflows.
    """

    @checked
    def __init__(
        self,
        *,
        reservoirs: Annotated[PositiveCount, Field(le=2_000)] = 8,
        stages: Annotated[PositiveCount, Field(le=12_000)] = 24,
        outcomes: PositiveCount = 20,
        instance_seed: Seed = 0,
    ) -> None:
        if (count := reservoirs * stages * outcomes) > _MOST_INFLOWS:
            raise TooLargeError(
                f"reservoirs, stages and outcomes make {count:,} inflows, and the limit is "
                f"{_MOST_INFLOWS:,}. Lower one of them."
            )
        self.system = system = generate_system(reservoirs, stages, outcomes, instance_seed)

        def build(stage: Stage, month: int) -> None:
            hydro = _route_water(stage, system, system.inflows(month))
            _meet_loads(stage, system, hydro)

        super().__init__(build, Graph.linear(stages))


def _route_water(stage: Stage, system: CascadeSystem, inflows: Array) -> Expression:
    """State the balance of each reservoir, and return the power that each generates."""
    count = len(system.storage)
    volume = stage.state("volume", initial=system.initial_storage, high=system.storage)
    turbined = stage.variable("turbined", high=system.turbine_capacity)
    spilled = stage.variable("spilled", shape=count)
    released = turbined + spilled
    arriving = stage.random("inflow", inflows) + _sum_at(system.downstream, count, released)
    stage.require(volume.outgoing == volume.incoming + arriving - released)
    stage.cost(system.spill_price * spilled, "spill")
    stage.cost(system.turbine_price * turbined, "turbine")
    return turbined * system.productivity


def _meet_loads(stage: Stage, system: CascadeSystem, hydro: Expression) -> None:
    """State the balance of each bus. Deficit and excess make it feasible whatever the water."""
    buses = len(system.load)
    thermal = stage.variable("thermal", high=system.plant_capacity)
    deficit, excess = stage.variable("deficit", shape=buses), stage.variable("excess", shape=buses)
    supply = _sum_at(system.bus, buses, hydro) + _sum_at(system.plant_bus, buses, thermal)
    exchanged: Expression | float = 0.0
    if len(system.lines):
        origins, targets = np.vstack([system.lines, system.lines[:, ::-1]]).T
        exchanged = sent = stage.variable("sent", high=system.line_capacity, shape=len(origins))
        supply = supply + _sum_at(targets, buses, sent) - _sum_at(origins, buses, sent)
    stage.require(supply + deficit - excess == system.load)
    stage.cost(system.plant_price * thermal, "thermal")
    stage.cost(system.deficit_price * deficit, "deficit")
    stage.cost(system.excess_price * excess, "excess")
    stage.cost(system.exchange_price * exchanged, "exchange")


def _sum_at(places: Array, count: int, amounts: Expression) -> Expression:
    """For each of `count` places, the sum of the amounts that go to it."""
    summed: Expression = (np.arange(count)[:, None] == places).astype(float) @ amounts
    return summed
