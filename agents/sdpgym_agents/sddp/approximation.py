"""A policy graph with cuts in place of its costs-to-go, and the policy that they define."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdpgym.lp.program import Cases, Program, Solutions
from sdpgym.lp.solver import Backend, Solver
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.chance import NodeStates
from sdpgym.model.graph.controls import tie_broken
from sdpgym.model.graph.nodes import Node, Template
from sdpgym.model.graph.process import PolicyGraph
from sdpgym_agents.graphs import Decisions
from sdpgym_agents.sddp.pool import Pool
from sdpgym_agents.sddp.workers import ALONE, Workers

_MOST_POINTS, _MOST_POINTS_IN_ALL = 8192, 6_000_000


class Approximation:
    """A pool of cuts for each node and option. Everything here is a cost."""

    def __init__(
        self,
        graph: PolicyGraph,
        backend: Backend = "auto",
        multiple: bool = False,
        select: bool = True,
    ) -> None:
        self.graph = graph
        self.backend = backend
        self.multiple = multiple
        self.learning = len(graph.models) > 1
        states = len(graph.initial)
        linked = states + (len(graph.models) if self.learning else 0)
        points = min(_MOST_POINTS, max(_MOST_POINTS_IN_ALL // len(graph.nodes), 64))
        first: dict[tuple[int, bytes, bytes], int] = {}
        self.holders = [
            first.setdefault(
                (len(f.probabilities), f.children.tobytes(), f.probabilities.tobytes()), number
            )
            for number, f in enumerate(node.transitions for node in graph.nodes)
        ]
        """Nodes whose edges are the same have one cost-to-go, which the first of them holds."""
        held = {
            number: [
                Pool(states, linked, self._groups(graph.nodes[number]), select, points)
                for _ in range(options)
            ]
            for (options, _, _), number in first.items()
        }
        self.pools = [held[holder] for holder in self.holders]
        self._solvers: dict[tuple[Template, str], Solver] = {}

    def sharing_cuts(self, graph: PolicyGraph) -> "Approximation":
        """The same pools, on a form of the graph with the same states."""
        other = copy.copy(self)
        other.graph = graph
        return other

    def set_floors(self, floors: Sequence[Array]) -> None:
        """Put a floor under each node's cost-to-go, one for each option. At first all are 0."""
        for pools, own in zip(self.pools, floors, strict=True):
            for pool, floor in zip(pools, own, strict=True):
                pool.floor = float(floor)

    def _groups(self, node: Node) -> int:
        outcomes = sum(len(self.graph.nodes[child].outcomes) for child in node.transitions.children)
        return max(outcomes, 1) if self.multiple else 1

    def solver(self, node: Node, purpose: str, change: Callable[[Program], Program]) -> Solver:
        """The solver of a node's program, linked to its cuts and then changed for a purpose."""
        key = node.template, purpose
        if key not in self._solvers:
            program = change(self._linked(node.template))
            self._solvers[key] = Solver(program, self.backend, self.graph.cost_unit)
        return self._solvers[key]

    def _linked(self, template: Template) -> Program:
        """The program with the columns that cuts involve.

        A cut made at belief b_k says theta + b_k'mu >= alpha + beta'x, and the objective gains
        b'mu for the present belief b, its last parameters. That interpolates between the cuts'
        beliefs, in which the value is concave (Dowson, Morton and Pagnoncelli, 2020).
        """
        program = replace(template.program, linked=template.outgoing)
        if not self.learning:
            return program
        program, belief = program.with_parameters(self.graph.prior)
        program, mu = program.with_columns(np.zeros(len(belief)), np.inf)
        program = program.with_cost(Terms.diagonal(mu.symbols, belief))
        return replace(program, linked=np.append(template.outgoing, mu.symbols))

    def exact(self, node: Node) -> Solver:
        """The solver whose values are bounds."""
        return self.solver(node, "exact", lambda program: program)

    def acting(self, node: Node) -> Solver:
        """The solver whose decisions are played. It breaks ties as the env does."""
        if not len(node.template.avoided.rows):
            return self.exact(node)
        return self.solver(node, "acting", partial(tie_broken, node.template, self.graph.cost_unit))

    def parameters(self, node: Node, randoms: Array, option: Any, beliefs: Array) -> Array:
        """The parameters of a node's linked program."""
        parameters = node.parameters(randoms, option)
        return np.hstack([parameters, beliefs]) if self.learning else parameters

    def solve(
        self,
        number: int,
        option: int,
        solver: Solver,
        cases: Cases,
        workers: Workers = ALONE,
        **how: Any,
    ) -> Solutions:
        """Solve cases under one option. Where that is infeasible, the value is infinite."""
        node, cuts = self.graph.nodes[number], self.pools[number][option].cuts()
        solve = partial(
            self.graph.solve,
            node,
            solver,
            cuts=cuts,
            optional=len(node.transitions.probabilities) > 1,
            **how,
        )
        return workers.solve(solve, cases, solver.effort)

    def best(
        self,
        number: int,
        solver: Solver,
        cases_under: Callable[[int], Cases],
        preferred: Array | None = None,
        **how: Any,
    ) -> tuple[Array, Solutions]:
        """Each case's option and solution: the `preferred` one if feasible, else the cheapest."""
        node = self.graph.nodes[number]
        every = [
            self.solve(number, option, solver, cases_under(option), **how)
            for option in range(len(node.transitions.probabilities))
        ]
        if len(every) == 1:
            return np.zeros(len(every[0].values), int), every[0]
        values = np.array([found.values for found in every])
        options, rows = values.argmin(axis=0), np.arange(values.shape[1])
        if preferred is not None:
            options = np.where(
                (preferred >= 0) & (values[preferred, rows] < np.inf), preferred, options
            )
        chosen = Solutions(*(np.array(field)[options, rows] for field in zip(*every, strict=True)))
        for index in np.flatnonzero(chosen.status):  # no option is feasible, so this raises
            self.graph.solve(node, solver, cases_under(0).some(np.array([index])))
        return options, chosen

    def decide(
        self, number: int, here: NodeStates, solver: Solver | None = None, **how: Any
    ) -> Decisions:
        """The policy's decisions."""
        node = self.graph.nodes[number]

        def cases_under(option: int) -> Cases:
            return Cases.zipped(
                here.states, self.parameters(node, here.randoms, option, here.beliefs)
            )

        options, found = self.best(number, solver or self.acting(node), cases_under, **how)
        return Decisions(options, found.outputs, found.values)

    def export(self) -> dict[str, Array]:
        """The pools as arrays."""
        return {
            f"{name}_{number}_{option}": array
            for number in dict.fromkeys(self.holders)
            for option, pool in enumerate(self.pools[number])
            for name, array in (pool.export() | {"floor": np.array(pool.floor)}).items()
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        """The inverse of `export`."""
        for number in dict.fromkeys(self.holders):
            for option, pool in enumerate(self.pools[number]):
                pool.floor = float(arrays[f"floor_{number}_{option}"])
                pool.restore({name: arrays[f"{name}_{number}_{option}"] for name in pool.export()})
