"""The classic rules for two suppliers."""

from abc import abstractmethod

import numpy as np

from sdpgym.model.columns import Column, Columns
from sdpgym.model.problem import Problem
from sdpgym.problems.dual_sourcing import DualSourcing
from sdpgym_agents.heuristics.rules import OrderingRule


class _ExpeditingRule(OrderingRule):
    """Expedite the stock up to the first level. The other levels set the regular order."""

    problem: DualSourcing

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, DualSourcing) else "it is a rule for DualSourcing"

    @staticmethod
    @abstractmethod
    def _regular(position: Column, levels: Columns) -> Column:
        """The regular order, given stock and orders after expediting, and the other levels."""

    def _orders(self, state: Columns, levels: Columns) -> Columns:
        expedited = np.maximum(levels[0] - state[0], 0)
        return self._regular(sum(state) + expedited, levels[1:]), expedited

    def _ranges(self) -> list[tuple[int, int]]:
        problem = self.problem
        highest = {
            "S_expedited": min(problem.demand.values[-1], problem.max_stock),
            "S_regular": problem.max_stock,
        }
        return [(0, highest.get(name, problem.max_order)) for name in self.level_names]


class DualIndex(_ExpeditingRule):
    """Expedite the stock up to one level, then order stock and orders up to a second.

    The rule is Veeraraghavan and Scheller-Wolf's (2008).
    """

    name = "dual-index"
    level_names = ("S_expedited", "S_regular")

    @staticmethod
    def _regular(position: Column, levels: Columns) -> Column:
        return levels[0] - position


class CappedDualIndex(_ExpeditingRule):
    """The dual index rule with a cap on the regular order."""

    name = "capped-dual-index"
    level_names = ("S_expedited", "S_regular", "cap")

    @staticmethod
    def _regular(position: Column, levels: Columns) -> Column:
        up_to, cap = levels
        return np.minimum(up_to - position, cap)


class TailoredBaseSurge(_ExpeditingRule):
    """Place the same regular order in every period, and expedite the stock up to a level."""

    name = "tailored-base-surge"
    level_names = ("S_expedited", "quantity")

    @staticmethod
    def _regular(position: Column, levels: Columns) -> Column:
        return levels[0]
