"""A linear, mixed-integer or quadratic program whose data depend on a state and on parameters."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdpgym.lp.terms import FIXED, ONE, Array, Terms, incoming


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `objective` with each constraint at most 0, or equal to 0, within the bounds.

    With `linked` columns, a cost-to-go in those is added to the objective; see `Cuts`.
    """

    objective: Terms
    constraints: Terms
    equality: Array
    """For each constraint, whether it is an equation."""
    low: Terms
    high: Terms
    integer: Array
    outputs: Terms
    """The expressions whose values at the optimum a solve reports."""
    state: Array
    parameters: Array
    """With `state`, a typical case. It sets the scaling, and a start for independent solves."""
    linked: Array | None = None
    """The columns on which the cost-to-go depends, usually the outgoing state."""
    squares: Array = field(default_factory=lambda: np.zeros((2, 0), int))
    """Shape (2, count): some distinct columns, and for each the column that equals its square.

    The latter runs from 0 to infinity, stands in no constraint, and has a cost that is never
    negative. So a convex quadratic cost is linear in the columns, in the outputs too.
    """

    @classmethod
    def empty(cls) -> "Program":
        """A program with no columns, constraints, states or parameters."""
        none, flags, numbers = Terms.constant([]), np.zeros(0, bool), np.zeros(0)
        return cls(none.total(), none, flags, none, none, flags, none, numbers, numbers)

    @property
    def columns(self) -> int:
        """How many columns there are."""
        return self.low.size

    @property
    def is_quadratic(self) -> bool:
        """Whether any column is the square of another."""
        return bool(self.squares.size)

    @property
    def factors(self) -> Array:
        """The parameters that multiply a variable or an incoming state, in order."""
        found = [t.parameters[t.symbols != ONE] for t in (self.objective, self.constraints)]
        return np.setdiff1d(np.concatenate(found), [FIXED])

    def with_columns(
        self, low: ArrayLike, high: ArrayLike, integer: ArrayLike = False
    ) -> tuple["Program", Terms]:
        """The program with a further column for each pair of bounds, and those columns as terms."""
        lows, highs, integers = np.broadcast_arrays(*map(np.ravel, (low, high, integer)))
        wider = replace(
            self,
            low=Terms.stack([self.low, Terms.constant(lows)]),
            high=Terms.stack([self.high, Terms.constant(highs)]),
            integer=np.concatenate([self.integer, integers.astype(bool)]),
        )
        return wider, Terms.diagonal(self.columns + np.arange(len(lows)))

    def with_parameters(self, typical: Array) -> tuple["Program", Array]:
        """The program with a further parameter for each typical value, and their numbers."""
        wider = replace(self, parameters=np.concatenate([self.parameters, typical]))
        return wider, len(self.parameters) + np.arange(len(typical))

    def with_constraints(self, rows: Terms, equality: Array | bool) -> "Program":
        """The program with each row required to be at most 0, or where `equality` holds, 0."""
        flags = np.concatenate([self.equality, np.full(rows.size, equality)])
        return replace(self, constraints=Terms.stack([self.constraints, rows]), equality=flags)

    def with_cost(self, rows: Terms) -> "Program":
        """The program with the sum of the rows added to its objective."""
        return replace(self, objective=self.objective + rows.total())

    def relaxed(self) -> "Program":
        """The program without integrality."""
        return replace(self, integer=np.zeros_like(self.integer))

    def with_free_state(
        self, low: Array, high: Array, integer: ArrayLike = False
    ) -> tuple["Program", Terms]:
        """The program that chooses its own incoming state within bounds, and that state."""
        wider, copies = self.with_columns(low, high, integer)

        def copied(terms: Terms) -> Terms:
            moved = self.columns + incoming(terms.symbols)
            return replace(terms, symbols=np.where(terms.symbols < ONE, moved, terms.symbols))

        return wider.rewritten(copied), copies

    def rewritten(self, change: Callable[[Terms], Terms]) -> "Program":
        """The program with a change made to the terms that can hold variables."""
        return replace(
            self,
            objective=change(self.objective),
            constraints=change(self.constraints),
            outputs=change(self.outputs),
        )


