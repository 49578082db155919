"""Playing episodes of a policy graph: project the action, charge the stage, draw what follows."""

import numpy as np

from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.projection import REPAIR_TOLERANCE, Projection
from sdpgym.model.graph.sampling import NodeStates, ScenarioSampler, SingleEpisode, by_node
from sdpgym.model.problem import Step


class GraphSimulator:
    """`Problem.start` and `Problem.step` for a policy graph, for one episode or for a batch.

    Args:
        graph: The model to play.
        sampler: What draws the model's nodes and random values.
        sign: 1 to report costs, and -1 to report profits.
    """

    def __init__(self, graph: CompiledGraph, sampler: ScenarioSampler, sign: float) -> None:
        self._graph, self._sampler, self._sign = graph, sampler, sign
        self._projection = Projection(graph)

    def start(self, noise: Columns) -> NodeStates:
        """The first node states.

        Args:
            noise: Uniform numbers: an array of shape (draws, episodes), or one episode's list.
        """
        if isinstance(noise, np.ndarray):
            return self._sampler.start(noise)
        return SingleEpisode(*self._sampler.start(np.array(noise)[:, None]))

    def step(self, state: Columns, action: Columns, noise: Columns) -> Step:
        """Play one stage.

        Args:
            state: The node states, from `start` or from the step before.
            action: One column, which holds the env's action or a batch of them.
            noise: Uniform numbers, as for `start`.
        """
        if isinstance(state, SingleEpisode):
            return self._step_one(state, action[0], noise)
        here, names = NodeStates(*state), self._graph.parts
        after = NodeStates(*[column.copy() for column in here])
        results = np.zeros((len(here.nodes), len(names) + 1))
        for number, rows in by_node(here.nodes):
            some, results[rows] = self._step_at(
                number, here.some(rows), action[0][rows], np.asarray(noise)[:, rows]
            )
            for column, part in zip(after, some, strict=True):
                column[rows] = part
        parts = dict(zip(names, results[:, :-1].T * self._sign, strict=True))
        return after, parts, results[:, -1] > REPAIR_TOLERANCE, after.nodes == END

    def _step_one(self, here: SingleEpisode, action: Array, noise: Columns) -> Step:
        """One episode's step, with its results as Python numbers."""
        after, results = self._step_at(
            here.nodes.item(), here, action[None], np.array(noise)[:, None]
        )
        *costs, distance = results.tolist()[0]
        amounts = costs if self._sign > 0 else [-cost for cost in costs]
        parts = dict(zip(self._graph.parts, amounts, strict=True))
        return SingleEpisode(*after), parts, distance > REPAIR_TOLERANCE, after.nodes.item() == END

    def _step_at(
        self, number: int, here: NodeStates, actions: Array, noise: Array
    ) -> tuple[NodeStates, Array]:
        """Step episodes that are all at one node.

        Returns:
            The next node states, and a row for each episode with its cost parts followed by the
            distance by which its action was moved.
        """
        graph = self._graph
        node, states = graph.nodes[number], len(graph.initial)
        options, outputs = self._projection.project(node, here, actions)
        after = self._sampler.advance(
            node.transitions, options, here, outputs[:, :states], noise, graph.stops_at_random
        )
        if node.template.curves:
            return after, np.hstack([graph.stage_costs(node, outputs), outputs[:, -1:]])
        return after, outputs[:, states + graph.action_codec.size :]
