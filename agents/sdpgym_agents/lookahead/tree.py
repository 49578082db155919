"""A tree of a policy graph's nodes, written out as one program."""

import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.lp.program import Cases, Program, Solutions, Status
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.failure import stage_error
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import by_node
from sdpgym.model.graph.solving import with_tie_breaking
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import graph_of, not_convex

_LEAST_SECONDS = 0.4  # so that a small tree is solved under any limit, and still within a second


class Tree(NamedTuple):
    """A scenario tree. Each field has an entry for each *branch*: one visit to a graph's node."""

    nodes: Array
    parents: Array
    """The branch that hands over its state, or -1 for the program's incoming state."""
    weights: Array
    """What the branch's cost is multiplied by: its probability and its discount."""


def no_single_program(problem: Problem) -> str | None:
    """The objection of an agent that solves many stages as one program."""
    if reason := not_convex(problem):
        return reason
    if graph_of(problem).has_integers and graph_of(problem).has_squares:
        return "HiGHS solves no program with both integers and quadratic costs; use policy-graph"
    return None


def unroll(graph: PolicyGraph, tree: Tree, acting: bool = False) -> Program:
    """The weighted sum of the branches' programs, each handing its state to its children.

    The parameters are each branch's random values in turn, and the outputs are the first branch's.

    Args:
        graph: The graph whose nodes the tree visits.
        tree: The branches.
        acting: Whether the first branch breaks ties between decisions as the env does.
    """
    numbers = {template: number for number, template in enumerate(graph.templates)}
    kinds = np.array([numbers[node.template] for node in graph.nodes])[tree.nodes]
    outgoing = np.array([template.outgoing for template in numbers], int)[kinds]
    programs = [template.program for template in numbers]
    if acting:
        first = graph.templates[kinds[0]]
        programs.append(with_tie_breaking(first, graph.cost_unit, first.program))
        kinds[0] = len(numbers)
    # The branches that share a program are placed together, so no loop runs over the branches.
    groups = [(programs[kind], np.flatnonzero(kinds == kind)) for kind in np.unique(kinds)]

    def starts(size: Callable[[Program], int]) -> Array:
        """Where each branch's share begins, and lastly the total."""
        return np.append(0, np.cumsum(np.array([size(program) for program in programs])[kinds]))

    columns = starts(lambda program: program.columns)
    handed = np.vstack([outgoing + columns[:-1, None], incoming(np.arange(len(graph.initial)))])

    def placed(terms: Terms, branches: Array, first_rows: Array) -> Terms:
        """A copy of a program's terms for each of some branches."""
        symbols = np.where(terms.symbols >= 0, terms.symbols + columns[branches, None], ONE)
        states = terms.symbols < ONE
        symbols[:, states] = handed[tree.parents[branches]][:, incoming(terms.symbols[states])]
        shifts = (terms.parameters != FIXED) * branches[:, None] * len(graph.randoms.names)
        return Terms(
            int(first_rows[-1]),
            (terms.rows + first_rows[branches, None]).ravel(),
            symbols.ravel(),
            (terms.parameters + shifts).ravel(),
            np.tile(terms.coefficients, len(branches)),
        )

    def stacked(field: str) -> Terms:
        rows = starts(lambda program: getattr(program, field).size)
        parts = [placed(getattr(program, field), branches, rows) for program, branches in groups]
        return Terms.joined(int(rows[-1]), parts)

    def concatenated(field: str) -> Array:
        places = starts(lambda program: len(getattr(program, field)))
        whole = np.zeros(places[-1], np.result_type(*(getattr(p, field) for p, _ in groups)))
        for program, branches in groups:
            part = getattr(program, field)
            whole[places[branches, None] + np.arange(len(part))] = part
        return whole

    outputs = programs[kinds[0]].outputs
    squares = [(p.squares[..., None] + columns[own]).reshape(2, -1) for p, own in groups]
    return Program(
        objective=stacked("objective").times(tree.weights).total(),
        constraints=stacked("constraints"),
        equality=concatenated("equality"),
        low=stacked("low"),
        high=stacked("high"),
        integer=concatenated("integer"),
        outputs=placed(outputs, np.zeros(1, int), np.array([0, outputs.size])),
        state=graph.initial,
        parameters=concatenated("parameters"),
        squares=np.hstack(squares),
    )


