"""The base class of ordering rules whose levels are tuned."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import PositiveCount, Seed, checked
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import act_by_period
from sdpgym_agents.heuristics.tuning.by_period import PeriodTuner
from sdpgym_agents.heuristics.tuning.racing import RacingTuner
from sdpgym_agents.heuristics.tuning.search import LevelSpace, Search
from sdpgym_agents.heuristics.tuning.stock_chain import StockChain


class OrderingRule(Agent):
    """A rule with a few whole-number levels, which under a finite horizon vary by period.

    A subclass states the rule with `level_names`, `objection`, `_ranges` and `_orders`, and `learn`
    tunes it. Under a finite horizon with one stock, levels are judged by their expected cost in
    the model. Otherwise they are played against each other on the same tuning episodes.

    Args:
        problem: The inventory problem.
        seed: Chooses the tuning episodes.
        sample_steps: About how many periods a promising set of levels is played for. The best few
            are played for 32 times as many.
    """

    level_names: ClassVar[tuple[str, ...]]
    problem: DynamicProgram

    @checked
    def __init__(
        self, problem: Problem, *, seed: Seed = 0, sample_steps: PositiveCount = 20_000
    ) -> None:
        super().__init__(problem, seed=seed)
        self._sample_steps = sample_steps
        self._levels = np.tile(self._first_levels(), (problem.horizon or 1, 1)).astype(np.int64)
        self._improved = False  # whether the levels come from tuning
        self._search: Search | None = None

    @property
    def levels(self) -> dict[str, list[int]]:
        """The tuned levels by name, with an entry for each period."""
        return dict(zip(self.level_names, self._levels.T.tolist(), strict=True))

    @abstractmethod
    def _ranges(self) -> list[tuple[int, int]]:
        """The lowest and the highest value worth trying for each level."""

    @abstractmethod
    def _orders(self, state: Columns, levels: Columns) -> Columns:
        """The rule's amount for each part of the action. The arguments' arrays broadcast."""

    def _first_levels(self) -> list[int]:
        """The levels before any tuning. A finite horizon's highest would cover all its periods."""
        return [0 if self.problem.horizon else high for _, high in self._ranges()]

    def _plainest(self, levels: Array) -> Array:
        """Levels that act as the given ones do, in the form in which the rule is usually stated."""
        return levels

    def _ask(self, state: Columns, levels: Columns) -> Columns:
        """The rule's action. Where the env has to cut it further, that counts as a repair."""
        orders = zip(self._orders(state, levels), self.problem.actions, strict=True)
        return [np.minimum(np.maximum(order, 0), int(part.high)) for order, part in orders]

    def _act(self, observations: Array) -> Array:
        def choose(period: int, states: Columns, rows: Array) -> Columns:
            return self._ask(states, [*self._levels[period]])

        return act_by_period(self.problem, observations, choose)

    def _begin_search(self) -> Search:
        space = LevelSpace(self._ranges())
        if StockChain.fits(self.problem):
            return PeriodTuner(StockChain(self.problem), self._ask, space).search(self._levels)
        tuner = RacingTuner(self.problem, self._ask, space, self.seed, self._sample_steps)
        return tuner.search(self._levels, quick_start=not self._improved)

    def _learn(self, run: Run) -> Result:
        search = self._search or self._begin_search()
        while not (reason := run.exhausted()):
            self._search = None  # an error inside ends a generator, so it would have to begin again
            report = next(search, None)
            self._search = search
            if report is None:
                return run.finish("no better neighbour")
            run.steps += report.steps
            if report.levels is not None:
                self._levels, self._improved = self._plainest(report.levels), True
            if report.cost is not None:
                run.record(self.problem.sign * report.cost)
        return run.finish(reason)

    def _interim(self, run: Run) -> Result:
        return run.finish("unfinished")

    def _export(self) -> dict[str, Array]:
        return {"levels": self._levels}

    def _restore(self, arrays: dict[str, Array]) -> None:
        levels = arrays["levels"].reshape(self._levels.shape).astype(np.int64)
        self._improved = bool((levels != self._first_levels()).any())
        self._levels, self._search = levels, None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_search": None}  # a generator cannot be copied
