"""The value function: a policy graph with cuts in place of its costs-to-go, and their policy."""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sdpgym.lp.branching import solver_for
from sdpgym.lp.program import Cases, Program, Solutions, Status
from sdpgym.lp.solver import Backend, Solver
from sdpgym.lp.terms import Terms
from sdpgym.lp.workers import ALONE, Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.nodes import Node, Template, Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.graph.solving import solve_stage, with_tie_breaking
from sdpgym_agents.graphs import Decisions, children_key
from sdpgym_agents.risk import Mean, Measure
from sdpgym_agents.sddp.bounds.derived import reachable_bounds
from sdpgym_agents.sddp.cuts.pool import Pool, Selection
from sdpgym_agents.sddp.cuts.saddles import Saddle, saddle_of
from sdpgym_agents.sddp.plugins.risk import NestedRisk

_MOST_POINTS, _MOST_POINTS_IN_ALL = 8192, 6_000_000


class Family(NamedTuple):
    """Nodes and options with the same children, which all get a cut from each solve of those."""

    children: list[int]
    edges: Array
    """Shape (members, models, children): the transition probabilities."""
    weights: Array
    """Shape (members, children): what each child's own expectation counts for in a cut."""
    pools: Sequence[Pool]

    @classmethod
    def of(cls, members: Sequence[tuple[Transitions, int]], pools: Sequence[Pool] = ()) -> "Family":
        """The family of some nodes' transitions, each under one option."""
        edges = np.array([t.probabilities[k][:, t.children.argsort()] for t, k in members])
        possible = edges.any(axis=(0, 1))
        children, edges = np.sort(members[0][0].children)[possible], edges[..., possible]
        # Under candidate models an edge's probability depends on the belief, and goes with that.
        weights = edges[:, 0] if edges.shape[1] == 1 else np.ones_like(edges[:, 0])
        return cls(children.tolist(), edges, weights, pools)


