"""Hydrothermal planning under the true, autoregressive inflows."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, PositiveCount, Share, checked
from sdpgym.formats.files import absolute
from sdpgym.formats.folders import Sheet
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.problems.hydrothermal.folder import read_process, read_system, sheets
from sdpgym.problems.hydrothermal.planning import operate
from sdpgym.problems.hydrothermal.system import MONTHS, brazil, brazil_process

Stages = Annotated[PositiveCount, Field(le=12_000)]


class HydrothermalAR(PolicyGraph):
    """Hydrothermal planning in which dry months tend to follow dry months.

    Description: As Hydrothermal, but inflows are continuous and follow a periodic multiplicative
        autoregression, `sdpgym.processes.PeriodicVAR`.
    Observation: As in Hydrothermal.
    Action: As in Hydrothermal.
    Reward: As in Hydrothermal.
    End: As in Hydrothermal.
    Source: The MSPPy paper, section 16.1. The built-in process is our own fit to the record.

    Args:
        stages: The number of months.
        discount: The discount for each month.
        spill_cost: The cost of each unit of energy spilt.
        data: A folder with a whole system. The process comes from its gamma.csv, exp_mu.csv and
            sigma_0.csv to sigma_11.csv, or without those from a fit to its record.
    """

    @checked
    def __init__(
        self,
        *,
        stages: Stages = 120,
        discount: Discount = 0.9906,
        spill_cost: NonNegative = 0.001,
        data: str | None = None,
    ) -> None:
        self.system = brazil(100, 0) if data is None else read_system(data)
        self.process = brazil_process() if data is None else read_process(data, self.system)
        self.arguments = {**self.arguments, "data": absolute(data)}

        def build(stage: Stage, period: int) -> None:
            inflow = stage.process("inflow", self.process)
            self._secure(stage, *operate(stage, self.system, period % MONTHS, inflow, spill_cost))

        super().__init__(build, Graph.linear(stages, discount))

    def sheets(self) -> dict[str, Sheet]:
        """The tables of a `data` folder."""
        return sheets(self.system, self.process)

    def _secure(self, stage: Stage, stored: Expression, thermal: list[Expression]) -> None:
        """Add a subclass's constraints on the stored energy and each region's thermal output."""


class HydrothermalSecurity(HydrothermalAR):
    """HydrothermalAR with a rule that calls for thermal output whenever storage is low.

    Description: A region that ends a month below `storage_share` of its storage must run its
        thermal plants at `thermal_share` of their capacity or more. That takes a binary variable
        for each region.
    Observation: As in Hydrothermal.
    Action: As in Hydrothermal.
    Reward: As in Hydrothermal.
    End: As in Hydrothermal.
    Source: The MSPPy paper, section 16.1. It gives no thresholds, so the two shares are ours.

    Args:
        storage_share: The share of a region's storage below which the rule applies.
        thermal_share: The share of its thermal capacity that the region must then run.
        others: The parameters of HydrothermalAR.
    """

    @checked
    def __init__(
        self, *, storage_share: Share = 0.3, thermal_share: Share = 0.7, **others: Any
    ) -> None:
        self._shares = storage_share, thermal_share
        super().__init__(**others)

    def _secure(self, stage: Stage, stored: Expression, thermal: list[Expression]) -> None:
        capacity = np.array([fleet[:, 1].sum() for fleet in self.system.thermal])
        safe = stage.variable("safe", high=1, shape=len(capacity), integer=True)
        stage.require(stored >= self._shares[0] * self.system.storage * safe)
        stage.require(Expression.of(thermal) >= self._shares[1] * capacity * (1 - safe))
