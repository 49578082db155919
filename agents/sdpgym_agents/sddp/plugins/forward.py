"""The default forward pass: many sampled paths, and a well-spread choice among their states."""

import math
from collections import defaultdict
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from sdpgym.lp import clock
from sdpgym.lp.workers import LARGE_STAGE
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym_agents.graphs import Visit, children_key
from sdpgym_agents.sddp.plugins.duality import benders
from sdpgym_agents.sddp.plugins.protocols import TrainingState, TrialPoints
from sdpgym_agents.sddp.plugins.sampling import decide, sample_paths
from sdpgym_agents.sddp.plugins.selection import level_one

_CANDIDATES, _FEW_STATES = 4, 12
"""Paths followed for each trial point, up to so many states. A step on a path is one solve, and a
cut is many. Among more states all points are far apart, so there is nothing to choose."""
_ROUNDS, _LEAST_IN_A_ROUND = 4, 8
_OPENING_SIZE, _OPENING_GROWTH = 4, 1.25
_USUAL_SIZE, _GROWTH, _LARGEST_SIZE = 16, 1.4, 1024
_MICROSECONDS_IN_A_BATCH = 3000
_SMALL_ITERATIONS = 10
_SHARE_OF_TIME_PLANNED, _MOST_SHARE_OF_TIME = 0.98, 0.25
_MOST_MICROSECONDS_AT_A_NODE = 250_000  # the compiled pass looks at no clock within one
_LEAST_SOLVES_TO_COMPILE = 1500  # in an iteration; fewer are not worth the wait on a first run


def batch_size(training: TrainingState, most: int) -> int:
    """The trial points that a node should take at once: many if cuts are cheap, and at least 2."""
    return min(max(int(_MICROSECONDS_IN_A_BATCH / training.value_function.cut_effort), 2), most)


class SpreadPaths:
    """Trial points from the policy's own paths, spread over where they go.

    A policy is drawn to where its cuts are lowest, which is between the trial points. So each
    node is cut in rounds, and before each round its decisions are made again under the newest cuts.

    Early cuts are soon dominated by later ones, so the first iterations take few points. With few
    states the later ones take ever more, since the last cuts decide the accuracy. With many states
    no batch could cover them, and iterations stay small.

    One iteration's paths all share the errors of its policy, and a large batch would spend all its
    cuts where those lead. So once batches grow, the compiled pass takes half of its paths from
    the iteration before.

    Args:
        paths: The trial points for each step. None for up to 16, by the cost of a cut, which grow
            unless the run has a limit in iterations.
    """

    def __init__(self, paths: int | None) -> None:
        self._paths, self._size = paths, 0
        self._earlier: Array | None = None

    def __call__(self, training: TrainingState) -> Iterator[TrialPoints]:
        run, began = training.run, clock.now()
        least = self._paths or batch_size(training, _USUAL_SIZE)
        few_states = len(training.graph.initial) <= _FEW_STATES
        grows = few_states and not (self._paths or run.max_iterations)
        opening = training.iterations < _SMALL_ITERATIONS
        if grows and opening:
            rising = math.ceil(_OPENING_SIZE * _OPENING_GROWTH**training.iterations)
            least = min(max(rising, _least_to_compile(training.graph)), least)
        allowed = run.max_seconds if grows and run.max_seconds else math.inf
        pace = _Pace(began - run.seconds + _SHARE_OF_TIME_PLANNED * allowed)
        # A generator for each iteration lets a stored policy go on exactly as it would have.
        rng = np.random.default_rng([training.seed, training.iterations])
        training.paths = self._size = max(self._size if run.iterations else 0, least)
        candidates, earlier = _CANDIDATES if few_states else 1, self._earlier if grows else None
        taken, states = yield from _sweep(training, candidates, pace, rng, earlier)
        if not grows:
            return
        self._earlier = None if opening else states
        if opening or taken <= pace.asked / 3 or not training.gain:
            self._size //= 2
            return
        now = clock.now()
        last = max(now - began, 1e-9)
        left, factor = (
            (pace.deadline - now) / last,
            min(_GROWTH, _MOST_SHARE_OF_TIME * allowed / last),
        )
        if left < 2 * factor:  # no room for two more, so the last takes all the time that is left
            factor = left
        self._size = min(math.ceil(self._size * factor), _LARGEST_SIZE)


