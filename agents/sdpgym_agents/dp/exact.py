"""The `dp` agent."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Positive, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.regret import Judged
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import check_period, not_discrete
from sdpgym_agents.dp.census import check_size
from sdpgym_agents.dp.iteration import Iteration, reachable
from sdpgym_agents.dp.judging import Judge
from sdpgym_agents.dp.memory import Memory
from sdpgym_agents.dp.recursion import recurse
from sdpgym_agents.dp.stage import StageBuilder
from sdpgym_agents.dp.tables import Table, TablePolicy

_FINITE = ("forward", "backward")
_ENDLESS = ("policy-iteration", "value-iteration")
_PATIENCE = 1000  # iterations without a narrower interval, before giving up
_ROUNDING = 1e-14


class DP(Agent):
    """Exact dynamic programming.

    Args:
        method: For a finite horizon, "forward" (the default) values the states that can be
            reached, and "backward" all that the problem lists. Either runs to its end whatever
            the limits of `learn`. For an endless one, "policy-iteration" (the default) or
            "value-iteration", which is relative value iteration under the average criterion.
        tolerance: Iteration stops once the optimum is certified to this relative error. If a
            limit stops it first, the result is a bound.
        memory_limit: In gigabytes. A model that needs more is refused.
    """

    name = "dp"
    strength = 100
    seeded = False
    problem: DynamicProgram

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        method: Literal["forward", "backward", "value-iteration", "policy-iteration"] | None = None,
        tolerance: Positive = 1e-9,
        memory_limit: Positive = 2,
    ) -> None:
        super().__init__(problem, seed=seed)
        methods = _FINITE if problem.horizon else _ENDLESS
        if method is not None and method not in methods:
            horizon = "a finite" if problem.horizon else "an endless"
            raise SdpgymError(
                f"{problem.name} has {horizon} horizon, so the method is {' or '.join(methods)}, "
                f"not {method}."
            )
        self._method = method or methods[0]
        self._tolerance, self._memory_limit = tolerance, memory_limit
        self._policy = TablePolicy(self.problem, self._extend)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_discrete(problem)

    def value(self, state: Any, period: int = 0) -> float:
        """The optimal value from a state on. Under the average criterion, its relative value."""
        return self.problem.sign * float(
            self._policy.look_up(period, self._one(state, period))[0][0]
        )

    def action(self, state: Any, period: int = 0) -> Any:
        """The optimal action in a state. Of actions that tie, it is the lowest."""
        actions = self._policy.look_up(period, self._one(state, period))[1]
        return self.problem.decode_action(actions[:, 0].tolist())

    def action_values(self, state: Any, period: int = 0) -> dict[Any, float]:
        """For each feasible action, the value of taking it and then acting optimally."""
        problem, builder = self.problem, self._builder()
        keys = builder.keys.encode(self._one(state, period), builder.keys.state, (1,))
        stage = builder.build(period, keys, problem.schedule[period])
        later = self._policy.after(period, stage.successors)
        values = problem.sign * (stage.action_values(later) - self._gain)
        actions = map(problem.decode_action, stage.choices.actions.T.tolist())
        return dict(zip(actions, values.tolist(), strict=True))

    def policy(self, period: int = 0) -> dict[Any, Any]:
        """The optimal action in every state of a period that has been solved."""
        self._check(period)
        problem, keys, table = self.problem, self._policy.keys, self._policy.tables[period]
        states = np.transpose(keys.decode(table.keys, keys.state)).tolist()
        actions = map(problem.decode_action, table.actions.T.tolist())
        return dict(zip(map(problem.decode_state, states), actions, strict=True))

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """The exact advantage of each decision, for `sdpgym.regret`."""
        period = step if self.problem.horizon else 0
        return Judge(self._policy, self._builder, self._gain).decisions(period, states, actions)[0]

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """Every state that a policy can meet, for `sdpgym.regret`."""
        return Judge(self._policy, self._builder, self._gain).follow(choose)

    @property
    def _gain(self) -> float:
        """What relative values leave out of each period's cost, under the average criterion."""
        average = self.problem.horizon is None and self.problem.criterion.discount == 1
        return self.problem.sign * (self.result.value or 0.0) if average else 0.0

    def _check(self, period: int) -> None:
        self.result  # noqa: B018  # raises if untrained
        check_period(self.problem, period)

    def _one(self, state: Any, period: int) -> Columns:
        self._check(period)
        return [np.array([value]) for value in self.problem.encode_state(state)]

    def _act(self, observations: Array) -> Array:
        return self._policy.act(observations)

    def _builder(self) -> StageBuilder:
        other = "dp-waning" if self.problem.horizon else "a classic rule or ppo"
        if self._method == "backward":
            other = f"method=forward or {other}"
        what = f"{self.problem.name} is too large for dp"
        return StageBuilder(self.problem, Memory(self._memory_limit, what, f"Use {other}"))

    def _learn(self, run: Run) -> Result:
        check_size(self.problem, self._builder().memory)
        roots, probabilities = self._builder().opening()
        if self.problem.horizon is None:
            table, result = self._iterate(roots, probabilities, run)
            self._policy.tables = {0: table}
            return result
        self._policy.tables = recurse(
            self._builder(),
            roots,
            dict(enumerate(self.problem.schedule)),
            all_states=self._method == "backward",
            foresee=True,
            expanded=lambda: run.record(None),
        )
        cost = float(probabilities @ self._policy.tables[0].values_at(roots))
        run.record(self.problem.sign * cost, iterations=0)
        return run.finish("solved", self.problem.sign * cost, "optimum", error=0.0)

    def _extend(self, period: int, roots: Array) -> dict[int, Table]:
        """Solve states that the initial state cannot reach."""
        if self.problem.horizon:
            schedule = dict(list(enumerate(self.problem.schedule))[period:])
            return recurse(self._builder(), roots, schedule)
        held = self._policy.tables[0]
        roots = np.union1d(roots, held.keys)
        probabilities = np.full(len(roots), 1 / len(roots))
        table, _ = self._iterate(roots, probabilities, Run(self.problem.sense))
        if self.problem.criterion.discount == 1:  # relative values must share their zero
            table.values[:] += held.values[0] - table.values_at(held.keys[:1])[0]
        return {0: table}

    def _iterate(self, roots: Array, probabilities: Array, run: Run) -> tuple[Table, Result]:
        sign, states = self.problem.sign, reachable(self._builder(), roots)
        builder = self._builder()
        builder.memory.begin(len(states))
        stage = builder.build(0, states, self.problem.schedule[0])
        held = self._policy.tables.get(0)
        values = held.values_at(states) if held else np.zeros(len(states))
        iteration = Iteration(stage, values, by_policy=self._method == "policy-iteration")
        floor = _ROUNDING / (1 - stage.discount) if stage.discount < 1 else _ROUNDING
        narrowest, narrowed_at = np.inf, 0
        while True:
            low, high = iteration.bounds(roots, probabilities)
            run.record(sign * low)
            if high - low <= self._tolerance * abs(low) + floor * iteration.scale:
                result = run.finish("solved", sign * (low + high) / 2, "optimum", (high - low) / 2)
                return iteration.table(), result
            if high - low < narrowest * (1 - 1e-9):
                narrowest, narrowed_at = high - low, run.iterations
            stalled = "stalled" if run.iterations - narrowed_at >= _PATIENCE else None
            if reason := run.exhausted() or stalled:
                return iteration.table(), run.finish(reason, sign * low, "bound", high - low)
            iteration.advance()

    def _export(self) -> dict[str, Array]:
        return self._policy.export()

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._policy.restore(arrays)
        if set(self._policy.tables) != set(range(self.problem.horizon or 1)):
            raise KeyError("a period's table")
