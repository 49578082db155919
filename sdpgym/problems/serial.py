"""Stages of stock in series."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from pydantic import Field

from sdpgym.checking import Count, NonNegative, PositiveCount, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Column, Columns, maximum, minimum
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import stationary_demand
from sdpgym.problems.inventory import LeadTime

_EXACT = 2**24  # the largest whole number that a float32 observation keeps


class Serial(DynamicProgram):
    """Clark and Scarf's stages in series, in which echelon base stock is optimal.

    Description: Stage 0 meets demand, and the last stage buys from a supplier who never runs out.
        All stages order at the same moment, each from what the stage above has in stock.
        Shipments then move on a step: one with lead time 1 arrives now, but cannot be sent further
        until the next period. Demand is met, and what is short is owed.
    Observation: For each stage in turn, its stock (that of stage 0 negative if owed) and then what
        is due to it in 1, 2, ... periods. The ranges are wider than any episode of `cutoff`
        periods can go, so within one they neither forgive a backlog nor stop an order.
    Action: An order for each stage, at most the stock above it, and for the last at most
        `max_order`. No order passes the larger of `max_order` and the largest demand, which an
        optimal policy never needs to.
    Reward: Minus the parts `holding` and `backlog`.
    End: Truncated after `cutoff` periods. The score is the mean cost of those after `warmup`.
    Source: Clark and Scarf (1960), with the instances of Shang and Song (2003), table 1.

    Args:
        lead_times: For each stage, the periods whose demand its order must cover: 1 for an order
            that arrives at once. That is one more than `lead_time` in LostSales.
        holding: For each stage, the cost after demand of a unit in its stock or on its way from it
            to the stage below. These are local rates, and not echelon ones. What is on its way
            from the supplier is free.
        penalty: The cost of each unit owed after demand.
        demand: "poisson", "geometric", "normal" or a distribution, as in LostSales.
        mean: The mean of a demand that is given by name.
        max_order: The largest order from the supplier, by default the largest demand. It must be
            able to keep up with demand.
        cutoff: The periods in an episode.
        warmup: The first periods of an episode, which are played but not scored.
        data: The path of a demand history, which takes the place of `demand` and `mean`.
    """

    parts = ("holding", "backlog")

    @checked
    def __init__(
        self,
        *,
        lead_times: Annotated[Sequence[LeadTime], Field(min_length=1)] = (1, 1, 1, 1),
        holding: Sequence[NonNegative] = (1, 0.75, 0.5, 0.25),
        penalty: NonNegative = 9,
        demand: Any = "poisson",
        mean: NonNegative = 4,
        max_order: Count | None = None,
        cutoff: PositiveCount = 1000,
        warmup: Count = 100,
        data: str | None = None,
    ) -> None:
        if 0 in lead_times:
            raise SdpgymError(
                "lead_times cannot hold 0. An order that arrives at once has lead time 1 here."
            )
        if len(holding) != len(lead_times):
            raise SdpgymError(
                f"lead_times lists {len(lead_times)} stages, but holding {len(holding)}. "
                "Give both an entry for each stage."
            )
        self.lead_times, self.holding, self.penalty = tuple(lead_times), tuple(holding), penalty
        self.demand = stationary_demand(self, demand, mean, data)
        largest: int = self.demand.values[-1]
        self.max_order = largest if max_order is None else max_order
        if self.max_order < largest and self.max_order <= self.demand.mean + 1e-6:
            raise SdpgymError(
                f"With max_order {self.max_order} and a mean demand of {self.demand.mean:g}, what "
                "is owed grows without end. Raise max_order above the mean."
            )
        self.criterion = Average(cutoff, warmup)
        widest = max(self.max_order, largest)
        self.reach = max(cutoff, 2 * sum(lead_times)) * widest
        """The end of the range of each stage's stock, and of what is owed."""
        if self.reach > _EXACT:
            raise SdpgymError(
                f"Stock or backlog could reach {self.reach:,}, over the limit of {_EXACT:,}. "
                "Use larger units, or lower cutoff or max_order."
            )
        ends = [0, *itertools.accumulate(lead_times)]
        self._stages = [slice(*pair) for pair in itertools.pairwise(ends)]
        caps = [*[widest] * (len(lead_times) - 1), self.max_order]
        self.actions = tuple(Variable(f"order_{j}", 0, cap) for j, cap in enumerate(caps))
        variables = []
        for j, (lead_time, cap) in enumerate(zip(lead_times, caps, strict=True)):
            variables.append(Variable(f"stock_{j}", 0 if j else -self.reach, self.reach))
            variables += [Variable(f"due_{j}_in_{wait}", 0, cap) for wait in range(1, lead_time)]
        self.variables = tuple(variables)
        self.initial_state = (0,) * len(variables)

    def positions(self, state: Columns) -> list[Column]:
        """Each stage's echelon position: all that is at, below or due to it, less what is owed.

        Args:
            state: A column for each entry of the observation.
        """
        return [*itertools.accumulate(sum(state[stage]) for stage in self._stages)]

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        limit = f"are at most {self.reach} in all"
        return {
            f"the stock and orders of stage {j} {limit}": sum(state[stage]) <= self.reach
            for j, stage in enumerate(self._stages)
        }

    def options(self, period: int, state: Columns) -> Allowed:
        supplies = [*(state[stage.start] for stage in self._stages[1:]), self.max_order]
        allowed = []
        for stage, supply, order in zip(self._stages, supplies, self.actions, strict=True):
            room = maximum(self.reach - sum(state[stage]), 0)
            allowed.append(Between(0, minimum(minimum(supply, int(order.high)), room)))
        return tuple(allowed)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        after: list[Column] = []
        holding, sent_down, on_the_way_down = 0.0, 0, 0
        for j, (stage, order) in enumerate(zip(self._stages, action, strict=True)):
            stock, arriving, *later = *state[stage], order
            stock = stock + arriving - sent_down
            if j:  # stage 0 pays after demand
                holding = holding + self.holding[j] * (stock + on_the_way_down)
            after += [stock, *later]
            sent_down, on_the_way_down = order, sum(later)
        return after, {"holding": holding}

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(self.demand, self._meet, on=(0,))]

    def _meet(self, stock: Columns, demand: Column) -> tuple[Columns, Parts]:
        net = stock[0] - demand
        held = maximum(net, 0)
        parts = {"holding": self.holding[0] * held, "backlog": self.penalty * (held - net)}
        return (maximum(net, -self.reach),), parts
