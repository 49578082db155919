"""The compiled form of a node: its stage program, its outcomes and its transitions."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdpgym.lp.program import Program
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.curves import Curve
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.wording import Wording
from sdpgym.model.processes import Sampled

END = -1
"""The node of an episode that has stopped."""


@dataclass(frozen=True, eq=False)
class Template:
    """A stage program, shared by all nodes at which it is the same."""

    program: Program
    """Its parameters are the graph's random values, and then an indicator for each option. Its
    outputs are the outgoing state, the action, the cost parts, and those of the `curves`."""
    outgoing: Array
    """The column of each outgoing state."""
    acting: Array
    """Shape (2, count): entries of the env's action, and the column that each of them sets."""
    avoided: Terms
    """What `Stage.avoid` names, as one row."""
    variables: dict[str, Expression]
    """The user's variables and outgoing states, by name."""
    options: tuple[str, ...]
    """The names of the options. It is empty if the node offers no choice."""
    extremes: Array
    """The largest absolute value of each parameter, at any of the template's nodes."""
    curves: tuple[Curve, ...]
    """The convex costs, of which the program holds only tangents."""
    recourse: Array
    """Shape (scenarios, count): the columns of each scenario of a second stage. A scenario that
    has fewer than the others repeats some."""


@dataclass(frozen=True, eq=False)
class Transitions:
    """The edges that leave a node or the root."""

    children: Array
    """The numbers of the nodes that can follow."""
    probabilities: Array
    """Shape (options, models, children). A node that offers no choice has one option."""

    @cached_property
    def cumulative(self) -> Array:
        """The running sums of `probabilities` over the children."""
        return self.probabilities.cumsum(axis=2)

    @cached_property
    def only(self) -> int | None:
        """The one child that always follows, END if none can, or None if it depends."""
        return int(self.targets[0]) if self.probabilities.size <= 1 else None

    @cached_property
    def targets(self) -> Array:
        """The children, and then END."""
        return np.append(self.children, END)


@dataclass(frozen=True, eq=False)
class Node:
    """A stage program with its outcomes and its children."""

    label: Hashable
    """The node's name in the `Graph`."""
    template: Template
    outcomes: Array
    """Shape (outcomes, the graph's random values). Those that the node lacks are 0."""
    probabilities: Array
    """The probabilities of the outcomes, with shape (models, outcomes)."""
    transitions: Transitions
    randoms: tuple[str, ...]
    """The names of the random values that the node declares."""
    samplers: tuple[tuple[Array, Sampled], ...]
    """Continuous noise, with its places among the random values."""
    unlisted: tuple[int, ...]
    """The places of all continuous values and objective states, for which `outcomes` holds only a
    typical value."""
    wording: Wording
    """The program in the user's own terms."""
    update: Terms
    """A row for each objective state: its value here. The parameters are the random values, and
    the incoming states are the objective states at the node before."""

    def draw(self, randoms: Array, uniforms: Array) -> None:
        """Draw the node's continuous noise.

        Args:
            randoms: Rows of the graph's random values, into which the draws are written.
            uniforms: As many rows of uniform numbers, with enough for all the samplers.
        """
        for slots, noise in self.samplers:
            randoms[:, slots] = noise(uniforms[:, : noise.draws])
            uniforms = uniforms[:, noise.draws :]

    def updated(self, randoms: Array, slots: Array, before: Array) -> Array:
        """A copy of some random values, with the objective states as they follow at this node.

        Args:
            randoms: Rows of the graph's random values, as they were drawn here.
            slots: The positions of the objective states among them.
            before: For each row, the objective states at the node before.
        """
        found = randoms.copy()
        found[:, slots] = self.update.at_each(randoms, before)
        return found

    @cached_property
    def thresholds(self) -> Array:
        """The running sums of `probabilities`, without the last."""
        return self.probabilities.cumsum(axis=1)[:, :-1]

    def parameters(self, randoms: Array, option: Any = 0) -> Array:
        """The parameters of the node's program, with a row for each case.

        Args:
            randoms: Rows of the graph's random values.
            option: The number of the option that is chosen, or an array with one for each row.
        """
        count = len(self.template.options)
        if not count:
            return randoms
        return np.hstack([randoms, np.broadcast_to(np.eye(count)[option], (len(randoms), count))])

    @cached_property
    def column_bounds(self) -> tuple[Array, Array]:
        """The widest bounds of each column over all outcomes and options."""
        program, options = self.template.program, range(len(self.transitions.probabilities))
        varying = (program.low.parameters >= 0).any() or (program.high.parameters >= 0).any()
        outcomes = self.outcomes if varying else self.outcomes[:1]
        cases = np.vstack([self.parameters(outcomes, option) for option in options])
        lows, highs = ([bound.at(case) for case in cases] for bound in (program.low, program.high))
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        if self.unlisted:
            low[program.low.rows[np.isin(program.low.parameters, self.unlisted)]] = -np.inf
            high[program.high.rows[np.isin(program.high.parameters, self.unlisted)]] = np.inf
        return low, high

    @cached_property
    def state_bounds(self) -> Array:
        """Shape (2, states): the bounds of the outgoing state."""
        return np.array(self.column_bounds)[:, self.template.outgoing]
