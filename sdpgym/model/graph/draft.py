"""What `build` has said of a node and of the whole graph, before it is compiled."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.curves import Function
from sdpgym.model.graph.expressions import Constraint, Expression, entry_names
from sdpgym.model.graph.topology import Children
from sdpgym.model.processes import MarkovProcess, Sampled

FIRST_INDICATOR = 2**40
"""Options' indicators are numbered from here until the count of random values is known."""


class Layout:
    """Named arrays laid end to end, the same for every node that uses them."""

    def __init__(self) -> None:
        self.blocks: dict[str, Array] = {}
        self.names: list[str] = []

    def place(self, name: str, shape: tuple[int, ...]) -> Array:
        """The positions of an array's entries, in its shape."""
        if name not in self.blocks:
            self.blocks[name] = len(self.names) + np.arange(math.prod(shape)).reshape(shape)
            self.names += entry_names(name, shape)
        if (usual := self.blocks[name].shape) != shape:
            raise SdpgymError(f"{name} has shape {shape} here, but {usual} at an earlier node.")
        return np.asarray(self.blocks[name])


class NoiseProcess(NamedTuple):
    """A graph's Markov process, and where its state stands among the random values."""

    slots: Array
    process: MarkovProcess


@dataclass
class Shared:
    """What the nodes of one graph have in common."""

    models: Sequence[Hashable]
    states: Layout = field(default_factory=Layout)
    randoms: Layout = field(default_factory=Layout)
    initial: dict[str, Array] = field(default_factory=dict)
    noise_process: NoiseProcess | None = None


@dataclass
class Draft:
    """All that has been said of a node."""

    outcomes: Array
    """Shape (outcomes, this node's random values)."""
    probabilities: Array
    """Shape (models, outcomes)."""
    randoms: list[str] = field(default_factory=list)
    samplers: list[tuple[Array, Sampled]] = field(default_factory=list)
    follows: bool = False
    random_slots: list[int] = field(default_factory=list)
    variables: dict[str, Expression] = field(default_factory=dict)
    states: list[str] = field(default_factory=list)
    low: list[Terms] = field(default_factory=list)
    high: list[Terms] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    costs: dict[str | None, list[Terms]] = field(default_factory=dict)
    curves: list[tuple[Function, str | None, Terms, Array]] = field(default_factory=list)
    """Each convex cost's function and part, its outputs, and its `Tangents.between`."""
    recourse: list[str] = field(default_factory=list)
    avoided: list[Terms] = field(default_factory=list)
    actions: list[str] = field(default_factory=list)
    options: dict[str, Children] = field(default_factory=dict)
