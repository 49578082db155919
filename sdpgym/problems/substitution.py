"""Two perishable goods, of which one can stand in for the other."""

from collections.abc import Sequence
from typing import Annotated, TypeVar

import numpy as np
import scipy
from pydantic import Field

from sdpgym.checking import Count, NonNegative, PositiveCount, Share, checked
from sdpgym.model.columns import Array, Column, Columns, where
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable
from sdpgym.problems.demand import named_demand, total_masses
from sdpgym.problems.perishable import ShelfLife, issue

_Entry = TypeVar("_Entry")
Pair = Annotated[Sequence[_Entry], Field(min_length=2, max_length=2)]
_Mean = Annotated[NonNegative, Field(le=1000)]  # the table of A's demand grows with their product


class Substitution(DynamicProgram):
    """Two perishable goods, A and B, where a customer who finds no B may buy A.

    Description: Receive the last orders, fresh, and order both goods for the next period. Each has
        its own Poisson demand. Each customer who finds no B asks for A with probability
        `substitution`, and pays A's price; nobody moves from A to B. Sell the oldest first, lose
        the rest, and throw out what has been on sale for `shelf_life` periods.
    Observation: A's stock that can be sold for 1, 2, ... `shelf_life` more periods, then B's.
    Action: The orders of A and of B, each from 0 to its entry of `max_orders`.
    Reward: The profit, which is the sum of the parts `sales` and `ordering`.
    End: Truncated after `cutoff` periods. The score is the mean profit of those after `warmup`.
    Source: Hendrix et al. (2019), with the instances of Farrington et al. (2023).

    Args:
        shelf_life: The periods for which a unit is on sale.
        means: The mean demands for A and for B.
        substitution: The probability that a customer who finds no B asks for A.
        prices: What a unit of A and of B sells for.
        unit_costs: What a unit of A and of B costs to order.
        max_orders: The largest orders of A and of B. They are part of the problem, and can bind.
        cutoff: The periods in an episode.
        warmup: The first periods of an episode, which are played but not scored.
    """

    sense = "max"
    parts = ("sales", "ordering")

    @checked
    def __init__(
        self,
        *,
        shelf_life: ShelfLife = 2,
        means: Pair[_Mean] = (5, 5),
        substitution: Share = 0.5,
        prices: Pair[NonNegative] = (1, 1),
        unit_costs: Pair[NonNegative] = (0.5, 0.5),
        max_orders: Pair[Count] = (10, 10),
        cutoff: PositiveCount = 1000,
        warmup: Count = 100,
    ) -> None:
        self.shelf_life, self.means, self.substitution = shelf_life, tuple(means), substitution
        self.prices, self.unit_costs = tuple(prices), tuple(unit_costs)
        self.max_orders = tuple(max_orders)
        self.criterion = Average(cutoff, warmup)
        own_a, own_b = (named_demand("poisson", mean) for mean in means)
        most_a, most_b = (shelf_life * order for order in max_orders)
        # Only whether B sells out matters here, so all larger demands are one outcome.
        self._demand_b = own_b.mapped(own_b.array.clip(max=most_b + 1))
        self._sellouts: int = self._demand_b.values[-1]
        for_a, for_b = total_masses([own_a]), total_masses([own_b])
        self._demand_a = _demand_for_a(for_a, for_b, substitution, self._sellouts, most_a)
        self.variables = tuple(
            Variable(f"{good}_life_{periods}", 0, order)
            for good, order in zip("ab", max_orders, strict=True)
            for periods in range(1, shelf_life + 1)
        )
        self.pending = (
            Variable("a_expiring", 0, max_orders[0]),
            Variable("b_expiring", 0, max_orders[1]),
            Variable("b_sellout", 0, self._sellouts),  # 0, or 1 + the stock of B that fell short
        )
        self.initial_state = (0,) * len(self.variables)
        self.actions = Variable("order_a", 0, max_orders[0]), Variable("order_b", 0, max_orders[1])

    def options(self, period: int, state: Columns) -> Allowed:
        return Between(0, self.max_orders[0]), Between(0, self.max_orders[1])

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        # Each batch takes its place of the next period now, so that demand touches no order.
        (old_a, *a), (old_b, *b) = state[: self.shelf_life], state[self.shelf_life :]
        paid = self.unit_costs[0] * action[0] + self.unit_costs[1] * action[1]
        return (*a, action[0], *b, action[1], old_a, old_b, 0), {"ordering": -paid}

    def chances(self, period: int) -> Sequence[Chance]:
        life = self.shelf_life
        old_a, old_b, sellout = range(2 * life, 2 * life + 3)
        demand_a = Conditional(self._demand_a.shape[1], self._probabilities_a)
        return [
            Chance(self._demand_b, self._sell_b, on=(sellout, old_b, *range(life, 2 * life - 1))),
            Chance(demand_a, self._sell_a, on=(sellout, old_a, *range(life - 1))),
        ]

    def _sell_b(self, values: Columns, demand: Column) -> tuple[Columns, Parts]:
        (_, *kept), unmet = issue(values[1:], demand)
        sold = demand - unmet
        sellout = where(unmet > 0, sold + 1, 0)
        return (sellout, 0, *kept), {"sales": self.prices[1] * sold}

    def _probabilities_a(self, values: Columns) -> Array:
        return np.asarray(self._demand_a[values[0]])

    def _sell_a(self, values: Columns, demand: Column) -> tuple[Columns, Parts]:
        (_, *kept), unmet = issue(values[1:], demand)
        return (0, 0, *kept), {"sales": self.prices[0] * (demand - unmet)}


def _demand_for_a(own_a: Array, own_b: Array, share: float, sellouts: int, most: int) -> Array:
    """The probabilities of the whole demand for A, given what became of B.

    Args:
        own_a: The probability that 0, 1, ... customers come for A.
        own_b: The same for B.
        share: The probability that a customer who finds no B asks for A.
        sellouts: How many stocks of B, counting from 0, can fall short of its demand.
        most: The most that can be sold of A. All larger demands count as this.

    Returns:
        Row 0 for a period in which B was enough, and row 1 + s for one in which its demand was
        above its stock s.
    """
    counts = np.arange(len(own_b))
    switching = scipy.stats.binom.pmf(counts, counts[:, None], share)  # by those turned away
    table = np.zeros((sellouts + 1, min(most + 1, len(own_a) + len(own_b) - 1)))
    for row in range(sellouts + 1):
        turned_away = own_b[row:]  # the masses of 1, 2, ... customers
        extra = turned_away @ switching[1 : len(turned_away) + 1] if row else np.ones(1)
        total = np.convolve(own_a, extra / extra.sum())
        np.add.at(table[row], np.arange(len(total)).clip(max=most), total)
    return table
