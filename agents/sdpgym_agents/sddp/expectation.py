"""Looking one step ahead: every outcome of every child, from a batch of points."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sdpgym.lp.program import Cases
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Node, Transitions
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.workers import Workers

CasesUnder = Callable[[int], Cases]
_MOST_TO_TOUR = 4096


class Valuation(Protocol):
    """A way to value a child's cases: exactly, or by a relaxation that gives cuts."""

    def __call__(
        self, number: int, cases_under: CasesUnder, workers: Workers
    ) -> tuple[Array, Array]:
        """For each case, a value and its slopes in the incoming state."""


class Ahead(NamedTuple):
    """One child's values from each point, with shape (points, outcomes, ...)."""

    probabilities: Array
    """Of each outcome, given the child, or under beliefs jointly with the child."""
    values: Array
    slopes: Array


class Expectation:
    """Solves children for a batch of points, in an order that suits a warm start."""

    def __init__(self, model: Approximation, workers: Workers) -> None:
        self._model, self._workers = model, workers
        self._tours: dict[Node, Array] = {}

    def children(
        self, transitions: Transitions, option: int, states: Array, beliefs: Array, value: Valuation
    ) -> list[tuple[float, Ahead]]:
        """Each child that can follow under an option, with the factor that its odds still need."""
        found = []
        for way in np.flatnonzero(transitions.probabilities[option].any(axis=0)):
            edge = transitions.probabilities[option, :, way]
            if self._model.learning:
                found.append(
                    (1.0, self.child(transitions.children[way], states, beliefs * edge, value))
                )
            else:
                found.append(
                    (edge[0], self.child(transitions.children[way], states, beliefs, value))
                )
        return found

    def expected(
        self, transitions: Transitions, option: int, states: Array, beliefs: Array, value: Valuation
    ) -> Array:
        """The expected value of what follows each point."""
        total = np.zeros(len(states))
        for factor, ahead in self.children(transitions, option, states, beliefs, value):
            total += factor * (ahead.probabilities * ahead.values).sum(axis=1)
        return total

    def child(self, number: int, states: Array, weights: Array, value: Valuation) -> Ahead:
        """One child's values. `weights` is each point's chance of each model and this child."""
        model, node = self._model, self._model.graph.nodes[number]
        shape = len(states), len(node.outcomes)
        pairs = self.pairs(node, states)
        places = pairs[0] * shape[1] + pairs[1]
        if model.learning:
            joint = weights[:, None, :] * node.probabilities.T
            probabilities = joint.sum(axis=2)
            # A case that cannot happen has no weight, so any belief will do for it.
            beliefs = np.where(probabilities[..., None] > 0, joint, model.graph.prior).reshape(
                len(places), -1
            )
            beliefs /= beliefs.sum(axis=1, keepdims=True)
            randoms, pairs = np.tile(node.outcomes, (shape[0], 1)), np.array([pairs[0], places])
        else:
            probabilities, randoms, beliefs = node.probabilities, node.outcomes, weights

        def cases_under(option: int) -> Cases:
            parameters = model.parameters(node, randoms, option, beliefs)
            return Cases(states, np.ascontiguousarray(parameters), pairs)

        found, planes = value(number, cases_under, self._workers)
        values, slopes = np.empty_like(found), np.empty_like(planes)
        values[places], slopes[places] = found, planes
        return Ahead(probabilities, values.reshape(shape), slopes.reshape(*shape, planes.shape[1]))

    def pairs(self, node: Node, states: Array) -> Array:
        """Shape (2, count): each point with each of a node's outcomes."""
        from sdpgym_agents.sddp.ordering import snake, tour  # loads numba

        def path(points: Array) -> Array:
            return tour(points) if 2 < len(points) <= _MOST_TO_TOUR else np.arange(len(points))

        if node not in self._tours:
            self._tours[node] = path(node.outcomes)
        outcomes, points = self._tours[node], path(states)
        if len(points) > len(outcomes):  # the denser set goes inside
            return snake(outcomes, points)[::-1].copy()
        return snake(points, outcomes)


def exactly(model: Approximation, acting: bool = False) -> Valuation:
    """Values by the best option's own program. Its slopes are cuts only if all is convex."""

    def value(number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        solver = (model.acting if acting else model.exact)(model.graph.nodes[number])
        found = model.best(number, solver, cases_under, workers=workers, outputs=False)[1]
        return found.values, found.slopes

    return value
