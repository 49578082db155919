"""Which graphs the methods take, and a stationary one written out for some stages."""

from dataclasses import replace

import numpy as np

from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.nodes import Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import edges_of, graph_of, not_a_graph, not_plain


def not_stationary(problem: Problem, periodic: bool = False) -> str | None:
    """The objection of an agent that keeps one cost-to-go, or one for each step of a ring."""
    if reason := not_a_graph(problem):
        return reason + ("; use dp" if isinstance(problem, DynamicProgram) else "")
    graph = graph_of(problem)
    if reason := not_plain(problem):
        return reason
    if graph.has_integers:
        return "it takes no integers; use policy-graph"
    if graph.horizon:
        return "it needs an endless horizon with a discount below 1, and this one ends; use sddp"
    edges = [edges_of(node.transitions) for node in graph.nodes]
    ring = all(len(own) == 1 for own in edges)
    if not (all(own == edges[0] for own in edges) or (ring and periodic)):
        instead = "ce-inf-sddp" if ring else "sddp"
        return f"the graph is not stationary, as its nodes differ in their children; use {instead}"
    for state in np.flatnonzero(np.isinf(graph.state_bounds).any(axis=0)):
        return f"the state {graph.states.names[state]!r} is unbounded; bound it, or use sddp"
    return None


def mean_discount(graph: PolicyGraph) -> float:
    """The discount of a step, as a geometric mean over the nodes that the graph comes back to."""
    transitions, met = graph.nodes[0].transitions, {}
    while (child := int(transitions.children[0])) not in met:
        transitions = graph.nodes[child].transitions
        met[child] = float(transitions.probabilities.sum())
    ring = [*met.values()][[*met].index(child) :]
    return float(np.prod(ring) ** (1 / len(ring)))


def unrolled(graph: PolicyGraph, stages: int) -> PolicyGraph:
    """The graph's own nodes as the first stage, and a copy of their children for each later one."""
    first, count = graph.nodes[0].transitions, len(graph.nodes)
    children, edges, size = first.children, first.probabilities, len(first.children)
    every = [Transitions(count + size * t + np.arange(size), edges) for t in range(stages - 1)]
    every.append(Transitions(children[:0], edges[..., :0]))
    nodes = [replace(node, transitions=every[0]) for node in graph.nodes]
    nodes += [replace(graph.nodes[c], transitions=later) for later in every[1:] for c in children]
    return graph.with_nodes(nodes)
