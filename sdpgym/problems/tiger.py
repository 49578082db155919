"""The tiger problem, in which the only thing to gain by waiting is knowledge."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, lookup, maximum, minimum, where
from sdpgym.model.criteria import Discounted
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram, whole
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import ByModel, Graph
from sdpgym.model.graph.view import GraphView
from sdpgym.model.noise import TAIL
from sdpgym.model.options import Allowed, Between
from sdpgym.model.problem import Parts, Variable

LISTEN, OPEN_LEFT, OPEN_RIGHT = range(3)


class Tiger(DynamicProgram, GraphView):
    """A tiger is behind one of two doors, and listening for it is cheap but unreliable.

    Description: Listen, and hear the wrong side with probability `error`; or open a door, and
        pay `tiger_cost` or gain `prize`. The state is the net count of sounds from the left.
        Sounds and doors are drawn from the belief that it implies, which gives the same episodes
        as a hidden tiger would, with nothing hidden to leak. Without `restart` it is also, as
        `problem.graph`, a policy graph with options and two candidate models.
    Observation: The belief that the tiger is on the left. With `observation="raw"`, the last
        sound alone: 1 for left, -1 for right, 0 for none yet. A policy then needs memory, so
        pass the state that `predict` returns back to it.
    Action: 0 to listen, 1 to open the left door, 2 the right.
    Reward: Minus the parts `listening` and `door`.
    End: Terminated on opening a door, unless `restart` hides the tiger anew. Truncated once the
        discount leaves 1e-6.
    Source: "MDP modeling for multi-stage stochastic programs", example 10.

    Args:
        error: The probability that a sound comes from the wrong side.
        listening_cost: The cost of listening once.
        tiger_cost: The cost of opening the tiger's door.
        prize: The gain from opening the other door.
        discount: The discount for each step.
        restart: Whether the tiger is hidden anew after a door is opened, so that play goes on.
        observation: "belief" shows the probability that the tiger is on the left, and "raw" only
            the last sound.
    """

    parts = ("listening", "door")

    @checked
    def __init__(
        self,
        *,
        error: Annotated[NonNegative, Field(le=0.5)] = 0.15,
        listening_cost: NonNegative = 1,
        tiger_cost: NonNegative = 100,
        prize: NonNegative = 10,
        discount: Discount = 0.95,
        restart: bool = False,
        observation: Literal["belief", "raw"] = "belief",
    ) -> None:
        self.error, self.listening_cost, self.restart = error, listening_cost, restart
        self.tiger_cost, self.prize = tiger_cost, prize
        self.criterion = Discounted(discount)
        self.needs_memory = observation == "raw"
        # The count stops where the belief is certain to 1e-12, or where no episode gets to.
        evidence = math.log((1 - error) / max(error, TAIL))
        self._most = min(
            math.ceil(-math.log(TAIL) / max(evidence, 1e-9)), 2 * self.criterion.length
        )
        counts = np.arange(-self._most, self._most + 1)
        self._beliefs = (1 + (np.tanh(evidence * counts / 2) if error else np.sign(counts))) / 2
        self.variables = (
            Variable("count", -self._most, self._most),
            Variable("sound", -1, 1),
            Variable("ended", 0, 1),
        )
        self.pending = (Variable("choice", 0, 2),)
        self.initial_state = (0, 0, 0)
        self.actions = (Variable("choice", 0, 2, categorical=True),)

    def belief(self, count: Column) -> Column:
        """The probability that the tiger is on the left.

        Args:
            count: The sounds heard from the left, less those from the right.
        """
        return lookup(self._beliefs, count + self._most)

    def options(self, period: int, state: Columns) -> Allowed:
        return (Between(LISTEN, OPEN_RIGHT),)

    def decide(self, period: int, state: Columns, action: Columns) -> tuple[Columns, Parts]:
        listening = self.listening_cost * (action[0] == LISTEN)
        return (state[0], 0, 0, action[0]), {"listening": listening}

    def chances(self, period: int) -> Sequence[Chance]:
        return [Chance(Conditional(2, self._probabilities), self._reveal, on=(0, 1, 2, 3))]

    def _probabilities(self, values: Columns) -> Array:
        """The probabilities of right and left: of the sound when listening, else of the tiger."""
        left = self.belief(values[0])
        left = where(values[3] == LISTEN, self.error + (1 - 2 * self.error) * left, left)
        return np.array([1 - left, left]).T

    def _reveal(self, values: Columns, left: Column) -> tuple[Columns, Parts]:
        count, _, _, choice = values
        listening, opened = choice == LISTEN, choice != LISTEN
        sound = (2 * left - 1) * listening
        count = minimum(maximum(count + sound, -self._most), self._most) * listening
        door = where((choice == OPEN_LEFT) == (left == 1), self.tiger_cost, -self.prize) * opened
        return (count, sound * self.needs_memory, opened * (1 - self.restart), 0), {"door": door}

    def is_terminal(self, state: Columns) -> Column:
        return state[2] == 1

    @cached_property
    def features(self) -> tuple[Variable, ...]:
        if self.needs_memory:
            return (Variable("sound", -1, 1, categorical=True),)
        return (Variable("belief_left", 0, 1),)

    def observe(self, period: int, state: Columns) -> Array:
        return super().observe(period, [state[1] if self.needs_memory else self.belief(state[0])])

    def recall(self, observations: Array, memory: Array | None) -> Array:
        (sounds,) = whole(observations, self.features)
        before = 0 * sounds if memory is None else np.ravel(memory)
        if self.error == 0 and (before * sounds < 0).any():
            raise SdpgymError(
                "With error=0, every model rules out sounds from both sides. "
                "Pass no state at the start of an episode."
            )
        counts = (before + sounds).clip(-self._most, self._most) * (sounds != 0)
        return np.asarray(counts[:, None], np.float32)

    def read(self, observations: Array) -> tuple[Array, Columns]:
        seen = observations[:, 0]
        if self.needs_memory:  # a count from `recall`, or the count that one sound makes
            counts = seen.astype(int)
        elif ((seen < 0) | (seen > 1)).any():
            raise SdpgymError("A belief lies between 0 and 1.")
        else:
            middles = (self._beliefs[:-1] + self._beliefs[1:]) / 2
            counts = np.where(seen == 0.5, 0, middles.searchsorted(seen) - self._most)
        return 0 * counts, [counts, 0 * counts, 0 * counts]

    def states_at(self, observations: Array) -> tuple[Array, Columns]:
        periods, (counts, _, ended) = super().states_at(observations)
        # A raw sound is taken as the only one so far.
        return periods, [counts, counts * self.needs_memory, ended]

    def encode_state(self, state: object) -> tuple[int, ...]:
        return super().encode_state((state, 0, 0) if np.ndim(state) == 0 else state)  # type: ignore[arg-type]

    def decode_state(self, values: Sequence[int]) -> int:
        return values[0]

    @cached_property
    def graph(self) -> PolicyGraph | None:
        if self.restart:  # the true model would have to change within an episode
            return None
        nodes = Graph({"start": 1}, {node: {} for node in ("start", "heard", "left", "right")})
        return PolicyGraph(self._build, nodes, models={"left": 0.5, "right": 0.5}, name=self.name)

    def _build(self, stage: Stage, node: str) -> None:
        if node in ("left", "right"):
            met = ByModel({side: [side != node, side == node] for side in ("left", "right")})
            stage.cost(stage.random("door", [-self.prize, self.tiger_cost], met), "door")
            return
        if node == "heard":
            probabilities = [self.error, 1 - self.error]
            stage.random("sound", [-1, 1], ByModel(left=probabilities, right=probabilities[::-1]))
        listen = stage.option("listen", {"heard": self.criterion.discount})
        stage.cost(self.listening_cost * listen, "listening")
        stage.option("open_left", {"left": 1})
        stage.option("open_right", {"right": 1})

    def node_states(self, observations: Array) -> NodeStates:
        assert self.graph is not None
        counts = self.read(observations)[1][0]
        nodes = np.where(counts == 0, self.graph.number("start"), self.graph.number("heard"))
        beliefs = np.column_stack([self.belief(counts), self.belief(-counts)])
        nothing = np.zeros((len(counts), len(self.graph.randoms.names)))
        return NodeStates(nodes, nothing[:, :0], nothing, beliefs, 0 * nodes)
