"""`PolicyGraph`: a compiled graph as a `Problem`, which envs run and planners solve."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sdpgym.checking import check, check_function
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.actions import ActionCodec
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.compiler import Compiler
from sdpgym.model.graph.draft import Layout
from sdpgym.model.graph.horizon import criterion_of
from sdpgym.model.graph.nodes import Node
from sdpgym.model.graph.observations import Observer
from sdpgym.model.graph.records import RecordLayout, SingleEpisode
from sdpgym.model.graph.sampling import NodeStates, ScenarioSampler
from sdpgym.model.graph.simulator import GraphSimulator
from sdpgym.model.graph.stage import Stage, numbers
from sdpgym.model.graph.starting import StartChecker, draw_models
from sdpgym.model.graph.topology import Graph
from sdpgym.model.noise import check_probabilities
from sdpgym.model.options import Allowed
from sdpgym.model.problem import Problem, Sense, Step, Variable

_KEPT_IN_OTHER_FORMS = (
    *("sense", "criterion", "stops_at_random", "parts", "actions", "action_codec"),
    *("root", "models", "prior", "states", "initial", "randoms", "objective_states"),
)


class PolicyGraph(CompiledGraph, Problem):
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
    _compiled_to_data = True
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
        self.nodes, self.root, self.parts = built.nodes, built.root, built.parts
        self.states, self.initial = built.shared.states, built.initial
        self.randoms, self.noise_process = built.shared.randoms, built.shared.noise_process
        self.objective_states = built.objective_states
        self.criterion, self.stops_at_random = criterion_of(self.nodes, self.root)
        self.action_codec = ActionCodec(built.actions.names, self.nodes)
        self.actions = self.action_codec.variables

    @property
    def name(self) -> str:
        return self._name or super().name

    def with_nodes(
        self,
        nodes: Sequence[Node],
        states: tuple[Sequence[str], Array] | None = None,
        randoms: Layout | None = None,
    ) -> "PolicyGraph":
        """A reformulation of the graph, with the same root, criterion and actions.

        Planners use it to discretise noise, relax integers or change the states.

        Args:
            nodes: The new nodes, which must list all their outcomes.
            states: The names and the initial values of the states, if those change.
            randoms: The names and positions of the random values, if those change.
        """
        other = PolicyGraph.__new__(PolicyGraph)
        vars(other).update({name: getattr(self, name) for name in _KEPT_IN_OTHER_FORMS})
        other._name, other.nodes, other.noise_process = self.name, list(nodes), None
        other.randoms = randoms or self.randoms
        if states:
            other.states, other.initial = Layout(), states[1]
            other.states.names = list(states[0])
        return other

    def encode_action(self, amounts: Any, option: str | None = None) -> Array:
        """The env's action that asks for these amounts.

        Args:
            amounts: A value in the model's units for each variable that an action sets, in the
                order of `actions`. For a batch, give a row for each episode.
            option: The name of the option to choose, in a graph that has options.
        """
        codec, given = self.action_codec, np.atleast_1d(numbers("The amounts", amounts))
        if given.shape[-1] != codec.size:
            names = [part.name for part in self.actions[: codec.size]]
            raise SdpgymError(
                f"An action of {self.name} sets {names}, not {given.shape[-1]} amounts."
            )
        action = codec.encode(given)
        if option is not None:
            if option not in codec.options:
                raise unknown("option", option, codec.options)
            action[..., codec.size + codec.options.index(option)] = 1
        return action

    def decode_action(self, action: Any) -> Array:
        """The amounts that an env's action asks for, in the model's units.

        Args:
            action: An action with entries in [-1, 1], or a batch with a row for each episode.
        """
        given = np.atleast_1d(numbers("An action", action))
        if given.shape[-1] != len(self.actions):
            raise SdpgymError(f"An action of {self.name} has {len(self.actions)} entries.")
        return self.action_codec.decode(given.clip(-1, 1))

    # A `Problem` can be played. The modules beside this one do that work.

    @cached_property
    def sampler(self) -> ScenarioSampler:
        """Draws the nodes and the random values of episodes."""
        return ScenarioSampler(self)

    @cached_property
    def _observer(self) -> Observer:
        return Observer(self, self.horizon)

    @cached_property
    def _simulator(self) -> GraphSimulator:
        return GraphSimulator(self, self.sampler, self.sign)

    @property
    def draws(self) -> int:
        return self.sampler.draws

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        return self._observer.features

    @property
    def observes_node(self) -> bool:
        """Whether the node is a feature. If it is not, the period is the node's number."""
        return self._observer.shows_node

    def start(self, noise: Columns) -> Columns:
        return self._simulator.start(noise)

    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns, options: Allowed = ()
    ) -> Step:
        return self._simulator.step(state, action, noise)

    def observe(self, period: int, state: Columns) -> Array:
        return self._observer.observe(period, state)

    def read(self, observations: Array) -> NodeStates:
        """The nodes, states, random values and beliefs that observations show.

        Args:
            observations: A batch of the env's observations, with shape (episodes, features).
        """
        return self._observer.read(observations)

    def states_at(self, observations: Array) -> tuple[Array, Columns]:
        here, count = self.read(observations), len(observations)
        periods = observations[:, 0].astype(np.int64) if self.horizon else np.zeros(count, np.int64)
        here = self._start_checker.checked(periods, here)
        # Only a solve can tell whether the stage has a feasible action, so try a step.
        trial = here._replace(models=here.beliefs.argmax(axis=1))
        action, noise = np.zeros((count, len(self.actions))), np.full((self.draws, count), 0.5)
        with np.errstate(all="ignore"):
            after = NodeStates(*self._simulator.step(trial, [action], noise)[0])  # type: ignore[arg-type]
        if not np.isfinite(after.randoms).all():
            raise SdpgymError("its process cannot go on from those random values.")
        return periods, here

    @cached_property
    def _start_checker(self) -> StartChecker:
        return StartChecker(self, self.horizon)

    def _with_hidden(self, states: Columns, noise: Columns) -> Columns:
        here = NodeStates(*states)
        return here._replace(models=draw_models(here.beliefs, noise))

    def _alone(self, states: Columns) -> Columns:
        return SingleEpisode([RecordLayout(self).pack(states)])

    def identity(self) -> dict[str, Any]:
        edges = [self.root, *(node.transitions for node in self.nodes)]
        places = {template: place for place, template in enumerate(self.templates)}
        facts: dict[str, Any] = {
            "start": [self.initial, self.prior],
            "edges": [[edge.children, edge.probabilities] for edge in edges],
            "nodes": [[places[n.template], n.outcomes, n.probabilities] for n in self.nodes],
            "programs": [
                [
                    p.equality,
                    p.integer,
                    *(t.arrays for t in (p.objective, p.constraints, p.low, p.high)),
                ]
                for p in (template.program for template in self.templates)
            ],
        }
        facts |= self.nonlinear_facts()
        if not self.has_finite_noise:
            facts["sampled"] = self.sampler.signature()
        return facts

    def _beyond_identity(self) -> list[Any]:
        """The functions that are called in play, which `identity` knows at a few points only."""
        return [
            *(noise for node in self.nodes for _, noise in node.samplers),
            *(curve.function for template in self.templates for curve in template.curves),
            *([self.noise_process.process] if self.noise_process else []),
        ]
