"""Playing episodes of a policy graph: project the action, charge the stage, draw what follows."""

from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import END, Node, Template
from sdpgym.model.graph.projection import REPAIR_TOLERANCE, Projection
from sdpgym.model.graph.records import NODE, RecordLayout, SingleEpisode
from sdpgym.model.graph.sampling import NodeStates, ScenarioSampler, by_node
from sdpgym.model.problem import Step

if TYPE_CHECKING:
    from sdpgym.model.graph.stepping import CompiledStep


class GraphSimulator:
    """`Problem.start` and `Problem.step` for a policy graph, for one episode or for a batch.

    Args:
        graph: The model to play.
        sampler: What draws the model's nodes and random values.
        sign: 1 to report costs, and -1 to report profits.
    """

    def __init__(self, graph: CompiledGraph, sampler: ScenarioSampler, sign: float) -> None:
        self._graph, self._sampler, self._sign = graph, sampler, sign
        self._projection, self._layout = Projection(graph), RecordLayout(graph)
        self._compiled: dict[Template, CompiledStep | None] = {}
        self._places = [*zip(graph.parts, count(self._layout.results.start))]  # in a record
        self._request = graph.action_codec.request

    def start(self, noise: Columns) -> Columns:
        """The first node states.

        Args:
            noise: Uniform numbers: an array of shape (draws, episodes), or one episode's list.
        """
        if isinstance(noise, np.ndarray):
            return self._sampler.start(noise)
        return SingleEpisode([self._layout.pack(self._sampler.start(np.array(noise)[:, None]))])

    def step(self, state: Columns, action: Columns, noise: Columns) -> Step:
        """Play one stage.

        Args:
            state: The node states, from `start` or from the step before.
            action: One column, which holds the env's action or a batch of them.
            noise: Uniform numbers, as for `start`.
        """
        if type(state) is SingleEpisode:
            return self._step_one(state[0], action[0], noise)
        records, uniforms = self._layout.pack(state), np.asarray(noise).T
        for number, rows in by_node(NodeStates(*state).nodes):
            records[rows] = self._step_at(number, records[rows], action[0][rows], uniforms[rows])
        after, results = self._layout.unpack(records), records[:, self._layout.results]
        parts = dict(zip(self._graph.parts, results[:, :-1].T * self._sign, strict=True))
        return after, parts, results[:, -1] > REPAIR_TOLERANCE, after.nodes == END

    def _step_one(self, records: Array, action: Array, noise: Columns) -> Step:
        """One episode's step, with its results as Python numbers."""
        number, after = int(records.item(NODE)), records.copy()
        # The usual case goes straight to the compiled call, since a microsecond counts here.
        compiled = self._compiled.get(self._graph.nodes[number].template)
        if not (compiled and compiled.ready) or compiled.play(
            after, np.array([*noise, *self._request(action).tolist()], float)[None]
        ):
            after = self._step_at(number, records, action[None], np.array([noise]))
        (record,) = after.tolist()
        parts, sign = {}, self._sign
        for name, place in self._places:
            parts[name] = record[place] * sign
        return SingleEpisode((after,)), parts, record[-1] > REPAIR_TOLERANCE, record[NODE] == END

    def _step_at(self, number: int, records: Array, actions: Array, uniforms: Array) -> Array:
        """The next records of episodes that are all at one node. Each array has a row for each."""
        node = self._graph.nodes[number]
        if node.template not in self._compiled:
            self._compiled[node.template] = self._compiled_step(node.template)
        compiled = self._compiled[node.template]
        if compiled and not compiled.ready:
            compiled.note_use(len(records))
        if not (compiled and compiled.ready):
            return self._step_in_parts(node, records, actions, uniforms)
        after, inputs = records.copy(), np.hstack([uniforms, self._request(actions)])
        if compiled.play_shared(after, np.ascontiguousarray(inputs)):
            rows = np.isnan(after[:, -1])
            after[rows] = self._step_in_parts(node, records[rows], actions[rows], uniforms[rows])
        return after

    def _compiled_step(self, template: Template) -> "CompiledStep | None":
        """A stage's step as one call, or None if it needs Python or HiGHS."""
        only_listed = self._graph.has_finite_noise and not self._graph.has_objective_states
        if template.options or template.curves or not only_listed:
            return None
        from sdpgym.model.graph.stepping import CompiledStep  # loads numba

        solver = self._projection.solver(template)
        return CompiledStep(self._graph, solver, self._sampler.tables) if solver.kernel else None

    def _step_in_parts(self, node: Node, records: Array, actions: Array, uniforms: Array) -> Array:
        """`_step_at` for any stage, with a call for the projection and one for the sampling."""
        graph, here = self._graph, self._layout.unpack(records)
        options, outputs = self._projection.project(node, here, actions)
        states = outputs[:, : len(graph.initial)]
        after = self._layout.pack(
            self._sampler.advance(
                node.transitions, options, here, states, uniforms.T, graph.stops_at_random
            )
        )
        after[:, self._layout.results.start : -1] = graph.stage_costs(node, outputs)
        after[:, -1] = outputs[:, -1]
        return after
