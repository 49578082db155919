"""Judging another policy's decisions by the cuts."""

import numpy as np

from sdpgym.evaluation.regret import Judged
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.chance import NodeStates, by_node
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.expectation import Expectation, exactly
from sdpgym_agents.sddp.workers import ALONE


def judge(
    model: Approximation, states: Columns, actions: Array, costs: Array, after: Columns
) -> Judged:
    """Each decision's cost and the expected value of what follows it, less the value before it.

    Along an episode these sum, on average, to the policy's cost less the cuts' bound, however
    poor they are. Where they are poor, even the best decision shows a loss.
    """
    graph, here, outgoing = model.graph, NodeStates(*states), NodeStates(*after).states
    expected, value = Expectation(model, ALONE).expected, exactly(model)
    losses, best = costs.copy(), np.zeros((len(costs), graph.controls.size))
    for number, rows in by_node(here.nodes):
        node, some = graph.nodes[number], here.some(rows)
        losses[rows] -= model.decide(number, some, model.exact(node)).values
        losses[rows] += expected(node.transitions, 0, outgoing[rows].copy(), some.beliefs, value)
        outputs = model.decide(number, some, independent=True).outputs
        best[rows] = graph.amounts(outputs)
    return Judged(losses, graph.controls.decode(actions), best)
