"""A finite-horizon problem with one stock, as a Markov chain on a grid of stock levels."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdpgym.model.columns import Array, Column
from sdpgym.model.dynamic import DynamicProgram, Effect
from sdpgym.model.noise import Distribution

_STOCK_POINTS, _BACKLOG_POINTS = 1024, 256
_MOST_OUTCOMES = 128
_MOST_STEPS_KEPT = 400  # each takes up to a megabyte or two


class DemandStep(NamedTuple):
    """A period's demand, met from each of some stocks after ordering."""

    stocks: Array
    costs: Array
    """The expected cost from each stock."""
    matrix: sparse.csr_array
    """The probability of going from each stock to each point of the grid."""

    def values(self, later: Array) -> Array:
        """The expected cost from each stock on, given that from each point of the grid."""
        return np.asarray(self.costs + self.matrix @ later)

    def gather(self, stocks: Array, masses: Array) -> Array:
        """Turn each row of stocks and their probabilities into probabilities of `self.stocks`."""
        return np.asarray(_interpolation(self.stocks, stocks, masses).toarray())


class StockChain:
    """The costs and transitions of a problem whose period is an order and then one demand.

    The grid holds every whole number near 0, and thins out geometrically where the range is wide.
    Values between its points are interpolated, so the chain is exact for a small problem, and its
    size is bounded for a large one.

    Args:
        problem: A problem that `fits`.
    """

    def __init__(self, problem: DynamicProgram) -> None:
        self.problem = problem
        (stock,), (initial,) = problem.variables, problem.initial_state
        low, high = int(stock.low), int(stock.high)
        points = [*-_thinning(-low, _BACKLOG_POINTS), *_thinning(high, _STOCK_POINTS), initial]
        self.grid: Array = np.unique(np.clip(points, low, high))
        self.start: Array = (self.grid == initial).astype(float)
        """The probability of each point of the grid in the first period."""
        self._cached_step = functools.lru_cache(_MOST_STEPS_KEPT)(self._step)

    @staticmethod
    def fits(problem: DynamicProgram) -> bool:
        """Whether a problem has the form that the chain needs."""
        sizes = len(problem.variables + problem.pending), len(problem.actions), len(problem.opening)
        return (
            problem.horizon is not None
            and sizes == (1, 1, 0)
            and all(len(c) == 1 and isinstance(c[0].noise, Distribution) for c in problem.schedule)
        )

    def order(self, period: int, stocks: Array, orders: Column) -> tuple[Array, Array]:
        """The cost of orders as the env would play them, and the stocks that they bring about."""
        played = self.problem.repair(period, [stocks], [orders])
        (after,), parts = self.problem.decide(period, [stocks], played)
        return np.broadcast_to(self.problem.sign * sum(parts.values()), after.shape), after

    def demand(self, period: int) -> DemandStep:
        """The period's demand step, which is worked out when it is first asked for."""
        (chance,) = self.problem.schedule[period]
        return self._cached_step(chance.noise, chance.effect)

    def _step(self, demand: Distribution, effect: Effect) -> DemandStep:
        outcomes, probabilities = _grouped(demand)
        # Costs bend where the stock equals a demand, so those stocks are always included.
        stocks = np.union1d(self.grid, outcomes.clip(self.grid[0], self.grid[-1]))
        (after,), parts = effect([stocks[:, None]], outcomes[None])
        masses = np.broadcast_to(probabilities, (len(stocks), len(outcomes)))
        costs = (masses * self.problem.sign * sum(parts.values())).sum(axis=1)
        matrix = _interpolation(self.grid, np.broadcast_to(after, masses.shape), masses)
        return DemandStep(stocks, costs, matrix)


def _thinning(end: int, points: int) -> Array:
    """At most this many whole numbers from 0 to `end`, of which the first half skip none."""
    if end < points:
        return np.arange(max(end, 0) + 1)
    half = points // 2
    return np.concatenate([np.arange(half), np.geomspace(half, end, half).round().astype(int)])


def _grouped(demand: Distribution) -> tuple[Array, Array]:
    """A demand's values and probabilities. Too many are merged with their neighbours."""
    values, probabilities = demand.array, demand.probabilities
    if len(values) <= _MOST_OUTCOMES:
        return values, probabilities
    # Groups are equal in the sum of root probability, which is narrow where the mass lies and
    # still tells the far tail apart.
    roots = np.cumsum(np.sqrt(probabilities))
    groups = np.unique(np.ceil(roots / roots[-1] * _MOST_OUTCOMES), return_inverse=True)[1]
    masses = np.bincount(groups, probabilities)
    return (np.bincount(groups, probabilities * values) / masses).round().astype(int), masses


def _interpolation(points: Array, stocks: Array, masses: Array) -> sparse.csr_array:
    """Share each mass between the two points around its stock, and add up those of each row."""
    places = np.interp(stocks, points, np.arange(len(points)))
    below = places.astype(np.int32)
    upper = masses * (places - below)
    columns = np.hstack([below, np.minimum(below + 1, len(points) - 1)])
    starts = np.arange(len(stocks) + 1, dtype=np.int32) * columns.shape[1]
    shares = np.hstack([masses - upper, upper])
    matrix = sparse.csr_array((shares.ravel(), columns.ravel(), starts), (len(stocks), len(points)))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix.copy()  # which lets go of the room that the merged entries took
