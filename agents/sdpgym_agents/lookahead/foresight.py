"""The perfect-information bound."""

from collections import defaultdict

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Seed, checked
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import Episodes
from sdpgym.lp.program import Cases
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array
from sdpgym.model.graph.chance import NodeStates
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, episode_noise, not_convex, walk
from sdpgym_agents.lookahead.tree import Branch, solved, unroll

_AT_A_TIME = 10


class PerfectInformation(Agent):
    """The best score on each test episode for one who knows all its outcomes beforehand.

    No policy can beat it on any episode. It is not a policy, so it cannot predict, and a
    leaderboard shows it apart. An iteration is ten episodes.

    Args:
        episodes: How many to solve, unless a limit of `learn` comes first.
    """

    name = "perfect-information"
    access = "future"
    seeded = False
    problem: PolicyGraph

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0, episodes: Episodes = 1000) -> None:
        super().__init__(problem, seed=seed)
        self._seeds = episode_seeds("test", seed, episodes)
        self._scores = np.zeros(0)
        self._solver: tuple[tuple[int, ...], Solver] | None = None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_convex(problem) or (None if problem.horizon else "it needs a finite horizon")

    @property
    def scores(self) -> Array:
        """The score of each episode solved so far, in the order of `sdpgym.evaluate`."""
        return self._scores

    def _act(self, observations: Array) -> Array:
        raise SdpgymError(
            "perfect-information is a bound and cannot act. See its result and scores."
        )

    def _learn(self, run: Run) -> Result:
        while len(seeds := self._seeds[len(self._scores) :][:_AT_A_TIME]):
            self._scores = np.append(self._scores, self._solve(seeds))
            run.record(float(self._scores.mean()))
            if reason := run.exhausted():
                return run.finish(reason, float(self._scores.mean()))
        return run.finish("solved", float(self._scores.mean()))

    def _solve(self, seeds: Array) -> Array:
        graph, count = self.problem, len(seeds)
        routes: list[list[int]] = [[] for _ in seeds]
        outcomes: list[list[Array]] = [[] for _ in seeds]

        def stand_still(number: int, here: NodeStates) -> Decisions:
            return Decisions(0 * here.nodes, here.states, 0.0 * here.nodes)

        for visit in walk(graph, stand_still, count, episode_noise(seeds), graph.stops_at_random):
            for path, outcome in zip(visit.paths, visit.here.randoms, strict=True):
                routes[path].append(visit.node)
                outcomes[path].append(outcome)
        alike = defaultdict(list)
        for path, route in enumerate(routes):
            alike[tuple(route)].append(path)
        scores = np.zeros(count)
        for nodes, paths in alike.items():
            parameters = np.array([np.concatenate(outcomes[path]) for path in paths])
            cases = Cases.zipped(np.tile(graph.initial, (len(paths), 1)), parameters)
            found = solved(graph, self._along(nodes).solve(cases, outputs=False))
            scores[paths] = graph.sign * found.values
        return scores

    def _along(self, nodes: tuple[int, ...]) -> Solver:
        if self._solver is None or self._solver[0] != nodes:
            weight = self.problem.criterion.weight
            tree = [Branch(node, step - 1, weight(step)) for step, node in enumerate(nodes)]
            self._solver = nodes, Solver(unroll(self.problem, tree))
        return self._solver[1]

    def _export(self) -> dict[str, Array]:
        return {"scores": self._scores}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._scores = arrays["scores"].astype(float).ravel()
