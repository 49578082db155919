"""The statistical estimate of what a policy of cuts costs."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sdpgym.agent.training import Result
from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.statistics import interval
from sdpgym.lp import clock
from sdpgym.lp.program import Status
from sdpgym.lp.workers import DeadlineError, Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.graphs import episode_noise, walk
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.plugins.protocols import TrainingState
from sdpgym_agents.sddp.subproblems import ChildSolver, as_played

_MOST_PATHS_AT_ONCE = 2048
_FIRST_EPISODES, _EPISODES_AT_A_TIME = 4, 25
_CLOSED = 1e-6


@dataclass(frozen=True)
class Estimate:
    """A policy's value with its 95% half-width, beside the bound, in the problem's sense."""

    mean: float
    ci: float
    bound: float
    gap: float
    """From the bound to the far end of the interval, as a fraction of the bound."""


def estimate(
    policy: ValueFunction, value: float | None, seeds: Array, workers: Workers
) -> Estimate:
    """The policy's value on the episodes of some seeds, beside `value`, its bound."""
    (cost, ci), sign = interval(sample_costs(policy, seeds, workers)), policy.graph.sign
    gap = (cost + ci - sign * value) / abs(value) if value else np.inf
    return Estimate(sign * cost, ci, -sign * np.inf if value is None else value, gap)


def relative_gap(graph: PolicyGraph, cost: float, bound: float) -> float:
    """How far a cost is above a bound, as a fraction of that."""
    return (cost - bound) / (abs(bound) or graph.cost_unit)


def with_gap(result: Result, training: TrainingState, episodes: int) -> Result:
    """The result with the policy's distance from its bound, from a fifth of training's time."""
    if result.risk_adjusted:
        return result.noting("The relaxation may leave a gap to it.")
    run, costs = training.run, np.zeros(0)
    until = clock.now() + min(max(run.seconds / 5, 0.5), run.seconds_left)
    seeds = episode_seeds("tuning", training.seed, episodes)
    try:
        while len(costs) < len(seeds) and (clock.now() < until or not len(costs)):
            some = seeds[len(costs) :][: min(max(len(costs), _FIRST_EPISODES), _EPISODES_AT_A_TIME)]
            costs = np.append(costs, sample_costs(training.policy, some, training.workers))
    except (DeadlineError, StageError) as error:  # only a fault of the model is worth the run
        if getattr(error, "status", Status.DOUBTFUL) != Status.DOUBTFUL:
            raise
    if not len(costs):
        return result.noting("The relaxation may leave a gap. It could not be estimated in time.")
    cost, ci = interval(costs)
    gap = relative_gap(training.graph, cost, training.bound)
    note = (
        f"Not converged: the policy is worth {training.graph.sign * cost:,.6g} ± {ci:.2g}, "
        f"{gap:.2%} from the bound. The relaxation may leave a gap that no training closes."
    )
    if gap <= _CLOSED:
        note = f"No gap showed in {len(costs)} episodes, though a rare outcome could hide one."
    return replace(result.noting(note), gap=gap)


def sample_costs(policy: ValueFunction, seeds: Array, workers: Workers) -> Array:
    """Unbiased samples of the policy's cost, with the cuts as a control variate.

    From a path's cost, take the value of each outcome that was drawn and add that value's
    expectation. What is left is the bound plus the Bellman residuals along the path, which vary
    far less. On a cyclic graph paths stop at random, so nothing is cut off.
    """
    if len(seeds) > _MOST_PATHS_AT_ONCE:
        shares = np.array_split(seeds, math.ceil(len(seeds) / _MOST_PATHS_AT_ONCE))
        return np.concatenate([sample_costs(policy, share, workers) for share in shares])
    graph, expected = policy.graph, ChildSolver(policy, workers, as_played).expected
    start = graph.initial[None], policy.saddle.start[None]
    costs = np.full(len(seeds), expected(graph.root, 0, *start)[0])
    may_stop = graph.stops_at_random or not graph.horizon
    decide = partial(policy.decide, independent=True, workers=workers)
    for visit in walk(graph, decide, len(seeds), episode_noise(seeds), may_stop):
        node, decisions = graph.nodes[visit.node], visit.decisions
        residuals = graph.stage_costs(node, decisions.outputs).sum(axis=1) - decisions.values
        for option in np.unique(decisions.options).tolist():
            rows = decisions.options == option
            points = np.hstack([visit.outgoing[rows], policy.saddle.at(visit.here)[rows]])
            points, inverse = np.unique(points, axis=0, return_inverse=True)
            states, beliefs = map(np.ascontiguousarray, np.hsplit(points, [len(graph.initial)]))
            residuals[rows] += expected(node.transitions, option, states, beliefs)[inverse]
        costs[visit.paths] += (1.0 if may_stop else graph.criterion.weight(visit.step)) * residuals
    return costs
