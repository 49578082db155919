"""The `myopic` agent."""

from sdpgym.agent.base import Agent
from sdpgym.checking import Positive, Seed, checked
from sdpgym.model.columns import Array
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import not_discrete
from sdpgym_agents.dp.memory import Memory
from sdpgym_agents.dp.recursion import recurse
from sdpgym_agents.dp.stage import StageBuilder
from sdpgym_agents.dp.tables import Table, TablePolicy


class Myopic(Agent):
    """The action with the least expected cost in this period alone; of ties, the lowest."""

    name = "myopic"
    seeded = False
    needs_training = False
    problem: DynamicProgram

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0, memory_limit: Positive = 2) -> None:
        super().__init__(problem, seed=seed)
        self._memory_limit = memory_limit
        self._policy = TablePolicy(self.problem, self._solve)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_discrete(problem)

    def _solve(self, period: int, states: Array) -> dict[int, Table]:
        what = f"{self.problem.name} is too large for myopic"
        builder = StageBuilder(self.problem, Memory(self._memory_limit, what, "Use ppo"))
        return recurse(builder, states, {period: self.problem.schedule[period]})

    def _act(self, observations: Array) -> Array:
        return self._policy.act(observations)
