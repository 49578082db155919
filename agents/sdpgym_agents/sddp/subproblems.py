"""Solving one step ahead: every outcome of every child, from a batch of trial points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Program
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Terms
from sdpgym.lp.workers import Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Transitions
from sdpgym_agents.sddp.cuts.value_function import Family, ValueFunction


class Duals(NamedTuple):
    """For each program of a batch, a plane in the incoming state below its optimal value.

    Args:
        values: Shape (programs,): the plane's height at the program's own incoming state.
        slopes: Shape (programs, states): the subgradients.
        outgoing: Shape (programs, states): the optimal outgoing states, if they are at hand.
    """

    values: Array
    slopes: Array
    outgoing: Array | None = None


@dataclass(frozen=True)
class SubproblemBatch:
    """One node's stage programs, with its cuts, for each trial point and outcome."""

    node: int
    """The node's position in `graph.nodes`."""
    cases: Callable[[int], Cases]
    """The programs' data under each of the node's options."""
    context: "ChildSolver"
    """The cuts and the threads."""

    @property
    def iteration(self) -> int:
        """How many iterations are finished."""
        return self.context.iteration

    @cached_property
    def states(self) -> Array:
        """Shape (programs, states): each program's incoming state."""
        cases = self.cases(0)
        return np.asarray(cases.states[cases.pairs[0]])

    @cached_property
    def state_bounds(self) -> Array:
        """Shape (2, states): the finite box in which the incoming state lies."""
        graph = self.context.value_function.graph
        box: Array = self.context.value_function.incoming_bounds[self.node]
        for state in np.flatnonzero(np.isinf(box).any(axis=0)):
            raise SdpgymError(
                f"The state {graph.states.names[state]!r} is unbounded on entering node "
                f"{graph.nodes[self.node].label!r}, and Lagrangian cuts need a bounded one. Give "
                "it low and high, or use relaxation=adaptive and integer_cuts=benders."
            )
        return box

    def solve(self, relaxed: bool = False) -> Duals:
        """Solve the programs. The slopes make valid cuts if they are linear and have no options.

        Args:
            relaxed: Leave out integrality, which gives Benders cuts.
        """
        return self._solve(self.context.value_function.solver(self.node, relaxed=relaxed))

    def solve_lagrangian(
        self, multipliers: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        """Let each program buy its incoming state, within that state's bounds, at a price.

        Whatever the multipliers, they are the slopes of a valid cut through the values returned.

        Args:
            multipliers: Shape (programs, states): the prices.
            rows: The programs that the multipliers are for. By default all.

        Returns:
            The Lagrangian dual function at the multipliers, and the states bought less the
            incoming ones, which is minus its supergradient.
        """
        found = buy_states(self, multipliers, slice(None) if rows is None else rows)
        return found.values, found.offsets

    def _solve(self, solver: Solver, outputs: bool = False) -> Duals:
        value_function, workers = self.context.value_function, self.context.workers
        found = value_function.solve(self.node, solver, self.cases, workers, outputs=outputs)[1]
        outgoing = found.outputs[:, : found.slopes.shape[1]] if outputs else None
        return Duals(found.values, found.slopes, outgoing)


def exact(batch: SubproblemBatch) -> Duals:
    """Each program as it is, with its outgoing state."""
    return batch._solve(batch.context.value_function.solver(batch.node), outputs=True)


def as_played(batch: SubproblemBatch) -> Duals:
    """Each program as the policy solves it, which breaks ties as the env does."""
    return batch._solve(batch.context.value_function.acting_solver(batch.node))


class Purchases(NamedTuple):
    """The solutions of programs that buy their incoming states, with a row for each."""

    values: Array
    """The Lagrangian dual function."""
    offsets: Array
    """The states that were bought, less the incoming ones."""
    options: Array
    linked: Array
    """The columns on which the cost-to-go depends."""


def buy_states(batch: SubproblemBatch, multipliers: Array, rows: Array | slice) -> Purchases:
    """`SubproblemBatch.solve_lagrangian`, with enough of each solution to price it anew."""
    value_function, box = batch.context.value_function, batch.state_bounds
    graph, states = value_function.graph, batch.states[rows]
    whole = graph.integer_states & (graph.initial == graph.initial.round())
    priced_copy = partial(_with_priced_copy, box, whole)
    solver = value_function.variant(batch.node, f"copy {box.tolist()}", priced_copy)

    def priced(option: int) -> Cases:
        cases = batch.cases(option)
        own = cases.parameters[cases.pairs[1, rows]]
        return Cases.zipped(states, np.hstack([own, multipliers]))

    options, found = value_function.solve(batch.node, solver, priced, batch.context.workers)
    bought, linked = np.hsplit(found.outputs, [states.shape[1]])
    values = found.values + np.vecdot(multipliers, states)
    return Purchases(values, bought - states, options, linked)


def _with_priced_copy(box: Array, whole: Array, program: Program) -> Program:
    """The program that buys its incoming state, at prices that are its last parameters."""
    assert program.linked is not None
    outputs = Terms.diagonal(program.linked)
    program, copy = program.with_free_state(box[0], box[1], whole)
    program, prices = program.with_parameters(np.zeros(copy.size))
    program = program.with_cost(Terms.diagonal(copy.symbols, prices, -1))
    return replace(program, outputs=Terms.stack([copy, outputs]))


class ChildValues(NamedTuple):
    """A child node's optimal values and subgradients, for each trial point and outcome."""

    probabilities: Array
    """Of each outcome given the child, or under candidate models jointly with the child."""
    values: Array
    """Shape (points, outcomes)."""
    slopes: Array
    """Shape (points, outcomes, states)."""
    outcomes: Array | None = None
    """The outcome of each program, in the order in which they were solved."""
    outgoing: Array | None = None
    """The outgoing states in that order, if the duality handler gave them."""


class ChildSolver(NamedTuple):
    """Solves the children of nodes through a duality handler."""

    value_function: ValueFunction
    workers: Workers
    duality: Callable[[SubproblemBatch], Duals]
    iteration: int = 0
    rng: np.random.Generator | None = None
    """For a handler that samples."""

    def solve(self, family: Family, states: Array, beliefs: Array) -> dict[int, ChildValues]:
        """The values of a family's children, by their numbers, from states and `Saddle.points`."""
        edges = family.edges[0].T
        return {
            child: self._solve_child(child, states, beliefs, edge)
            for child, edge in zip(family.children, edges, strict=True)
        }

    def first_stage(self) -> dict[int, ChildValues]:
        """The values of the root's children."""
        own = self.value_function
        return self.solve(own.root, own.graph.initial[None], own.saddle.start[None])

    def expected(
        self, transitions: Transitions, option: int, states: Array, beliefs: Array
    ) -> Array:
        """The expected value of what follows each point, under one of a node's options."""
        family, total = Family.of([(transitions, option)]), np.zeros(len(states))
        children = self.solve(family, states, beliefs).values()
        for weight, child in zip(family.weights[0], children, strict=True):
            total += weight * (child.probabilities * child.values).sum(axis=1)
        return total

    def _solve_child(self, number: int, states: Array, beliefs: Array, edge: Array) -> ChildValues:
        value_function, node = self.value_function, self.value_function.graph.nodes[number]
        shape = len(states), len(node.outcomes)
        pairs = value_function.solving_order(node, states)
        outcomes, places = pairs[1], pairs[0] * shape[1] + pairs[1]
        probabilities, randoms, beliefs = value_function.saddle.following(node, edge, beliefs)
        if value_function.saddle.size:  # each point and outcome has parameters of its own
            pairs = np.array([pairs[0], places])

        def cases(option: int) -> Cases:
            parameters = value_function.parameters(node, randoms, option, beliefs)
            return Cases(states, np.ascontiguousarray(parameters), pairs)

        duals = self.duality(SubproblemBatch(number, cases, self))
        values, slopes = np.empty(shape), np.empty((*shape, states.shape[1]))
        values.ravel()[places] = duals.values
        slopes.reshape(duals.slopes.shape)[places] = duals.slopes
        return ChildValues(probabilities, values, slopes, outcomes, duals.outgoing)
