"""What a policy of cuts does along paths, and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sdpgym.errors import unknown
from sdpgym.lp.program import Program
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.chance import NodeStates
from sdpgym.model.graph.controls import tie_broken
from sdpgym.model.graph.process import PolicyGraph
from sdpgym_agents.graphs import Decisions, Visit, episode_noise, walk
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.expectation import Expectation, exactly
from sdpgym_agents.sddp.workers import Workers

_MOST_PATHS_AT_ONCE = 2048


@dataclass(frozen=True)
class Estimate:
    """A policy's value with its 95% half-width, beside the bound, in the problem's sense."""

    mean: float
    ci: float
    bound: float
    gap: float
    """From the bound to the far end of the interval, as a fraction of the bound."""


@dataclass(frozen=True, eq=False)
class Simulation:
    """Paths of a policy. Indexing by a name gives an array of shape (episodes, steps, ...).

    The names are the model's variables, random values and options. A state's is its outgoing
    value. Where a node lacks the name, or an episode has stopped, the entry is NaN.
    """

    scores: Array
    """Each episode's score, in the problem's sense and by its criterion."""
    nodes: Array
    """Shape (episodes, steps): the position in `problem.nodes`, or -1 once stopped."""
    values: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        if name not in self.values:
            raise unknown("variable", name, self.values)
        return self.values[name]


def _stage_costs(graph: PolicyGraph, visit: Visit) -> Array:
    parts = graph.stage_costs(graph.nodes[visit.node], visit.decisions.outputs)
    return np.asarray(parts.sum(axis=1))


def simulate(model: Approximation, seeds: Array) -> Simulation:
    """Solve the stage programs along the env's episodes of these seeds."""
    graph, count = model.graph, len(seeds)
    steps, scores = graph.criterion.length, np.zeros(count)
    nodes = np.full((count, steps), -1)
    values: dict[str, Array] = {}

    def decide(number: int, here: NodeStates) -> Decisions:
        node = graph.nodes[number]

        def reporting_all(program: Program) -> Program:
            outputs = Terms.stack([program.outputs, Terms.diagonal(np.arange(program.columns))])
            return replace(tie_broken(node.template, graph.cost_unit, program), outputs=outputs)

        solver = model.solver(node, "reporting", reporting_all)
        return model.decide(number, here, solver, independent=True)

    for visit in walk(graph, decide, count, episode_noise(seeds), graph.stops_at_random, steps):
        nodes[visit.paths, visit.step] = visit.node
        scores[visit.paths] += graph.criterion.weight(visit.step) * _stage_costs(graph, visit)
        for name, block in _named_values(graph, visit).items():
            if name not in values:
                values[name] = np.full((count, steps, *block.shape[1:]), np.nan)
            values[name][visit.paths, visit.step] = block
    longest = int((nodes >= 0).sum(axis=1).max())
    trimmed = {name: array[:, :longest] for name, array in values.items()}
    return Simulation(graph.sign * scores, nodes[:, :longest], trimmed)


def _named_values(graph: PolicyGraph, visit: Visit) -> dict[str, Array]:
    node = graph.nodes[visit.node]
    columns = visit.decisions.outputs[:, node.template.program.outputs.size :]
    named = {name: visit.here.randoms[:, graph.randoms.blocks[name]] for name in node.randoms}
    for name, variable in node.template.variables.items():
        named[name] = columns[:, variable.terms.symbols.reshape(variable.shape)]
    for option, name in enumerate(node.template.options):
        named[name] = visit.decisions.options == option
    return named


def controlled_costs(model: Approximation, seeds: Array, workers: Workers) -> Array:
    """Unbiased samples of the policy's cost, with the cuts as a control variate.

    From a path's cost, take the value of each outcome that was drawn and add that value's
    expectation. What is left is the bound plus the Bellman residuals along the path, which vary
    far less. On a cyclic graph paths stop at random, so nothing is cut off.
    """
    if len(seeds) > _MOST_PATHS_AT_ONCE:
        shares = np.array_split(seeds, math.ceil(len(seeds) / _MOST_PATHS_AT_ONCE))
        return np.concatenate([controlled_costs(model, share, workers) for share in shares])
    graph, value = model.graph, exactly(model, acting=True)
    expected = partial(Expectation(model, workers).expected, value=value)
    costs = np.full(len(seeds), expected(graph.root, 0, graph.initial[None], graph.prior[None])[0])
    may_stop = graph.stops_at_random or not graph.horizon
    decide = partial(model.decide, independent=True, workers=workers)
    for visit in walk(graph, decide, len(seeds), episode_noise(seeds), may_stop):
        residuals = _stage_costs(graph, visit) - visit.decisions.values
        for option in np.unique(visit.decisions.options).tolist():
            rows = visit.decisions.options == option
            points = np.hstack([visit.outgoing[rows], visit.here.beliefs[rows]])
            points, inverse = np.unique(points, axis=0, return_inverse=True)
            states, beliefs = map(np.ascontiguousarray, np.hsplit(points, [len(graph.initial)]))
            residuals[rows] += expected(
                graph.nodes[visit.node].transitions, option, states, beliefs
            )[inverse]
        costs[visit.paths] += (1.0 if may_stop else graph.criterion.weight(visit.step)) * residuals
    return costs
