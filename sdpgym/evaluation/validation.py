"""StochOptFormat's validation scenarios: drawing them for a file, and playing a file's."""

from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.checking import Count, check
from sdpgym.envs.env import as_problem
from sdpgym.envs.spaces import action_codec
from sdpgym.envs.streams import batch_uniforms, episode_key, episode_seeds, seed_key
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.policies import Policy, Predictor, check_policy
from sdpgym.formats import sof_export
from sdpgym.formats.documents import write_json
from sdpgym.formats.files import PathLike
from sdpgym.formats.models import FileGraph, Scenario
from sdpgym.lp.program import Cases
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.chance import Situations
from sdpgym.model.graph.nodes import END, Template
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.problem import Problem


def write_model(problem: Problem | str, path: PathLike, scenarios: int = 0) -> None:
    """Store a policy graph as StochOptFormat, gzipped if the name ends in .gz.

    The validation scenarios are those of the file that it came from, and then this many test
    episodes, which stop at random where there is a discount.
    """
    graph = sof_export.exportable(as_problem(problem))
    paths: list[sof_export.Path] = []
    if isinstance(graph, FileGraph):
        numbers = _numbers(graph)
        paths = [
            [(numbers[label], graph.random_values(label, seen)) for label, seen in scenario]
            for scenario in graph.scenarios
        ]
    seeds = episode_seeds("test", 0, check("scenarios", scenarios, Count))
    sof_export.write_sof(
        graph, path, paths + [_drawn(graph, seeds[[k]]) for k in range(len(seeds))]
    )


def _numbers(graph: PolicyGraph) -> dict[object, int]:
    return {node.label: number for number, node in enumerate(graph.nodes)}


def _drawn(graph: PolicyGraph, seed: Array) -> sof_export.Path:
    key, steps = episode_key(seed_key(seed), 0 * seed), []
    here = graph.chances.begin(batch_uniforms(key, 0, graph.draws))
    while (number := here.nodes.item()) != END:
        steps.append((number, here.randoms[0]))
        noise, fork = batch_uniforms(key, len(steps), graph.draws), graph.nodes[number].fork
        here = graph.chances.advance(fork, 0, here, here.states, noise, True)
    return steps


def write_validation(problem: Problem | str, policy: Policy, path: PathLike) -> None:
    """Play the validation scenarios of a StochOptFormat file, and store its result file."""
    graph = as_problem(problem)
    if not (isinstance(graph, FileGraph) and graph.scenarios):
        raise SdpgymError(f"{graph!r:.200} is not a StochOptFormat file with validation scenarios.")
    check_policy(graph, policy)
    player = _Player(graph, policy)
    results = [player.play(scenario) for scenario in graph.scenarios]
    write_json(path, {"problem_sha256_checksum": graph.checksum, "scenarios": results})


class _Player:
    """Carries out a policy's actions as the env does, and reports every variable."""

    def __init__(self, graph: FileGraph, policy: Policy) -> None:
        self._graph, self._policy, self._numbers = graph, policy, _numbers(graph)
        self._solvers: dict[Template, Solver] = {}

    def play(self, scenario: Scenario) -> list[dict[str, Any]]:
        graph, results = self._graph, []
        state, memory = graph.initial, None
        for period, (label, support) in enumerate(scenario):
            number, randoms = self._numbers[label], graph.random_values(label, support)
            nodes, node = np.array([number]), graph.nodes[number]
            here = Situations(nodes, state[None], randoms[None], graph.prior[None], 0 * nodes)
            seen = graph.observe(period if graph.observes_node else number, here)
            if isinstance(self._policy, Predictor):
                action, memory = self._policy.predict(seen[0], state=memory, deterministic=True)
            else:
                action = self._policy(seen[0])
            request = graph.controls.request(action_codec(graph).one(action)[0][None])
            cases = Cases.zipped(state[None], np.hstack([randoms[None], request]))
            columns = graph.solve(node, self._solver(node.template), cases).outputs[0]
            named = graph.expressions[graph.subproblem(label)].items()
            primal = {name: v.terms.at(randoms, state, columns).item() for name, v in named}
            cost = node.template.program.objective.at(randoms, state, columns).item()
            results.append({"objective": graph.sign * cost + 0.0, "primal": primal})
            state = columns[node.template.outgoing]
        return results

    def _solver(self, template: Template) -> Solver:
        if template not in self._solvers:
            program = self._graph.controls.carrying_out(template, self._graph.cost_unit)
            columns = Terms.diagonal(np.arange(template.program.columns))
            unit = self._graph.cost_unit
            self._solvers[template] = Solver(replace(program, outputs=columns), cost_unit=unit)
        return self._solvers[template]
