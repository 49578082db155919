"""Writing a problem as a model file, with test episodes as its validation scenarios."""

from sdpgym.checking import Count, check
from sdpgym.envs.streams import batch_uniforms, episode_key, episode_seeds, seed_key
from sdpgym.formats import sof_export
from sdpgym.formats.files import PathLike
from sdpgym.formats.models import FileGraph
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym.problems import as_problem


def write_model(problem: Problem | str, path: PathLike, scenarios: int = 0) -> None:
    """Store a policy graph as StochOptFormat.

    Args:
        problem: A policy graph, its env, a catalogue name or a model file.
        path: The file to write, which is gzipped if the name ends in .gz.
        scenarios: How many test episodes to add as validation scenarios, after any of the file
            that the problem came from. They stop at random where there is a discount.
    """
    graph = sof_export.exportable(as_problem(problem))
    paths: list[sof_export.Path] = []
    if isinstance(graph, FileGraph):
        numbers = graph.numbers
        paths = [
            [(numbers[label], graph.random_values(label, seen)) for label, seen in scenario]
            for scenario in graph.scenarios
            if all(label in numbers for label, _ in scenario)
        ]
    seeds = episode_seeds("test", 0, check("scenarios", scenarios, Count))
    sof_export.write_sof(
        graph, path, paths + [_drawn(graph, seeds[[k]]) for k in range(len(seeds))]
    )


def _drawn(graph: PolicyGraph, seed: Array) -> sof_export.Path:
    key, steps = episode_key(seed_key(seed), 0 * seed), []
    here = graph.sampler.start(batch_uniforms(key, 0, graph.draws))
    while (number := here.nodes.item()) != END:
        steps.append((number, here.randoms[0]))
        noise, transitions = (
            batch_uniforms(key, len(steps), graph.draws),
            graph.nodes[number].transitions,
        )
        here = graph.sampler.advance(transitions, 0, here, here.states, noise, True)
    return steps
