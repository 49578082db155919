"""What agents for policy graphs have in common."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from sdpgym.envs import streams
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym.model.graph.view import GraphView
from sdpgym.model.problem import Problem
from sdpgym.model.processes import open_uniforms

Noise: TypeAlias = Callable[[int, Array, int], Array]
"""For a step, some paths' numbers and a count: uniform numbers of shape (count, paths)."""


class Decisions(NamedTuple):
    """What the policy does for a batch of node states, all at one node."""

    options: Array
    outputs: Array
    values: Array
    """The stage's cost plus the approximate cost-to-go."""


Decide: TypeAlias = Callable[[int, NodeStates], Decisions]


class Visit(NamedTuple):
    """The paths that are at one node in one step, and what was decided there."""

    step: int
    node: int
    paths: Array
    here: NodeStates
    decisions: Decisions

    @property
    def outgoing(self) -> Array:
        """The states that are handed on."""
        return np.ascontiguousarray(self.decisions.outputs[:, : self.here.states.shape[1]])


def not_a_graph(problem: Problem) -> str | None:
    """The objection of an agent that needs a policy graph."""
    offered = isinstance(problem, GraphView) and problem.graph is not None
    return None if offered or isinstance(problem, PolicyGraph) else "it needs a policy graph"


def graph_of(problem: Problem) -> PolicyGraph:
    """The problem itself, or the graph that it offers."""
    graph = problem.graph if isinstance(problem, GraphView) else problem
    assert isinstance(graph, PolicyGraph)
    return graph


def not_convex(problem: Problem) -> str | None:
    """The objection of an agent that can neither choose transitions nor learn."""
    if reason := not_a_graph(problem):
        return reason
    graph = graph_of(problem)
    if graph.option_names or len(graph.models) > 1:
        return "it takes no options and no candidate models; use policy-graph"
    return None


def not_plain(problem: Problem) -> str | None:
    """The objection of an agent whose cost-to-go is a convex function of the states alone."""
    if reason := not_convex(problem):
        return reason
    moving = graph_of(problem).has_objective_states
    return "it takes no objective states; use sddp" if moving else None


def children_key(transitions: Transitions) -> bytes:
    """A key that is the same for nodes with the same children, which share each solve of those."""
    return np.sort(transitions.children).tobytes()


def edges_of(transitions: Transitions) -> dict[int, float]:
    """The probability of each child, where there are no options and no candidate models."""
    children, probabilities = transitions.children, transitions.probabilities[0, 0]
    return dict(zip(children.tolist(), probabilities.tolist(), strict=True))


def act_by_node(problem: Problem, observations: Array, decide: Decide) -> Array:
    """The env's actions for a batch, from the decisions at each node."""
    if isinstance(problem, GraphView):
        here = problem.node_states(observations)
        choices = np.zeros(len(observations), np.int64)
        for number, rows in by_node(here.nodes):
            choices[rows] = decide(number, here.some(rows)).options
        return choices
    graph = graph_of(problem)
    here, controls = graph.read(observations), graph.action_codec
    actions = np.zeros((len(observations), len(graph.actions)), np.float32)
    for number, rows in by_node(here.nodes):
        options, outputs, _ = decide(number, here.some(rows))
        chosen = controls.encode(graph.amounts(outputs))
        if (template := graph.nodes[number].template).options:
            chosen[np.arange(len(chosen)), controls.score_places(template)[options]] = 1
        actions[rows] = chosen
    return actions


def episode_noise(seeds: Array) -> Noise:
    """The noise that the env draws for these seeds."""
    keys = streams.episode_key(streams.seed_key(seeds), np.zeros_like(seeds))
    return lambda position, paths, count: streams.batch_uniforms(keys[paths], position, count)


def stratified(step: int, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """The sampling scheme that spreads each step's paths evenly over its outcomes."""
    strata = rng.random(shape).argsort(axis=1)
    return np.asarray((strata + open_uniforms(rng, shape)) / shape[1])


def sampled_noise(scheme: Callable[..., Array], rng: np.random.Generator) -> Noise:
    """The noise that a sampling scheme draws."""
    return lambda step, paths, count: scheme(step, (count, len(paths)), rng)


def stratified_noise(rng: np.random.Generator) -> Noise:
    """The noise of stratified sampling."""
    return sampled_noise(stratified, rng)


def walk(
    graph: PolicyGraph,
    decide: Decide,
    count: int,
    noise: Noise,
    may_stop: bool,
    steps: float = np.inf,
) -> Iterator[Visit]:
    """The visits of `count` paths. Unless they `may_stop`, only a last node ends one."""
    paths, step = np.arange(count), 0
    here = graph.sampler.start(noise(0, paths, graph.draws))
    while step < steps:
        uniforms, moved, onward = noise(step + 1, paths, graph.draws), [], []
        for number, rows in by_node(here.nodes):
            some = here.some(rows)
            visit = Visit(step, number, paths[rows], some, decide(number, some))
            yield visit
            moved.append(visit.paths)
            onward.append(
                graph.sampler.advance(
                    graph.nodes[number].transitions,
                    visit.decisions.options,
                    some,
                    visit.outgoing,
                    uniforms[:, rows],
                    may_stop,
                )
            )
        if not onward:
            return
        paths, here, step = moved[0], onward[0], step + 1
        if len(onward) > 1:
            paths = np.concatenate(moved)
            here = NodeStates(*map(np.concatenate, zip(*onward, strict=True)))
