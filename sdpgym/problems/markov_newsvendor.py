"""The newsvendor under changing weather, in the six forms of the policy-graph paper."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, PositiveCount, Share, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import ByModel, Graph

_MODELS = {"stated": 0.5, "doubtful": 0.5}


class MarkovNewsvendor(PolicyGraph):
    """A newsvendor whose demand follows the weather, which may be swayed and may be unknown.

    Description: The first step only buys. In each later one the demand is seen; the vendor sells
        from stock, pays `holding` on what is left, and buys for the next. `case` is one of:
        "two-stage", one day of average demand; "cyclic", such days for ever; "markov", sunny
        and cloudy days that repeat with probability `persistence`; "advertising", in which
        paying `advertising_cost` adds `lift` to the chance of a sunny day; "learning", in which
        a second, equally likely model says that the weather has no memory and a sunny day only
        average demand; and "discovery", both at once, with advertising useless in that model.
    Observation: period if the horizon is finite, node, stock, demand, and in the last two cases
        the belief in each model.
    Action: The amounts to buy and to sell, then with advertising a score for keeping quiet and
        one for advertising, of which the higher is taken.
    Reward: Minus the parts `ordering`, `sales`, `holding` and `advertising`.
    End: Terminated after `stages` steps, or without them truncated once the discount leaves 1e-6.
    Source: "MDP modeling for multi-stage stochastic programs", examples 1 to 3 and 6 to 8. The
        three prices are the paper's, and all other figures are ours.

    Args:
        case: Which of the six forms above. "two-stage" takes neither `stages` nor `discount`.
        stages: The number of steps. The horizon is endless by default.
        unit_cost: The cost of each unit bought.
        price: What a unit sells for.
        holding: The cost of each unit left after selling.
        demand: The possible demands of a day.
        sunny_odds: The probability of each demand on a sunny day.
        cloudy_odds: The probability of each demand on a cloudy day.
        persistence: The probability that tomorrow's weather is today's.
        advertising_cost: The cost of advertising for a day.
        lift: What advertising adds to the probability that tomorrow is sunny.
        capacity: The most stock.
        discount: The discount for each step.
    """

    @checked
    def __init__(
        self,
        *,
        case: Literal[
            "two-stage", "cyclic", "markov", "advertising", "learning", "discovery"
        ] = "markov",
        stages: Annotated[PositiveCount, Field(le=10_000)] | None = None,
        unit_cost: NonNegative = 2,
        price: NonNegative = 5,
        holding: NonNegative = 0.1,
        demand: Sequence[NonNegative] = (2, 5, 8),
        sunny_odds: Sequence[NonNegative] = (0.1, 0.3, 0.6),
        cloudy_odds: Sequence[NonNegative] = (0.6, 0.3, 0.1),
        persistence: Share = 0.7,
        advertising_cost: NonNegative = 2,
        lift: Share = 0.25,
        capacity: NonNegative = 20,
        discount: Discount = 0.9,
    ) -> None:
        if not len(demand) == len(sunny_odds) == len(cloudy_odds):
            raise SdpgymError("demand, sunny_odds and cloudy_odds need the same number of entries.")
        if case == "two-stage":
            if self.parameters.keys() & {"stages", "discount"}:
                raise SdpgymError("case=two-stage takes neither stages nor discount.")
            stages, discount = 2, 1.0
        days = ["average"] if case in ("two-stage", "cyclic") else ["sunny", "cloudy"]
        learning, swaying = case in ("learning", "discovery"), case in ("advertising", "discovery")
        average = np.add(sunny_odds, cloudy_odds) / 2
        probabilities = {"average": average, "sunny": sunny_odds, "cloudy": cloudy_odds}
        if learning:
            probabilities["sunny"] = ByModel(stated=sunny_odds, doubtful=average)

        def children(node: tuple[int, str], boost: float = 0.0) -> Any:
            period, day = node
            if period + 1 == stages:
                return {}

            def row(sunny: float) -> dict[Any, float]:
                chances = [sunny, 1 - sunny] if len(days) > 1 else [1]
                following = [(period + 1 if stages else 1, later) for later in days]
                return dict(zip(following, discount * np.array(chances), strict=True))

            sunny = {"sunny": persistence, "cloudy": 1 - persistence}.get(day, 0.5)
            stated = row(min(sunny + boost, 1))
            return ByModel(stated=stated, doubtful=row(0.5)) if learning else stated

        def build(stage: Stage, node: tuple[int, str]) -> None:
            stock = stage.state("stock", initial=0, high=capacity)
            wanted = stage.random("demand", demand, probabilities[node[1]]) if node[0] else 0
            bought, sold = (
                stage.variable("bought", high=capacity),
                stage.variable("sold", high=wanted),
            )
            left = stock.incoming - sold
            stage.require(left >= 0, stock.outgoing == left + bought)
            stage.cost(unit_cost * bought, "ordering")
            stage.profit(price * sold, "sales")
            stage.cost(holding * left, "holding")
            stage.action(bought, sold)
            if swaying:
                stage.option("quiet", children(node))
                advertise = stage.option("advertise", children(node, lift))
                stage.cost(advertising_cost * advertise, "advertising")

        nodes = [(0, "start"), *((period, day) for period in range(1, stages or 2) for day in days)]
        graph = Graph({nodes[0]: 1}, {node: {} if swaying else children(node) for node in nodes})
        super().__init__(build, graph, sense="max", models=_MODELS if learning else None)
