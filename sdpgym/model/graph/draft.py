"""What `build` has said of a node and of the whole graph, before it is compiled."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.atoms import Atom
from sdpgym.model.graph.constraints import Constraint
from sdpgym.model.graph.curves import Function
from sdpgym.model.graph.expressions import Expression, entry_names
from sdpgym.model.graph.topology import Children
from sdpgym.model.processes import MarkovProcess, Sampled

FIRST_INDICATOR = 2**40
"""Options' indicators are numbered from here until the count of random values is known."""


class Layout:
    """Named arrays laid end to end in one vector, which is the same at every node."""

    def __init__(self) -> None:
        self.blocks: dict[str, Array] = {}
        """The positions of each array's entries, in its shape."""
        self.names: list[str] = []
        """The name of the entry at each position."""

    def place(self, name: str, shape: tuple[int, ...]) -> Array:
        """The positions of an array's entries. An array that is new is put at the end.

        Args:
            name: The array's name.
            shape: Its shape, which must be the same each time.
        """
        if name not in self.blocks:
            self.blocks[name] = len(self.names) + np.arange(math.prod(shape)).reshape(shape)
            self.names += entry_names(name, shape)
        if (usual := self.blocks[name].shape) != shape:
            raise SdpgymError(f"{name} has shape {shape} here, but {usual} at an earlier node.")
        return np.asarray(self.blocks[name])


class NoiseProcess(NamedTuple):
    """A graph's Markov process, and the positions of its state among the random values."""

    slots: Array
    process: MarkovProcess


class ObjectiveStates(NamedTuple):
    """A graph's objective states, end to end."""

    slots: Array
    """Their positions among the random values."""
    initial: Array
    """Their values before the first node."""


class Epigraph(NamedTuple):
    """Columns that stand for some entries of an extremum."""

    columns: Array
    extremum: Atom
    """Those entries alone, with pieces that are linear in the node's columns."""


class ConvexCost(NamedTuple):
    """A call of `Stage.convex_cost`."""

    function: Function
    part: str | None
    outputs: Terms
    """The function's arguments, and then what its tangents charge for all of them."""
    between: Array
    """See `Tangents.between`."""


@dataclass
class Shared:
    """What the nodes of one graph have in common. It grows as they are built."""

    models: Sequence[Hashable]
    states: Layout = field(default_factory=Layout)
    randoms: Layout = field(default_factory=Layout)
    initial: dict[str, Array] = field(default_factory=dict)
    noise_process: NoiseProcess | None = None
    objective_states: Layout = field(default_factory=Layout)
    objective_initial: dict[str, Array] = field(default_factory=dict)


@dataclass
class Draft:
    """All that `build` has said of one node so far."""

    outcomes: Array
    """The joint outcomes, with shape (outcomes, this node's random values)."""
    probabilities: Array
    """Their probabilities, with shape (models, outcomes)."""
    randoms: list[str] = field(default_factory=list)
    random_slots: list[int] = field(default_factory=list)
    """For each column of `outcomes`, its position among the graph's random values."""
    samplers: list[tuple[Array, Sampled]] = field(default_factory=list)
    """Continuous noise, with its positions among the graph's random values."""
    continuous_slots: list[int] = field(default_factory=list)
    """The positions of all values of samplers, of the process and of objective states."""
    declares_process: bool = False
    updates: dict[str, Terms] = field(default_factory=dict)
    """For each objective state, its rows of `Node.update`."""
    variables: dict[str, Expression] = field(default_factory=dict)
    states: list[str] = field(default_factory=list)
    low: list[Terms] = field(default_factory=list)
    high: list[Terms] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    """An entry for each column."""
    constraints: list[Constraint] = field(default_factory=list)
    named: dict[str, list[int]] = field(default_factory=dict)
    """For each name that `Stage.require` was given, the positions among `constraints`."""
    implied: set[int] = field(default_factory=set)
    """The positions among `constraints` of those that only define a column of ours."""
    costs: dict[str | None, list[Terms]] = field(default_factory=dict)
    quadratics: dict[str | None, tuple[Terms, dict[int, Atom]]] = field(default_factory=dict)
    """By part, the squares and products that are not yet among `costs`, with their atoms."""
    squares: dict[int, int] = field(default_factory=dict)
    """For each column that is squared, the column of its square."""
    convex_costs: list[ConvexCost] = field(default_factory=list)
    epigraphs: list[Epigraph] = field(default_factory=list)
    atom_columns: dict[int, Array] = field(default_factory=dict)
    """By an extremum's number, the column of each of its entries, or -1 if it has none yet."""
    recourse: list[str] = field(default_factory=list)
    avoided: list[Terms] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    options: dict[str, Children] = field(default_factory=dict)
    aliases: dict[int, str] = field(default_factory=dict)
    """A model file's own names for the symbols of variables and incoming states."""

    def add_columns(self, low: Terms, high: Terms, integer: bool) -> Array:
        """Add a column for each row of the bounds, and return the columns' numbers.

        Args:
            low: The lower bounds.
            high: The upper bounds.
            integer: Whether the columns take whole numbers only.
        """
        columns = len(self.integer) + np.arange(low.size)
        self.low.append(low)
        self.high.append(high)
        self.integer += [integer] * low.size
        return columns

    def add_constraint(self, constraint: Constraint, implied: bool = False) -> None:
        """Add rows to the program.

        Args:
            constraint: The rows, which hold no atoms.
            implied: Whether they only define columns of ours, so that messages leave them out.
        """
        check_finite("A constraint", constraint.terms)
        if implied:
            self.implied.add(len(self.constraints))
        self.constraints.append(constraint)


def check_finite(what: str, terms: Terms) -> None:
    """Refuse terms that hold NaN or infinity, with `what` as the subject of the message."""
    if not np.isfinite(terms.coefficients).all():
        raise SdpgymError(f"{what} holds NaN or infinity.")
