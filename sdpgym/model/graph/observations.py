"""What an agent sees of a policy graph, and the way back from an observation to the model."""

from functools import cached_property
from itertools import accumulate

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import whole
from sdpgym.model.graph.actions import FLOAT32_ERROR, roundest
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.records import FIRST_STATE, RecordLayout, SingleEpisode
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Variable

_UNBOUNDED = 1e30  # an observation space must be finite
_NEAR_A_BOUND = 1e-6


class Observer:
    """Writes and reads observations: period, node, incoming state, random values and beliefs.

    The period is left out if there is no horizon, the node if the period settles it, and the
    beliefs if there is only one model.

    Args:
        graph: The model that is observed.
        horizon: The number of periods, or None if the graph has a cycle.
    """

    def __init__(self, graph: CompiledGraph, horizon: int | None) -> None:
        self._graph, self._horizon = graph, horizon
        edges = [graph.root, *(node.transitions for node in graph.nodes)]
        chain = all(len(edge.children) <= 1 for edge in edges)
        self.shows_node = not (chain and (horizon or len(graph.nodes) == 1))
        """Whether the node is a feature."""
        self._shows_beliefs = len(graph.models) > 1
        period = [Variable("period", 0, horizon, categorical=True)] if horizon else []
        node = [Variable("node", END, len(graph.nodes) - 1, categorical=True)] * self.shows_node
        self._labels = (*period, *node)
        sizes = len(self._labels), len(graph.initial), len(graph.randoms.names)
        self._starts = [*accumulate(sizes)]  # of the states, the random values and the beliefs
        self._layout = layout = RecordLayout(graph)
        end = (layout.beliefs if self._shows_beliefs else layout.randoms).stop
        # An observation is a stretch of a record, with the period or a lone 0 written in front.
        self._shows_nothing = end == FIRST_STATE and not self._labels
        self._shown = slice(FIRST_STATE - (len(self._labels) or self._shows_nothing), end)

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        """The entries of an observation, with their ranges."""
        graph = self._graph
        extremes = np.nan_to_num(graph.random_bounds, neginf=-_UNBOUNDED, posinf=_UNBOUNDED)
        bounds = graph.state_bounds.clip(-_UNBOUNDED, _UNBOUNDED).tolist()
        features = (
            *self._labels,
            *map(Variable, graph.states.names, *bounds),
            *map(Variable, graph.randoms.names, *extremes.tolist()),
            *(Variable(f"belief_{model}", 0, 1) for model in graph.models if self._shows_beliefs),
        )
        return features or (Variable("node", END, 0),)

    def observe(self, period: int, state: Columns) -> Array:
        """A new float32 array with the features along its last axis.

        Args:
            period: The period, counted from 0.
            state: The fields of a `NodeStates`, or a `SingleEpisode`.
        """
        if type(state) is SingleEpisode:
            seen = by_feature = state[0][0, self._shown].astype(np.float32)
        else:
            seen = self._layout.pack(state)[:, self._shown].astype(np.float32)
            by_feature = seen.T
        if self._horizon or self._shows_nothing:
            by_feature[0] = period if self._horizon else 0
        return seen

    def read(self, observations: Array) -> NodeStates:
        """The node states behind observations, with float32's rounding undone as far as can be.

        Args:
            observations: A batch of shape (episodes, features).
        """
        graph, count = self._graph, len(observations)
        where, states, randoms, beliefs = np.split(observations.astype(float), self._starts, axis=1)
        nodes = whole(where, self._labels)[-1] if self._labels else np.zeros(count, int)
        if not self._shows_beliefs:
            beliefs = np.ones((count, 1))
        if (beliefs < 0).any() or not beliefs.sum(axis=1).all():
            raise SdpgymError("The observation's belief rules out every model, or is negative.")
        beliefs = beliefs / beliefs.sum(axis=1, keepdims=True)
        nodes = np.where(nodes < len(graph.nodes), nodes, END)
        return NodeStates(
            nodes, self._unrounded(states), self._as_listed(randoms), beliefs, 0 * nodes
        )

    def _unrounded(self, states: Array) -> Array:
        """States with rounding undone, which may have taken them just past a bound.

        One that lies well outside its bounds, as a related problem's may, is kept as it was seen.
        An integer state is always clipped, since planners may hold it in binary digits.
        """
        states = roundest(states, abs(states) * FLOAT32_ERROR)
        within = states.clip(*self._graph.state_bounds)
        close = abs(within - states) <= _NEAR_A_BOUND * abs(within).clip(min=1)
        return np.where(close | self._graph.integer_states, within, states)

    def _as_listed(self, randoms: Array) -> Array:
        """Each value as the listed outcome that float32 rounds to it, if there is one."""
        values = self._listed_values
        listed = values[values[:-1].astype(np.float32).searchsorted(randoms)]
        return np.where(listed.astype(np.float32) == randoms, listed, randoms)

    @cached_property
    def _listed_values(self) -> Array:
        outcomes = (node.outcomes.ravel() for node in self._graph.nodes)
        return np.unique(np.concatenate([[0.0], *outcomes]))
