"""The `rolling-horizon` agent."""

from itertools import pairwise

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.checking import PositiveCount, Seed, checked
from sdpgym.lp.program import Cases
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, act_by_node, graph_of, stratified_noise
from sdpgym_agents.lookahead.tree import Tree, check_solved, no_single_program, unroll

_SAMPLE_FOR_A_MEAN = 256


class RollingHorizon(Agent):
    """In each period, plan against a fan of sampled futures, and take the plan's first decision.

    All its work is in `predict`: one program for each observation.

    Args:
        problem: A policy graph whose nodes follow one another in a line or a ring.
        seed: It settles the sampled futures.
        scenarios: The futures of the fan. They share the first decision, and no later one.
        lookahead: How many later stages a plan covers. Nothing counts beyond them.
        certainty_equivalent: Plan against the mean of the futures instead.
    """

    name = "rolling-horizon"
    needs_training = False
    problem: PolicyGraph

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        scenarios: PositiveCount = 10,
        lookahead: PositiveCount = 12,
        certainty_equivalent: bool = False,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._scenarios = 1 if certainty_equivalent else scenarios
        self._sample = _SAMPLE_FOR_A_MEAN if certainty_equivalent else scenarios
        self._lookahead = lookahead
        self._solvers: dict[int, Solver] = {}

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if reason := no_single_program(problem):
            return reason
        branching = any(node.transitions.only is None for node in graph_of(problem).nodes)
        return "it needs nodes that follow one another in a line or a ring" if branching else None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        # A large program for every step of every episode is too slow to run unasked.
        return False

    def _act(self, observations: Array) -> Array:
        return act_by_node(self.problem, observations, self._decide)

    def _route(self, number: int) -> list[int]:
        """A node and those that follow it, as far as a plan looks."""
        route = [number]
        while len(route) <= self._lookahead:
            if (child := self.problem.nodes[route[-1]].transitions.only) in (None, END):
                break
            route.append(int(child or 0))
        return route

    def _fan(self, route: list[int]) -> Solver:
        """The solver of a first decision and then, for each scenario, the rest of a route."""
        branches = [(route[0], -1, 1.0)]
        for _ in range(self._scenarios):
            parent, weight = 0, 1 / self._scenarios
            for before, node in pairwise(route):
                weight *= self.problem.nodes[before].transitions.probabilities.item()
                branches.append((node, parent, weight))
                parent = len(branches) - 1
        tree = Tree(*map(np.array, zip(*branches, strict=True)))
        return Solver(unroll(self.problem, tree, acting=True))

    def _futures(self, route: list[int], one: NodeStates) -> Array:
        """The random values along each scenario. Its uniform numbers depend only on the node."""
        graph, noise = self.problem, stratified_noise(np.random.default_rng([self.seed, route[0]]))
        here, steps = one.some(np.zeros(self._sample, int)), [np.zeros((self._sample, 0))]
        for node in route[:-1]:
            strata = noise(node, np.arange(self._sample), graph.draws)
            here = graph.sampler.advance(
                graph.nodes[node].transitions, 0, here, here.states, strata, False
            )
            steps.append(here.randoms)
        futures = np.hstack(steps)
        return np.asarray(
            futures.ravel() if self._scenarios == self._sample else futures.mean(axis=0)
        )

    def _decide(self, number: int, here: NodeStates) -> Decisions:
        route = self._route(number)
        if number not in self._solvers:
            self._solvers[number] = self._fan(route)
        futures = [self._futures(route, here.some([row])) for row in range(len(here.nodes))]
        cases = Cases.zipped(here.states, np.hstack([here.randoms, futures]))
        found = self._solvers[number].solve(cases, independent=True)
        branches = [number, *route[1:] * self._scenarios]
        check_solved(self.problem, branches, self._solvers[number], cases, found)
        return Decisions(0 * here.nodes, found.outputs, found.values)
