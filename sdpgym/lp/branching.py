"""Branch and bound on the kernel, for many cases of a program with few integers.

HiGHS spends milliseconds on setting up a search, however small, and the kernel solves a relaxation
in microseconds. So the trees of all cases grow side by side, with one call of the kernel for each
round. A case that is not settled within a few rounds goes to HiGHS after all.

The kernel cannot prove a program infeasible, so a branch does not forbid the values outside its
range, but charges a high price for them. That is a relaxation of the branch, whose value is a valid
bound at any price.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdpgym.lp.program import Cases, Cuts, Program, Solutions, Status
from sdpgym.lp.solver import Backend, Solver
from sdpgym.lp.terms import ONE, Array, Terms

_MOST_INTEGERS = 50
_MOST_ROUNDS, _SPLITS_IN_A_ROUND = 32, 4  # for each case
_WHOLE, _OUTSIDE, _GAP = 1e-9, 1e-8, 1e-9
_PRICE = 1e4  # of a unit outside a range, as a multiple of the size of the relaxation's value


def solver_for(program: Program, backend: Backend, cost_unit: float) -> Solver:
    """A `BranchAndBound` where that suits the program, and otherwise a plain `Solver`."""
    if backend != "highs" and 0 < program.integer.sum() <= _MOST_INTEGERS:
        relaxation = Solver(_with_priced_ranges(program, cost_unit), backend, cost_unit)
        if relaxation.kernel:
            return BranchAndBound(program, relaxation, cost_unit)
    return Solver(program, backend, cost_unit)


def _with_priced_ranges(program: Program, cost_unit: float) -> Program:
    """The relaxation in which each integer column pays for leaving a range.

    Its further parameters are the ranges' lower ends, their upper ends, and the price. Its outputs
    are the program's columns.
    """
    whole, own = np.flatnonzero(program.integer), np.arange(program.columns)
    typical = [bound.at(program.parameters)[whole] for bound in (program.low, program.high)]
    wider, numbers = program.relaxed().with_parameters(np.append(typical, cost_unit))
    lows, highs = (Terms.diagonal(ONE, ends) for ends in np.split(numbers[:-1], 2))
    wider, over = wider.with_columns(np.zeros(len(whole)), np.inf)
    wider, under = wider.with_columns(np.zeros(len(whole)), np.inf)
    low, high = Terms.stack([wider.low, lows]), Terms.stack([wider.high, highs])
    wider, within = wider.with_columns(*typical)
    wider = wider.with_constraints(Terms.diagonal(whole) - within - over + under, True)
    wider = wider.with_cost(Terms.diagonal(np.append(over.symbols, under.symbols), numbers[-1]))
    return replace(wider, low=low, high=high, outputs=Terms.diagonal(own))


class Branches(NamedTuple):
    """Nodes of the cases' trees, with a row for each."""

    cases: Array
    ranges: Array
    """Shape (branches, 2, integers): the lower and the upper end of each integer's range."""
    bounds: Array
    """The value of the relaxation."""
    points: Array
    """The integer columns in the relaxation's solution."""

    def some(self, which: Array) -> "Branches":
        """Some of the rows."""
        return Branches(*(array[which] for array in self))

    def split(self) -> tuple[Array, Array]:
        """The cases and ranges of the branches on either side of each most fractional column."""
        cases, ranges = self.cases.repeat(2), self.ranges.repeat(2, axis=0)
        rows, columns = np.arange(len(self.cases)), abs(self.points - self.points.round()).argmax(1)
        below = np.floor(self.points[rows, columns])
        ranges[2 * rows, 1, columns], ranges[2 * rows + 1, 0, columns] = below, below + 1
        possible = (ranges[:, 0] <= ranges[:, 1]).all(axis=1)
        return cases[possible], ranges[possible]