def full_tree(graph: PolicyGraph, start: int | None = None) -> tuple[Tree, Array]:
    """Every path through an acyclic graph with finite noise, level by level.

    Args:
        graph: The graph.
        start: The node of the first branch, whose outcome is left to the caller. By default the
            tree has a first branch for each child of the root and each of its outcomes.

    Returns:
        The tree, and a row of random values for each branch that has an outcome. Their objective
        states are left to `with_objective_states`.
    """
    # Each way on from each node, and lastly from the root, is a child with one of its outcomes.
    ways = [
        [
            (child, edge * graph.nodes[child].probabilities[0])
            for child, edge in zip(each.children.tolist(), each.probabilities[0, 0], strict=True)
        ]
        for each in [*(node.transitions for node in graph.nodes), graph.root]
    ]
    counts = np.array([sum(len(weights) for _, weights in own) for own in ways])
    edges = [edge for own in ways for edge in own]
    children = np.concatenate([np.full(len(weights), child) for child, weights in edges])
    probabilities = np.concatenate([weights for _, weights in edges])
    outcomes = np.concatenate([graph.nodes[child].outcomes for child, _ in edges])

    first = Tree(np.array([-1 if start is None else start]), np.array([-1]), np.ones(1))
    levels, taken = [first], [np.zeros(0, int)]
    branches = np.array([-1 if start is None else 0])
    while (fan := counts[levels[-1].nodes]).any():
        level = levels[-1]
        way = np.repeat(np.cumsum(counts)[level.nodes] - np.cumsum(fan), fan) + np.arange(fan.sum())
        weights = np.repeat(level.weights, fan) * probabilities[way]
        levels.append(Tree(children[way], np.repeat(branches, fan), weights))
        taken.append(way)
        branches = branches[-1] + 1 + np.arange(len(way))
    fields = zip(*levels[start is None :], strict=True)  # the root is no branch
    return Tree(*map(np.concatenate, fields)), outcomes[np.concatenate(taken)]


def with_objective_states(graph: PolicyGraph, tree: Tree, randoms: Array, first: Array) -> Array:
    """The parameters of a tree's program, in which each branch's objective states follow its path.

    Args:
        graph: The graph whose nodes the tree visits.
        tree: The branches, level by level.
        randoms: What `full_tree` gave with it.
        first: The random values of the branch that it left to the caller, with shape (0 or 1, ...).
    """
    (slots, initial), randoms = graph.objective_states, np.vstack([first, randoms])
    done = len(first) if len(slots) else len(randoms)
    while done < len(randoms):
        level = np.arange(done, tree.parents.searchsorted(done))
        for number, rows in by_node(tree.nodes[level]):
            parents = tree.parents[own := level[rows]]
            before = np.where(parents[:, None] < 0, initial, randoms[parents][:, slots])
            randoms[own] = graph.nodes[number].updated(randoms[own], slots, before)
        done += len(level)
    return randoms.ravel()


def deadline_of(run: Run) -> float | None:
    """The value of `time.perf_counter()` at which a run's solves are to stop, if it has a limit."""
    return time.perf_counter() + max(run.seconds_left, _LEAST_SECONDS) if run.max_seconds else None


def check_solved(
    graph: PolicyGraph, nodes: Iterable[int], solver: Solver, cases: Cases, found: Solutions
) -> None:
    """Raise a `StageError` for the first case of a tree that failed, unless by running out of time.

    Args:
        graph: The graph whose nodes the tree visits.
        nodes: The node of each branch.
        solver: The solver of the unrolled tree.
        cases: What it was given.
        found: What it returned.
    """
    for index in np.flatnonzero(~np.isin(found.status, [Status.SOLVED, Status.TIMED_OUT])).tolist():
        visited = [graph.nodes[number] for number in nodes]
        raise stage_error(graph, visited, solver, cases, index, found.status[index])
