"""The classic rule of bowser routing."""

import numpy as np
from scipy.sparse import csgraph

from sdpgym.agent.base import Agent
from sdpgym.checking import Seed, checked
from sdpgym.model.columns import Array, Columns
from sdpgym.model.problem import Problem
from sdpgym.problems.bowser.routing import CISTERN, Bowser
from sdpgym_agents.discrete import act_by_period


class GreedyDispatch(Agent):
    """Fill every asset at hand, then head for the refuelling that pays best for each period spent.

    A refuelling is a meeting with one asset in a later period. It pays the shortage that a full
    tank would then prevent at mean consumption, less the cost of getting there exactly then.
    An empty bowser heads for the cistern; with nothing worth doing, it takes the shortest arc.
    """

    name = "greedy-dispatch"
    seeded = False
    needs_training = False
    problem: Bowser

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0) -> None:
        super().__init__(problem, seed=seed)
        lengths, site = self.problem.lengths, self.problem.site
        # For walks of exactly k + 1 arcs between two nodes: the least length and the first hop.
        self._walks, self._hops = [lengths], [np.tile(np.arange(site.nodes), (site.nodes, 1))]
        for _ in range(min(site.periods - 2, site.nodes)):
            ways = [(row[:, None] + self._walks[-1]) for row in lengths]
            self._hops.append(np.array([way.argmin(axis=0) for way in ways]))
            self._walks.append(np.array([way.min(axis=0) for way in ways]))
        arcs_home = csgraph.shortest_path(np.isfinite(lengths).T, unweighted=True, indices=CISTERN)
        self._homeward = np.where(np.isfinite(lengths), arcs_home, np.inf).argmin(axis=1)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return None if isinstance(problem, Bowser) else "it is a rule for bowser routing"

    def _act(self, observations: Array) -> Array:
        return act_by_period(self.problem, observations, self._choose)

    def _choose(self, period: int, states: Columns, rows: Array) -> Columns:
        problem, site, node = self.problem, self.problem.site, states[0]
        shortest = problem.lengths.argmin(axis=1)[node]
        everything = [np.full(len(rows), part.high) for part in problem.actions[1:]]
        _, *steps = problem.repair(period, states, [shortest, *everything])
        given = np.array(steps) * site.refuel_step
        load = states[1] - given.sum(axis=0)
        hop = self._best_hop(period, node, load, np.array(problem.tanks(states)) + given, shortest)
        hop = np.where(load < site.refuel_step, self._homeward[node], hop)
        return problem.repair(period, states, [hop, *steps])

    def _best_hop(self, period: int, node: Array, load: Array, tanks: Array, hop: Array) -> Array:
        site, best = self.problem.site, np.zeros(len(node))
        means = np.array(site.consumption_mean)
        for ahead, (walk, hops) in enumerate(zip(self._walks, self._hops, strict=True), 1):
            if (then := period + ahead) >= site.periods:
                break
            for asset, places in enumerate(self.problem.possible_places(then)):
                left = np.maximum(tanks[asset] - means[asset, period:then].sum(), 0)
                wanted = np.minimum(means[asset, then:].sum(), site.tank_capacity[asset]) - left
                saved = site.penalty * np.minimum(wanted, load) / len(places)
                for place in places:
                    pay = (saved - walk[node, place]) / ahead
                    hop, best = np.where(pay > best, hops[node, place], hop), np.maximum(pay, best)
        return hop
