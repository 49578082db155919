"""The classic ordering rules of inventory theory, tuned by simulation."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import PositiveCount, Seed, checked
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array, Columns
from sdpgym.model.problem import Problem
from sdpgym.problems.inventory import Inventory
from sdpgym_agents.discrete import act_by_period

_GRID = 9
_MOVES = np.array([-16, -8, -4, -2, -1, 1, 2, 4, 8, 16])


class OrderingRule(Agent):
    """A rule with a few whole-number levels, which under a finite horizon vary by period.

    Tuning plays every candidate on the same tuning episodes. It takes the best of a grid, moves
    the levels of all periods together while that pays, and then those of one period at a time.

    Args:
        sample_steps: About how many periods each candidate is played for.
    """

    access = "samples"
    level_names: ClassVar[tuple[str, ...]]
    problem: Inventory

    @checked
    def __init__(
        self, problem: Problem, *, seed: Seed = 0, sample_steps: PositiveCount = 20_000
    ) -> None:
        super().__init__(problem, seed=seed)
        episodes = max(sample_steps // problem.criterion.length, 2)
        self._seeds = episode_seeds("tuning", seed, episodes)
        self._levels = np.zeros((problem.horizon or 1, len(self.level_names)), np.int64)
        self._best, self._turn, self._failures = np.inf, 0, 0

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, Inventory) else "it is a rule for inventory problems"

    @property
    def levels(self) -> dict[str, list[int]]:
        """The tuned levels, with an entry for each period."""
        return dict(zip(self.level_names, self._levels.T.tolist(), strict=True))

    @staticmethod
    @abstractmethod
    def _order(position: Array, levels: Array) -> Array:
        """The order at an inventory position. `levels` has a row for each name."""

    def _ask(self, states: Columns, levels: Array) -> Array:
        """The rule's own order. Where the env has to cut it, that counts as a repair."""
        order = self._order(np.sum(states, axis=0), levels)
        return np.asarray(order.clip(0, int(self.problem.actions[0].high)))

    def _act(self, observations: Array) -> Array:
        def choose(period: int, states: Columns, rows: Array) -> Columns:
            return [self._ask(states, self._levels[period])]

        return act_by_period(self.problem, observations, choose)

    def _simulate(self, candidates: Array, run: Run) -> Array:
        """The mean cost of each candidate."""
        problem, episodes = self.problem, len(self._seeds)
        batch = Batch(problem, np.tile(self._seeds, len(candidates)))
        costs = np.zeros(batch.size)
        for step in range(problem.criterion.length):
            levels = np.repeat(candidates[:, step if problem.horizon else 0].T, episodes, axis=1)
            outcome = batch.step(self._ask(batch.state, levels))
            costs -= problem.criterion.weight(step) * outcome.rewards
        run.steps += batch.size * problem.criterion.length
        return np.asarray(costs.reshape(-1, episodes).mean(axis=1))

    def _learn(self, run: Run) -> Result:
        periods = len(self._levels)
        spans = [slice(None), *(slice(t, t + 1) for t in range(periods) if periods > 1)]
        if self._best == np.inf:
            self._improve(np.concatenate([self._levels[None], self._grid()]), run)
        while self._failures < len(spans):
            if reason := run.exhausted():
                return run.finish(reason)
            if self._improve(np.array([*self._neighbours(spans[self._turn % len(spans)])]), run):
                self._failures = 0
            else:
                self._turn, self._failures = self._turn + 1, self._failures + 1
        return run.finish("no better neighbour")

    def _improve(self, candidates: Array, run: Run) -> bool:
        costs = self._simulate(candidates, run)
        better = bool(costs.min() < self._best)
        if better:
            self._best, self._levels = float(costs.min()), candidates[costs.argmin()]
        run.record(self._best)
        return better

    def _grid(self) -> Array:
        axis = np.unique(np.linspace(0, self.problem.max_stock, _GRID).astype(np.int64))
        points = np.array([*itertools.product(axis, repeat=len(self.level_names))])
        return np.repeat(points[:, None], len(self._levels), axis=1)

    def _neighbours(self, span: slice) -> Iterator[Array]:
        """The levels, moved in the given periods along each axis and each diagonal."""
        moves = _MOVES * max(self.problem.max_stock // 256, 1)
        for direction in itertools.product((-1, 0, 1), repeat=len(self.level_names)):
            if direction > (0,) * len(direction):
                for move in np.union1d(moves, [-1, 1]):
                    moved = self._levels.copy()
                    moved[span] += move * np.array(direction)
                    yield moved

    def _export(self) -> dict[str, Array]:
        return {"levels": self._levels}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._levels = arrays["levels"].reshape(self._levels.shape).astype(np.int64)


class ReorderPoint(OrderingRule):
    """(s, S): when the position is at or below s, order up to S."""

    name = "s-S"
    level_names = ("s", "S")

    @staticmethod
    def _order(position: Array, levels: Array) -> Array:
        return np.where(position <= levels[0], levels[1] - position, 0)


class BaseStock(OrderingRule):
    """Order up to S in every period."""

    name = "base-stock"
    level_names = ("S",)

    @staticmethod
    def _order(position: Array, levels: Array) -> Array:
        return np.asarray(levels[0] - position)


class CappedBaseStock(OrderingRule):
    """Order up to S, but never more than the cap at once."""

    name = "capped-base-stock"
    level_names = ("S", "cap")

    @staticmethod
    def _order(position: Array, levels: Array) -> Array:
        return np.asarray(np.minimum(levels[0] - position, levels[1]))


class ConstantOrder(OrderingRule):
    """Order the same quantity whatever the stock."""

    name = "constant-order"
    level_names = ("quantity",)

    @staticmethod
    def _order(position: Array, levels: Array) -> Array:
        return np.asarray(levels[0])
