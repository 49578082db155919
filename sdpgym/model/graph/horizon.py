"""What a graph's edges imply: whether it ends, and by what criterion it is scored."""

import graphlib
from collections.abc import Sequence

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.criteria import NEGLIGIBLE_WEIGHT, Criterion, Discounted, Finite, UntilStopped
from sdpgym.model.graph.nodes import Node, Transitions

_ROUNDING = 1e-9
_LONGEST_CUTOFF = 100_000


def children_first(nodes: Sequence[Node]) -> list[int] | None:
    """The nodes' numbers in reverse topological order, or None if the graph has a cycle."""
    children = {number: node.transitions.children.tolist() for number, node in enumerate(nodes)}
    try:
        return list(graphlib.TopologicalSorter(children).static_order())
    except graphlib.CycleError:
        return None


def first_steps(nodes: Sequence[Node], root: Transitions) -> Array:
    """Each node's stage: the earliest step, from 0, at which it can be reached."""
    steps = np.full(len(nodes), len(nodes))
    steps[root.children] = 0
    for number, node in enumerate(nodes):  # which are in breadth-first order
        np.minimum.at(steps, node.transitions.children, steps[number] + 1)
    return steps


def criterion_of(nodes: Sequence[Node], root: Transitions) -> tuple[Criterion, bool]:
    """The criterion by which a graph's episodes are scored, and whether they stop at random.

    If the probabilities have the same sum at every node that has children, that sum is a discount
    factor, and episodes run their full length. Otherwise what a node's probabilities lack from 1
    is the chance that an episode stops there, and nothing is discounted.

    Args:
        nodes: All nodes of the graph.
        root: The edges to the first nodes.
    """
    sums = np.concatenate([node.transitions.probabilities.sum(axis=2).ravel() for node in nodes])
    sums = sums[sums > 0]
    uniform = len(sums) == 0 or bool(np.ptp(sums) <= _ROUNDING)
    discount = min(round(float(sums[0]), 12), 1.0) if uniform and len(sums) else 1.0
    order = children_first(nodes)
    if order is not None:
        depth = np.zeros(len(nodes), int)
        for number in order:
            depth[number] = 1 + depth[nodes[number].transitions.children].max(initial=0)
        return Finite(int(depth[root.children].max()), discount), not uniform
    _check_stops(nodes)
    if discount < 1 - _ROUNDING:
        return Discounted(discount), False
    return UntilStopped(_cutoff(nodes)), True


def _check_stops(nodes: Sequence[Node]) -> None:
    """Refuse nodes among which an episode could stay for ever."""
    trapped, changed = np.ones(len(nodes)), True
    while changed:
        changed = False
        for number in np.flatnonzero(trapped)[::-1]:
            transitions = nodes[number].transitions
            if (transitions.probabilities @ trapped[transitions.children]).max() < 1 - _ROUNDING:
                trapped[number], changed = 0, True
    if trapped.any():
        raise SdpgymError(
            f"A cycle through node {nodes[np.flatnonzero(trapped)[-1]].label!r} never stops. "
            "Give it a discount: make some node's probabilities sum to less than 1. Without "
            "one, use sddp on a finite graph, or dp on a discrete problem scored by Average."
        )


def _cutoff(nodes: Sequence[Node]) -> int:
    """The number of steps that, under any policy, only a negligible share of episodes outlast."""
    alive = np.ones(len(nodes))
    for steps in range(1, _LONGEST_CUTOFF):
        edges = (node.transitions for node in nodes)
        alive = np.array([(edge.probabilities @ alive[edge.children]).max() for edge in edges])
        if alive.max() <= NEGLIGIBLE_WEIGHT:
            return steps
    raise SdpgymError(f"An episode may well last {_LONGEST_CUTOFF:,} steps. Discount more.")