class Cuts(NamedTuple):
    """A convex cost-to-go: the sum of each group's highest cut, and at least `floor`."""

    planes: Array
    """Shape (groups, linked + 1, room): each cut's slopes, then its intercept."""
    counts: Array
    """How many cuts each group holds. The rest of its room is unused."""
    floor: float
    """The lower bound on the cost-to-go."""

    @classmethod
    def none(cls, linked: int) -> "Cuts":
        """A cost-to-go of 0."""
        return cls(np.zeros((0, linked + 1, 0)), np.zeros(0, np.int64), 0.0)

    def highest(self, point: Array) -> Array:
        """The sum of each group's highest cut at a point, as slopes and then an intercept."""
        plane = np.zeros(len(point) + 1)
        for planes, count in zip(self.planes, self.counts, strict=True):
            plane += planes[:, (point @ planes[:-1, :count] + planes[-1, :count]).argmax()]
        return plane


class Status(IntEnum):
    """How a solve ended."""

    SOLVED = 0
    DOUBTFUL = 1
    """No method gave an answer that passed the checks."""
    INFEASIBLE = 2
    UNBOUNDED = 3
    TIMED_OUT = 4
    """The deadline came before the case was finished."""


def is_past(deadline: float | None) -> bool:
    """Whether `time.perf_counter()` has reached a deadline. None stands for no deadline."""
    return deadline is not None and time.perf_counter() >= deadline


class Solutions(NamedTuple):
    """The results of a batch, with a row for each case. Only rows that are `SOLVED` are filled."""

    status: Array
    values: Array
    """A proven lower bound on each optimum, which equals it up to the solver's gap."""
    slopes: Array
    """A subgradient in the incoming state: with the value, a valid cut. 0 with integers."""
    outputs: Array
    """The program's outputs. Columns are first clipped to their bounds, since a state that is 1e-9
    outside them can make the next stage infeasible."""

    @classmethod
    def blank(cls, count: int, states: int, outputs: int) -> "Solutions":
        """Zeros for `count` cases, with that many states and outputs each."""
        rows = np.zeros(count), np.zeros((count, states)), np.zeros((count, outputs))
        return cls(np.zeros(count, np.int8), *rows)

    def some(self, which: Array | slice) -> "Solutions":
        """Some of the rows. Those of a slice are views, which can be written to."""
        return Solutions(*(array[which] for array in self))


class Conflict(NamedTuple):
    """Requirements of a program that cannot all be met. Each field is an array of numbers."""

    rows: Array
    """The constraints that take part."""
    lows: Array
    """The columns whose lower bound takes part."""
    highs: Array
    """The columns whose upper bound takes part."""
    integers: Array
    """The columns whose integrality takes part."""


@functools.lru_cache(maxsize=16)
def _diagonal(count: int) -> Array:
    return np.tile(np.arange(count), (2, 1))


class Cases(NamedTuple):
    """What to solve: for each column of `pairs`, a row of `states` and one of `parameters`."""

    states: Array
    parameters: Array
    pairs: Array

    @classmethod
    def zipped(cls, states: Array, parameters: Array) -> "Cases":
        """Each state with the parameters in the same row."""
        return cls(
            np.ascontiguousarray(states), np.ascontiguousarray(parameters), _diagonal(len(states))
        )

    def some(self, which: Array | slice) -> "Cases":
        """Some of the pairs."""
        return Cases(self.states, self.parameters, np.ascontiguousarray(self.pairs[:, which]))

    def one(self, index: int) -> tuple[Array, Array]:
        """The state and the parameters of a pair."""
        return self.states[self.pairs[0, index]], self.parameters[self.pairs[1, index]]
