"""Forms of a policy graph that keep its states: relaxed, filled up, or without exits."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.nodes import Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.graphs import not_plain

_LEAST_NODES, _LEAST_DENSITY = 20, 0.05


class Forms(NamedTuple):
    """The graph on which a policy acts, and the one on which it trains."""

    acting: PolicyGraph
    training: PolicyGraph
    states: Callable[[Array], Array] = np.asarray
    """Turns the problem's states into those of these graphs."""
    exact: bool = True
    """Whether a bound on these graphs is one on the problem."""


def relaxed_after(graph: PolicyGraph, stage: int) -> PolicyGraph:
    """The graph without integrality at the nodes that no episode reaches by this stage."""
    early = first_steps(graph.nodes, graph.root) <= stage
    later = {t: replace(t, program=t.program.relaxed()) for t in graph.templates}
    pairs = zip(graph.nodes, early, strict=True)
    return graph.with_nodes([n if k else replace(n, template=later[n.template]) for n, k in pairs])


def without_exits(graph: PolicyGraph) -> PolicyGraph:
    """A cyclic graph without its edges to nodes from which no cycle can be reached."""
    every = [node.transitions for node in graph.nodes]
    endless, count = np.ones(len(every), bool), 0
    while count != (count := endless.sum()):
        endless = np.array([endless[transitions.children].any() for transitions in every])
    kept = [Transitions(t.children, t.probabilities * endless[t.children]) for t in every]
    nodes = zip(graph.nodes, kept, strict=True)
    return graph.with_nodes([replace(node, transitions=own) for node, own in nodes])


def with_common_children(graph: PolicyGraph) -> PolicyGraph | None:
    """The graph with each wide stage's edges filled up by ones of probability 0, if it has any.

    All nodes of a sparse lattice's stage then share each solve. No value changes, but
    a node may then be solved from a state in which it is never entered.
    """
    if not_plain(graph):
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
            if 0 < len((own := nodes[number].transitions).children) < len(children):
                filled = Transitions(children, np.zeros((1, 1, len(children))))
                filled.probabilities[..., children.searchsorted(own.children)] = own.probabilities
                found[number] = replace(nodes[number], transitions=filled)
    return None if found == nodes else graph.with_nodes(found)
