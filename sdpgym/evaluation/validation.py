"""Playing the validation scenarios of a StochOptFormat file."""

from typing import Any

import numpy as np

from sdpgym.envs.spaces import action_codec
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.players import ListedStates, Player
from sdpgym.evaluation.policies import Policy
from sdpgym.formats.documents import write_json
from sdpgym.formats.files import PathLike
from sdpgym.formats.models import FileGraph, Scenario
from sdpgym.model.graph.projection import Projection
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Problem
from sdpgym.problems import as_problem


def write_validation(problem: Problem | str, policy: Policy, path: PathLike) -> None:
    """Play the validation scenarios of a StochOptFormat file, and store its result file.

    Args:
        problem: The model file, or the problem that was read from it.
        policy: As `evaluate` takes it.
        path: The result file to write, in StochOptFormat's JSON.
    """
    graph = as_problem(problem)
    if not (isinstance(graph, FileGraph) and graph.scenarios):
        raise SdpgymError(f"{graph!r:.200} is not a StochOptFormat file with validation scenarios.")
    play = _ScenarioPlayer(graph, policy).play
    results = [play(*numbered) for numbered in enumerate(graph.scenarios)]
    write_json(path, {"problem_sha256_checksum": graph.checksum, "scenarios": results})


class _ScenarioPlayer:
    """Carries out a policy's actions as the env does, and reports every variable."""

    def __init__(self, graph: FileGraph, policy: Policy) -> None:
        self._graph, self._player = graph, Player(graph, policy)
        self._projection = Projection(graph, all_columns=True)

    def play(self, episode: int, scenario: Scenario) -> list[dict[str, Any]]:
        graph, results = self._graph, []
        state = graph.initial
        self._player.begin(np.array([episode]))
        for period, (label, support) in enumerate(scenario):
            number, randoms = graph.number(label), graph.random_values(label, support)
            nodes, node = np.array([number]), graph.nodes[number]
            here = NodeStates(nodes, state[None], randoms[None], graph.prior[None], 0 * nodes)
            given = ListedStates(graph, period if graph.observes_node else number, here)
            (action,) = action_codec(graph).many(self._player.act(given, np.ones(1, bool)), 1)
            columns = self._projection.project(node, here, action)[1][0]
            named = graph.expressions[graph.subproblem(label)].items()
            primal = {name: v.terms.at(randoms, state, columns).item() for name, v in named}
            cost = node.template.program.objective.at(randoms, state, columns).item()
            results.append({"objective": graph.sign * cost + 0.0, "primal": primal})
            state = columns[node.template.outgoing]
        return results
