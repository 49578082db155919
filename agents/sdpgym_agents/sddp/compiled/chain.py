"""Handing a pass to the compiled routine, a stretch of nodes at a time."""

import math
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from sdpgym.lp import board
from sdpgym.lp.kernel.buffers import new_memory
from sdpgym.lp.workers import ALONE, Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.topology import Graph
from sdpgym_agents.graphs import stratified
from sdpgym_agents.sddp.compiled.routine import (
    BACKWARD,
    FORWARD,
    SERVE,
    Link,
    Paths,
    SolveJob,
    extend,
    run,
    started,
)
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.plugins.protocols import SamplingScheme, TrainingState, TrialPoints

_MICROSECONDS_IN_A_STRETCH = 50_000  # after which Python looks at the clock and at Ctrl-C
_LEAST_IN_A_ROUND, _MOST_ROUNDS = 2, 8


class ChainPass:
    """One iteration on a chain of nodes whose stages all suit the kernel.

    Args:
        value_function: The cuts, which are changed in place.
        workers: The threads and the deadline.
        sampling: The sampling scheme.
        size: The most trial points at a node.
        paths: The number of paths among whose states those are chosen.
        rng: The source of the paths and of the choice.
    """

    def __init__(
        self,
        value_function: ValueFunction,
        workers: Workers,
        sampling: SamplingScheme,
        size: int,
        paths: int,
        rng: np.random.Generator,
    ) -> None:
        self._value_function, self._workers, graph = value_function, workers, value_function.graph
        self._memory_sizes = np.zeros(2, int)
        links = [self._link(number, size) for number in range(len(graph.nodes))]
        self._chain = started(links[0][:])  # numba is slow to recognise a named tuple
        for link in links[1:]:
            extend(self._chain, link[:])
        uniforms = [sampling(t, (2, paths), rng)[1] for t in range(len(links))]
        drawn = [
            n.thresholds[0].searchsorted(u) for n, u in zip(graph.nodes, uniforms, strict=True)
        ]
        states = np.tile(graph.initial, (len(links) + 1, paths, 1))
        luck = rng.random((len(links), size))
        self._paths = Paths(states, np.array(drawn), luck, graph.cost_unit)
        in_a_round = max(math.ceil(quota / _rounds(quota)) for quota in range(1, size + 1))
        cases = max(paths, in_a_round * max(len(link.order) for link in links))
        self._job, self._points = (
            SolveJob.blank(paths, cases, states.shape[2]),
            states[0, :size].copy(),
        )
        self.taken = 0
        """How many trial points it has found."""

    def _link(self, number: int, size: int) -> Link:
        value_function, graph = self._value_function, self._value_function.graph
        node, pool = graph.nodes[number], value_function.pools[number][0]
        edge = (graph.nodes[number - 1].transitions if number else graph.root).probabilities.item()
        solver, outcomes = value_function.solver(number), np.ascontiguousarray(node.outcomes)
        assert solver.kernel is not None
        self._memory_sizes = np.maximum(self._memory_sizes, solver.kernel.memory_sizes)
        about = outcomes, edge * node.probabilities[0], value_function.outcome_order(node)
        cuts = pool.arrays(size), pool.lower_bound, pool.selection is not None
        return Link(solver.kernel.packed, solver.program.outputs.size, *about, *cuts)

    def forward(self) -> bool:
        """Follow the paths. False if the kernel could solve none of them at some node."""
        node, last = 0, len(self._paths.drawn) - 1
        while node < last:
            self._workers.check_time()
            stop = min(node + self._stretch(self._paths.drawn.shape[1] / 16), last)
            node, _, _, failed = self._run(FORWARD, node, stop)
            if failed:
                return False
        return True

    def mixed_with(self, earlier: Array | None, rng: np.random.Generator) -> Array:
        """Replace every other path by one of an earlier pass, and return the states of them all.

        Both arrays have the shape (nodes + 1, paths, states), and may differ in their paths.
        """
        states = self._paths.states
        if earlier is not None:
            chosen = rng.permutation(earlier.shape[1])[: states.shape[1] // 2]
            states[:, 1 : 2 * len(chosen) : 2] = earlier[:, chosen]
        return states.copy()

    def backward(
        self, training: TrainingState, quota_for: Callable[[int], int]
    ) -> Iterator[TrialPoints]:
        """Cut from the last node back, and yield the points that are left to the other solvers.

        Args:
            training: The state of training, whose `gain` is raised.
            quota_for: Gives the trial points for each of the next so many nodes.
        """
        node = len(self._paths.drawn) - 2
        while node >= 0 and not training.run.exhausted():
            stop = max(node - self._stretch(len(self._points)), -1)
            quota = quota_for(node - stop)
            training.run.remind(training.value)
            while node > stop:
                node, gain, taken, left = self._run(BACKWARD, node, stop, quota)
                training.gain, self.taken = max(training.gain, gain), self.taken + taken
                if left:  # their cuts fit the room that the pool has made, so its arrays stay
                    yield TrialPoints(node + 1, self._points[:left].copy(), np.ones((left, 1)))

    def _stretch(self, cuts: float) -> int:
        """The nodes for one call of the routine, given the work at each in units of one cut."""
        return int(_MICROSECONDS_IN_A_STRETCH / (cuts * self._value_function.cut_effort)) + 1

    def _run(self, task: int, node: int, stop: int, quota: int = 0) -> Any:
        plan, counters = (node, stop, quota, _rounds(quota)), self._job.board

        def work(task: int) -> Any:
            job = self._job._replace(memory=new_memory(*self._memory_sizes.tolist()))
            return run(task, self._chain, job[:], self._paths[:], plan, self._points)

        close = partial(counters.put, board.CLOSED, 1)
        counters[board.CLOSED] = 0
        try:
            with self._workers.helping(partial(work, SERVE), os.cpu_count() or 1):
                outcome = work(task)
                close()
        finally:
            close()  # or an interrupt would leave the other threads waiting for ever
        return outcome


@cache
def compile_pass() -> None:
    """Load or compile the routine, by running it on a trivial chain."""
    graph = PolicyGraph(lambda stage, _: stage.state("x", initial=0, high=1), Graph.linear(2))
    ChainPass(ValueFunction(graph), ALONE, stratified, 1, 1, np.random.default_rng(0)).forward()


def _rounds(quota: int) -> int:
    return min(max(quota // _LEAST_IN_A_ROUND, 1), _MOST_ROUNDS)
