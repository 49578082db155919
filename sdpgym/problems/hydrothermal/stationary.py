"""Hydrothermal planning without an end."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import absolute
from sdpgym.formats.folders import Sheet
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.problems.hydrothermal.folder import read_system, sheets
from sdpgym.problems.hydrothermal.planning import operate
from sdpgym.problems.hydrothermal.system import (
    MONTHS,
    brazil,
    brazil_yearly_fit,
    fit_lognormal,
    sample_lognormal,
)


class HydrothermalStationary(PolicyGraph):
    """The Brazilian power system over an endless horizon, with or without seasons.

    Description: As Hydrothermal, but every month has the mean demand and the same inflows,
        drawn from a lognormal fit to the yearly means of the record. With `periodic=True` the
        twelve months follow one another for ever, each with its own demand and fit.
    Observation: node, which is 0 in the first month and then 1, or with seasons 1 in February
        to 12 in January; each region's stored energy; each region's inflow.
    Action: As in Hydrothermal.
    Reward: As in Hydrothermal.
    End: Truncated once the discount leaves 1e-6.
    Source: Ju and Lan, "Dual dynamic programming for stochastic programs over an infinite
        horizon", section 5.4, on the system of Hydrothermal.

    Args:
        discount: The discount for each month.
        spill_cost: The cost of each unit of energy spilt.
        periodic: Whether the twelve months differ.
        outcomes: The number of equally likely inflows in each month, which are sampled once.
        instance_seed: Chooses that sample.
        data: A folder with a whole system, to whose record the inflows are then fitted.
    """

    @checked
    def __init__(
        self,
        *,
        discount: Discount = 0.9906,
        periodic: bool = False,
        spill_cost: NonNegative = 0.001,
        outcomes: Annotated[PositiveCount, Field(le=100_000)] = 50,
        instance_seed: Seed = 0,
        data: str | None = None,
    ) -> None:
        system = brazil(outcomes, instance_seed) if data is None else read_system(data)
        self.arguments, self._as_given = {**self.arguments, "data": absolute(data)}, system
        if data is not None:
            record = system.inflows if periodic else system.inflows.mean(axis=0, keepdims=True)
            inflows = sample_lognormal(*_fit(data, record), outcomes, instance_seed)
        elif periodic:
            inflows = system.inflows
        else:
            inflows = sample_lognormal(*brazil_yearly_fit(), outcomes, instance_seed)
        demand = system.demand if periodic else system.demand.mean(axis=0, keepdims=True)
        self.system = system = replace(system, inflows=inflows, demand=demand)
        months = MONTHS if periodic else 1

        def build(stage: Stage, node: int) -> None:
            drawn = inflows[node % months] if node else system.first_inflow[None]
            operate(stage, system, node % months, stage.random("inflow", drawn), spill_cost)

        edges = {node: {node % months + 1: discount} for node in range(months + 1)}
        super().__init__(build, Graph({0: 1}, edges))

    def sheets(self) -> dict[str, Sheet]:
        """The tables of a `data` folder. The built-in fit is to a record that they do not hold."""
        return sheets(self._as_given)


def _fit(folder: str, record: Array) -> tuple[Array, Array]:
    if record.shape[1] <= record.shape[2] or not record.all():
        raise SdpgymError(
            f"{folder}: a lognormal fit needs more complete years than regions, and no inflow of 0."
        )
    means, covariances = fit_lognormal(record)
    return means, covariances + 1e-12 * np.eye(record.shape[2])  # an inflow may never vary
