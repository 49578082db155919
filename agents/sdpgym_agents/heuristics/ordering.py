"""The classic rules that order one good by its inventory position: stock plus orders."""

from abc import abstractmethod

import numpy as np

from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.problem import Problem
from sdpgym.problems.inventory import Inventory, LostSales
from sdpgym_agents.heuristics.rules import OrderingRule


class PositionRule(OrderingRule):
    """A rule that sees only the inventory position. Its levels are positions or amounts."""

    problem: Inventory

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if isinstance(problem, Inventory):
            return None
        return "it is a rule for inventory problems with one order a period"

    @staticmethod
    @abstractmethod
    def _order(position: Column, levels: Columns) -> Column:
        """The order at an inventory position. `levels` has an entry for each name."""

    def _orders(self, state: Columns, levels: Columns) -> Columns:
        return [self._order(sum(state), levels)]

    def _ranges(self) -> list[tuple[int, int]]:
        problem = self.problem
        positions = int(sum(variable.low for variable in problem.variables)), problem.max_stock
        amounts = 0, int(problem.actions[0].high)
        return [positions if name in ("s", "S") else amounts for name in self.level_names]

    def _plainest(self, levels: Array) -> Array:
        if self.level_names[:2] != ("s", "S"):
            return levels
        # Nothing is ordered from S on, so a higher reorder point means the same as S - 1.
        return np.column_stack([np.minimum(levels[:, 0], levels[:, 1] - 1), levels[:, 1:]])


class ReorderPoint(PositionRule):
    """(s, S): when the position is at or below s, order up to S."""

    name = "s-S"
    level_names = ("s", "S")

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        s, up_to = levels
        return (position <= s) * (up_to - position)


class BaseStock(PositionRule):
    """Order up to S in every period."""

    name = "base-stock"
    level_names = ("S",)

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        return levels[0] - position


class CappedBaseStock(PositionRule):
    """Order up to S, but never more than the cap at once."""

    name = "capped-base-stock"
    level_names = ("S", "cap")

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        up_to, cap = levels
        return np.minimum(up_to - position, cap)


class ConstantOrder(PositionRule):
    """Order the same quantity whatever the stock."""

    name = "constant-order"
    level_names = ("quantity",)

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        return levels[0]


class _FixedCostRule(PositionRule):
    """A rival of (s, S) where sales are lost and each order has a fixed cost."""

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return isinstance(problem, LostSales) and "ordering" in problem.parts


class CappedReorderPoint(_FixedCostRule):
    """(s, S) with a cap on each order, after Bijvank, Bhulai and Huh (2015)."""

    name = "capped-s-S"
    level_names = ("s", "S", "cap")

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        s, up_to, cap = levels
        return (position <= s) * np.minimum(up_to - position, cap)


class BatchReorderPoint(_FixedCostRule):
    """(s, nQ): when the position is at or below s, order the fewest lots of Q that pass s."""

    name = "s-nQ"
    level_names = ("s", "Q")

    @staticmethod
    def _order(position: Column, levels: Columns) -> Column:
        s, lot = levels
        return ((s - position) // np.maximum(lot, 1) + 1) * lot
