"""Sampling scenarios: the next node and its random values, between two decisions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import END, Transitions

FINITE_DRAWS = 3  # for the child, its listed outcome, and at the start the true model


class NodeStates(NamedTuple):
    """A batch of episodes that have just arrived at a node. Each array has a row for each."""

    nodes: Array
    """The number of the node, or END if the episode has stopped."""
    states: Array
    """The incoming state."""
    randoms: Array
    """The random values that were drawn at the node."""
    beliefs: Array
    """The probability of each candidate model, given all that has been seen."""
    models: Array
    """The number of the true model, which no agent sees."""

    def some(self, rows: Any) -> "NodeStates":
        """A part of the batch.

        Args:
            rows: The episodes to keep, as a NumPy index.
        """
        return NodeStates(*[column[rows] for column in self])


def by_node(nodes: Array) -> Iterator[tuple[int, Any]]:
    """Group a batch by node: yield each node's number, with an index of the episodes at it.

    Args:
        nodes: The node of each episode. Those at END are left out.
    """
    first = int(nodes[0]) if len(nodes) else END
    if len(nodes) <= 1 or (nodes == first).all():
        if first != END:
            yield first, slice(None)
        return
    for number in np.unique(nodes[nodes != END]).tolist():
        yield number, np.flatnonzero(nodes == number)


class ScenarioSampler:
    """Turns uniform numbers into the nodes and the random values of episodes.

    Args:
        graph: The model to sample from.
    """

    def __init__(self, graph: CompiledGraph) -> None:
        self._nodes, self._root, self._process = graph.nodes, graph.root, graph.noise_process
        self._initial, self._prior = graph.initial, graph.prior
        self._finite, self._width = graph.has_finite_noise, len(graph.randoms.names)
        self._objective = graph.objective_states
        edges = [*(node.transitions for node in graph.nodes), graph.root]
        self._rows = {transitions: row for row, transitions in enumerate(edges)}
        self.draws = FINITE_DRAWS + graph.continuous_draws
        """How many uniform numbers an episode needs for one step."""

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        """The graph's probabilities and outcomes, in the form that compiled code reads."""
        from sdpgym.model.graph.drawing import tabulate  # loads numba

        return tabulate(self._nodes, self._root)

    def start(self, noise: Array) -> NodeStates:
        """Draw each episode's true model, its first node, and that node's random values.

        Args:
            noise: Uniform numbers of shape (draws, episodes).
        """
        count = noise.shape[1]
        models = self._prior.cumsum()[:-1].searchsorted(noise[2])
        states, beliefs = np.tile(self._initial, (count, 1)), np.tile(self._prior, (count, 1))
        randoms = np.zeros((count, self._width))
        randoms[:, self._objective.slots] = self._objective.initial
        before = NodeStates(models, states, randoms, beliefs, models)
        return self.advance(self._root, 0, before, states, noise, False)

    def advance(
        self,
        transitions: Transitions,
        options: Any,
        here: NodeStates,
        states: Array,
        noise: Array,
        may_stop: bool,
    ) -> NodeStates:
        """Draw each episode's child and its outcome, and update the beliefs by Bayes' rule.

        Args:
            transitions: Those of the node that all the episodes are leaving.
            options: The number of the option that each episode chose, or one number for all.
            here: The episodes as they arrived at that node.
            states: Their outgoing states.
            noise: Uniform numbers of shape (draws, episodes).
            may_stop: Whether an episode stops with the probability that the children lack from 1.
                If not, the children's probabilities are scaled to sum to 1.
        """
        from sdpgym.model.graph.drawing import draw_each  # loads numba

        count = len(states)
        choices = np.empty((count, 3), np.int64)
        choices[:, 0], choices[:, 1], choices[:, 2] = self._rows[transitions], options, here.models
        nodes, randoms = np.empty(count, np.int64), np.zeros((count, self._width))
        beliefs = np.array(here.beliefs, float, order="C")
        draw_each(self.tables, choices, noise[:2].T.copy(), may_stop, (nodes, randoms, beliefs))
        if not self._finite:
            for number, rows in by_node(nodes):
                randoms[rows] = self._with_continuous(
                    number, randoms[rows], here.randoms[rows], noise[:, rows].T
                )
        if len(slots := self._objective.slots):
            for number, rows in by_node(nodes):
                before = here.randoms[rows][:, slots]
                randoms[rows] = self._nodes[number].updated(randoms[rows], slots, before)
        return NodeStates(nodes, states, randoms, beliefs, here.models)

    def signature(self) -> list[Array]:
        """The random values that fixed uniform numbers give, which identify continuous noise."""
        noise = (np.arange(1, 1 + 4 * self.draws) * 0.618034 % 1).reshape(self.draws, 4)
        here, drawn = self.start(noise), []
        for node in self._nodes:
            drawn.append(here.randoms)
            here = self.advance(node.transitions, 0, here, here.states, noise, False)
        return drawn

    def _with_continuous(
        self, number: int, randoms: Array, before: Array, uniforms: Array
    ) -> Array:
        """A node's random values with the continuous ones drawn, given those of the step before."""
        self._nodes[number].draw(randoms, uniforms[:, FINITE_DRAWS:])
        if self._process and number:  # a process needs a linear graph, so the node is the stage
            slots, process = self._process
            randoms[:, slots] = process.step(
                number, before[:, slots], uniforms[:, -process.draws :]
            )
        return randoms
