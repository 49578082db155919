"""A policy graph as a problem that an env can run."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np

from sdpgym.checking import check, check_function
from sdpgym.errors import SdpgymError, unknown
from sdpgym.lp.program import Cases, Cuts, Solutions, Status
from sdpgym.lp.scaling import typical_cost
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import whole
from sdpgym.model.graph.chance import Chances, NodeStates, by_node
from sdpgym.model.graph.controls import ROUNDING, Controls, roundest
from sdpgym.model.graph.curves import true_costs
from sdpgym.model.graph.failure import StageError, listing
from sdpgym.model.graph.horizon import criterion_of
from sdpgym.model.graph.nodes import END, Compiler, Node, Template
from sdpgym.model.graph.stage import Followed, Layout, Stage, numbers
from sdpgym.model.graph.topology import Graph
from sdpgym.model.noise import check_probabilities
from sdpgym.model.options import Allowed
from sdpgym.model.problem import Problem, Sense, Step, Variable

_NO_CHOICE: Any = 0
_UNBOUNDED = 1e30  # an observation space must be finite


class _Alone(NodeStates):
    """A single env's episode, as a batch of one."""


class PolicyGraph(Problem):
    """A multistage linear or mixed-integer program on a graph (Dowson, 2020).

    Args:
        build: `build(stage, node)` writes a node's program on a `Stage`. It is called once for
            each node that can be reached.
        graph: The nodes and the probabilities between them.
        sense: Whether values are costs ("min") or profits ("max").
        models: The prior probability of each candidate model. One is drawn for each episode and
            stays hidden, and the belief in each is observed. See `ByModel`.
        name: Shown in messages and results.
    """

    _name: str | None = None
    continuous = True

    def __init__(
        self,
        build: Callable[[Stage, Any], object],
        graph: Graph,
        *,
        sense: Sense = "min",
        models: Mapping[Any, float] | None = None,
        name: str | None = None,
    ) -> None:
        if not (callable(build) and isinstance(graph, Graph)):
            raise SdpgymError("PolicyGraph takes build(stage, node), and then an sdpgym.Graph.")
        check_function("build", build, "stage, node")
        self.sense = check("sense", sense, Sense)
        self._name = name
        prior = check("models", models or {None: 1.0}, dict[Hashable, float])
        self.models, self.prior = [*prior], check_probabilities(prior.values(), " of the models")
        built = Compiler(build, graph, self.models, "cost" if sense == "min" else "profit")
        self.root, self.parts = built.root, built.parts
        self.initial, self.states, self.randoms = (
            built.initial,
            built.shared.states,
            built.shared.randoms,
        )
        self._adopt(built.nodes, built.shared.followed)
        self.criterion, self.stops_at_random = criterion_of(self.nodes, self.root)
        self.controls = Controls(built.actions.names, self.nodes)
        self.actions = self.controls.variables

    @property
    def name(self) -> str:
        return self._name or super().name

    @property
    def draws(self) -> int:
        return self.chances.draws

    def with_nodes(
        self,
        nodes: Sequence[Node],
        states: tuple[Sequence[str], Array] | None = None,
        randoms: Layout | None = None,
    ) -> "PolicyGraph":
        """Another form of the graph, with listed outcomes, the same root and the same actions.

        `states` gives the names and initial values, if those change.
        """
        other = PolicyGraph.__new__(PolicyGraph)
        kept = (
            "sense",
            "models",
            "prior",
            "root",
            "parts",
            "criterion",
            "stops_at_random",
            "controls",
            "actions",
            "states",
            "initial",
        )
        vars(other).update({name: getattr(self, name) for name in kept}, _name=self.name)
        other.randoms = randoms or self.randoms
        if states:
            other.states, other.initial = Layout(), states[1]
            other.states.names = list(states[0])
        other._adopt(nodes, None)
        return other

    def _adopt(self, nodes: Sequence[Node], followed: Followed | None) -> None:
        self.nodes = list(nodes)
        self.chances = Chances(self.nodes, self.root, self.initial, self.prior, followed)
        self.templates = list(dict.fromkeys(node.template for node in nodes))
        self._carriers: dict[Template, Solver] = {}

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """The position of each node among `nodes`, by its label."""
        return {node.label: number for number, node in reversed([*enumerate(self.nodes)])}

    def number(self, label: Any) -> int:
        """The position of a node that can be reached."""
        if not isinstance(label, Hashable) or label not in self.numbers:
            raise unknown("node", label, (repr(node.label) for node in self.nodes[:20]))
        return self.numbers[label]

    def encode_action(self, amounts: Any, option: str | None = None) -> Array:
        """The env's action that asks for amounts in the model's units, and for an option."""
        given = np.atleast_1d(numbers("The amounts", amounts))
        if given.shape[-1] != self.controls.size:
            names = [part.name for part in self.actions[: self.controls.size]]
            raise SdpgymError(
                f"An action of {self.name} sets {names}, not {given.shape[-1]} amounts."
            )
        action = self.controls.encode(given)
        if option is not None:
            if option not in self.controls.options:
                raise unknown("option", option, self.controls.options)
            action[..., self.controls.size + self.controls.options.index(option)] = 1
        return action

    def decode_action(self, action: Any) -> Array:
        """The amounts that an env's action asks for, in the model's units."""
        given = np.atleast_1d(numbers("An action", action))
        if given.shape[-1] != len(self.actions):
            raise SdpgymError(f"An action of {self.name} has {len(self.actions)} entries.")
        return self.controls.decode(given.clip(-1, 1))

    @cached_property
    def cost_unit(self) -> float:
        """The size of a typical cost, by which all nodes are scaled alike."""
        costs = [cost for t in self.templates if (cost := typical_cost(t.program))]
        return float(np.sort(costs)[(len(costs) - 1) // 2]) if costs else 1.0

    @property
    def has_integers(self) -> bool:
        """Whether any node has an integer variable."""
        return any(template.program.integer.any() for template in self.templates)

    @property
    def integer_states(self) -> Array:
        """Which states are integers at every node."""
        return np.asarray(np.all([t.program.integer[t.outgoing] for t in self.templates], axis=0))

    @cached_property
    def state_bounds(self) -> Array:
        """Shape (2, states): the widest bounds of the states at any node."""
        bounds = np.array([node.state_bounds for node in self.nodes] + [[self.initial] * 2])
        return np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])

    @cached_property
    def _labels(self) -> tuple[Variable, ...]:
        """The features that say where an episode is. On a chain, the period says it all."""
        clock = (Variable("period", 0, self.horizon, categorical=True),) if self.horizon else ()
        chain = (
            all(len(n.transitions.children) <= 1 for n in self.nodes)
            and len(self.root.children) == 1
        )
        if chain and (self.horizon or len(self.nodes) == 1):
            return clock
        return (*clock, Variable("node", END, len(self.nodes) - 1, categorical=True))

    @property
    def observes_node(self) -> bool:
        """Whether the node is a feature. If not, the period is its number."""
        return len(self._labels) > bool(self.horizon)

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        outcomes = np.vstack([np.zeros(len(self.randoms.names)), *(n.outcomes for n in self.nodes)])
        unlisted = list({slot for node in self.nodes for slot in node.unlisted})
        extremes = np.array([outcomes.min(axis=0), outcomes.max(axis=0)])
        extremes[:, unlisted] = [[-_UNBOUNDED], [_UNBOUNDED]]
        bounds = self.state_bounds.clip(-_UNBOUNDED, _UNBOUNDED).tolist()
        features = (
            *self._labels,
            *map(Variable, self.states.names, *bounds),
            *map(Variable, self.randoms.names, *extremes.tolist()),
            *(Variable(f"belief_{model}", 0, 1) for model in self.models if len(self.models) > 1),
        )
        return features or (Variable("node", END, 0),)

    def observe(self, period: int, state: Columns) -> Array:
        nodes, states, randoms, beliefs, _ = state
        seen = np.zeros((len(nodes), len(self.features)), np.float32)
        a, b, c = self._places
        if self.horizon:
            seen[:, 0] = period
        if self.observes_node:
            seen[:, a - 1] = nodes
        seen[:, a:b], seen[:, b:c] = states, randoms
        if len(self.models) > 1:
            seen[:, c:] = beliefs
        return seen[0] if isinstance(state, _Alone) else seen

    @cached_property
    def _places(self) -> list[int]:
        """Where the states, the random values and the beliefs begin in an observation."""
        return [*accumulate([len(self._labels), len(self.initial), len(self.randoms.names)])]

    def read(self, observations: Array) -> NodeStates:
        """The situations behind observations, with float32's rounding undone as far as can be."""
        count, labels = len(observations), self._labels
        where, states, randoms, beliefs = np.split(observations.astype(float), self._places, axis=1)
        nodes = whole(where, labels)[-1] if labels else np.zeros(count, int)
        if len(self.models) == 1:
            beliefs = np.ones((count, 1))
        if (beliefs < 0).any() or not beliefs.sum(axis=1).all():
            raise SdpgymError("The observation's belief rules out every model, or is negative.")
        beliefs = beliefs / beliefs.sum(axis=1, keepdims=True)
        nodes = np.where(nodes < len(self.nodes), nodes, END)
        states = roundest(states, abs(states) * 2.0**-24).clip(*self.state_bounds)
        listed = self._listed_values[
            self._listed_values[:-1].astype(np.float32).searchsorted(randoms)
        ]
        randoms = np.where(listed.astype(np.float32) == randoms, listed, randoms)
        return NodeStates(nodes, states, randoms, beliefs, 0 * nodes)

    @cached_property
    def _listed_values(self) -> Array:
        return np.unique(np.concatenate([[0.0], *(node.outcomes.ravel() for node in self.nodes)]))

    def start(self, noise: Columns) -> Columns:
        if isinstance(noise, np.ndarray):
            return self.chances.begin(noise)
        return _Alone(*self.chances.begin(np.array(noise)[:, None]))

    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns, options: Allowed = ()
    ) -> Step:
        if isinstance(state, _Alone):
            after, results = self._play(
                state.nodes.item(), state, action[0][None], np.array(noise)[:, None]
            )
            *costs, distance = results.tolist()[0]
            amounts = costs if self.sense == "min" else [-cost for cost in costs]
            parts = dict(zip(self.parts, amounts, strict=True))
            return _Alone(*after), parts, distance > ROUNDING, after.nodes.item() == END
        here = NodeStates(*state)
        after = NodeStates(*[column.copy() for column in here])
        results = np.zeros((len(here.nodes), len(self.parts) + 1))
        for number, rows in by_node(here.nodes):
            some, results[rows] = self._play(
                number, here.some(rows), action[0][rows], np.asarray(noise)[:, rows]
            )
            for column, part in zip(after, some, strict=True):
                column[rows] = part
        parts = dict(zip(self.parts, results[:, :-1].T * self.sign, strict=True))
        return after, parts, results[:, -1] > ROUNDING, after.nodes == END

    def _play(
        self, number: int, here: NodeStates, actions: Array, noise: Array
    ) -> tuple[NodeStates, Array]:
        """One node's next situations, and its cost parts followed by the distance of the repair."""
        node, controls, size = self.nodes[number], self.controls, len(self.initial)
        template, chosen = node.template, _NO_CHOICE
        request = controls.request(actions)
        if template.options:
            scores = actions[:, controls.score_places(template)]
            chosen, outputs = self._choose(
                node, here, request, np.argsort(-scores, 1, kind="stable")
            )
        else:
            outputs = self._carry_out(node, here, request).outputs
        after = self.chances.advance(
            node.transitions, chosen, here, outputs[:, :size], noise, self.stops_at_random
        )
        if template.curves:
            return after, np.hstack([self.stage_costs(node, outputs), outputs[:, -1:]])
        return after, outputs[:, size + controls.size :]

    def amounts(self, outputs: Array) -> Array:
        """The action's variables among rows of a node's outputs."""
        return outputs[:, len(self.initial) :][:, : self.controls.size]

    def stage_costs(self, node: Node, outputs: Array) -> Array:
        """The cost parts that the env charges for rows of a node's outputs."""
        first = len(self.initial) + self.controls.size
        return true_costs(node.template.curves, outputs[:, first:], len(self.parts))

    def _choose(
        self, node: Node, here: NodeStates, request: Array, ranking: Array
    ) -> tuple[Array, Array]:
        """Each row's best-ranked option that is feasible, and its outputs."""
        chosen, last = ranking[:, 0].copy(), ranking.shape[1] - 1
        found = self._carry_out(node, here, request, chosen, optional=last > 0)
        for rank in range(1, last + 1):
            if not len(rows := np.flatnonzero(found.status)):
                break
            chosen[rows] = ranking[rows, rank]
            again = self._carry_out(node, here.some(rows), request[rows], chosen[rows], rank < last)
            again.outputs[:, -1] += 1  # so that it counts as a repair
            found.status[rows], found.outputs[rows] = again.status, again.outputs
        return chosen, found.outputs

    def _carry_out(
        self, node: Node, here: NodeStates, request: Array, options: Any = 0, optional: bool = False
    ) -> Solutions:
        if (solver := self._carriers.get(node.template)) is None:
            program = self.controls.carrying_out(node.template, self.cost_unit)
            solver = self._carriers[node.template] = Solver(program, cost_unit=self.cost_unit)
        parameters = np.concatenate([node.parameters(here.randoms, options), request], axis=1)
        cases = Cases.zipped(here.states, parameters)
        return self.solve(node, solver, cases, None, optional, independent=True)

    def solve(
        self,
        node: Node,
        solver: Solver,
        cases: Cases,
        cuts: Cuts | None = None,
        optional: bool = False,
        **how: Any,
    ) -> Solutions:
        """`solver.solve`, or an error that names the node, the state and the outcome.

        An `optional` case may be infeasible, and then has an infinite value.
        """
        found = solver.solve(cases, cuts, **how)
        if np.count_nonzero(found.status):
            excused = (found.status == Status.INFEASIBLE) & optional
            found.values[excused] = np.inf
            for index in np.flatnonzero((found.status != Status.SOLVED) & ~excused).tolist():
                facts = self._facts(node, *cases.one(index))
                save = partial(solver.write, cases, index, cuts)
                raise StageError.of(found.status[index], node.label, facts, save)
        return found

    def _facts(self, node: Node, state: Array, parameters: Array) -> list[str]:
        slots = [slot for name in node.randoms for slot in self.randoms.blocks[name].ravel()]
        names = [self.randoms.names[slot] for slot in slots]
        facts = [listing("the state", self.states.names, state)]
        facts.append(listing("the outcome", names, parameters[slots]))
        if options := node.template.options:
            indicators = parameters[len(self.randoms.names) :][: len(options)]
            facts.append(f"the option {options[indicators.argmax()]!r}")
        return facts

    def identity(self) -> dict[str, Any]:
        all_transitions = [self.root, *(node.transitions for node in self.nodes)]
        programs = [template.program for template in self.templates]
        places = {template: place for place, template in enumerate(self.templates)}
        facts: dict[str, Any] = {
            "start": [self.initial, self.prior],
            "edges": [
                [transitions.children, transitions.probabilities] for transitions in all_transitions
            ],
            "nodes": [[places[n.template], n.outcomes, n.probabilities] for n in self.nodes],
            "programs": [
                [
                    p.equality,
                    p.integer,
                    *(t.arrays for t in (p.objective, p.constraints, p.low, p.high)),
                ]
                for p in programs
            ],
        }
        if curves := [curve.between for t in self.templates for curve in t.curves]:
            facts["curves"] = curves
        if not self.chances.finite:  # a sampler is known by what it makes of fixed numbers
            noise = (np.arange(1, 1 + 4 * self.draws) * 0.618034 % 1).reshape(self.draws, 4)
            here, facts["sampled"] = self.chances.begin(noise), []
            for node in self.nodes:
                facts["sampled"].append(here.randoms)
                here = self.chances.advance(node.transitions, 0, here, here.states, noise, False)
        return facts
