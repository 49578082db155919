"""The `extensive` agent."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Seed, checked
from sdpgym.errors import TooLargeError
from sdpgym.lp.program import Cases, Status, is_past
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import children_first
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, act_by_node, graph_of
from sdpgym_agents.lookahead.tree import (
    Tree,
    check_solved,
    deadline_of,
    full_tree,
    no_single_program,
    unroll,
    with_objective_states,
)

_MOST_COLUMNS = 2_000_000
_MOST_COLUMNS_UNASKED = 50_000
_PATIENCE = 0.2  # seconds past a deadline, in which a solve usually stops by itself


class Extensive(Agent):
    """The whole scenario tree as one program: exact, and only for a few stages.

    It acts by solving the tree that remains, once for each distinct state and outcome.

    Args:
        problem: A policy graph with a finite horizon and finite noise.
        seed: It has no effect, since nothing is sampled.
    """

    name = "extensive"
    strength = 10
    seeded = False
    problem: PolicyGraph

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0) -> None:
        super().__init__(problem, seed=seed)
        self._subtrees: dict[int, tuple[Solver, Tree, Array]] = {}
        self._value: float | None = None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if reason := no_single_program(problem):
            return reason
        if not graph_of(problem).has_finite_noise:
            return "its noise is continuous; solve Discretisation(problem).graph, or use sddp"
        if not problem.horizon:
            return "a cyclic graph has an endless tree; use sddp"
        if (columns := _columns(graph_of(problem))) > _MOST_COLUMNS:
            size = f"{columns:.3g}" if columns < 1e300 else "over 1e300"
            return f"its tree has {size} variables, past the limit of {_MOST_COLUMNS:,}; use sddp"
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return _columns(graph_of(problem)) <= _MOST_COLUMNS_UNASKED

    def _learn(self, run: Run) -> Result:
        graph, deadline = self.problem, deadline_of(run)
        value = _optimum(graph, None) if deadline is None else _optimum_in_time(graph, deadline)
        if value is None:
            raise TooLargeError(f"extensive needs more than {run.max_seconds:g} seconds. Use sddp.")
        self._value = value
        run.record(value)
        return self._finish(run)

    def _interim(self, run: Run) -> Result | None:
        return None if self._value is None else self._finish(run)

    def _finish(self, run: Run) -> Result:
        tangents = any(template.curves for template in self.problem.templates)
        return run.finish("solved", self._value, "bound" if tangents else "optimum")

    def _act(self, observations: Array) -> Array:
        return act_by_node(self.problem, observations, self._decide)

    def _decide(self, number: int, here: NodeStates) -> Decisions:
        graph, size = self.problem, len(self.problem.initial)
        if number not in self._subtrees:
            tree, outcomes = full_tree(graph, number)
            solver = Solver(unroll(graph, tree, acting=True), exact=True)
            self._subtrees[number] = solver, tree, outcomes
        solver, tree, later = self._subtrees[number]
        seen, inverse = np.unique(
            np.hstack([here.states, here.randoms]), axis=0, return_inverse=True
        )
        parameters = [with_objective_states(graph, tree, later, own[None, size:]) for own in seen]
        cases = Cases.zipped(seen[:, :size], np.array(parameters))
        found = solver.solve(cases, independent=True)
        check_solved(graph, tree.nodes, solver, cases, found)
        return Decisions(0 * inverse, found.outputs[inverse], found.values[inverse])


def _optimum(graph: PolicyGraph, deadline: float | None) -> float | None:
    """The optimal value of the whole tree, or None if the deadline comes first."""
    tree, outcomes = full_tree(graph)
    program = unroll(graph, tree)
    if is_past(deadline):
        return None
    solver = Solver(program, "highs", exact=True)
    parameters = with_objective_states(graph, tree, outcomes, outcomes[:0])
    case = Cases.zipped(graph.initial[None], parameters[None])
    found = solver.solve(case, outputs=False, deadline=deadline)
    if found.status[0] == Status.TIMED_OUT:
        return None
    check_solved(graph, tree.nodes, solver, case, found)
    return graph.sign * float(found.values[0])


def _optimum_in_time(graph: PolicyGraph, deadline: float) -> float | None:
    """`_optimum` on a thread, which is not waited for beyond the deadline.

    On a large tree, scaling and parts of HiGHS run for seconds without looking at the clock. The
    thread ends by itself when they next do.
    """
    executor = ThreadPoolExecutor(1)
    future = executor.submit(_optimum, graph, deadline)
    executor.shutdown(wait=False)
    try:
        return future.result(min(deadline - time.perf_counter() + _PATIENCE, threading.TIMEOUT_MAX))
    except TimeoutError:
        return None


def _columns(graph: PolicyGraph) -> float:
    """How many variables the tree has."""
    below = [0.0] * len(graph.nodes)
    for number in children_first(graph.nodes) or ():
        node = graph.nodes[number]
        each = max(node.template.program.columns, 1) + sum(
            below[c] for c in node.transitions.children
        )
        below[number] = min(len(node.outcomes) * each, 1e300)
    return sum(below[child] for child in graph.root.children)