class ValueFunction:
    """An outer approximation of each cost-to-go: a pool of cuts for each node and option.

    Everything here is a cost. Without cuts the future costs nothing, so the policy is myopic.

    Args:
        graph: A graph that lists all its outcomes.
        risk: The measure of each stage, the last also for any later ones.
        backend: How stage programs are solved.
        multiple: Whether each outcome has cuts of its own.
        selection: The cut selection, or None to keep every cut.
        saddle: What the cuts depend on beside the states. By default, what the graph calls for.
    """

    def __init__(
        self,
        graph: PolicyGraph,
        risk: Sequence[Measure] = (Mean(),),
        backend: Backend = "auto",
        multiple: bool = False,
        selection: Selection = None,
        saddle: Saddle | None = None,
    ) -> None:
        self.saddle = saddle or saddle_of(graph)
        self.saddle.check(all(isinstance(measure, Mean) for measure in risk), multiple)
        self.graph, self.risk = graph, NestedRisk(graph, risk)
        self.backend, self.multiple = backend, multiple and self.risk.neutral
        self.learning = len(graph.models) > 1
        self._solvers: dict[tuple[Template, str], Solver] = {}
        self._orders: dict[Node, Array] = {}
        first: dict[object, int] = {}
        every = [(n.transitions.children, n.transitions.probabilities) for n in graph.nodes]
        keys = [(children.tobytes(), edges.shape, edges.tobytes()) for children, edges in every]
        self.owners = [first.setdefault(key, number) for number, key in enumerate(keys)]
        """For each node, the first one with the same transitions, whose pools it shares."""
        points = min(_MOST_POINTS, max(_MOST_POINTS_IN_ALL // len(graph.nodes), 64))
        pool = partial(Pool, graph, self.saddle.size, selection=selection, most_points=points)
        owned = {}
        for owner in first.values():
            children, edges = every[owner]
            outcomes = sum(len(graph.nodes[child].outcomes) for child in children)
            groups = outcomes if self.multiple else 1
            owned[owner] = [pool(max(groups, 1)) for _ in edges]
        self.pools = [owned[owner] for owner in self.owners]
        apart = graph.nodes if multiple and not self.multiple else ()
        self.outcome_pools = [pool(len(node.outcomes)) for node in apart]
        """Under risk with multiple cuts, each node's cuts on the values of its own outcomes."""

    def on(self, graph: PolicyGraph) -> "ValueFunction":
        """The same cuts, on another form of the graph that has the same states."""
        other = copy.copy(self)
        other.graph, other.risk = graph, NestedRisk(graph, self.risk.measures)
        for name in "root", "families", "incoming_bounds", "cut_effort", "_numbers":
            vars(other).pop(name, None)
        return other

    @cached_property
    def root(self) -> Family:
        """The root, as a family without a pool."""
        return Family.of([(self.graph.root, 0)])

    @cached_property
    def families(self) -> list[list[Family]]:
        """For each node, the families that get a cut from a trial point at that node.

        A child's belief depends on the node and option before it, so under candidate models no
        solve is shared.
        """
        every = [node.transitions for node in self.graph.nodes]
        keys = self.owners if self.learning else [*map(children_key, every)]
        members: dict[Any, dict[int, list[Any]]] = defaultdict(lambda: defaultdict(list))
        for owner in dict.fromkeys(self.owners):
            for option in np.flatnonzero(every[owner].probabilities.any(axis=(1, 2))).tolist():
                member = (every[owner], option), self.pools[owner][option]
                members[keys[owner]][option if self.learning else 0].append(member)
        found = {
            key: [Family.of(*zip(*some, strict=True)) for some in members[key].values()]
            for key in dict.fromkeys(keys)
        }
        return [found[key] for key in keys]

    @cached_property
    def incoming_bounds(self) -> Array:
        """Shape (nodes, 2, states): a box around the states in which each node can be entered."""
        return reachable_bounds(self.graph, self.backend)

    def solver(self, node: int, relaxed: bool = False) -> Solver:
        """The solver of a node's program with its cuts, or of that one's linear relaxation."""
        if relaxed and self.graph.nodes[node].template.program.integer.any():
            return self.variant(node, "relaxed", Program.relaxed)
        return self.variant(node, "exact", lambda program: program)

    def acting_solver(self, node: int) -> Solver:
        """The solver whose decisions are played. It breaks ties as the env does."""
        if not len((template := self.graph.nodes[node].template).avoided.rows):
            return self.solver(node)
        unit = self.graph.cost_unit
        return self.variant(node, "acting", partial(with_tie_breaking, template, unit))

    def variant(self, node: int, name: str, change: Callable[[Program], Program]) -> Solver:
        """The solver of a node's program with its cuts, after a change that `name` stands for."""
        if (key := (self.graph.nodes[node].template, name)) not in self._solvers:
            program = change(self._linked(key[0]))
            self._solvers[key] = solver_for(program, self.backend, self.graph.cost_unit)
        return self._solvers[key]

    def _linked(self, template: Template) -> Program:
        """The program with the columns that cuts involve, as `saddles` describes them."""
        program = replace(template.program, linked=template.outgoing)
        if not self.saddle.size:
            return program
        program, weights = program.with_parameters(self.saddle.typical)
        program, mu = program.with_columns(np.zeros(len(weights)), np.inf)
        program = program.with_cost(Terms.diagonal(mu.symbols, weights))
        # This row always holds. Columns are scaled by their rows, and it says that mu is a cost.
        unit = Terms.constant(self.graph.cost_unit)
        program = program.with_constraints((mu.total() + unit).times(-1.0), False)
        return replace(program, linked=np.append(template.outgoing, mu.symbols))

    def parameters(self, node: Node, randoms: Array, option: Any, beliefs: Array) -> Array:
        """The parameters of a node's program, for rows of random values and beliefs."""
        parameters, saddle = node.parameters(randoms, option), self.saddle
        if not saddle.size:
            return parameters
        weights = saddle.weights(self._numbers[node], saddle.points(randoms, beliefs))
        return np.hstack([parameters, weights])

    @cached_property
    def _numbers(self) -> dict[Node, int]:
        return {node: number for number, node in enumerate(self.graph.nodes)}

    def solving_order(self, node: Node, states: Array) -> Array:
        """Shape (2, count): each point with each outcome, so that neighbours share a basis."""
        from sdpgym.lp.ordering import all_pairs, nearby_order  # loads numba

        return all_pairs(nearby_order(states), self.outcome_order(node))

    def outcome_order(self, node: Node) -> Array:
        """The numbers of a node's outcomes, with each near the one before."""
        from sdpgym.lp.ordering import nearby_order

        if node not in self._orders:
            self._orders[node] = nearby_order(node.outcomes)
        return self._orders[node]

    @cached_property
    def cut_effort(self) -> float:
        """The microseconds that the solves for one cut are expected to take, on average."""
        nodes = enumerate(self.graph.nodes)
        each = np.array([len(node.outcomes) * self.solver(k, True).effort for k, node in nodes])
        cuts = [each[node.transitions.children].sum() for node in self.graph.nodes]
        return float(np.sum(cuts) / max(np.count_nonzero(cuts), 1)) or 1.0

    def solve_cases(
        self, node: int, solver: Solver, cases: Cases, workers: Workers, option: int = 0, **how: Any
    ) -> Solutions:
        """`solve_stage` on the workers' threads, which raises `DeadlineError` if time runs out."""
        solve = partial(solve_stage, self.graph, self.graph.nodes[node], solver, **how)
        while True:  # a pause for compiling can pass a solve's deadline, but costs the run no time
            try:
                return workers.solve(solve, solver, cases, (node, option))
            except StageError as error:
                if error.status != Status.TIMED_OUT:
                    raise
            workers.check_time()

    def solve(
        self,
        node: int,
        solver: Solver,
        cases: Callable[[int], Cases],
        workers: Workers = ALONE,
        preferred: Array | None = None,
        **how: Any,
    ) -> tuple[Array, Solutions]:
        """Solve cases under each of a node's options, and give the cheapest option and solution.

        Args:
            node: The node's position.
            solver: One of that node's solvers.
            cases: The cases under an option.
            workers: The threads and the deadline.
            preferred: For each case, an option to take if it is feasible, or -1.
            **how: Passed to `Solver.solve`.
        """
        solve, pools = partial(self.solve_cases, node, solver, workers=workers), self.pools[node]
        how["optional"] = len(pools) > 1
        every = [solve(cases(k), option=k, cuts=pool.cuts(), **how) for k, pool in enumerate(pools)]
        if len(every) == 1:
            return np.zeros(len(every[0].values), int), every[0]
        values = np.array([found.values for found in every])
        options, rows = values.argmin(axis=0), np.arange(values.shape[1])
        if preferred is not None:
            feasible = (preferred >= 0) & (values[preferred, rows] < np.inf)
            options = np.where(feasible, preferred, options)
        chosen = Solutions(*(np.array(field)[options, rows] for field in zip(*every, strict=True)))
        for index in np.flatnonzero(chosen.status):  # no option is feasible, so this raises
            solve(cases(0).some(np.array([index])))
        return options, chosen

    def decide(
        self, node: int, here: NodeStates, solver: Solver | None = None, **how: Any
    ) -> Decisions:
        """The policy's decisions for a batch at one node. The other arguments are as in `solve`."""

        def cases(option: int) -> Cases:
            own = self.parameters(self.graph.nodes[node], here.randoms, option, here.beliefs)
            return Cases.zipped(here.states, own)

        options, found = self.solve(node, solver or self.acting_solver(node), cases, **how)
        return Decisions(options, found.outputs, found.values)

    def named_pools(self) -> dict[str, Pool]:
        """Each pool once, by the suffix of its arrays in a stored policy."""
        owners = dict.fromkeys(self.owners)
        named = {f"{k}_{option}": pool for k in owners for option, pool in enumerate(self.pools[k])}
        return named | {f"{k}_outcomes": pool for k, pool in enumerate(self.outcome_pools)}
