"""Tuning levels that vary by period, on their expected cost.

With a fixed cost, moving one period's levels at a time is not enough: an order can only move to
another period if the orders around it change too. So two kinds of pass take turns.

- A backward pass gives each period the best levels for those that follow it, at the stocks that
  it meets and, with a tiny weight, at all others. Where the rule is optimal, as (s, S) is in lot
  sizing, this is dynamic programming and finds the optimum.
- A beam search builds many plans forward at once, so it can change all periods together. That is
  what a rule needs whose orders do not respond freely to the stock.
"""

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.heuristics.tuning.search import LevelSpace, Rule, Search, SearchReport, Work
from sdpgym_agents.heuristics.tuning.stock_chain import StockChain

_NEGLIGIBLE = 1e-9  # a probability
_UNMET_WEIGHT = 1e-8  # of a stock that the present levels do not lead to
_ROUNDING, _WORTH_A_PASS = 1e-13, 1e-5  # relative gains
_MOST_BACKWARD_PASSES = 3  # in a row: levels that must move together only creep under them
_BEAM_WIDTH = 128
_UNMET_STOCKS, _BACKWARD_VALUES, _BEAM_VALUES = 64, 160, 640


class PeriodTuner:
    """Backward passes and beam searches, until neither gains.

    Args:
        chain: The problem's costs and transitions.
        rule: The action for given states and levels.
        space: The levels to try in each period.
    """

    def __init__(self, chain: StockChain, rule: Rule, space: LevelSpace) -> None:
        self._chain, self._rule, self._space = chain, rule, space
        self._periods = range(chain.problem.criterion.length)
        self._discount = chain.problem.criterion.discount

    def search(self, levels: Array) -> Search:
        """Improve the levels, which have a row for each period. They never get worse."""
        cost, stocks = yield from self._evaluate(levels)
        guide: list[Array] = []
        while True:
            before = cost
            plan = levels
            if guide:
                plan = yield from self._beam_search(levels, guide)
                _, stocks = yield from self._evaluate(plan)
            plan_cost = np.inf
            for _ in range(_MOST_BACKWARD_PASSES):
                earlier = plan_cost
                plan = yield from self._backward_pass(plan, stocks, leading=plan is levels)
                plan_cost, stocks = yield from self._evaluate(plan)
                if plan_cost <= cost:
                    levels, cost = plan, plan_cost
                yield SearchReport(levels=levels, cost=cost)
                if not _gains(plan_cost, earlier):
                    break
            if guide and not _gains(cost, before):
                return
            guide = guide or (yield from self._best_values())

    def _order(self, period: int, stocks: Array, candidates: Array) -> tuple[Array, Array]:
        """The cost of ordering and the stock after it, for each set of levels and each stock."""
        (orders,) = self._rule([stocks[None]], [*candidates.T[:, :, None]])
        return self._chain.order(period, stocks[None], orders)

    def _values(self, period: int, stocks: Array, candidates: Array, ordered: Array) -> Array:
        """The cost to go for each set of levels and each stock, given that after ordering."""
        costs, after = self._order(period, stocks, candidates)
        return np.asarray(costs + np.interp(after, self._chain.demand(period).stocks, ordered))

    def _advance(self, period: int, masses: Array, candidates: Array) -> tuple[Array, Array]:
        """Play a period from each row of stock probabilities, with that row's levels.

        Returns:
            Each row's expected cost, discounted to the start, and its next probabilities.
        """
        demand, met = self._chain.demand(period), masses.any(axis=0)
        costs, after = self._order(period, self._chain.grid[met], candidates)
        ordered = demand.gather(after, masses[:, met])
        costs = (masses[:, met] * costs).sum(axis=1) + ordered @ demand.costs
        return self._discount**period * costs, ordered @ demand.matrix

    def _evaluate(self, levels: Array) -> Work[tuple[float, list[Array]]]:
        """The expected cost, and for each period the probability of each stock."""
        total, stocks = 0.0, [self._chain.start]
        for period in self._periods:
            costs, masses = self._advance(period, stocks[-1][None], levels[period][None])
            total += float(costs[0])
            stocks.append(masses[0])
            yield SearchReport()
        return total, stocks

    def _backward_pass(self, levels: Array, stocks: list[Array], leading: bool) -> Work[Array]:
        """Better levels, found from the last period to the first.

        Args:
            levels: The levels to start from.
            stocks: For each period, the probability of each stock under them.
            leading: Whether they are the best so far, so that each period's gain can be reported.
        """
        grid, levels = self._chain.grid, levels.copy()
        later = np.zeros(len(grid))
        for period in reversed(self._periods):
            ordered = self._chain.demand(period).values(self._discount * later)
            weights = stocks[period] * (stocks[period] > _NEGLIGIBLE)
            some = weights.copy()
            some[_spread(np.arange(len(grid)), _UNMET_STOCKS)] += _UNMET_WEIGHT
            found = yield from self._descend(period, levels[period], some, ordered, far=True)
            every = weights + _UNMET_WEIGHT * _UNMET_STOCKS / len(grid)
            levels[period] = yield from self._descend(period, found, every, ordered, far=False)
            later = self._values(period, grid, levels[period][None], ordered)[0]
            if leading:
                yield SearchReport(levels=levels.copy())
        return levels

    def _descend(
        self, period: int, levels: Array, weights: Array, ordered: Array, far: bool
    ) -> Work[Array]:
        """One period's levels, moved for as long as that lowers the weighted cost to go.

        Args:
            period: The period.
            levels: Its present levels.
            weights: The weight of each stock of the grid.
            ordered: The cost to go after ordering.
            far: Whether to try the whole length of each axis, besides steps in every direction.
        """
        grid, space, met = self._chain.grid, self._space, weights > 0
        values = _spread(grid, _BACKWARD_VALUES)
        while True:
            lines = [space.lines(levels, values)] if far else []
            candidates = np.vstack([levels, space.clip(levels + space.moves), *lines])
            costs = self._values(period, grid[met], candidates, ordered) @ weights[met]
            yield SearchReport()
            if not costs.min() < costs[0] - _ROUNDING * abs(costs[0]):
                return levels
            levels = candidates[costs.argmin()]

    def _best_values(self) -> Work[list[Array]]:
        """For each period, about the least cost to go after ordering, under any policy."""
        chain, found = self._chain, []
        later, targets = np.zeros(len(chain.grid)), _spread(chain.grid, _BEAM_VALUES)
        for period in reversed(self._periods):
            demand = chain.demand(period)
            found.append(demand.values(self._discount * later))
            costs, after = chain.order(period, chain.grid[:, None], targets - chain.grid[:, None])
            later = (costs + np.interp(after, demand.stocks, found[-1])).min(axis=1)
            yield SearchReport()
        return found[::-1]

    def _beam_search(self, levels: Array, guide: list[Array]) -> Work[Array]:
        """The best of many plans that are each extended by a period at a time.

        A plan is ranked by its cost so far plus the guide's cost to go. Of plans that leave the
        same mean stock, only the best is kept, so that the beam stays varied.
        """
        chain, space = self._chain, self._space
        values = _spread(chain.grid, _BEAM_VALUES)
        spent, masses, choices = np.zeros(1), chain.start[None], []
        for period in self._periods:
            own, points = levels[period], chain.demand(period).stocks
            # With its other levels at their highest, a rule becomes a simpler one that it extends.
            lines = space.lines(own, values), space.lines(space.high, values)
            candidates = np.unique(np.vstack([own, space.clip(own + space.moves), *lines]), axis=0)
            met = masses.max(axis=0) > _NEGLIGIBLE
            costs, after = self._order(period, chain.grid[met], candidates)
            to_go = masses[:, met] @ (costs + np.interp(after, points, guide[period])).T
            scores = spent[:, None] + self._discount**period * to_go
            kinds = points.searchsorted(masses[:, met] @ after.T - 0.5)
            parents, chosen = np.divmod(_best_of_kinds(scores, kinds), len(candidates))
            costs, masses = self._advance(period, masses[parents] * met, candidates[chosen])
            spent = spent[parents] + costs
            choices.append((parents, candidates[chosen]))
            yield SearchReport()
        plan, row = levels.copy(), spent.argmin()
        for period, (parents, taken) in reversed([*enumerate(choices)]):
            plan[period], row = taken[row], parents[row]
        return plan


def _gains(cost: float, before: float) -> bool:
    return cost + _WORTH_A_PASS * abs(cost) < before


def _spread(values: Array, count: int) -> Array:
    """At most `count` of the values, evenly by rank and with both ends."""
    ranks = np.linspace(0, len(values) - 1, min(count, len(values))).round().astype(int)
    return np.asarray(values[ranks])


def _best_of_kinds(scores: Array, kinds: Array) -> Array:
    """The flat index of the lowest score of each kind, for as many kinds as the beam holds."""
    scores, kinds = scores.ravel(), kinds.ravel()
    least = np.full(kinds.max() + 1, np.inf)
    np.minimum.at(least, kinds, scores)
    best = np.flatnonzero(scores == least[kinds])
    best = best[np.unique(kinds[best], return_index=True)[1]]
    return np.asarray(best[np.argsort(scores[best], kind="stable")[:_BEAM_WIDTH]])
