"""The hydrothermal planning problem."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import absolute
from sdpgym.formats.folders import Sheet
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.problems.hydrothermal.folder import read_system, sheets
from sdpgym.problems.hydrothermal.system import MONTHS, System, brazil

_MSPPY_FIRST_INFLOW = np.array([39717.564, 6632.5141, 15897.183, 2525.938])


class Hydrothermal(PolicyGraph):
    """Monthly operation of the Brazilian power system: four reservoirs and a hub.

    Description: The month's inflow is seen, and each region's hydro generation is chosen. The
        cheapest thermal output, exchange and deficit meet the rest of demand. A reservoir spills
        only when it is full.
    Observation: period, each region's stored energy, then each region's inflow.
    Action: Each region's hydro generation, from none at -1 to its capacity at 1. What the water
        or the network does not allow is moved to the nearest amounts that they do.
    Reward: Minus the parts `thermal`, `deficit`, `exchange` and `spill`.
    End: Terminated after `stages` months, counted from January. The score is discounted.
    Source: Shapiro, Tekaya, da Costa and Soares (2013), as given with MSPPy by Lingquan Ding. The
        built-in system has each thermal fleet merged into at most 10 price blocks.

    Args:
        stages: The number of months.
        discount: The discount for each month.
        spill_cost: The cost of each unit of energy spilt.
        outcomes: The number of equally likely inflows in each month. They are sampled once, from a
            lognormal fit to the record.
        instance_seed: Chooses that sample.
        data: A folder with a whole system, whose recorded years are then the outcomes.
        preset: "msppy" is the MSPPy paper's table 12: no discount, no spill or exchange cost, its
            first inflow, and each later inflow drawn from the month before.
    """

    @checked
    def __init__(
        self,
        *,
        stages: Annotated[PositiveCount, Field(le=12_000)] = 120,
        discount: Discount = 0.9906,
        spill_cost: NonNegative = 0.001,
        outcomes: Annotated[PositiveCount, Field(le=100_000)] = 100,
        instance_seed: Seed = 0,
        data: str | None = None,
        preset: Literal["msppy"] | None = None,
    ) -> None:
        given = self.parameters.keys()
        if data is not None and given & {"outcomes", "instance_seed"}:
            raise SdpgymError(
                "With data, the years are the outcomes. Leave out outcomes and instance_seed."
            )
        if preset and given & {"discount", "spill_cost"}:
            raise SdpgymError("preset=msppy has no discount and no spill_cost. Leave those out.")
        system = brazil(outcomes, instance_seed) if data is None else read_system(data)
        self.arguments, self._as_given = {**self.arguments, "data": absolute(data)}, system
        if preset:
            system, discount, spill_cost = _as_in_msppy(system), 1.0, 0.0

        def build(stage: Stage, period: int) -> None:
            inflows = system.inflows[period % MONTHS] if period else system.first_inflow[None]
            operate(stage, system, period % MONTHS, stage.random("inflow", inflows), spill_cost)

        self.system = system
        super().__init__(build, Graph.linear(stages, discount))

    def sheets(self) -> dict[str, Sheet]:
        """The tables of a `data` folder."""
        return sheets(self._as_given)


def operate(
    stage: Stage, system: System, month: int, inflow: Expression, spill_cost: float
) -> tuple[Expression, list[Expression]]:
    """Write one month's stage program.

    Args:
        stage: The stage to write on.
        system: The reservoirs, plants, lines and demands.
        month: The row of the system's demand, from 0 for January.
        inflow: Each region's inflow.
        spill_cost: The cost of each unit of energy spilt.

    Returns:
        The energy stored at the end of the month, and each region's thermal output.
    """
    demand, regions = system.demand[month], len(system.storage)
    stored = stage.state("stored", initial=system.initial_storage, high=system.storage)
    hydro = stage.variable("hydro", high=system.hydro_capacity)
    spill = stage.variable("spill", shape=regions)
    deficit = stage.variable("deficit", high=np.outer(demand, system.deficit[:, 1]))
    exchange = stage.variable("exchange", high=system.exchange)
    stage.require(stored.outgoing == stored.incoming + inflow - hydro - spill, name="water")

    imports = exchange.sum(axis=0) - exchange.sum(axis=1)
    burnt = []
    for region, fleet in enumerate(system.thermal):
        thermal = stage.variable(f"thermal_{region}", low=fleet[:, 0], high=fleet[:, 1])
        supply = hydro[region] + thermal.sum() + deficit[region].sum() + imports[region]
        stage.require(supply == demand[region], name="demand")
        stage.cost(fleet[:, 2] * thermal, "thermal")
        burnt.append(thermal.sum())
    stage.require(imports[regions:] == 0)

    stage.cost(system.deficit[:, 0] * deficit, "deficit")
    stage.cost(system.exchange_cost * exchange, "exchange")
    stage.cost(spill_cost * spill, "spill")
    stage.avoid(spill)
    stage.action(hydro)
    return stored.outgoing, burnt


def _as_in_msppy(system: System) -> System:
    if len(system.storage) != len(_MSPPY_FIRST_INFLOW):
        raise SdpgymError(f"preset=msppy is for four regions, not {len(system.storage)}.")
    return replace(
        system,
        first_inflow=_MSPPY_FIRST_INFLOW,
        inflows=np.roll(system.inflows, 1, axis=0),
        exchange_cost=0 * system.exchange_cost,
    )
