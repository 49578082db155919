"""Producing, storing and selling several goods under correlated demand."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sdpgym.checking import Positive, PositiveCount, checked
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.model.processes import AR, ARMA, GeometricBrownian, MarkovProcess

_UNIT_COST = (150, 80, 30, 17, 40, 10, 30, 10, 20)
_PRICE = (200, 100, 40, 22, 70, 13, 60, 12, 27)
_HOLDING = (30, 3, 4, 2, 10, 2, 7, 1.5, 4)
_CAPACITY = (10, 20, 40, 70, 100, 120, 160, 200, 300)


class Production(PolicyGraph):
    """Nine goods are made, stored and sold, and each day's demand depends on the last.

    Description: The day's demand is seen. Goods are made up to a capacity and sold up to the
        demand, and the rest is stored at a cost. Only a good whose demand can pass its capacity
        gains from storing, which with the paper's figures is mainly the first.
    Observation: period, each good's stock, each good's demand, then the process's memory.
    Action: The amount of each good to make, then of each to sell.
    Reward: Minus the parts `production`, `sales` and `holding`. The paper's objective, half the
        mean and half the CVaR, is a choice of the agent: see the option `risk` of `sddp`.
    End: Terminated after `stages` days.
    Source: Golembiovsky, Pavlov and Daniil (2021), on methods of scenario lattice construction. The
        paper omits the horizon, the constants and the start, so those are ours. Its drift is not
        usable, and there is none here.

    Args:
        demand: "ar" (factor 0.9, noise 1), "arma" (and 0.15 of the last noise), "brownian"
            (volatility 0.1) or "normal" (independent, deviation 5). None falls below 0.
        stages: The number of days.
        goods: How many of the nine goods there are, counted from the first.
        mean: Each good's long-run mean demand, at which its process starts.
    """

    @checked
    def __init__(
        self,
        *,
        demand: Literal["ar", "arma", "brownian", "normal"] = "ar",
        stages: Annotated[PositiveCount, Field(le=10_000)] = 10,
        goods: Annotated[PositiveCount, Field(le=len(_PRICE))] = 9,
        mean: Positive = 10,
    ) -> None:
        start = np.full(goods, float(mean))
        processes: dict[str, MarkovProcess] = {
            "ar": AR(start, constant=0.1 * mean, phi=0.9).at_least(0),
            "arma": ARMA(start, constant=0.1 * mean, phi=0.9, theta=0.15).at_least(0),
            "brownian": GeometricBrownian(start, volatility=0.1),
            "normal": AR(start, constant=mean, phi=0, sigma=5).at_least(0),
        }
        self.process = processes[demand]
        capacity = np.array(_CAPACITY[:goods])

        def build(stage: Stage, day: int) -> None:
            stock = stage.state("stock", initial=0, high=stages * capacity)
            made, sold = stage.variable("made", high=capacity), stage.variable("sold", shape=goods)
            stage.require(sold <= stage.process("demand", self.process))
            stage.require(stock.outgoing == stock.incoming + made - sold)
            stage.cost(_UNIT_COST[:goods] * made, "production")
            stage.profit(_PRICE[:goods] * sold, "sales")
            stage.cost(_HOLDING[:goods] * stock.outgoing, "holding")
            stage.action(made, sold)

        super().__init__(build, Graph.linear(stages), sense="max")
