"""A pass along a chain of nodes that never returns to Python, with its solves shared by threads.

It does what `plugins.forward.SpreadPaths` and `algorithm.backward_pass` do together, for single
Benders cuts under the mean. `chain` is a list with a `Link` for each node.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from sdpgym import lp
from sdpgym.lp.board import JOB, SIZE, claim, finish, post
from sdpgym.lp.compiling import inlined, routine, source_digest
from sdpgym.lp.kernel.driver import solve_cases
from sdpgym.lp.kernel.layout import AFRESH
from sdpgym.lp.ordering import snake, tour
from sdpgym.model.columns import Array
from sdpgym_agents.sddp.cuts.upkeep import keep_only, take_in
from sdpgym_agents.sddp.plugins.spreading import spread

SERVE, FORWARD, BACKWARD = range(3)
_CASES_IN_A_SHARE, _MOST_SHARES, _LEAST_TO_SHARE = 320, 16, 8


class Link(NamedTuple):
    """One node of the chain."""

    program: Any
    """The kernel's form of the stage program."""
    outputs: int
    outcomes: Array
    probabilities: Array
    """Of each outcome, times that of the edge into the node."""
    order: Array
    """The outcomes, with each near the one before."""
    pool: Any
    """The arrays of the node's cost-to-go, with room for the cuts of this pass."""
    lower_bound: float
    selects: bool


class Paths(NamedTuple):
    """The paths of one pass. The arrays have a row for each node."""

    states: Array
    """Shape (nodes + 1, paths, states): the state in which each path enters each node."""
    drawn: Array
    """Shape (nodes, paths): the outcome that it meets there."""
    luck: Array
    """Shape (nodes, most trial points): uniform numbers for the choice of trial points."""
    cost_unit: float


class SolveJob(NamedTuple):
    """The cases that the threads are solving, and their results, with room for the most."""

    board: Array
    """From `JOB` on: the node, the number of cases and of shares, and whether to report states."""
    states: Array
    pairs: Array
    status: Array
    values: Array
    slopes: Array
    outgoing: Array
    memory: Any
    """The kernel's room to work in, which alone is each thread's own."""

    @classmethod
    def blank(cls, points: int, cases: int, states: int) -> "SolveJob":
        """Room for so many incoming states and cases."""
        given = np.zeros(SIZE, np.int64), np.zeros((points, states)), np.zeros((2, cases), np.int64)
        slopes, outgoing = np.zeros((2, cases, states))
        return cls(*given, np.zeros(cases, np.int8), np.zeros(cases), slopes, outgoing, None)


@routine
def started(link: Any) -> Any:
    """A chain of one link. Lists are made here, since numba's own methods are not cached."""
    chain = List()
    chain.append(Link(*link))
    return chain


@routine
def extend(chain: Any, link: Any) -> None:
    """Add a link to a chain."""
    chain.append(Link(*link))


@inlined
def _work(chain: Any, job: SolveJob, leading: bool) -> None:
    """Solve shares of the posted jobs. Each starts cold, so it is the same in any thread."""
    while True:
        share = claim(job.board, leading)
        if share < 0:
            break
        node, count, shares, reports = job.board[JOB : JOB + 4]
        link, first, last = chain[node], count * share // shares, count * (share + 1) // shares
        planes, counts = link.pool[0], link.pool[1]
        groups = 1 if counts[0] else 0
        outputs = np.zeros((last - first, link.outputs * reports))
        job.status[first:last], job.slopes[first:last] = 0, 0.0
        solve_cases(
            link.program,
            job.memory,
            (job.states, link.outcomes, job.pairs[:, first:last].copy()),
            (planes[:groups], counts[:groups], link.lower_bound),
            np.bool_(False),  # for a literal, numba would compile the kernel again
            np.int64(AFRESH),
            (job.status[first:last], job.values[first:last], job.slopes[first:last], outputs),
        )
        for case in range(len(outputs) * reports):
            for k in range(job.outgoing.shape[1]):
                job.outgoing[first + case, k] = outputs[case, k]
        finish(job.board)


@inlined
def _solve(chain: Any, job: SolveJob, node: int, count: int, reports: int) -> None:
    """Have the job's first `count` cases solved at a node."""
    shares = 1 if count < _LEAST_TO_SHARE else 2
    while shares < _MOST_SHARES and count >= 2 * shares * _CASES_IN_A_SHARE:
        shares *= 2
    for place, value in enumerate((node, count, shares, reports)):
        job.board[JOB + place] = value
    post(job.board, shares)
    _work(chain, job, True)


@inlined
def _decide(chain: Any, job: SolveJob, paths: Paths, node: int, first: int, last: int) -> bool:
    """Put the decisions of some paths at a node into the next node's states.

    A path that the kernel cannot solve takes another's state. False if it can solve none.
    """
    count, size = last - first, job.states.shape[1]
    for case in range(count):
        job.pairs[0, case], job.pairs[1, case] = case, paths.drawn[node, first + case]
        for k in range(size):
            job.states[case, k] = paths.states[node, first + case, k]
    _solve(chain, job, node, count, 1)
    solved = 0
    while solved < count and job.status[solved]:
        solved += 1
    for case in range(count if solved < count else 0):
        solved = solved if job.status[case] else case
        for k in range(size):
            paths.states[node + 1, first + case, k] = job.outgoing[solved, k]
    return solved < count


