"""Reading the cuts: what a state is worth, and what another policy's decisions lose."""

from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.evaluation.regret import Judged
from sdpgym.lp.workers import ALONE
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym.model.graph.stage import numbers
from sdpgym_agents.sddp.cuts.aggregation import root_value
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.subproblems import ChildSolver, exact


def water_values(policy: ValueFunction, node: Any, state: Any) -> Array:
    """Minus the slopes of a node's cost-to-go, at a state or a batch."""
    graph, given = policy.graph, np.atleast_1d(numbers("The state", state))
    if given.shape[-1] != len(graph.initial):
        raise SdpgymError(f"A state of {graph.name} is {graph.states.names}, not {state!r:.60}.")
    pool = policy.pools[graph.number(node)][0]

    def worth(point: Array) -> Array:
        plane = pool.cuts().highest(point)
        return np.where(plane[:-1] @ point + plane[-1] >= pool.lower_bound, 0.0 - plane[:-1], 0.0)

    return np.apply_along_axis(worth, -1, given)


def present_bound(policy: ValueFunction) -> float:
    """The bound under the cuts as they stand, which may be lower than the best one so far."""
    return root_value(policy, ChildSolver(policy, ALONE, exact).first_stage())


def advantages(
    policy: ValueFunction, states: Columns, actions: Array, costs: Array, after: Columns
) -> Judged:
    """Each decision's cost and the expected value of what follows it, less the value before it.

    Along an episode these sum, on average, to the policy's cost less the cuts' bound, however
    poor they are. Where they are poor, even the best decision shows a loss.
    """
    graph, here, outgoing = policy.graph, NodeStates(*states), NodeStates(*after).states
    solver = ChildSolver(policy, ALONE, exact)
    losses, best = costs.copy(), np.zeros((len(costs), graph.action_codec.size))
    for number, rows in by_node(here.nodes):
        transitions, some = graph.nodes[number].transitions, here.some(rows)
        losses[rows] -= policy.decide(number, some, solver=policy.solver(number)).values
        points = outgoing[rows].copy(), policy.saddle.at(some)
        losses[rows] += solver.expected(transitions, 0, *points)
        best[rows] = graph.amounts(policy.decide(number, some, independent=True).outputs)
    return Judged(losses, graph.action_codec.decode(actions), best)
