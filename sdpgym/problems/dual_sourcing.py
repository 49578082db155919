"""One good with a slow, cheap supplier and a quick, dear one."""

from collections.abc import Mapping, Sequence
from typing import Any

from sdpgym.checking import Count, NonNegative, PositiveCount, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Column, Columns, maximum, minimum
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import stationary_demand
from sdpgym.problems.inventory import LeadTime


class DualSourcing(DynamicProgram):
    """A regular supplier with a lead time, and a dearer one who delivers at once.

    Description: Receive the regular order of `lead_time` periods ago. Place a regular order, and
        an expedited one that arrives at once. Meet demand; what is short is owed.
    Observation: stock (after receiving, negative if owed), then what is due in 1, 2, ...
        `lead_time` - 1 periods.
    Action: The regular order, at most `max_order`, and the expedited one, which at least clears
        what is owed. That bounds the state, forgives nothing, and costs nothing while `penalty`
        is far above `premium`. Stock and orders together stop at `max_stock`; the regular order
        is the one that is cut back.
    Reward: Minus the parts `ordering`, `expediting`, `holding` and `backlog`.
    End: Truncated after `cutoff` periods. The score is the mean cost of those after `warmup`.
    Source: Veeraraghavan and Scheller-Wolf (2008), with the instances of Gijsbrechts et al. (2022).

    Args:
        lead_time: The periods that a regular order takes to arrive, at least 1.
        premium: What an expedited unit costs beyond `unit_cost`.
        unit_cost: The cost of each unit ordered from either supplier.
        holding: The cost of each unit left after demand.
        penalty: The cost of each unit owed after demand.
        demand: "poisson", "geometric", "normal" or a distribution, as in LostSales.
        mean: The mean of a demand that is given by name.
        max_stock: The most that stock and orders may come to. By default, `lead_time` + 1 times
            the largest demand.
        max_order: The largest regular order, by default the largest demand.
        cutoff: The periods in an episode.
        warmup: The first periods of an episode, which are played but not scored.
        data: The path of a demand history, which takes the place of `demand` and `mean`.
    """

    parts = ("ordering", "expediting", "holding", "backlog")

    @checked
    def __init__(
        self,
        *,
        lead_time: LeadTime = 2,
        premium: NonNegative = 5,
        unit_cost: NonNegative = 0,
        holding: NonNegative = 5,
        penalty: NonNegative = 495,
        demand: Any = (0, 1, 2, 3, 4),
        mean: NonNegative = 2,
        max_stock: Count | None = None,
        max_order: Count | None = None,
        cutoff: PositiveCount = 1000,
        warmup: Count = 100,
        data: str | None = None,
    ) -> None:
        if lead_time == 0:
            raise SdpgymError(
                "lead_time cannot be 0: a regular order must take longer than an expedited one, "
                "which arrives at once. Give 1 or more."
            )
        self.lead_time, self.premium, self.unit_cost = lead_time, premium, unit_cost
        self.holding, self.penalty = holding, penalty
        self.demand = stationary_demand(self, demand, mean, data)
        largest: int = self.demand.values[-1]
        self.max_stock = (lead_time + 1) * largest if max_stock is None else max_stock
        self.max_order = min(largest if max_order is None else max_order, self.max_stock)
        self.criterion = Average(cutoff, warmup)
        due = (Variable(f"due_in_{wait}", 0, self.max_order) for wait in range(1, lead_time))
        self.variables = (Variable("stock", -largest, self.max_stock), *due)
        self.pending = (Variable("arriving", 0, self.max_order),)
        self.initial_state = (0,) * lead_time
        self.actions = (
            Variable("regular", 0, self.max_order),
            Variable("expedited", 0, self.max_stock + largest),
        )

    def invariants(self, period: int, state: Columns) -> Mapping[str, Column]:
        within = maximum(state[0], 0) + sum(state[1:]) <= self.max_stock
        return {f"stock on hand and orders are at most {self.max_stock} in all": within}

    def options(self, period: int, state: Columns) -> Allowed:
        owed = maximum(-state[0], 0)
        room = maximum(self.max_stock - sum(state) - owed, 0)
        return Between(0, minimum(room, self.max_order)), Between(owed, owed + room)

    def trim(self, period: int, state: Columns, action: Columns) -> Columns:
        regular, expedited = action
        return minimum(regular, maximum(self.max_stock - sum(state) - expedited, 0)), expedited

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        regular, expedited = action
        stock, arriving, *later = *state, regular
        return (stock + expedited, *later, arriving), {
            "ordering": self.unit_cost * (regular + expedited),
            "expediting": self.premium * expedited,
        }

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(self.demand, self._meet, on=(0, len(self.variables)))]

    def _meet(self, values: Columns, demand: Column) -> tuple[Columns, Parts]:
        stock, arriving = values
        net = stock - demand
        held = maximum(net, 0)
        parts = {"holding": self.holding * held, "backlog": self.penalty * (held - net)}
        return (net + arriving, 0), parts
