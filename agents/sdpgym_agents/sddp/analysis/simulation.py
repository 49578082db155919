"""What a policy of cuts does along the env's episodes, or along a user's scenarios."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from sdpgym.evaluation.scenarios import GraphScenarios, naming_the_step
from sdpgym.lp.program import Program
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym.model.graph.solving import with_tie_breaking
from sdpgym_agents.graphs import Decisions, Noise, Visit, episode_noise, walk
from sdpgym_agents.sddp.analysis.paths import NamedArrays, Simulation
from sdpgym_agents.sddp.analysis.prices import Pricer, Solved
from sdpgym_agents.sddp.cuts.value_function import ValueFunction

__all__ = ["Simulation", "simulate", "simulate_scenarios"]

Locate: TypeAlias = Callable[[int, NodeStates], Iterable[tuple[int, Any, NodeStates]]]
"""For episodes at a node of the played graph: each node of the policy's graph to ask, the rows
that it decides, and their node states in its terms."""
_Block: TypeAlias = tuple[Array, int, Array]  # some episodes, a step, and their values in it


def simulate(policy: ValueFunction, seeds: Array, steps: int | None = None) -> Simulation:
    """Solve the stage programs along the env's episodes of these seeds.

    With a number of `steps`, no episode stops at random, and the chance of going on discounts it.
    """
    graph, count = policy.graph, len(seeds)
    recorder = _Recorder(policy, graph, count, lambda number, here: [(number, slice(None), here)])
    discounts = bool(steps and graph.stops_at_random)
    may_stop, weights = graph.stops_at_random and not steps, np.ones(count)
    length = steps or graph.criterion.length
    for visit in walk(graph, recorder.decide, count, episode_noise(seeds), may_stop, length):
        recorder.note(visit, weights[visit.paths] * graph.criterion.weight(visit.step))
        if discounts:
            edges = graph.nodes[visit.node].transitions.probabilities
            weights[visit.paths] *= edges[visit.decisions.options, visit.here.models].sum(axis=1)
    return recorder.simulation()


def simulate_scenarios(
    policy: ValueFunction, scenarios: GraphScenarios, seeds: Array, locate: Locate
) -> Simulation:
    """Solve the stage programs along a user's scenarios of the true graph."""
    recorder = _Recorder(policy, scenarios.graph, len(seeds), locate)
    for visit in _follow(scenarios, recorder, episode_noise(seeds)):
        recorder.note(visit, scenarios.weights[visit.paths, visit.step])
    return recorder.simulation()


def _follow(scenarios: GraphScenarios, recorder: "_Recorder", noise: Noise) -> Iterator[Visit]:
    """`walk`, with what the scenarios hold in place of what is drawn."""
    graph, paths = scenarios.graph, np.arange(scenarios.count)
    before, drawn = None, graph.sampler.start(noise(0, paths, graph.draws))
    for step in range(scenarios.steps):
        before = here = scenarios.arrive(step, before, drawn, paths)
        drawn, uniforms = NodeStates(*map(np.copy, here)), noise(step + 1, paths, graph.draws)
        for number, rows in by_node(here.nodes):
            some = here.some(rows)
            with naming_the_step(step):
                visit = Visit(step, number, paths[rows], some, recorder.decide(number, some))
            yield visit
            onward = graph.sampler.advance(
                graph.nodes[number].transitions,
                visit.decisions.options,
                some,
                visit.outgoing,
                uniforms[:, rows],
                graph.stops_at_random,
            )
            for whole, part in zip(drawn, onward, strict=True):
                whole[rows] = part


class _Recorder:
    """Takes a policy's decisions in the terms of the played graph, and collects them.

    The policy's graph may be another form of that one, whose programs begin with the same columns
    and rows.
    """

    def __init__(
        self, policy: ValueFunction, graph: PolicyGraph, count: int, locate: Locate
    ) -> None:
        self._policy, self._graph, self._locate = policy, graph, locate
        self._pricer, self._scores = Pricer(policy), np.zeros(count)
        self._nodes: list[_Block] = []
        self._values: dict[str, list[_Block]] = defaultdict(list)
        self._costs: dict[str, list[_Block]] = defaultdict(list)
        self._priced: dict[str, list[tuple[Array, int, Solved]]] = defaultdict(list)
        self._latest: list[tuple[Array, Solved]] = []  # of the last call of `decide`, by rows

    def decide(self, number: int, here: NodeStates) -> Decisions:
        """Decisions whose outputs are those of the played node's program, and then its columns."""
        template, count = self._graph.nodes[number].template, len(here.nodes)
        options, self._latest = np.zeros(count, int), []
        columns = np.zeros((count, template.program.columns))
        for asked, rows, there in self._locate(number, here):
            options[rows], found = self._solve(asked, there)
            columns[rows] = found[:, : columns.shape[1]]
            named = self._policy.graph.nodes[asked].wording.named_rows
            for option in np.unique(options[rows]).tolist() if named else ():
                own = options[rows] == option
                solved = self._pricer.keep(asked, option, there.some(own), found[own])
                self._latest.append((np.arange(count)[rows][own], solved))
        parameters = self._graph.nodes[number].parameters(here.randoms, options)
        outputs = template.program.outputs.at_each(parameters, here.states, columns)
        return Decisions(options, np.hstack([outputs, columns]), np.zeros(count))

    def _solve(self, number: int, here: NodeStates) -> tuple[Array, Array]:
        """The options and all columns that the policy chooses at one of its own nodes."""
        policy = self._policy

        def reporting_all(program: Program) -> Program:
            template = policy.graph.nodes[number].template
            tied = with_tie_breaking(template, policy.graph.cost_unit, program)
            return replace(tied, outputs=Terms.diagonal(np.arange(program.columns)))

        solver = policy.variant(number, "reporting", reporting_all)
        return policy.decide(number, here, solver=solver, independent=True)[:2]

    def note(self, visit: Visit, weights: Array) -> None:
        """Keep the visit that was decided last, whose costs have these weights in the scores."""
        graph, place = self._graph, (visit.paths, visit.step)
        node = graph.nodes[visit.node]
        outputs = visit.decisions.outputs[:, : node.template.program.outputs.size]
        costs = graph.stage_costs(node, outputs)
        self._scores[visit.paths] += weights * costs.sum(axis=1)
        self._nodes.append((*place, visit.here.nodes))
        for part, block in zip(graph.parts, costs.T, strict=True):
            self._costs[part].append((*place, block))
        for name, block in _named_values(graph, visit).items():
            self._values[name].append((*place, block))
        for rows, solved in self._latest:
            for name in solved.node.wording.named_rows:
                self._priced[name].append((visit.paths[rows], visit.step, solved))

    def simulation(self) -> Simulation:
        """All that has been noted."""
        graph, pricer, priced = self._graph, self._pricer, self._priced
        shape = len(self._scores), self._nodes[-1][1] + 1

        def prices(name: str) -> Array:
            blocks = [(paths, step, pricer.prices(own, name)) for paths, step, own in priced[name]]
            return graph.sign * _padded(shape, blocks) + 0.0

        costs = {part: _padded(shape, own) for part, own in self._costs.items()}
        return Simulation(
            scores=graph.sign * self._scores,
            nodes=np.nan_to_num(_padded(shape, self._nodes), nan=END).astype(int),
            values={name: _padded(shape, own) for name, own in self._values.items()},
            duals=NamedArrays("constraint", priced, prices),
            costs=NamedArrays("part", costs, costs.__getitem__),
            labels=[node.label for node in graph.nodes],
        )


def _padded(shape: tuple[int, ...], blocks: list[_Block]) -> Array:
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