class Trees:
    """The best-first searches of a batch of cases. Each depends on its own case's solves alone.

    Args:
        count: The number of cases.
        integer: For each column, whether it is an integer.
        cost_unit: The size of a typical cost.
    """

    def __init__(self, count: int, integer: Array, cost_unit: float) -> None:
        self.best = np.full(count, np.inf)
        """The cost of each case's best solution so far."""
        self.columns = np.zeros((count, len(integer)))
        """That solution."""
        self.bounds = np.full(count, np.inf)
        """The lowest bound among each case's branches that will not be split."""
        self._integer, self._cost_unit = integer, cost_unit
        self._open: list[Branches] = []

    def take_in(self, cases: Array, ranges: Array, found: Solutions) -> None:
        """Sort newly solved branches into solutions, dead ends, and those that are to be split."""
        bounds = np.where(found.status == Status.SOLVED, found.values, -np.inf)
        points = found.outputs[:, self._integer]
        within = points.clip(ranges[:, 0], ranges[:, 1])
        # A branch that pays to leave its range is probably empty. Its bound will tell.
        alive = (abs(points - within) <= _OUTSIDE).all(axis=1) & (bounds > -np.inf)
        fractional = alive & (abs(within - within.round()) > _WHOLE).any(axis=1)
        np.minimum.at(self.bounds, cases[~fractional], bounds[~fractional])
        whole = alive & ~fractional
        np.minimum.at(self.best, cases[whole], bounds[whole])
        best = np.flatnonzero(whole & (bounds == self.best[cases]))
        winners, first = np.unique(cases[best], return_index=True)
        self.columns[winners] = found.outputs[best[first]]
        self._open.insert(0, Branches(cases, ranges, bounds, within).some(fractional))

    def most_promising(self) -> Branches:
        """Remove and return the few open branches of each case that have the lowest bounds."""
        every = Branches(*map(np.concatenate, zip(*self._open, strict=True)))
        beaten = self._is_beaten(every.bounds, every.cases) | np.isneginf(self.bounds[every.cases])
        np.minimum.at(self.bounds, every.cases[beaten], every.bounds[beaten])
        order = np.lexsort((every.bounds, every.cases))  # among equals, the newest is first
        order = order[~beaten[order]]
        ranks = np.arange(len(order)) - every.cases[order].searchsorted(every.cases[order])
        self._open = [every.some(order[ranks >= _SPLITS_IN_A_ROUND])]
        return every.some(order[ranks < _SPLITS_IN_A_ROUND])

    def settled(self) -> Array:
        """For each case, whether its best solution is proven to be optimal."""
        for branches in self._open:
            np.minimum.at(self.bounds, branches.cases, branches.bounds)
        return np.asarray(self._is_beaten(self.bounds, slice(None)) & (self.best < np.inf))

    def _is_beaten(self, bounds: Array, cases: Array | slice) -> Array:
        best = self.best[cases]
        margin = _GAP * (abs(np.where(best < np.inf, best, 0)) + self._cost_unit)
        return np.asarray(bounds >= best - margin)


class BranchAndBound(Solver):
    """A solver of an integer program that searches by itself before it asks HiGHS.

    Args:
        program: The integer program.
        relaxation: The solver of that program with priced ranges.
        cost_unit: The size of a typical cost.
    """

    def __init__(self, program: Program, relaxation: Solver, cost_unit: float) -> None:
        super().__init__(program, "highs", cost_unit)
        self._relaxation, self._cost_unit = relaxation, cost_unit
        whole = np.flatnonzero(program.integer)
        self._ranges = Terms.stack([program.low.take(whole), program.high.take(whole)])
        # Understated, so that shares are large: each pays for its rounds in Python, under the GIL.
        self.effort = relaxation.effort * len(whole) / 8

    def solve(
        self, cases: Cases, cuts: Cuts | None = None, *, outputs: bool = True, **how: Any
    ) -> Solutions:
        """Solve each case, with the arguments of `Solver.solve`."""
        program, count = self.program, cases.pairs.shape[1]
        states, parameters = cases.states[cases.pairs[0]], cases.parameters[cases.pairs[1]]
        # Integer programs often have tied optima. Solving each case by itself breaks ties in
        # training as in play, or a policy could take a decision whose future it has never learned.
        deadline = how.get("deadline")
        relax = partial(self._relaxation.solve, cuts=cuts, independent=True, deadline=deadline)
        trees = self._search(states, parameters, relax)
        found = Solutions.blank(count, len(program.state), program.outputs.size if outputs else 0)
        unsettled = np.flatnonzero(~trees.settled())
        found.values[:] = trees.bounds
        if outputs:
            columns = np.where(program.integer, trees.columns.round(), trees.columns)
            found.outputs[:] = program.outputs.at_each(parameters, states, columns)
        if len(unsettled):
            self.fallbacks += len(unsettled)
            again = super().solve(cases.some(unsettled), cuts, outputs=outputs, **how)
            for whole, part in zip(found, again, strict=True):
                whole[unsettled] = part
        return found

    def _search(self, states: Array, parameters: Array, solve: Callable[..., Solutions]) -> Trees:
        count = len(states)
        trees = Trees(count, self.program.integer, self._cost_unit)

        def grow(cases: Array, ranges: Array, prices: Array) -> Array:
            given = parameters[cases], ranges[:, 0], ranges[:, 1], prices[cases, None]
            found = solve(Cases.zipped(states[cases], np.hstack(given)))
            trees.take_in(cases, ranges, found)
            return found.values

        # The first ranges are the columns' own bounds, which no solution can leave at any price.
        ranges = self._ranges.at_each(parameters, states).reshape(count, 2, self._ranges.size // 2)
        relaxed = grow(np.arange(count), ranges, np.full(count, self._cost_unit))
        prices = _PRICE * (abs(relaxed) + self._cost_unit)
        for _ in range(_MOST_ROUNDS):
            if not len((chosen := trees.most_promising()).cases):
                break
            grow(*chosen.split(), prices)
        return trees
