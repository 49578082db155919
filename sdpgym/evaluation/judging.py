"""Having a planner's value function judge a policy for a leaderboard, at a bounded cost.

The limits here come from a problem's sizes and never from a clock, so that a row is the same on
any machine.
"""

import math

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.gaps import Judgement
from sdpgym.evaluation.policies import Policy
from sdpgym.evaluation.references import is_reference
from sdpgym.evaluation.regret import Critic, ExactCritic, episode_regrets, exact_regret
from sdpgym.evaluation.trials import trained_for
from sdpgym.lp.effort import highs_effort, kernel_effort
from sdpgym.model.columns import Array
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem

_MOST_CHOICES_SOLVED_UNASKED = 2e6  # states times actions times periods
_MOST_MICROSECONDS = 1e7  # of stage solves, by the estimates of `lp.effort`
_FEWEST_EPISODES = 30


def is_quickly_solved(problem: Problem) -> bool:
    """Whether a problem is so small that each job may as well solve it, for an exact gap."""
    if not isinstance(problem, DynamicProgram):
        return False
    sizes = (float(v.high - v.low + 1) for v in [*problem.variables, *problem.actions])
    return math.prod(sizes) * (problem.horizon or 1) <= _MOST_CHOICES_SOLVED_UNASKED


def can_judge(problem: Problem, planner: Agent) -> bool:
    """Whether a trained agent has a value function whose value is a reference for the problem."""
    if not (isinstance(planner, Critic) and trained_for(problem, planner)):
        return False
    finished = planner.result.kind == "optimum" or not isinstance(planner, ExactCritic)
    return finished and is_reference(problem, planner.result)


def judgement(policy: Policy, planner: Agent, seeds: Array) -> Judgement:
    """A policy's exact expected score, or else its episodes' scores under the control variate.

    The judgement is empty if the planner's values do not apply, or would take too long to read.

    Args:
        policy: As `evaluate` takes it.
        planner: One that `can_judge`.
        seeds: The env seeds of the scored episodes.
    """
    assert isinstance(planner, Critic)
    problem, value = planner.problem, planner.result.value or 0.0
    if (regret := exact_regret(policy, planner)) is not None:
        return Judgement(value + problem.sign * regret)
    count = len(seeds) if isinstance(planner, ExactCritic) else _affordable_episodes(problem)
    if count < min(len(seeds), _FEWEST_EPISODES):
        return Judgement()
    try:
        regrets = episode_regrets(policy, planner, problem, seeds[:count])
    except SdpgymError:  # cuts judge only a plain graph, and dp only states that fit in memory
        return Judgement()
    return Judgement(controlled=value + problem.sign * regrets)


def _affordable_episodes(problem: Problem) -> int:
    """How many episodes cuts may judge. Each decision takes a solve for each next outcome."""
    if not isinstance(problem, PolicyGraph):
        return 0
    programs = {id(node.template): node.template.program for node in problem.nodes}.values()
    effort = max(
        highs_effort(p) if p.integer.any() else min(kernel_effort(p), highs_effort(p))
        for p in programs
    )
    outcomes = np.array([len(node.outcomes) for node in problem.nodes])
    solves = np.mean([2 + outcomes[node.transitions.children].sum() for node in problem.nodes])
    return int(_MOST_MICROSECONDS / (effort * solves * problem.criterion.length))
