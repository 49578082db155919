"""The `dp-waning` agent: recursion on samples that shrink with the distance ahead."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Positive, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.problem import Parts, Problem
from sdpgym_agents.discrete import not_discrete
from sdpgym_agents.dp.limits import Deadline, DeadlinePassedError, Memory
from sdpgym_agents.dp.stored.period import PeriodBuilder
from sdpgym_agents.dp.stored.recursion import recurse
from sdpgym_agents.dp.tables import TablePolicy, ValueTable

_GIGABYTES_FOR_SEVERAL_ROOTS = 0.25


class WaningDP(Agent):
    """Sample waning (Rossi, "jsdp: a Java Stochastic DP Library").

    A plan replaces the noise k periods ahead by ceil(samples / factor^k) joint draws, and
    values only the states that those reach. Its own value is an estimate. `learn` makes the first
    plan, and any other is made when the agent acts, so that no limit of `learn` covers it.

    Args:
        problem: A `DynamicProgram` with a finite horizon.
        seed: Decides the draws.
        samples: The draws for the first period of a plan.
        factor: How fast they wane. With 1, every period has `samples`.
        sampling: "random", or "latin" for a Latin hypercube.
        replan: Start a new plan, with the full sample, in every period. Otherwise the first
            plan's draws serve throughout, also from states that it did not foresee.
        lookahead: The most periods that a plan covers. By default, all that remain.
        memory_limit: In gigabytes. A plan that needs more is refused.
    """

    name = "dp-waning"
    problem: DynamicProgram

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        samples: PositiveCount = 30,
        factor: Annotated[Positive, Field(ge=1)] = 5,
        sampling: Literal["random", "latin"] = "latin",
        replan: bool = True,
        lookahead: PositiveCount | None = None,
        memory_limit: Positive = 2,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._samples, self._factor, self._sampling = samples, factor, sampling
        self._replan, self._lookahead, self._memory_limit = replan, lookahead, memory_limit
        self._policy = TablePolicy(self.problem, self._plan_on_demand)
        self.states = 0
        """How many states the first plan valued."""
        self._refused = False

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if isinstance(problem, InstanceDistribution):
            return "it plans for a single instance; use dp"
        endless = None if problem.horizon else "it needs a finite horizon; use dp"
        return not_discrete(problem) or endless

    def _act(self, observations: Array) -> Array:
        return self._policy.act(observations)

    def _learn(self, run: Run) -> Result:
        problem = self.problem
        draws = self._draws(self._samples, len(problem.opening), (0, 0))
        starts = np.broadcast_arrays(draws[:1].sum(axis=0), *problem.start([*draws]))[1:]
        keys = self._policy.keys.encode(starts, self._policy.keys.state, (self._samples,))
        self._refused = False
        try:
            tables, self.states = self._plan(0, np.unique(keys), Deadline(lambda: run.seconds_left))
        except DeadlinePassedError:
            return self._unplanned(run, "seconds")
        except SdpgymError:
            self._refused = True
            raise
        self._policy.tables = tables
        value = problem.sign * float(self._policy.tables[0].values_at(keys).mean())
        run.record(value)
        return run.finish("solved", value)

    def _interim(self, run: Run) -> Result | None:
        if self._refused:
            return None
        return run.finish("unfinished") if self.states else self._unplanned(run, "unfinished")

    def _unplanned(self, run: Run, reason: str) -> Result:
        return run.finish(reason).noting("The first plan was cut short, and is made on acting.")

    def _plan_on_demand(self, period: int, roots: Array) -> dict[int, ValueTable]:
        return self._plan(period, roots, Deadline())[0]

    def _plan(
        self, period: int, roots: Array, deadline: Deadline
    ) -> tuple[dict[int, ValueTable], int]:
        """Plan from many states at once, since they share successors, as far as memory allows.

        A state's plan is the same whatever its group, because the draws depend only on periods.
        Returns the tables that are of use later, and how many states were valued.
        """
        schedule = self._schedule(period)
        planned = TablePolicy(self.problem, self._plan_on_demand)
        size, done, states = len(roots), 0, 0
        while done < len(roots):
            limit = min(self._memory_limit, _GIGABYTES_FOR_SEVERAL_ROOTS if size > 1 else np.inf)
            what = f"{self.problem.name} is too large for dp-waning"
            memory = Memory(limit, what, "Set the option lookahead, or lower samples")
            try:
                builder = PeriodBuilder(self.problem, memory, deadline)
                tables = recurse(builder, roots[done : done + size], schedule)
            except TooLargeError:
                if size == 1:
                    raise
                size = max(size // 4, 1)
                continue
            states += sum(len(table.keys) for table in tables.values())
            reusable = period == 0 and not self._replan and self._lookahead is None
            planned.add(tables if reusable else {period: tables[period]})
            done += size
        return planned.tables, states

    def _schedule(self, first: int) -> dict[int, Sequence[Chance]]:
        problem, origin = self.problem, first if self._replan else 0
        end = min(len(problem.schedule), first + (self._lookahead or len(problem.schedule)))
        everything = range(len(problem.variables) + len(problem.pending))
        schedule: dict[int, Sequence[Chance]] = {}
        for period in range(first, end):
            chances = problem.schedule[period]
            count = sample_size(self._samples, self._factor, period - origin)
            draws = self._draws(count, len(chances), (origin, period + 1))
            schedule[period] = [Chance(range(count), partial(_replay, chances, draws), everything)]
        return schedule

    def _draws(self, count: int, dimensions: int, stream: tuple[int, int]) -> Array:
        """Uniform numbers with shape (dimensions, count)."""
        from scipy.stats import qmc

        rng = np.random.default_rng([self.seed, *stream])
        if self._sampling == "latin" and dimensions:
            return np.asarray(qmc.LatinHypercube(dimensions, rng=rng).random(count).T)
        return rng.random((dimensions, count))

    def _export(self) -> dict[str, Array]:
        return self._policy.export() | {"planned": np.array(self.states)}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._policy.restore(arrays)
        self.states = int(arrays["planned"])


def sample_size(samples: int, factor: float, ahead: int) -> int:
    """The paper's rule, ceil(samples / factor^ahead)."""
    if ahead * math.log(factor) > math.log(samples):  # the power could overflow
        return 1
    return math.ceil(samples / factor**ahead)


def _replay(
    chances: Sequence[Chance], draws: Array, values: Columns, sample: Column
) -> tuple[Columns, Parts]:
    """All of a period's chance steps as one, whose outcome is the number of a joint draw."""
    state = list(values)
    parts: Parts = {}
    for chance, uniforms in zip(chances, draws, strict=True):
        chance.play(state, parts, uniforms[sample])
    return state, parts
