"""The classic rules for goods that perish."""

import numpy as np

from sdpgym.model.columns import Column, Columns
from sdpgym.model.problem import Problem
from sdpgym.problems.perishable import Perishable
from sdpgym.problems.substitution import Substitution
from sdpgym_agents.heuristics.rules import OrderingRule


class BSPLowEW(OrderingRule):
    """BSP-low-EW: base stock with a lower level for low stock, plus the estimated waste.

    With x the stock and orders, it orders S2 - x from the breakpoint b on, and below that
    S1 - (1 - (S2 - S1) / b) x. To this it adds what would perish in the lead time if demand were
    at its mean, and rounds. The rule is Haijema and Minner's (2019).
    """

    name = "bsp-low-ew"
    level_names = ("S1", "S2", "b")
    problem: Perishable

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, Perishable) else "it is a rule for Perishable"

    def _ranges(self) -> list[tuple[int, int]]:
        most = self.problem.max_stock
        return [(0, most), (0, most), (1, max(most, 1))]

    def _orders(self, state: Columns, levels: Columns) -> Columns:
        low, high, bend = levels
        position = sum(state)
        level = low + (high - low) * np.minimum(position / np.maximum(bend, 1), 1)
        return [_rounded(level - position + self._estimated_waste(state))]

    def _estimated_waste(self, state: Columns) -> Column:
        problem, waste = self.problem, 0
        on_sale, due = state[: problem.shelf_life], state[problem.shelf_life :]
        for arriving in [*due, 0][: problem.lead_time]:
            (perished, *kept), _ = problem.sell(on_sale, problem.demand.mean)
            waste, on_sale = waste + perished, [*kept, arriving]
        return waste


class WasteAdjustedBaseStock(OrderingRule):
    """Order each good that is below its level up to it, plus the waste expected in this period.

    That waste is the excess of the good's oldest stock over its mean demand. The rule is that of
    Hendrix et al. (2019).
    """

    name = "waste-adjusted-base-stock"
    level_names = ("S_a", "S_b")
    problem: Substitution

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, Substitution) else "it is a rule for Substitution"

    def _ranges(self) -> list[tuple[int, int]]:
        return [(0, (self.problem.shelf_life + 1) * most) for most in self.problem.max_orders]

    def _orders(self, state: Columns, levels: Columns) -> Columns:
        life, orders = self.problem.shelf_life, []
        goods = state[:life], state[life:]
        for stock, level, mean in zip(goods, levels, self.problem.means, strict=True):
            short = level - sum(stock)
            orders.append((short > 0) * (short + _rounded(np.maximum(stock[0] - mean, 0))))
        return orders


def _rounded(amount: Column) -> Column:
    """The nearest whole number. A half goes up, even if rounding errors have left it just short."""
    return np.floor(amount + (0.5 + 1e-9)).astype(np.int64)