class _Pace:
    """Lowers the trial points at each node if need be, so that a pass ends by a deadline."""

    def __init__(self, deadline: float) -> None:
        self.deadline, self._began, self._left, self.asked = deadline, 0.0, 0, 0

    def start(self, planned: int) -> None:
        self._began, self._left = clock.now(), planned

    def quota(self, planned: int, nodes: int = 1) -> int:
        """The trial points for each of the next so many nodes."""
        now, share = clock.now(), 1.0
        if self.asked:
            speed = self.asked / max(now - self._began, 1e-9)
            share = (self.deadline - now) * speed / self._left
        quota = math.ceil(planned * min(max(share, 1e-9), 1))
        self._left, self.asked = self._left - planned * nodes, self.asked + quota * nodes
        return quota


def _sweep(
    training: TrainingState,
    candidates: int,
    pace: _Pace,
    rng: np.random.Generator,
    earlier: Array | None,
) -> Generator[TrialPoints, None, tuple[int, Array | None]]:
    """One iteration's trial points.

    Returns their number, and from the compiled pass its paths' states, to be the next `earlier`.
    """
    size = training.paths
    if _suits_compiled_pass(training, size):
        from sdpgym_agents.sddp.compiled.chain import ChainPass  # loads numba

        sampling, paths = training.plugins.sampling, size * candidates
        chain = ChainPass(training.value_function, training.workers, sampling, size, paths, rng)
        if chain.forward():
            states = chain.mixed_with(earlier, rng)
            pace.start(size * (len(training.graph.nodes) - 1))
            yield from chain.backward(training, partial(pace.quota, size))
            return chain.taken, states
    groups = _by_children(training, sample_paths(training, size * candidates, rng))
    quotas = [math.ceil(sum(len(v.paths) for v in group) / candidates) for group in groups]
    pace.start(sum(quotas))
    taken = 0
    for group, quota in zip(groups[::-1], quotas[::-1], strict=True):
        for points in _in_rounds(training, group, pace.quota(quota), rng):
            taken += len(points.states)
            yield points
    return taken, None


def is_linear_chain(graph: PolicyGraph) -> bool:
    """Whether one node follows another to the last, with no integers, options or learning."""
    every = [graph.root, *(node.transitions for node in graph.nodes)]
    plain = not (graph.has_integers or graph.option_names or graph.has_saddle)
    return plain and bool(graph.horizon) and all(len(t.children) <= 1 for t in every)


def _least_to_compile(graph: PolicyGraph) -> int:
    """The fewest trial points at each node for which the compiled pass is worth having."""
    outcomes = sum(len(node.outcomes) for node in graph.nodes)
    return math.ceil(_LEAST_SOLVES_TO_COMPILE / outcomes)


def _suits_compiled_pass(training: TrainingState, size: int) -> bool:
    """Whether the graph is a chain of small linear stages, with the default plug-ins for cuts."""
    graph, value_function = training.graph, training.value_function
    return bool(
        is_linear_chain(graph)
        and not value_function.multiple
        and (training.plugins.duality is benders and value_function.risk.neutral)
        and value_function.pools[0][0].selection in (None, level_one)
        and size * value_function.cut_effort <= _MOST_MICROSECONDS_AT_A_NODE
        and size >= _least_to_compile(graph)
        and all(
            s.kernel and s.effort < LARGE_STAGE
            for s in map(value_function.solver, range(len(graph.nodes)))
        )
    )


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
    saddle = training.value_function.saddle
    points = np.zeros((0, size + len(saddle.start)))
    for turn in range(rounds):
        here, states = everyone.some(slice(turn, None, rounds)), outgoing[turn::rounds]
        for number, rows in by_node(here.nodes) if turn else ():
            states[rows] = decide(training, rng, number, here.some(rows)).outputs[:, :size]
        candidates = np.concatenate([states, saddle.at(here)], axis=1)
        luck = rng.random((quota + turn) // rounds)
        chosen = candidates[spread(candidates, points, size, *cuts()[:2], luck)]
        points = np.concatenate([points, chosen])
        if len(chosen):
            yield TrialPoints(node, chosen[:, :size].copy(), chosen[:, size:].copy())
