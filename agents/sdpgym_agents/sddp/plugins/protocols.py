"""The six plug-ins of SDDP, and what they are given.

Each is a function, or an object with `__call__`. Except for `TrainingState.value`, everything that
a plug-in sees is a cost: profits arrive negated.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.lp.workers import Workers
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.subproblems import ChildSolver, ChildValues, Duals, SubproblemBatch
from sdpgym_agents.sddp.transforms.graphs import Forms


@runtime_checkable
class SamplingScheme(Protocol):
    """How the paths of a forward pass draw their children and outcomes."""

    def __call__(self, step: int, shape: tuple[int, int], rng: np.random.Generator, /) -> Array:
        """Numbers from 0 to 1, with a column for each path that is still running.

        Row 0 picks the child and row 1 its outcome, by their cumulative probabilities in the
        order in which the model lists them. Uniform numbers therefore sample the model itself.

        Args:
            step: How many nodes the paths have behind them.
            shape: The rows and columns that are wanted.
            rng: The source of randomness, which follows the agent's seed.
        """


@runtime_checkable
class ForwardPass(Protocol):
    """Where an iteration makes its cuts. Any choice leaves the bound valid."""

    def __call__(self, training: "TrainingState", /) -> Iterable["TrialPoints"]:
        """The trial points of one iteration, in the order in which to cut: later stages first.

        A generator is resumed after each cut, so it can choose under the newest cuts.

        Args:
            training: The state of training.
        """


@runtime_checkable
class DualityHandler(Protocol):
    """How a child's stage programs give the values and subgradients that make a cut."""

    def __call__(self, batch: SubproblemBatch, /) -> Duals:
        """For each program, a plane in the incoming state that lies below its optimal value.

        Args:
            batch: One node's programs, for each trial point and outcome.
        """


class RiskMeasure(Protocol):
    """How outcomes are weighed in a cut. `sdpgym_agents.risk` has the usual measures."""

    def __call__(self, probabilities: Array, costs: Array, /) -> Array:
        """New probabilities, which put more weight on the costly outcomes.

        Args:
            probabilities: Shape (trial points, outcomes).
            costs: The value of each outcome, in the same shape.
        """


@runtime_checkable
class CutSelection(Protocol):
    """Which cuts of a cost-to-go are kept. Any choice leaves the bound valid."""

    def __call__(self, cuts: Array, points: Array, highest: Array, /) -> Array:
        """True for each cut to keep, and for at least one. It is asked after cuts are added.

        Args:
            cuts: A row for each cut, the oldest first: its slopes, and then its intercept.
            points: A row for each trial point that is remembered.
            highest: For each of those points, the row of the cut that is the highest there.
        """


@runtime_checkable
class StoppingRule(Protocol):
    """When training ends, short of the limits of `learn`."""

    def __call__(self, training: "TrainingState", /) -> str | None:
        """None to go on, or the reason that becomes `result.stopped_by`.

        Args:
            training: The state of training, after an iteration.
        """


class TrialPoints(NamedTuple):
    """States at which to cut one node's cost-to-go.

    Args:
        node: The node's position in `graph.nodes`, which `graph.number(label)` gives.
        states: Shape (points, states): the outgoing states, in order of declaration.
        beliefs: Shape (points, models), under candidate models. By default the prior. In a graph
            with objective states it holds their values at the node instead, and must be given.
    """

    node: int
    states: Array
    beliefs: Array = np.zeros((0, 0))

    def one_by_one(self) -> Iterator["TrialPoints"]:
        """Each point as a batch of its own."""
        for state, belief in zip(self.states, self.beliefs, strict=True):
            yield TrialPoints(self.node, state[None], belief[None])


class Plugins(NamedTuple):
    """What an agent puts into the loop. Its risk measure and cut selection go with its cuts."""

    forms: Forms
    forward_pass: ForwardPass
    sampling: SamplingScheme
    duality: DualityHandler
    stopping: Sequence[StoppingRule]
    stage_solver: DualityHandler
    """Solves stages outside the backward pass, as for the bound, and gives their next states."""
    bound_every: int = 1
    """The iterations from one solve of the first stage to the next."""
    valid_cuts: bool = True
    """Whether every cut is proven to lie below the true cost-to-go."""
    paths: float = 1
    """How many paths' worth of cuts an iteration makes, unless the forward pass says."""
    estimates_gap: bool = False
    """Whether training ends with an estimate of the policy's distance from the bound."""
    note: str = ""
    """What every result should say."""


@dataclass(eq=False)
class TrainingState:
    """Where training stands. Plug-ins read `iterations`, `seconds`, `value`, `gain`, `graph`,
    `rng` and `cost_to_go`. The other fields are the package's own."""

    value_function: ValueFunction
    """The cuts, on the form of the graph that is trained."""
    policy: ValueFunction
    """The same cuts, on the form of the graph that is played."""
    plugins: Plugins
    """The plug-ins in use."""
    run: Run
    """The limits and the history of this call of `learn`."""
    workers: Workers
    """The threads, and the deadline of every solve."""
    seed: int
    """The agent's seed."""
    rng: np.random.Generator
    """A source of randomness that follows the seed."""
    iterations: int
    """The iterations that are finished, over all calls of `learn`."""
    bound: float
    """The best lower bound on the optimal cost so far."""
    skipped_cuts: int
    """How many cuts were lost to stages that no method could solve."""
    gain: float = math.inf
    """The most by which a cut of the last iteration raised a cost-to-go."""
    paths: int = 0
    """How many paths the last iteration cut along, if its forward pass counts them."""
    gap: float | None = None
    """The policy's distance from the bound, if a rule estimated it after the last iteration."""
    look_far: bool = False
    """Set by a rule, to have the next iteration follow one path over the whole horizon."""
    mid_sweep: bool = False
    """Set by a forward pass whose sweep takes many iterations, while that is unfinished."""
    first_stage: dict[int, ChildValues] = field(default_factory=dict)
    """The latest solutions of the root's children."""
    children: dict[int, ChildValues] = field(default_factory=dict)
    """The solutions from which the latest cut was made."""

    @property
    def graph(self) -> PolicyGraph:
        """The graph that is trained: the problem itself, unless it is discretised or binarised."""
        return self.value_function.graph

    @property
    def seconds(self) -> float:
        """The time spent on training, over all calls of `learn`."""
        return self.run.finish("").seconds

    @property
    def value(self) -> float | None:
        """The bound, in the problem's own sense. None until the first stage has been solved."""
        return self.graph.sign * self.bound if self.bound > -math.inf else None

    def solver(self, duality: DualityHandler) -> ChildSolver:
        """What solves the children of a node under the present cuts.

        Args:
            duality: How it turns their programs into values and subgradients.
        """
        return ChildSolver(self.value_function, self.workers, duality, self.iterations, self.rng)

    def cost_to_go(self, node: int, states: Array) -> Array:
        """What the cuts so far say of the cost after a node, on a graph without candidate models.

        Args:
            node: The node's position in `graph.nodes`. With options, the cheapest counts.
            states: Shape (points, states): outgoing states of that node.
        """
        pools = self.value_function.pools[node]
        return np.asarray(np.min([pool.heights(np.atleast_2d(states)) for pool in pools], axis=0))
