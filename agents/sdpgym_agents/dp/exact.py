"""The `dp` agent."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Positive, PositiveCount, Seed, checked
from sdpgym.envs.spaces import action_codec
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.regret import Judged
from sdpgym.formats.files import PathLike
from sdpgym.formats.policies import Manifest
from sdpgym.model.columns import Array, Columns, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import act_by_period, check_period, not_discrete
from sdpgym_agents.dp import judging
from sdpgym_agents.dp.bounds import CostBounds
from sdpgym_agents.dp.instances import InstanceSolve
from sdpgym_agents.dp.limits import DeadlinePassedError, usable_bytes
from sdpgym_agents.dp.queries import ValueQuery, choice_values
from sdpgym_agents.dp.solving import ExactSolve, SolveOptions

_FINITE = ("forward", "backward")
_ENDLESS = ("policy-iteration", "value-iteration")


class DP(Agent):
    """Exact dynamic programming.

    A small model's transitions are stored. A large one's are worked out again in each sweep, on
    all cores, so that it takes a few dozen bytes a state.

    If a limit stops it first, the result is a `bound`, and the optimum is at most `error` worse.
    The policy so far is within that range too. In periods that it has not solved, it takes the
    action that is best for that period alone.

    An `InstanceDistribution` is solved instance by instance. The value is the mean of the test
    instances' own optima, and any other instance is solved when the agent meets it.

    Args:
        problem: A `DynamicProgram`.
        seed: Has no effect, since nothing is sampled.
        method: For a finite horizon, "forward" (the default) values the states that can be
            reached, and "backward" all that the problem lists. Of the limits of `learn`, only
            `seconds` stops these. For an endless horizon, "policy-iteration" (the default), which
            evaluates a large model's policies only in part, or "value-iteration", which is
            relative value iteration under the average criterion.
        tolerance: Iteration stops once the optimum is certified to this relative error.
        memory_limit: In gigabytes. A model that needs more is refused. With `directory`, it
            limits only the memory in which the threads work.
        directory: A folder in which to keep the tables, as files that are mapped into memory.
            A later solve of the same model resumes from them, also after a kill.
        threads: How many threads sweep a large model. By default, one for each core.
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
        directory: Annotated[str, Field(pattern=r"^[^\x00]+$")] | None = None,
        threads: PositiveCount | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        methods = _FINITE if problem.horizon else _ENDLESS
        if method is not None and method not in methods:
            horizon = "a finite" if problem.horizon else "an endless"
            raise SdpgymError(
                f"{problem.name} has {horizon} horizon, so the method is {' or '.join(methods)}, "
                f"not {method}."
            )
        options = SolveOptions(method or methods[0], tolerance, memory_limit, directory, threads)
        self._solve: ExactSolve | InstanceSolve
        if isinstance(problem, InstanceDistribution):
            self._solve = InstanceSolve(problem, options)
        else:
            self._solve = ExactSolve(self.problem, options)
        self._solve_options, self._refused = options, False

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_discrete(problem)

    def value(self, state: Any, period: int = 0) -> float:
        """The optimal value from a state on. Under the average criterion, its relative value.

        Args:
            state: As the problem's user writes it: a number, or a tuple of the variables' values.
            period: The period, from 0. An endless horizon has period 0 alone.
        """
        self._check_solved(period)
        ((solve, _, own),) = self._solve.pieces(self._one(state))
        values, _ = solve.policy.look_up(period, own)
        return self.problem.sign * float(values[0])

    def action(self, state: Any, period: int = 0) -> Any:
        """The optimal action in a state. Of actions that tie, it is the lowest.

        Args:
            state: As for `value`.
            period: As for `value`.
        """
        self._check(period)
        actions = self._choose(period, self._one(state))
        return self.problem.decode_action([int(part[0]) for part in actions])

    def action_values(self, state: Any, period: int = 0) -> dict[Any, float]:
        """For each feasible action, the value of taking it and then acting optimally.

        Args:
            state: As for `value`.
            period: As for `value`.
        """
        self._check_solved(period)
        ((solve, _, own),) = self._solve.pieces(self._one(state))
        costs, built = choice_values(solve, period, solve.policy.keys.of_states(own))
        actions = map(self.problem.decode_action, built.choices.actions.T.tolist())
        return dict(zip(actions, (self.problem.sign * costs).tolist(), strict=True))

    def values(self, observations: Any) -> Array:
        """V*: the optimal value from each observation on, and 0 where the episode has ended.

        It is in the problem's own sense, as `value` is: a cost if the problem minimises, and
        otherwise a profit. Under the average criterion it is the relative value, of which only
        differences between states have a meaning.

        Args:
            observations: The env's observations in rows, or one alone, for which the result has no
                batch axis. If the problem needs memory, give the state that `predict` returns.
        """
        query, rows = self._query(observations)
        return np.asarray(self.problem.sign * query.values() + 0.0)[rows]

    def q_values(self, observations: Any, actions: Any = None) -> Array:
        """Q*: the value of taking an action and then acting optimally, in the sense of `values`.

        Args:
            observations: As for `values`.
            actions: One of the env's actions for each observation. One that is not feasible gets
                the value of the action that the env plays in its place. By default all are valued.

        Returns:
            A value for each observation, or without `actions` a further axis for each part of the
            action. In that table, an action that is not feasible has a cost of infinity, or a
            profit of minus infinity.
        """
        query, rows = self._query(observations)
        if actions is None:
            costs = query.table()
        else:
            codec = action_codec(self.problem)
            given = codec.many(actions, query.size) if rows else codec.one(actions)
            costs = query.played([spread(part, query.size) for part in given])
        costs *= self.problem.sign
        return np.asarray(costs + 0.0)[rows]

    def optimal_actions(self, observations: Any) -> Array:
        """Mark every optimal action, in the shape of `q_values`. `predict` gives the lowest.

        Args:
            observations: As for `values`.
        """
        query, rows = self._query(observations)
        return query.optimal()[rows]

    def _query(self, observations: Any) -> tuple[ValueQuery, int | slice]:
        """The query, and the index that gives its answers the shape of the observations."""
        if self.result.kind != "optimum":
            raise SdpgymError("dp was stopped before it had the optimum. Call learn() again.")
        batch, single = self._observations(observations)
        query = ValueQuery(self.problem, self._solve, self._solve_options, batch)
        return query, 0 if single else slice(None)

    def policy(self, period: int = 0) -> dict[Any, Any]:
        """The optimal action in every state that has been solved, by state.

        Args:
            period: As for `value`.
        """
        self._check_solved(period)
        problem, solved = self.problem, [*self._solve.starts()]
        size = sum(solve.policy.size(period) for solve, _, _ in solved)
        compact = len(solved) > 1 or period in solved[0][0].policy.packed
        needed = size * (250 + 32 * len(problem.variables))
        if compact and needed > usable_bytes(self._solve_options.memory_limit):
            raise TooLargeError(
                f"A dict of {size:,} states needs about {needed / 1e9:.3g} GB, which is over the "
                "option memory_limit. Raise that, or ask action() or predict() for some states."
            )
        found = {}
        for solve, parameters, _ in solved:
            states, actions = (rows.tolist() for rows in solve.policy.entries(period))
            for state, action in zip(states, actions, strict=True):
                found[problem.decode_state([*state, *parameters])] = problem.decode_action(action)
        return found

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """The exact advantage of each of a batch of decisions, for `sdpgym.regret`.

        Args:
            step: The step of the episodes, from 0.
            states: A column for each variable.
            actions: A column for each part of the action, before any repair.
            costs: What the decisions happened to cost. The model makes it needless.
            after: The states to which they happened to lead. The model makes it needless.
        """
        self._check_solved(0)
        return judging.judge(self._solve, step if self.problem.horizon else 0, states, actions)

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """For each step, the states that a policy can meet, their probabilities and its decisions.

        `sdpgym.regret` uses it. Where the states are too many, it raises `TooLargeError`.

        Args:
            choose: The policy, from a period and columns of states to columns of actions.
        """
        self._check_solved(0)
        return judging.follow(self.problem, self._solve, choose)

    def _check(self, period: int) -> None:
        self.result  # noqa: B018  # raises if untrained
        check_period(self.problem, period)

    def _check_solved(self, period: int) -> None:
        self._check(period)
        if period not in self._solve.periods:
            raise SdpgymError(
                f"dp was stopped before it had values for period {period}. Call learn() again."
            )

    def _one(self, state: Any) -> Columns:
        return [np.array([value]) for value in self.problem.encode_state(state)]

    def _choose(self, period: int, states: Columns) -> Columns:
        actions = np.empty((len(self.problem.actions), len(states[0])), np.int64)
        for solve, rows, own in self._solve.pieces(states):
            actions[:, rows] = solve.choose(period, own)
        return [*actions]

    def _act(self, observations: Array) -> Array:
        return act_by_period(
            self.problem, observations, lambda t, states, _: self._choose(t, states)
        )

    def _learn(self, run: Run) -> Result:
        if self._result and self._result.kind == "optimum":
            return self._noted(
                run.finish("solved", self._result.value, "optimum", self._result.error)
            )
        self._refused = False
        try:
            reason = self._solve.run(run)
        except DeadlinePassedError:
            reason = "seconds"
        except SdpgymError:
            self._refused = True
            raise
        if reason != "solved":
            return self._so_far(run, reason)
        assert self._solve.bounds
        low, high = self._solve.bounds
        value, error = self.problem.sign * (low + high) / 2, self._solve.bounds.width / 2
        return self._noted(run.finish(reason, value, "optimum", error))

    def _interim(self, run: Run) -> Result | None:
        if self._refused and not self._solve.periods:
            return None
        return self._so_far(run, "unfinished")

    def _so_far(self, run: Run, reason: str) -> Result:
        if (bounds := self._solve.bounds) is None:
            return self._noted(run.finish(reason))
        bound = self.problem.sign * bounds.low
        return self._noted(run.finish(reason, bound, "bound", bounds.width))

    def _noted(self, result: Result) -> Result:
        return result.noting(note) if (note := self._solve.note) else result

    def _options(self) -> dict[str, Any]:
        # A stored policy holds its tables itself, and must not name a place to write to.
        return {name: value for name, value in super()._options().items() if name != "directory"}

    def _export(self) -> dict[str, Array]:
        return self._solve.export()

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._solve.restore(arrays)

    def take_up(self, manifest: Manifest, arrays: dict[str, Array], source: PathLike) -> None:
        super().take_up(manifest, arrays, source)
        result = self._result
        assert result
        if result.value is not None and isinstance(self._solve, ExactSolve):
            cost, error = self.problem.sign * result.value, result.error or 0.0
            self._solve.bounds = CostBounds(cost - error * (result.kind == "optimum"), cost + error)
