"""Compiled sampling of what follows a decision: the child, its listed outcome and the beliefs.

A graph's probabilities and outcomes are laid end to end in one array, `figures`. The array `index`
has a row for each node, and one more for the root, which says where that node's are.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdpgym.lp.compiling import routine, step
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import END, Node, Transitions

# The columns of `index`: three counts, and then the starts of five blocks of `figures`.
_OPTIONS, _CHILDREN, _OUTCOMES, _TARGETS, _EDGES, _VALUES, _WEIGHTS, _THRESHOLDS = range(8)


def tabulate(nodes: Sequence[Node], root: Transitions) -> tuple[Array, Array]:
    """The pair (index, figures) of a graph."""
    rows = [(n.transitions, (n.outcomes, n.probabilities, n.thresholds)) for n in nodes]
    rows.append((root, (np.zeros(0),) * 3))
    counts = [(len(edge.probabilities), len(edge.children), len(own[0])) for edge, own in rows]
    blocks = [x.ravel() for edge, own in rows for x in (edge.children, edge.probabilities, *own)]
    starts = np.cumsum([0, *map(len, blocks[:-1])]).reshape(len(rows), -1)
    return np.hstack([counts, starts]).astype(np.int64), np.concatenate(blocks, dtype=float)


@step
def draw(
    tables: Any, choice: Any, uniforms: Array, may_stop: bool, randoms: Array, beliefs: Array
) -> int:
    """Draw one episode's next node, and return it. At END, nothing is written.

    Args:
        tables: What `tabulate` gives.
        choice: The row of the node that is left, the option taken there, and the true model.
        uniforms: A number for the child, and one for its outcome.
        may_stop: As in `ScenarioSampler.advance`.
        randoms: Where the child's outcome is written.
        beliefs: The probability of each model, which is updated by Bayes' rule.
    """
    (index, figures), (parent, option, model) = tables, choice
    children, models = index[parent, _CHILDREN], len(beliefs)
    edges = index[parent, _EDGES] + option * models * children
    taken = 0
    if may_stop or index[parent, _OPTIONS] * models * children > 1:
        own = edges + model * children
        taken = _choose_child(figures[own : own + children], uniforms[0], may_stop)
    if taken == children:
        return END
    child = int(figures[index[parent, _TARGETS] + taken])
    outcomes = index[child, _OUTCOMES]
    first = index[child, _THRESHOLDS] + model * (outcomes - 1)
    drawn = _count_below(figures[first : first + outcomes - 1], uniforms[1])
    for k in range(len(randoms)):
        randoms[k] = figures[index[child, _VALUES] + drawn * len(randoms) + k]
    if models > 1:
        evidence = 0.0
        for m in range(models):
            beliefs[m] *= figures[edges + m * children + taken]
            beliefs[m] *= figures[index[child, _WEIGHTS] + m * outcomes + drawn]
            evidence += beliefs[m]
        for m in range(models):
            beliefs[m] /= evidence
    return child


@step
def _choose_child(probabilities: Array, uniform: float, may_stop: bool) -> int:
    """The place of the child, or the number of children if the episode stops."""
    whole = running = 0.0
    for probability in probabilities:
        whole += probability
    level = uniform if may_stop else uniform * whole
    for k in range(len(probabilities)):
        running += probabilities[k]
        if running > level:
            return k
    return len(probabilities)


@step
def _count_below(ascending: Array, value: float) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def draw_each(tables: Any, choices: Array, uniforms: Array, may_stop: bool, after: Any) -> None:
    """`draw` for each row of `choices` and `uniforms`, into (nodes, randoms, beliefs)."""
    nodes, randoms, beliefs = after
    for k in range(len(nodes)):
        choice = choices[k, 0], choices[k, 1], choices[k, 2]
        nodes[k] = draw(tables, choice, uniforms[k], may_stop, randoms[k], beliefs[k])
