"""The `myopic` agent."""

from functools import partial

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.checking import Positive, Seed, checked
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.instances import FixedInstance, InstanceDistribution, by_instance
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import act_by_period, not_discrete
from sdpgym_agents.dp.limits import Memory
from sdpgym_agents.dp.stored.period import PeriodBuilder
from sdpgym_agents.dp.stored.recursion import myopic_tables
from sdpgym_agents.dp.tables import TablePolicy
from sdpgym_agents.graphs import act_by_node, not_a_graph
from sdpgym_agents.sddp.cuts.saddles import Saddle
from sdpgym_agents.sddp.cuts.value_function import ValueFunction


class Myopic(Agent):
    """The action with the least expected cost in this period alone; of ties, the lowest.

    Args:
        problem: A `DynamicProgram` or a `PolicyGraph`.
        seed: Has no effect, since nothing is sampled.
        memory_limit: In gigabytes, for listing the actions of a dynamic program's states.
    """

    name = "myopic"
    seeded = False
    needs_training = False

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0, memory_limit: Positive = 2) -> None:
        super().__init__(problem, seed=seed)
        if isinstance(problem, PolicyGraph):
            # Without cuts the future costs nothing, whatever the beliefs or objective states.
            model = ValueFunction(problem, saddle=Saddle())
            self._choose = partial(
                act_by_node, problem, decide=partial(model.decide, independent=True)
            )
        elif isinstance(problem, InstanceDistribution):
            choose = partial(_choose_by_instance, problem, memory_limit)
            self._choose = partial(act_by_period, problem, choose=choose)
        else:
            assert isinstance(problem, DynamicProgram)
            self._choose = partial(_policy(problem, memory_limit).act)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_a_graph(problem) and not_discrete(problem)

    def _act(self, observations: Array) -> Array:
        return self._choose(observations)


def _policy(problem: DynamicProgram, gigabytes: float) -> TablePolicy:
    return TablePolicy(problem, partial(myopic_tables, partial(_builder, problem, gigabytes)))


def _choose_by_instance(
    problem: InstanceDistribution, gigabytes: float, period: int, states: Columns, _: Array
) -> Columns:
    actions = np.empty((len(problem.actions), len(states[0])), np.int64)
    for parameters, rows, own in by_instance(problem, states):
        policy = _policy(FixedInstance(problem, parameters), gigabytes)
        actions[:, rows] = policy.look_up(period, own)[1]
    return [*actions]


def _builder(problem: DynamicProgram, gigabytes: float) -> PeriodBuilder:
    memory = Memory(gigabytes, f"{problem.name} is too large for myopic", "Use ppo")
    return PeriodBuilder(problem, memory)
