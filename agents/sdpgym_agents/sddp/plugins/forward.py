"""The default forward pass: many sampled paths, and a well-spread choice among their states."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym_agents.graphs import Visit, children_key
from sdpgym_agents.sddp.plugins.protocols import TrainingState, TrialPoints
from sdpgym_agents.sddp.plugins.sampling import decide, sample_paths

_CANDIDATES = 4
"""Paths followed for each trial point. A step on a path is one solve, and a cut is many."""
_ROUNDS, _LEAST_IN_A_ROUND = 4, 8
_FIRST_SIZE, _GROWTH, _LARGEST_SIZE = 16, 1.4, 1024
_SMALL_ITERATIONS = 10
_SHARE_OF_TIME_PLANNED = 0.98


class SpreadPaths:
    """Trial points from the policy's own paths, spread over where they go.

    A policy is drawn to where its cuts are lowest, which is between the trial points. So each
    node is cut in rounds, and before each round its decisions are made again under the newest cuts.

    A cut is soon outgrown, as the stages after it improve. So small iterations find where the
    policy goes, and ever larger ones set the accuracy, the last taking all the time that is left.

    Args:
        paths: The trial points for each step. None for 16, which grows unless the run has a
            limit in iterations.
    """

    def __init__(self, paths: int | None) -> None:
        self._paths, self._size = paths, paths or _FIRST_SIZE

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        run, began = training.run, time.perf_counter()
        grows = not (self._paths or run.max_iterations)
        planned = _SHARE_OF_TIME_PLANNED * run.max_seconds if grows and run.max_seconds else np.inf
        deadline = began - run.seconds + planned
        # A generator for each iteration lets a stored policy go on exactly as it would have.
        rng = np.random.default_rng([training.seed, training.iterations])
        training.paths = self._size = self._size if run.iterations else self._paths or _FIRST_SIZE
        groups = _by_children(training, sample_paths(training, self._size * _CANDIDATES, rng))
        quotas = [math.ceil(sum(len(v.paths) for v in group) / _CANDIDATES) for group in groups]
        turned, asked, taken, left = time.perf_counter(), 0, 0, sum(quotas)
        for group, quota in zip(groups[::-1], quotas[::-1], strict=True):
            now = time.perf_counter()  # take fewer points if need be, to reach the root in time
            pace = (deadline - now) * asked / (max(now - turned, 1e-9) * left) if asked else 1.0
            left, quota = left - quota, math.ceil(quota * min(max(pace, 1e-9), 1))
            asked += quota
            for points in _in_rounds(training, group, quota, rng):
                taken += len(points.states)
                yield points
        if grows:
            early, now = training.iterations < _SMALL_ITERATIONS, time.perf_counter()
            useful = not early and taken > asked / 3 and training.gain > 0
            self._resize(useful, (deadline - now) / max(now - began, 1e-9))

    def _resize(self, useful: bool, repeats_left: float) -> None:
        """Grow if more points would have been of use, as far as the time that is left allows."""
        room_for_two = repeats_left >= _GROWTH * (1 + _GROWTH)
        factor = _GROWTH if room_for_two else repeats_left
        size = math.ceil(self._size * factor) if useful else self._size // 2
        self._size = min(max(size, _FIRST_SIZE), _LARGEST_SIZE)


def _by_children(training: TrainingState, visits: list[Visit]) -> list[list[Visit]]:
    """Each step's visits, grouped so that nodes which share their solves share their points."""
    groups: dict[tuple[int, object], list[Visit]] = defaultdict(list)
    for visit in visits:
        key = children_key(training.graph.nodes[visit.node].transitions)
        groups[visit.step, visit.node if training.value_function.learning else key].append(visit)
    return list(groups.values())


def _in_rounds(
    training: TrainingState, visits: list[Visit], quota: int, rng: np.random.Generator
) -> Iterator[TrialPoints]:
    """Up to `quota` distinct points from a group of visits, decided anew for each round."""
    from sdpgym_agents.sddp.plugins.spreading import spread  # loads numba

    node, everyone, outgoing = visits[0].node, visits[0].here, visits[0].outgoing
    if len(visits) > 1:
        everyone = NodeStates(*map(np.concatenate, zip(*(v.here for v in visits), strict=True)))
        outgoing = np.concatenate([visit.outgoing for visit in visits])
    # A round costs a call for each node, so with many nodes it must hold more points.
    rounds = max(min(quota // max(_LEAST_IN_A_ROUND, len(visits)), _ROUNDS), 1)
    size, cuts = outgoing.shape[1], training.value_function.pools[node][0].cuts
    points = np.zeros((0, size + everyone.beliefs.shape[1]))
    for turn in range(rounds):
        here, states = everyone.some(slice(turn, None, rounds)), outgoing[turn::rounds]
        for number, rows in by_node(here.nodes) if turn else ():
            states[rows] = decide(training, rng, number, here.some(rows)).outputs[:, :size]
        candidates = np.concatenate([states, here.beliefs], axis=1)
        luck = rng.random((quota + turn) // rounds)
        chosen = candidates[spread(candidates, points, size, *cuts()[:2], luck)]
        points = np.concatenate([points, chosen])
        if len(chosen):
            yield TrialPoints(node, chosen[:, :size].copy(), chosen[:, size:].copy())
