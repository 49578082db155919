"""One good that perishes."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from sdpgym.checking import Count, NonNegative, PositiveCount, checked
from sdpgym.model.columns import Column, Columns, maximum, minimum
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import Chance
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import newsvendor_level, stationary_demand
from sdpgym.problems.inventory import Inventory, LeadTime

ShelfLife = Annotated[PositiveCount, Field(le=1000)]


def issue(batches: Columns, demand: Column) -> tuple[list[Column], Column]:
    """Meet demand from batches in turn. Returns what is left of each, and the unmet demand."""
    left = []
    for batch in batches:
        sold = minimum(batch, demand)
        left.append(batch - sold)
        demand = demand - sold
    return left, demand


class Perishable(Inventory):
    """A good with a fixed shelf life, for which the best order depends on the age of the stock.

    Description: Receive what is due, fresh, and order. Meet demand from the oldest units or from
        the newest, and lose the rest. Throw out what has been on sale for `shelf_life` periods.
    Observation: The stock that can be sold for 1, 2, ... `shelf_life` more periods, then what is
        due in 1, 2, ... `lead_time` - 1 periods. At lead time 0 the fresh stock is the order
        itself, and is left out. With a shelf life of 1 as well, the one entry is always 0.
    Action: Units to order, at most `max_order`. Stock and orders together stop at `max_stock`.
    Reward: Minus the parts `ordering`, `lost_sales`, `waste` and `holding`.
    End: Truncated after `cutoff` periods. The score is the mean cost of those after `warmup`.
    Source: Haijema and Minner (2019), with the test bed of Temizoz et al. (2025).

    Args:
        shelf_life: The periods for which a unit is on sale.
        lead_time: The periods that an order takes to arrive. With 0 it arrives at once.
        issuing: "fifo" sells the oldest units first, and "lifo" the newest.
        demand: "poisson", "geometric", "normal" or a distribution, as in LostSales.
        mean: The mean of a demand that is given by name.
        penalty: The cost of each unit of demand that is lost.
        waste_cost: The cost of each unit thrown out.
        holding: The cost of each unit kept for the next period.
        unit_cost: The cost of each unit ordered.
        max_stock: The most that stock and orders may come to. By default, the quantile `penalty` /
            (`penalty` + `waste_cost`) of the demand over `shelf_life` + `lead_time` + 1 periods.
        max_order: The largest order, by default `max_stock`.
        cutoff: The periods in an episode.
        warmup: The first periods of an episode, which are played but not scored.
        data: The path of a demand history, which takes the place of `demand` and `mean`.
    """

    parts = ("ordering", "lost_sales", "waste", "holding")

    @checked
    def __init__(
        self,
        *,
        shelf_life: ShelfLife = 3,
        lead_time: LeadTime = 1,
        issuing: Literal["fifo", "lifo"] = "fifo",
        demand: Any = "poisson",
        mean: NonNegative = 4,
        penalty: NonNegative = 100,
        waste_cost: NonNegative = 100,
        holding: NonNegative = 0,
        unit_cost: NonNegative = 0,
        max_stock: Count | None = None,
        max_order: Count | None = None,
        cutoff: PositiveCount = 1000,
        warmup: Count = 100,
        data: str | None = None,
    ) -> None:
        self.shelf_life, self.lead_time, self.issuing = shelf_life, lead_time, issuing
        self.penalty, self.waste_cost = penalty, waste_cost
        self.holding, self.unit_cost = holding, unit_cost
        self.demand = stationary_demand(self, demand, mean, data)
        if max_stock is None:
            periods = shelf_life + lead_time + 1
            max_stock = newsvendor_level(self.demand, periods, penalty, waste_cost)
        self.max_stock = max_stock
        self.max_order = max_stock if max_order is None else min(max_order, max_stock)
        self.criterion = Average(cutoff, warmup)
        names = [f"life_{periods}" for periods in range(1, shelf_life + 1)]
        names += [f"due_in_{wait}" for wait in range(1, lead_time)]
        self._carried = shelf_life + lead_time - 1  # the batches that pass to the next period
        batches = tuple(Variable(name, 0, self.max_order) for name in names[: self._carried])
        self.variables = batches or (Variable("stock", 0, 0),)
        self.pending = (Variable("expiring", 0, self.max_order),)
        self.initial_state = (0,) * len(self.variables)
        self.actions = (Variable("order", 0, self.max_order),)

    def options(self, period: int, state: Columns) -> Allowed:
        room = maximum(self.max_stock - sum(state), 0)
        return (Between(0, minimum(room, self.max_order)),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        # Each batch takes its place of the next period now, so that demand touches no order.
        expiring, *later = *state[: self._carried], *action
        return (*(later or state), expiring), {"ordering": self.unit_cost * action[0]}

    def chances(self, period: int) -> Sequence[Chance]:
        on_sale = (len(self.variables), *range(self.shelf_life - 1))
        return [Chance(self.demand, self._meet, on=on_sale)]

    def sell(self, on_sale: Columns, demand: Column) -> tuple[list[Column], Column]:
        """Meet demand in the order that `issuing` sets.

        Args:
            on_sale: The stock of each age, oldest first.
            demand: The units asked for.

        Returns:
            The stock of each age that is left, and the demand that is lost.
        """
        if self.issuing == "fifo":
            return issue(on_sale, demand)
        left, lost = issue(on_sale[::-1], demand)
        return left[::-1], lost

    def _meet(self, on_sale: Columns, demand: Column) -> tuple[Columns, Parts]:
        (wasted, *kept), lost = self.sell(on_sale, demand)
        return (0, *kept), {
            "lost_sales": self.penalty * lost,
            "waste": self.waste_cost * wasted,
            "holding": self.holding * sum(kept),
        }
