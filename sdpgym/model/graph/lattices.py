"""Recognising a sparse lattice, so that a planner can share each solve among a stage's nodes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.nodes import Fork, Node

_LEAST_NODES, _LEAST_DENSITY = 20, 0.05


def with_common_children(nodes: Sequence[Node], root: Fork) -> list[Node]:
    """The nodes, with each wide stage's edges filled up with ones of probability 0.

    No value changes. But each node of the next stage must then be feasible from any of this one.
    """
    steps, stages, found = first_steps(nodes, root), defaultdict(list), list(nodes)
    for number, step in enumerate(steps.tolist()):
        stages[step].append(number)
    for step, numbers in stages.items():
        edges = np.concatenate([nodes[number].fork.children for number in numbers])
        children = np.unique(edges)
        dense = len(edges) >= max(_LEAST_DENSITY * len(numbers), 2) * len(children)
        one_program = len({id(nodes[child].template.variables) for child in children}) == 1
        if len(children) < _LEAST_NODES or not (dense and one_program):
            continue
        for number in numbers if (steps[children] == step + 1).all() else ():
            if len((fork := nodes[number].fork).children):
                odds = np.zeros((1, 1, len(children)))
                odds[..., children.searchsorted(fork.children)] = fork.odds
                found[number] = replace(nodes[number], fork=Fork(children, odds))
    return found
