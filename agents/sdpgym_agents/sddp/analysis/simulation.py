"""What a policy of cuts does along the env's episodes."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdpgym.errors import unknown
from sdpgym.lp.program import Program
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.graph.solving import with_tie_breaking
from sdpgym_agents.graphs import Decisions, Visit, episode_noise, walk
from sdpgym_agents.sddp.cuts.value_function import ValueFunction


@dataclass(frozen=True, eq=False)
class Simulation:
    """Paths of a policy. Indexing by a name gives an array of shape (episodes, steps, ...).

    The names are the model's variables, random values and options. A state's is its outgoing
    value. Where a node lacks the name, or has fewer entries under it than another
    node, or an episode has stopped, the entry is NaN.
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


def simulate(policy: ValueFunction, seeds: Array) -> Simulation:
    """Solve the stage programs along the env's episodes of these seeds."""
    graph, count = policy.graph, len(seeds)
    steps, scores = graph.criterion.length, np.zeros(count)
    nodes = np.full((count, steps), -1)
    blocks: dict[str, list[tuple[Array, int, Array]]] = defaultdict(list)

    def decide(number: int, here: NodeStates) -> Decisions:
        def reporting_all(program: Program) -> Program:
            outputs = Terms.stack([program.outputs, Terms.diagonal(np.arange(program.columns))])
            template = graph.nodes[number].template
            return replace(with_tie_breaking(template, graph.cost_unit, program), outputs=outputs)

        solver = policy.variant(number, "reporting", reporting_all)
        return policy.decide(number, here, solver=solver, independent=True)

    for visit in walk(graph, decide, count, episode_noise(seeds), graph.stops_at_random, steps):
        nodes[visit.paths, visit.step] = visit.node
        costs = graph.stage_costs(graph.nodes[visit.node], visit.decisions.outputs)
        scores[visit.paths] += graph.criterion.weight(visit.step) * costs.sum(axis=1)
        for name, block in _named_values(graph, visit).items():
            blocks[name].append((visit.paths, visit.step, block))
    nodes = nodes[:, : int((nodes >= 0).sum(axis=1).max())]
    values = {name: _padded(nodes.shape, own) for name, own in blocks.items()}
    return Simulation(graph.sign * scores, nodes, values)


def _padded(shape: tuple[int, ...], blocks: list[tuple[Array, int, Array]]) -> Array:
    """One name's values by episode and step, as wide as at the node where it is the widest."""
    rank = max(block.ndim for _, _, block in blocks)
    shapes = [block.shape[1:] + (1,) * (rank - block.ndim) for _, _, block in blocks]
    values = np.full((*shape, *np.max(shapes, axis=0)), np.nan)
    for (paths, step, block), own in zip(blocks, shapes, strict=True):
        place: Any = paths, step, *map(slice, own)
        values[place] = block.reshape(len(paths), *own)
    return values


def _named_values(graph: PolicyGraph, visit: Visit) -> dict[str, Array]:
    node = graph.nodes[visit.node]
    columns = visit.decisions.outputs[:, node.template.program.outputs.size :]
    named = {name: visit.here.randoms[:, graph.randoms.blocks[name]] for name in node.randoms}
    for name, variable in node.template.variables.items():
        named[name] = columns[:, variable.terms.symbols.reshape(variable.shape)]
    for option, name in enumerate(node.template.options):
        named[name] = visit.decisions.options == option
    return named
