"""The perfect-information bound."""

from collections import defaultdict

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import PositiveCount, Seed, checked
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.lp.program import Cases, Status, is_past
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, episode_noise, walk
from sdpgym_agents.lookahead.tree import Tree, check_solved, deadline_of, no_single_program, unroll

_AT_A_TIME = 10


class PerfectInformation(Agent):
    """The best score on each test episode for one who knows all its outcomes beforehand.

    No policy can beat it on any episode. It is not a policy, so it cannot predict, and a
    leaderboard shows it apart. An iteration is ten episodes.

    Args:
        problem: A policy graph with a finite horizon.
        seed: Which test episodes to solve, as in `sdpgym.evaluate`.
        episodes: How many to solve, unless a limit of `learn` comes first.
    """

    name = "perfect-information"
    access = "future"
    seeded = False
    problem: PolicyGraph

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0, episodes: PositiveCount = 1000) -> None:
        super().__init__(problem, seed=seed)
        self.seeds = episode_seeds("test", seed, episodes)
        """The env's seed for each episode. To solve other episodes, set it before `learn`."""
        self._scores = np.zeros(0)
        self._solver: tuple[tuple[int, ...], Solver] | None = None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return no_single_program(problem) or (
            None if problem.horizon else "it needs a finite horizon"
        )

    @property
    def scores(self) -> Array:
        """The score of each episode solved so far, in the order of `sdpgym.evaluate`."""
        return self._scores

    def _act(self, observations: Array) -> Array:
        raise SdpgymError(
            "perfect-information is a bound and cannot act. See its result and scores."
        )

    def _learn(self, run: Run) -> Result:
        while len(seeds := self.seeds[len(self._scores) :][:_AT_A_TIME]):
            scores = self._solve(seeds, run)
            if len(scores):
                self._scores = np.append(self._scores, scores)
                run.record(float(self._scores.mean()))
            elif not len(self._scores) and run.seconds_left <= 0:
                raise TooLargeError(
                    f"perfect-information needs more than {run.max_seconds:g} seconds for one "
                    "episode. Allow it more."
                )
            if len(self._scores) and (reason := run.exhausted()):
                return run.finish(reason, float(self._scores.mean()))
        return run.finish("solved", float(self._scores.mean()))

    def _interim(self, run: Run) -> Result | None:
        return run.finish("unfinished", float(self._scores.mean())) if len(self._scores) else None

    def _solve(self, seeds: Array, run: Run) -> Array:
        """The best scores of some episodes, up to the first for which the time has run out."""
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
        scores, deadline = np.full(count, np.nan), None
        for nodes, paths in alike.items():
            if is_past(deadline):
                break
            solver = self._along(nodes)
            deadline = deadline or deadline_of(run)  # only now, since a first solver may compile
            parameters = np.array([np.concatenate(outcomes[path]) for path in paths])
            cases = Cases.zipped(np.tile(graph.initial, (len(paths), 1)), parameters)
            found = solver.solve(cases, outputs=False, deadline=deadline)
            done = np.flatnonzero(found.status != Status.TIMED_OUT)
            check_solved(graph, nodes, solver, cases, found)
            scores[np.array(paths)[done]] = graph.sign * found.values[done]
        return scores[np.logical_and.accumulate(~np.isnan(scores))]

    def _along(self, nodes: tuple[int, ...]) -> Solver:
        """The solver of one route through the graph. The last one is kept."""
        if self._solver is None or self._solver[0] != nodes:
            weights = [self.problem.criterion.weight(step) for step in range(len(nodes))]
            tree = Tree(np.array(nodes), np.arange(len(nodes)) - 1, np.array(weights, float))
            self._solver = nodes, Solver(unroll(self.problem, tree))
        return self._solver[1]

    def _export(self) -> dict[str, Array]:
        return {"scores": self._scores, "seeds": self.seeds}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._scores = arrays["scores"].astype(float).ravel()
        # A file without seeds is from when the test episodes were those of the -v1 suites.
        seeds = arrays.get("seeds", episode_seeds("v1", self.seed, len(self.seeds)))
        self.seeds = seeds.astype(np.uint64).ravel()
