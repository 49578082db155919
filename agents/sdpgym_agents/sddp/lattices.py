"""Recognising a sparse lattice, so that all nodes of a stage can share each solve."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.nodes import Transitions
from sdpgym.model.graph.process import PolicyGraph
from sdpgym_agents.graphs import not_convex

_LEAST_NODES, _LEAST_DENSITY = 20, 0.05


def with_common_children(graph: PolicyGraph) -> PolicyGraph | None:
    """The graph with each wide stage's edges filled up by ones of probability 0, if it has any.

    No value changes, but a node may then be solved from a state in which it is never entered.
    """
    if not_convex(graph):
        return None
    nodes, stages = graph.nodes, defaultdict(list)
    steps, found = first_steps(nodes, graph.root), list(nodes)
    for number, step in enumerate(steps.tolist()):
        stages[step].append(number)
    for step, numbers in stages.items():
        edges = np.concatenate([nodes[number].transitions.children for number in numbers])
        children = np.unique(edges)
        dense = len(edges) >= max(_LEAST_DENSITY * len(numbers), 2) * len(children)
        if len(children) < _LEAST_NODES or not dense:
            continue
        for number in numbers if (steps[children] == step + 1).all() else ():
            if 0 < len((transitions := nodes[number].transitions).children) < len(children):
                probabilities = np.zeros((1, 1, len(children)))
                probabilities[..., children.searchsorted(transitions.children)] = (
                    transitions.probabilities
                )
                found[number] = replace(
                    nodes[number], transitions=Transitions(children, probabilities)
                )
    return None if found == nodes else graph.with_nodes(found)
