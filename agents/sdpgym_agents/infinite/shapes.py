"""Which graphs the methods take, and a stationary one written out for some stages."""

from dataclasses import replace

import numpy as np

from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.nodes import Fork
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import graph_of, not_a_graph, not_convex


def not_stationary(problem: Problem, periodic: bool = False) -> str | None:
    """The objection of an agent that keeps one cost-to-go, or one for each step of a ring."""
    if reason := not_a_graph(problem):
        return reason + ("; use dp" if isinstance(problem, DynamicProgram) else "")
    graph = graph_of(problem)
    if reason := not_convex(problem):
        return reason
    if graph.has_integers:
        return "it takes no integers; use policy-graph"
    if graph.horizon:
        return "it needs an endless horizon with a discount below 1, and this one ends; use sddp"
    forks = [node.fork for node in graph.nodes]
    ring = all(len(fork.children) == 1 for fork in forks)
    if not (all(_edges(fork) == _edges(forks[0]) for fork in forks) or (ring and periodic)):
        instead = "ce-inf-sddp" if ring else "sddp"
        return f"the graph is not stationary, as its nodes differ in their children; use {instead}"
    for state in np.flatnonzero(np.isinf(graph.state_bounds).any(axis=0)):
        return f"the state {graph.states.names[state]!r} is unbounded; bound it, or use sddp"
    return None


def _edges(fork: Fork) -> dict[int, float]:
    return dict(zip(fork.children.tolist(), fork.odds[0, 0].tolist(), strict=True))


def mean_discount(graph: PolicyGraph) -> float:
    """The discount of a step, as a geometric mean over the nodes that the graph comes back to."""
    fork, met = graph.nodes[0].fork, {}
    while (child := int(fork.children[0])) not in met:
        fork = graph.nodes[child].fork
        met[child] = float(fork.odds.sum())
    ring = [*met.values()][[*met].index(child) :]
    return float(np.prod(ring) ** (1 / len(ring)))


def unrolled(graph: PolicyGraph, stages: int) -> PolicyGraph:
    """The graph's own nodes as the first stage, and a copy of their children for each later one."""
    fork, count = graph.nodes[0].fork, len(graph.nodes)
    size = len(fork.children)
    forks = [Fork(count + size * t + np.arange(size), fork.odds) for t in range(stages - 1)]
    forks.append(Fork(fork.children[:0], fork.odds[..., :0]))
    nodes = [replace(node, fork=forks[0]) for node in graph.nodes]
    nodes += [replace(graph.nodes[c], fork=later) for later in forks[1:] for c in fork.children]
    return graph.with_nodes(nodes)
