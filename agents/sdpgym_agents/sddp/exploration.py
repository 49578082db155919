"""Where to cut."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from sdpgym.model.graph.chance import NodeStates, by_node
from sdpgym_agents.graphs import Decisions, Visit, kin_of, stratified_noise, walk
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.training import Trial
from sdpgym_agents.sddp.workers import Workers

_CANDIDATES = 4
"""Paths followed for each trial point. A step on a path is one solve, and a cut is many."""
_ROUNDS, _LEAST_IN_A_ROUND = 4, 8
_WANDERING = 0.2
"""How often a path takes an option at random, without which the nodes behind it stay unlearned."""


class SampledPaths:
    """Trial points from the policy's own paths, spread over where they go.

    A policy is drawn to where its cuts are lowest, which is between the trial points. So each
    node is cut in rounds, and before each its decisions are made again under the newest cuts.

    On a cyclic graph a path stops at random, since paths of a fixed length converge to a wrong,
    periodic policy. Otherwise every path runs to a last node.
    """

    def __init__(self, model: Approximation, workers: Workers) -> None:
        self._model, self._workers = model, workers
        self.crowded = False
        """Whether the last pass had distinct points to spare, so that a larger one would pay."""

    def trials(self, paths: int, rng: np.random.Generator, deadline: float) -> Iterator[Trial]:
        """About `paths` points for each step, from the last step back.

        It takes fewer if it must, to be back at the root when the clock reaches `deadline`.
        """
        graph = self._model.graph
        decide = partial(self._decide, rng)
        walked = walk(graph, decide, paths * _CANDIDATES, stratified_noise(rng), not graph.horizon)
        together: dict[tuple[int, object], list[Visit]] = defaultdict(list)
        for visit in walked:  # nodes with the same children share each solve, and so their points
            if len((transitions := graph.nodes[visit.node].transitions).children):
                kin = visit.node if self._model.learning else kin_of(transitions)
                together[visit.step, kin].append(visit)
        visits = list(together.values())
        wanted = [math.ceil(sum(len(v.paths) for v in group) / _CANDIDATES) for group in visits]
        began, asked, taken, left = time.perf_counter(), 0, 0, sum(wanted)
        while visits:
            group, quota, now = visits.pop(), wanted.pop(), time.perf_counter()
            pace = (deadline - now) * asked / ((now - began) * left) if asked else 1.0
            left, quota = left - quota, math.ceil(quota * min(max(pace, 1e-9), 1))
            asked += quota
            for trial in self._rounds(group, quota, rng):
                taken += len(trial.states)
                yield trial
        self.crowded = taken > asked / 3

    def _decide(self, rng: np.random.Generator, number: int, here: NodeStates) -> Decisions:
        options, count = (
            len(self._model.graph.nodes[number].transitions.probabilities),
            len(here.nodes),
        )
        preferred = None
        if options > 1:
            preferred = np.where(
                rng.random(count) < _WANDERING, rng.integers(options, size=count), -1
            )
        return self._model.decide(number, here, preferred=preferred, workers=self._workers)

    def _rounds(self, visits: list[Visit], quota: int, rng: np.random.Generator) -> Iterator[Trial]:
        from sdpgym_agents.sddp.spreading import spread  # loads numba

        node, everyone, outgoing = visits[0].node, visits[0].here, visits[0].outgoing
        if len(visits) > 1:
            everyone = NodeStates(*map(np.concatenate, zip(*(v.here for v in visits), strict=True)))
            outgoing = np.concatenate([visit.outgoing for visit in visits])
        # A round costs a call for each node, so with many nodes it must hold more points.
        rounds = max(min(quota // max(_LEAST_IN_A_ROUND, len(visits)), _ROUNDS), 1)
        size, cuts = outgoing.shape[1], self._model.pools[node][0].cuts
        points = np.zeros((0, size + everyone.beliefs.shape[1]))
        for turn in range(rounds):
            here, states = everyone.some(slice(turn, None, rounds)), outgoing[turn::rounds]
            for number, rows in by_node(here.nodes) if turn else ():
                states[rows] = self._decide(rng, number, here.some(rows)).outputs[:, :size]
            candidates = np.concatenate([states, here.beliefs], axis=1)
            luck = rng.random((quota + turn) // rounds)
            chosen = candidates[spread(candidates, points, size, *cuts()[:2], luck)]
            points = np.concatenate([points, chosen])
            if len(chosen):
                yield Trial(node, chosen[:, :size].copy(), chosen[:, size:].copy())