@inlined
def _cuts_at(chain: Any, job: SolveJob, child: int, points: Array) -> tuple[Array, Array]:
    """The cut at each point from all outcomes of the child, and whether the kernel failed at it."""
    link, size = chain[child], points.shape[1]
    crowded = len(points) > len(link.order)  # then neighbouring points are the closer cases
    pairs = snake(link.order, tour(points)) if crowded else snake(tour(points), link.order)
    for case in range(pairs.shape[1]):
        job.pairs[0, case], job.pairs[1, case] = pairs[int(crowded), case], pairs[1 - crowded, case]
    for point in range(len(points)):
        for k in range(size):
            job.states[point, k] = points[point, k]
    _solve(chain, job, child, pairs.shape[1], 0)
    cuts, failed = np.zeros((len(points), 1, size + 1)), np.zeros(len(points), np.bool_)
    for case in range(pairs.shape[1]):
        point, weight = job.pairs[0, case], link.probabilities[job.pairs[1, case]]
        failed[point] |= job.status[case] != 0
        cuts[point, 0, size] += weight * job.values[case]
        for k in range(size):
            cuts[point, 0, k] += weight * job.slopes[case, k]
            cuts[point, 0, size] -= weight * job.slopes[case, k] * points[point, k]
    for point in range(len(points)):
        if failed[point]:
            cuts[point, 0, size] = -np.inf  # which no pool takes in
    return cuts, failed


@inlined
def _cut_node(
    chain: Any, job: SolveJob, paths: Paths, node: int, quota: int, rounds: int, taken: Array
) -> tuple[float, int, int]:
    """Cut a node's cost-to-go in rounds, at up to `quota` points, which go into `taken`.

    Returns the largest gain, the number of points, and how many of them are left without a cut.
    Those come first in `taken`.
    """
    link, width, size = chain[node], paths.drawn.shape[1], taken.shape[1]
    planes, counts, _, _, best, seen = link.pool
    gain, count, left = 0.0, 0, 0
    for turn in range(rounds):
        first, last = width * turn // rounds, width * (turn + 1) // rounds
        if turn:
            _decide(chain, job, paths, node, first, last)
        candidates, groups = paths.states[node + 1, first:last], 1 if counts[0] else 0
        luck = paths.luck[node, quota * turn // rounds : quota * (turn + 1) // rounds]
        chosen = spread(candidates, taken[:count], size, planes[:groups], counts[:groups], luck)
        points = np.empty((len(chosen), size))
        for point in range(len(chosen)):
            for k in range(size):
                points[point, k] = candidates[chosen[point], k]
        cuts, failed = _cuts_at(chain, job, node + 1, points)
        gain = max(gain, take_in(link.pool, points, cuts, size, link.lower_bound, paths.cost_unit))
        for point in range(len(points)):
            place = left if failed[point] else count
            for k in range(size):
                taken[count, k], taken[place, k] = taken[place, k], points[point, k]
            count, left = count + 1, left + failed[point]
    if gain and link.selects:  # level-one dominance, as in `plugins.selection`
        kept = np.zeros(counts[0] + 1, np.bool_)
        for highest in best[0, : seen[0]]:
            kept[highest] = True
        keep_only(link.pool, len(counts) - 1, kept[:-1], size)
    return gain, count, left


def _define(digest: str) -> Callable[..., tuple[int, float, int, int]]:
    @routine
    def run(
        task: int, chain: Any, buffers: Any, sampled: Any, plan: Any, taken: Array
    ) -> tuple[int, float, int, int]:
        """Serve the leader until the board closes, or as the leader go along some nodes.

        `plan` is the first node, the one before which to stop, and for the backward direction the
        trial points and rounds at each. One routine does all three tasks, so that the kernel is
        compiled into it only once.

        Returns the next node, the largest gain, the number of trial points, and how many points
        or paths the kernel failed at. After such a failure it returns at once.
        """
        _ = digest  # part of the cache's key
        job, paths, (node, stop, quota, rounds) = SolveJob(*buffers), Paths(*sampled), plan
        gain, points, left = 0.0, 0, 0
        if task == SERVE:
            _work(chain, job, False)
        while task == FORWARD and node != stop and not left:
            left, node = 1 - _decide(chain, job, paths, node, 0, paths.drawn.shape[1]), node + 1
        while task == BACKWARD and node != stop and not left:
            own, count, left = _cut_node(chain, job, paths, node, quota, rounds, taken)
            gain, points, node = max(gain, own), points + count, node - 1
        return node, gain, points, left

    return run


# numba's cache does not watch the files of the routines that this one calls.
_LP, _SDDP = Path(lp.__file__).parent, Path(__file__).parents[1]
_CALLED = (
    _LP / "board.py",
    _LP / "ordering.py",
    _SDDP / "cuts/upkeep.py",
    _SDDP / "plugins/spreading.py",
)
run = _define(source_digest(_LP / "kernel", *_CALLED))
