"""Projecting an env's action onto the feasible decisions of a stage."""

from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.lp.program import Cases, Program, Solutions
from sdpgym.lp.scaling import scale
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import ONE, Array, Terms
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.nodes import Node, Template
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.graph.solving import solve_stage, with_tie_breaking

REPAIR_TOLERANCE = 1e-5
"""The share of its range by which float32 may move an action without that counting as a repair."""
_PENALTY = 1e4
"""What straying from the action costs, as a multiple of the stage's largest cost."""
_SLACK = 1e-9  # for the rounding in a least distance


def projection_program(graph: CompiledGraph, template: Template) -> Program:
    """The program that finds the feasible action nearest to a request, and completes it cheaply.

    The distance is the sum over the action's variables of |value - request| / range. It has a
    price that no saving in the stage can outweigh, so the stage's own cost only settles the
    other variables. A quadratic cost can outweigh any price, so there the distance has a limit
    instead, which `Projection` finds beforehand.

    Args:
        graph: The model.
        template: The stage program of one or more of its nodes.

    Returns:
        The template's program with `ActionCodec.request` as further parameters, and with the
        distance as a further output. If it is quadratic, its last parameter is the limit.
    """
    codec, cost_unit = graph.action_codec, graph.cost_unit
    places, columns = template.acting
    program = with_tie_breaking(template, cost_unit, template.program)
    scaled, widths = scale(program, cost_unit), codec.widths[places]
    costs = scaled.program.objective.where(scaled.program.objective.symbols >= 0)
    largest = abs(costs.weights(template.extremes)).max(initial=1) * cost_unit
    stretch = (widths / scaled.column_units[columns]).max(initial=1)
    program, requested = codec.with_request(program, places)
    program, above = program.with_columns(np.zeros(len(places)), np.inf)
    program, below = program.with_columns(np.zeros(len(places)), np.inf)
    distance = (above + below).times(1 / widths).total()
    program = program.with_constraints(Terms.diagonal(columns) - above + below - requested, True)
    if program.is_quadratic:
        program, limit = program.with_parameters(np.zeros(1))
        program = program.with_constraints(distance - Terms.diagonal(ONE, limit), False)
    else:
        program = program.with_cost(distance.times(_PENALTY * largest * stretch))
    return replace(program, outputs=Terms.stack([program.outputs, distance]))


def _nearest_program(program: Program) -> Program:
    """The linear program whose value is the least distance in a quadratic `projection_program`."""
    distance = program.outputs.take(np.array([program.outputs.size - 1]))
    return replace(
        program,
        objective=distance,
        constraints=program.constraints.take(np.arange(program.constraints.size - 1)),
        equality=program.equality[:-1],
        outputs=distance,
        parameters=program.parameters[:-1],
        squares=program.squares[:, :0],
    )


class Projection:
    """Turns an env's actions into feasible decisions. It keeps a solver for each stage program.

    Args:
        graph: The model.
        all_columns: Whether the outputs begin with every column of the stage.
    """

    def __init__(self, graph: CompiledGraph, all_columns: bool = False) -> None:
        self._graph, self._all_columns = graph, all_columns
        self._solvers: dict[Template, Solver] = {}
        self._nearest: dict[Template, Solver] = {}

    def project(self, node: Node, here: NodeStates, actions: Array) -> tuple[Any, Array]:
        """The decisions that actions lead to. Of options, the best-scored feasible one is taken.

        Args:
            node: The node at which all the episodes are.
            here: Their incoming states and random values.
            actions: The env's actions, with a row for each episode.

        Returns:
            The number of each episode's option, or just 0 if the node has none, and the outputs
            of the `projection_program`.
        """
        codec = self._graph.action_codec
        request = codec.request(actions)
        if not node.template.options:
            return 0, self._solve(node, here, request).outputs
        ranking = np.argsort(-actions[:, codec.score_places(node.template)], 1, kind="stable")
        chosen, last = ranking[:, 0].copy(), ranking.shape[1] - 1
        found = self._solve(node, here, request, chosen, optional=last > 0)
        for rank in range(1, last + 1):
            if not len(rows := np.flatnonzero(found.status)):
                break
            chosen[rows] = ranking[rows, rank]
            again = self._solve(node, here.some(rows), request[rows], chosen[rows], rank < last)
            again.outputs[:, -1] += 1  # so that it counts as a repair
            found.status[rows], found.outputs[rows] = again.status, again.outputs
        return chosen, found.outputs

    def solver(self, template: Template) -> Solver:
        """The solver of a stage's `projection_program`.

        Args:
            template: The stage program.
        """
        if (solver := self._solvers.get(template)) is None:
            program = projection_program(self._graph, template)
            if program.is_quadratic:
                self._nearest[template] = Solver(_nearest_program(program))
            if self._all_columns:
                columns = Terms.diagonal(np.arange(template.program.columns))
                program = replace(program, outputs=Terms.stack([columns, program.outputs]))
            solver = self._solvers[template] = Solver(program, cost_unit=self._graph.cost_unit)
        return solver

    def _solve(
        self, node: Node, here: NodeStates, request: Array, options: Any = 0, optional: bool = False
    ) -> Solutions:
        graph, solver = self._graph, self.solver(node.template)
        parameters = np.concatenate([node.parameters(here.randoms, options), request], axis=1)
        cases = Cases.zipped(here.states, parameters)
        if nearest := self._nearest.get(node.template):
            least = solve_stage(graph, node, nearest, cases, None, optional, independent=True)
            limits = least.outputs * (1 + _SLACK)
            cases = Cases.zipped(here.states, np.hstack([parameters, limits]))
        return solve_stage(graph, node, solver, cases, None, optional, independent=True)
