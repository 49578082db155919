"""What chance does between the decisions of a policy graph."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import END, Node, Transitions
from sdpgym.model.graph.stage import Followed

_FINITE_DRAWS = 3  # for the child, its listed outcome, and at the start the true model


class NodeStates(NamedTuple):
    """A batch of episodes on arriving at a node, a row for each."""

    nodes: Array
    states: Array
    randoms: Array
    beliefs: Array
    models: Array
    """The true model, which no agent sees."""

    def some(self, rows: Any) -> "NodeStates":
        """Some of the rows."""
        return NodeStates(*[column[rows] for column in self])


def by_node(nodes: Array) -> Iterator[tuple[int, Any]]:
    """Each node that a batch is at, short of END, and its rows."""
    first = int(nodes[0]) if len(nodes) else END
    if len(nodes) <= 1 or (nodes == first).all():
        if first != END:
            yield first, slice(None)
        return
    for number in np.unique(nodes[nodes != END]).tolist():
        yield number, np.flatnonzero(nodes == number)


class Chances:
    """Draws children and outcomes from uniform numbers of shape (draws, episodes)."""

    def __init__(
        self,
        nodes: Sequence[Node],
        root: Transitions,
        initial: Array,
        prior: Array,
        followed: Followed | None,
    ) -> None:
        self._nodes, self._root, self._initial, self._prior = nodes, root, initial, prior
        self.followed = followed
        """The Markov process, if there is one."""
        sampled = max(sum(noise.draws for _, noise in node.samplers) for node in nodes)
        self.draws = _FINITE_DRAWS + sampled + (followed.process.draws if followed else 0)
        self.finite = self.draws == _FINITE_DRAWS
        """Whether the nodes list all their outcomes. If not, a planner must discretise."""

    def begin(self, noise: Array) -> NodeStates:
        """The first situations."""
        count = noise.shape[1]
        models = self._prior.cumsum()[:-1].searchsorted(noise[2])
        states, beliefs = np.tile(self._initial, (count, 1)), np.tile(self._prior, (count, 1))
        before = NodeStates(models, states, states[:, :0], beliefs, models)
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
        """Draw each episode's child and its outcome, and update the beliefs by Bayes' rule."""
        if transitions.only is None or transitions.only == END or may_stop:
            nodes, randoms, beliefs = self._branch(transitions, options, here, noise, may_stop)
        else:  # the usual case, kept quick
            child, nodes, beliefs = (
                self._nodes[transitions.only],
                np.empty(len(states), int),
                here.beliefs,
            )
            nodes.fill(transitions.only)
            randoms = child.outcomes.take(child.thresholds[0].searchsorted(noise[1]), 0)
        if not self.finite:
            for number, rows in by_node(nodes):
                randoms[rows] = self._sample(
                    number, randoms[rows], here.randoms[rows], noise[:, rows].T
                )
        return NodeStates(nodes, states, randoms, beliefs, here.models)

    def _branch(
        self, transitions: Transitions, options: Any, here: NodeStates, noise: Array, may_stop: bool
    ) -> tuple[Array, Array, Array]:
        models, learning = here.models, len(self._prior) > 1
        level = (
            noise[0]
            if may_stop
            else noise[0] * transitions.probabilities[options, models].sum(axis=1)
        )
        ways = (transitions.cumulative[options, models] <= level[:, None]).sum(axis=1)
        nodes, beliefs = transitions.targets[ways], here.beliefs.copy()
        randoms = np.zeros((len(nodes), self._nodes[0].outcomes.shape[1]))
        for number, rows in by_node(nodes):
            child = self._nodes[number]
            if learning:
                drawn = (child.thresholds[models[rows]] < noise[1, rows, None]).sum(axis=1)
                chosen = np.broadcast_to(options, len(nodes))[rows]
                joint = (
                    beliefs[rows]
                    * transitions.probabilities[chosen, :, ways[rows]]
                    * child.probabilities[:, drawn].T
                )
                beliefs[rows] = joint / joint.sum(axis=1, keepdims=True)
            else:
                drawn = child.thresholds[0].searchsorted(noise[1, rows])
            randoms[rows] = child.outcomes.take(drawn, 0)
        return nodes, randoms, beliefs

    def _sample(self, number: int, randoms: Array, before: Array, uniforms: Array) -> Array:
        """The random values with the continuous ones drawn. A process's node is its stage."""
        self._nodes[number].draw(randoms, uniforms[:, _FINITE_DRAWS:])
        if self.followed and number:
            slots, process = self.followed
            randoms[:, slots] = process.step(
                number, before[:, slots], uniforms[:, -process.draws :]
            )
        return randoms
