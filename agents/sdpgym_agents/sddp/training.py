"""The backward pass, and the bound."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Transitions
from sdpgym_agents.graphs import kin_of
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.aversion import Aversion, adjusted
from sdpgym_agents.sddp.expectation import Ahead, Expectation, Valuation, exactly
from sdpgym_agents.sddp.workers import Workers


class Trial(NamedTuple):
    """Points at which to improve one node's cost-to-go."""

    node: int
    states: Array
    beliefs: Array


class Trainer:
    """Improves an approximation."""

    def __init__(self, model: Approximation, workers: Workers, aversion: Aversion) -> None:
        self._model, self._aversion = model, aversion
        self._expectation = Expectation(model, workers)
        self.floored = False
        """Whether the last pass met a floor, which then shapes the policy."""
        # Nodes with the same children, as a Markov stage has, all learn from each solve of those.
        kin: dict[bytes, dict[tuple[int, int], Array]] = defaultdict(dict)
        for number in dict.fromkeys(model.holders):
            node = model.graph.nodes[number]
            order = node.transitions.children.argsort()
            for option in np.flatnonzero(node.transitions.probabilities.any(axis=(1, 2))).tolist():
                kin[kin_of(node.transitions)][number, option] = node.transitions.probabilities[
                    option, 0, order
                ]
        self._kin = {key: ([*edges], np.array([*edges.values()])) for key, edges in kin.items()}

    def bound(self, value: Valuation | None = None) -> float:
        """A lower bound on the optimal cost."""
        graph = self._model.graph
        start, value = (graph.initial[None], graph.prior[None]), value or exactly(self._model)
        if self._aversion.neutral:
            return float(self._expectation.expected(graph.root, 0, *start, value)[0])
        found = {c: self._expectation.child(c, *start, value) for c in graph.root.children.tolist()}
        return float(self._averse(0 * start[0], graph.root, 0, found)[0, 0, -1])

    def backward(
        self, trials: Iterable[Trial], value: Valuation, stop: Callable[[], object]
    ) -> float:
        """Cut at each trial in turn. Returns the most by which a cost-to-go rose."""
        gain, self.floored = 0.0, False
        refine = self._refine_beliefs if self._model.learning else self._refine
        for trial in trials:
            gain = max(gain, refine(trial, value))
            if stop():
                break
        return gain

    def _refine(self, trial: Trial, value: Valuation) -> float:
        nodes, states = self._model.graph.nodes, trial.states
        children = np.sort(nodes[trial.node].transitions.children)
        found = {
            c: self._expectation.child(c, states, trial.beliefs, value) for c in children.tolist()
        }
        owners, edges = self._kin[kin_of(nodes[trial.node].transitions)]
        cuts: Iterable[Array]
        if not self._aversion.neutral:
            cuts = (
                self._averse(states, nodes[number].transitions, option, found)
                for number, option in owners
            )
        elif self._model.multiple:
            planes = [self._planes(states, ahead) for ahead in found.values()]
            cuts = (np.concatenate([*map(np.multiply, row, planes)], axis=1) for row in edges)
        else:
            shares = np.array([self._planes(states, ahead) for ahead in found.values()])
            cuts = (edges @ shares.reshape(len(shares), -1)).reshape(-1, *shares.shape[1:])
        return max(self._add(*owner, states, cut) for owner, cut in zip(owners, cuts, strict=True))

    def _averse(
        self, states: Array, transitions: Transitions, option: int, found: dict[int, Ahead]
    ) -> Array:
        """The cuts under a risk measure, which weighs all children's outcomes together."""
        ways = np.flatnonzero(transitions.probabilities[option, 0])
        every = [found[child] for child in transitions.children[ways].tolist()]
        probabilities = [
            edge * ahead.probabilities[0]
            for edge, ahead in zip(transitions.probabilities[option, 0, ways], every, strict=True)
        ]
        values, slopes = (np.concatenate([ahead[k] for ahead in every], axis=1) for k in (1, 2))
        measure = self._aversion.before(transitions.children[ways])
        weights, penalties = adjusted(measure, np.concatenate(probabilities), values)
        planes = self._planes(states, Ahead(weights, values, slopes))
        planes[:, 0, -1] -= penalties
        return planes

    def _refine_beliefs(self, trial: Trial, value: Valuation) -> float:
        """A child's belief depends on the node and option before it, so no solve is shared."""
        transitions, gain = self._model.graph.nodes[trial.node].transitions, 0.0
        for option in np.flatnonzero(transitions.probabilities.any(axis=(1, 2))).tolist():
            found = self._expectation.children(
                transitions, option, trial.states, trial.beliefs, value
            )
            cut = np.sum([self._planes(trial.states, ahead) for _, ahead in found], axis=0)
            cut = np.concatenate([cut[..., :-1], -trial.beliefs[:, None], cut[..., -1:]], axis=2)
            points = np.hstack([trial.states, trial.beliefs])
            gain = max(gain, self._add(trial.node, option, points, cut))
        return gain

    def _planes(self, states: Array, ahead: Ahead) -> Array:
        """Shape (points, groups, states + 1): a child's share of each cut."""
        probabilities = ahead.probabilities
        if self._model.multiple:
            values, slopes = probabilities * ahead.values, probabilities[..., None] * ahead.slopes
        else:
            values, slopes = (
                np.vecdot(probabilities, ahead.values)[:, None],
                probabilities[:, None] @ ahead.slopes,
            )
        return np.concatenate([slopes, values[..., None] - slopes @ states[..., None]], axis=2)

    def _add(self, number: int, option: int, points: Array, planes: Array) -> float:
        model = self._model
        gain, floored = model.pools[number][option].add(points, planes, model.graph.cost_unit)
        self.floored |= floored
        return gain
