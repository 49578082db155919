"""The statement of a policy graph as arrays. Nothing here simulates or solves."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sdpgym.errors import unknown
from sdpgym.lp.scaling import typical_cost
from sdpgym.model.columns import Array
from sdpgym.model.graph.actions import ActionCodec
from sdpgym.model.graph.curves import true_costs
from sdpgym.model.graph.draft import Layout, NoiseProcess, ObjectiveStates
from sdpgym.model.graph.nodes import Node, Template, Transitions
from sdpgym.model.graph.ranges import Ranges, ranges_of


class CompiledGraph:
    """A policy graph's data, and what follows from those alone. `PolicyGraph` fills them in.

    Values are costs here, also in a problem that maximises.
    """

    nodes: Sequence[Node]
    """The nodes that can be reached, in breadth-first order. A node's number is its position."""
    root: Transitions
    """The probabilities of the first node."""
    states: Layout
    """The names and positions of the states."""
    initial: Array
    """The incoming state of the first node."""
    randoms: Layout
    """The names and positions of the random values."""
    noise_process: NoiseProcess | None
    """The Markov process that some of the random values follow, if there is one."""
    objective_states: ObjectiveStates
    """The random values that follow each node's `update`. There may be none."""
    models: list[Hashable]
    """The names of the candidate models, or [None] if the probabilities are known."""
    prior: Array
    """The probability of each candidate model."""
    parts: tuple[str, ...]
    """The names under which costs are reported."""
    stops_at_random: bool
    """Whether what a node's probabilities lack from 1 ends episodes, in place of discounting."""
    action_codec: ActionCodec
    """The map between an env's actions and amounts in the model's units."""

    @cached_property
    def templates(self) -> list[Template]:
        """The distinct stage programs."""
        return list(dict.fromkeys(node.template for node in self.nodes))

    @cached_property
    def numbers(self) -> dict[Hashable, int]:
        """The position of each node among `nodes`, by its label."""
        return {node.label: number for number, node in reversed([*enumerate(self.nodes)])}

    def number(self, label: Any) -> int:
        """The position of a node among `nodes`.

        Args:
            label: The node's name in the `Graph`. It must be one that can be reached.
        """
        if not isinstance(label, Hashable) or label not in self.numbers:
            raise unknown("node", label, (repr(node.label) for node in self.nodes[:20]))
        return self.numbers[label]

    @property
    def option_names(self) -> list[str]:
        """The names of the options of all nodes, in the order of their scores in an action."""
        return self.action_codec.options

    @cached_property
    def continuous_draws(self) -> int:
        """How many uniform numbers a node needs at most for its continuous random values."""
        sampled = max(sum(noise.draws for _, noise in node.samplers) for node in self.nodes)
        return sampled + (self.noise_process.process.draws if self.noise_process else 0)

    @property
    def has_finite_noise(self) -> bool:
        """Whether the nodes list all their outcomes. If not, a planner must discretise."""
        return not self.continuous_draws

    @property
    def has_integers(self) -> bool:
        """Whether any node has an integer variable."""
        return any(template.program.integer.any() for template in self.templates)

    @property
    def has_squares(self) -> bool:
        """Whether any node has a quadratic cost."""
        return any(template.program.is_quadratic for template in self.templates)

    @cached_property
    def integer_states(self) -> Array:
        """A mask of the states that are integers at every node."""
        return np.asarray(np.all([t.program.integer[t.outgoing] for t in self.templates], axis=0))

    @cached_property
    def state_bounds(self) -> Array:
        """Shape (2, states): the lowest and the highest value of each state at any node."""
        bounds = np.array([node.state_bounds for node in self.nodes] + [[self.initial] * 2])
        return np.array([bounds[:, 0].min(axis=0), bounds[:, 1].max(axis=0)])

    @property
    def has_objective_states(self) -> bool:
        """Whether any random value is an objective state."""
        return bool(self.objective_states.slots.size)

    @cached_property
    def objective_ranges(self) -> Ranges | None:
        """Where the objective states can be at each node. None without any, or without a limit."""
        if not self.has_objective_states:
            return None
        return ranges_of(self.nodes, self.root, self.objective_states)

    @cached_property
    def random_bounds(self) -> Array:
        """Shape (2, random values): the lowest and the highest of each, which may be infinite."""
        absent = np.zeros(len(self.randoms.names))  # at a node that lacks them, and at the end
        outcomes = np.vstack([absent, *(node.outcomes for node in self.nodes)])
        bounds = np.array([outcomes.min(axis=0), outcomes.max(axis=0)])
        bounds[:, [slot for node in self.nodes for slot in node.unlisted]] = [[-np.inf], [np.inf]]
        if ranges := self.objective_ranges:
            low, high = ranges.overall()
            bounds[:, self.objective_states.slots] = low.clip(max=0), high.clip(min=0)
        return bounds

    @property
    def has_saddle(self) -> bool:
        """Whether values depend on more than the states: on beliefs or on objective states."""
        return len(self.models) > 1 or self.has_objective_states

    def nonlinear_facts(self) -> dict[str, Any]:
        """What identifies the graph beyond its linear programs. It is empty for a linear one."""
        facts: dict[str, Any] = {}
        if curves := [curve.between for t in self.templates for curve in t.curves]:
            facts["curves"] = curves
        if self.has_squares:
            facts["squares"] = [template.program.squares for template in self.templates]
        if self.has_objective_states:
            facts["objective states"] = [
                *self.objective_states,
                [n.update.arrays for n in self.nodes],
            ]
        return facts

    @cached_property
    def cost_unit(self) -> float:
        """The size of a typical cost. All stage programs are scaled by it, so that cuts fit."""
        costs = [cost for t in self.templates if (cost := typical_cost(t.program))]
        return float(np.sort(costs)[(len(costs) - 1) // 2]) if costs else 1.0

    def amounts(self, outputs: Array) -> Array:
        """The values of the variables that an action sets, with a row for each solution.

        Args:
            outputs: The outputs of a stage program, with a row for each solution.
        """
        return outputs[:, len(self.initial) :][:, : self.action_codec.size]

    def stage_costs(self, node: Node, outputs: Array) -> Array:
        """The costs that the env charges, with shape (solutions, parts).

        A convex cost is charged as the function itself, and not as its tangents.

        Args:
            node: The node whose program was solved.
            outputs: The outputs of that program, with a row for each solution.
        """
        first = len(self.initial) + self.action_codec.size
        return true_costs(node.template.curves, outputs[:, first:], len(self.parts))
