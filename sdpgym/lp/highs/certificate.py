"""Checking an answer of HiGHS against the instance's own data.

HiGHS drops tiny coefficients, scales, and judges by its own tolerances, so neither its verdict
nor its objective value is taken on trust.
"""

from typing import NamedTuple

import numpy as np

from sdpgym.lp.highs.instance import Instance
from sdpgym.lp.scaling import BIG, DUAL_ROUNDING, PRICE_NOISE
from sdpgym.lp.terms import Array

_RESIDUAL = 1e-6
_INTEGER_RESIDUAL = 1e-5


class Certified(NamedTuple):
    """Solutions and proven lower bounds, with a row for each case of a stack."""

    columns: Array
    duals: Array
    """The row duals that give the bound. They are 0 for an integer program."""
    bounds: Array
    gaps: Array
    """Between the bound and the solution's cost, relatively. Infinite if a check has failed."""


def certify_convex(instance: Instance, columns: Array, duals: Array) -> Certified:
    """The bounds that weak duality gives for these duals, or else for slightly smaller ones.

    Among nearly parallel cuts, rounding can leave duals that sum to a little more than 1. They
    prove nothing, since the cost-to-go has no upper bound, but a multiple of them does.
    """
    found = _by_weak_duality(instance, columns, duals)
    if not (failed := np.isinf(found.gaps)).any():
        return found
    factors = np.where(failed, _largest_feasible_multiple(instance, found.duals), 1.0)
    return _by_weak_duality(instance, columns, found.duals * factors[:, None])


@np.errstate(invalid="ignore", divide="ignore")
def _largest_feasible_multiple(instance: Instance, duals: Array) -> Array:
    """For each case, the factor up to 1 at which no unbounded column is priced beyond its cost."""
    cost, prices = instance.cost, (instance.matrix.transposed @ duals.T).T
    endless = np.where(cost > 0, instance.high, -instance.low) > BIG / 2
    ratios = cost / prices
    return np.asarray(np.where(endless & (ratios > 0), ratios, 1.0).min(axis=1, initial=1.0))


@np.errstate(invalid="ignore", over="ignore")
def _by_weak_duality(instance: Instance, columns: Array, duals: Array) -> Certified:
    """The bounds for just these duals, as in the kernel's `dual_bound`.

    For any duals y of the right signs, the optimum is at least y times the rows' sides plus, for
    each column, the least of its reduced cost times its value within its bounds. Towards an
    infinite bound the reduced cost has to be zero up to rounding. A column that is squared takes
    its least with the cost of its square included.
    """
    activity = (instance.matrix.by_row @ columns.T).T
    sides = np.where(duals > 0, instance.row_low, instance.row_high)
    finite = np.isfinite(sides)
    duals, sides = np.where(finite, duals, 0.0), np.where(finite, sides, 0.0)
    prices = (instance.matrix.transposed @ duals.T).T
    reduced, sizes = instance.cost - prices, abs(prices)
    largest = np.maximum(sizes.max(axis=1), abs(duals).max(axis=1, initial=0))
    is_zero = abs(reduced) <= DUAL_ROUNDING * (1 + sizes) + PRICE_NOISE * largest[:, None]
    distances = columns - np.where(reduced > 0, instance.low, instance.high)
    distances[is_zero & (abs(distances) > BIG / 2)] = 0
    # The bound is summed as the cost less what it falls short by, whose terms do not cancel.
    shortfalls = reduced * distances
    if instance.squares.size:
        _include_squares(instance, columns, reduced, shortfalls)
    losses = shortfalls.sum(axis=1) + (duals * (activity - sides)).sum(axis=1)
    costs = (instance.cost * columns).sum(axis=1)
    gaps = abs(losses) / (1 + abs(costs) + 1e-3 * abs(duals * sides).sum(axis=1))
    passed = np.isfinite(gaps) & _is_feasible(instance, columns, activity, _RESIDUAL)
    return Certified(columns, duals, costs - losses, np.where(passed, gaps, np.inf))


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def _include_squares(instance: Instance, columns: Array, reduced: Array, shortfalls: Array) -> None:
    """Set each squared column's shortfall to how far `reduced * x + weight * x**2` can fall."""
    roots, squares = instance.squares
    weights, slopes, found = instance.cost[..., squares], reduced[:, roots], columns[:, roots]
    best = (-slopes / (2 * weights)).clip(instance.low[..., roots], instance.high[..., roots])
    falls = (found - best) * (slopes + weights * (found + best))
    shortfalls[:, roots] = np.where(weights > 0, falls, shortfalls[:, roots])
    shortfalls[:, squares] = 0


@np.errstate(invalid="ignore", over="ignore")
def certify_integer(instance: Instance, columns: Array, dual_bounds: Array) -> Certified:
    """The searches' dual bounds, where their solutions are feasible.

    A search has its own stopping gap, so the gap of a case that passes is given as 0.
    """
    activity = (instance.matrix.by_row @ columns.T).T
    bounds = np.minimum(dual_bounds, (instance.cost * columns).sum(axis=1))
    passed = np.isfinite(bounds) & _is_feasible(instance, columns, activity, _INTEGER_RESIDUAL)
    return Certified(columns, np.zeros_like(activity), bounds, np.where(passed, 0.0, np.inf))


def _is_feasible(instance: Instance, columns: Array, activity: Array, tolerance: float) -> Array:
    """Whether the rows and bounds hold, up to a tolerance and the rounding of their terms."""
    excess = np.maximum(instance.row_low - activity, activity - instance.row_high)
    if not (excess <= tolerance).all():
        excess -= 1e-11 * (abs(instance.matrix.by_row) @ abs(columns).T).T
    outside = np.maximum(instance.low - columns, columns - instance.high) - 1e-11 * abs(columns)
    return np.asarray((excess <= tolerance).all(axis=1) & (outside <= tolerance).all(axis=1))
