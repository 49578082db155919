"""Lagrangian cuts (Zou, Ahmed and Sun, 2019), each sought from where the earlier ones ended.

The program that buys its incoming state has the same feasible set at every trial point and under
any cuts. So a solution that was found once stays feasible, and with its cost-to-go worked out
again it bounds the dual function from above. A cut that was found once stays valid, and bounds it
from below. Often the two meet, and nothing has to be searched.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array
from sdpgym_agents.sddp.cuts.pool import Pool
from sdpgym_agents.sddp.plugins.level import LevelSearch
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch, buy_states

_MOST_ROUNDS = 40
_MOST_SOLUTIONS, _MOST_CUTS = 100, 20  # in a bundle
_MOST_NUMBERS = 20_000_000  # in all bundles, were they full


class Bundle(NamedTuple):
    """What the searches so far have found for one outcome of one node, the newest first."""

    solutions: Array
    """A row for each: the state that it bought, its option, its linked columns, its stage cost."""
    cuts: Array
    """A row for each: its slopes, and then its intercept."""


class LagrangianDual:
    """Solves the Lagrangian dual of the incoming state, and remembers a bundle for each outcome."""

    def __init__(self) -> None:
        self._bundles: dict[tuple[int, bytes], Bundle] = {}

    def __call__(self, batch: SubproblemBatch, start: Duals) -> Duals:
        """The highest cut at each program's incoming state.

        Args:
            batch: The programs.
            start: A valid cut for each, whose value may be minus infinity.
        """
        if not start.slopes.size:
            return Duals(batch.solve_lagrangian(start.slopes)[0], start.slopes)
        cases, value_function = batch.cases(0), batch.context.value_function
        keys = [(batch.node, row.tobytes()) for row in cases.parameters[cases.pairs[1]]]
        low, high = batch.state_bounds
        widths, primal = np.where(high > low, high - low, 1.0), batch.solve().values
        units = abs(primal) + value_function.graph.cost_unit + abs(start.slopes) @ widths
        searches = [LevelSearch(f, widths, unit) for f, unit in zip(primal, units, strict=True)]
        begun = [self._begin(searches[k], batch, k, start, key) for k, key in enumerate(keys)]
        solutions = _search(batch, searches, np.flatnonzero(begun))
        values = np.array([search.value for search in searches])
        slopes = np.array([search.multipliers for search in searches])
        cuts = np.column_stack([slopes, values - np.vecdot(slopes, batch.states)])
        for row, found in solutions.items():
            self._remember(keys[row], Bundle(np.array(found[::-1]), cuts[row, None]))
        return Duals(values, slopes)

    def _begin(
        self,
        search: LevelSearch,
        batch: SubproblemBatch,
        row: int,
        start: Duals,
        key: tuple[int, bytes],
    ) -> bool:
        """Tell one program's search of its first cut and its bundle. True if it has to go on."""
        state, slopes, values = batch.states[row], start.slopes[row, None], start.values[row, None]
        if key not in self._bundles:
            return search.begin(slopes, values, slopes[:0], values[:0])
        (solutions, cuts), size = self._bundles[key], len(state)
        pools = batch.context.value_function.pools[batch.node]
        later = _cost_to_go(pools, solutions[:, size], solutions[:, size + 1 : -1])
        return search.begin(
            np.concatenate([slopes, cuts[:, :-1]]),
            np.concatenate([values, cuts[:, :-1] @ state + cuts[:, -1]]),
            solutions[:, :size] - state,
            solutions[:, -1] + later,
        )

    def _remember(self, key: tuple[int, bytes], new: Bundle) -> None:
        """Add to a bundle, and forget the bundle that has grown least lately if there are many."""
        solutions, cuts = map(np.concatenate, zip(new, self._bundles.pop(key, new), strict=True))
        self._bundles[key] = Bundle(
            _distinct(solutions)[:_MOST_SOLUTIONS], _distinct(cuts)[:_MOST_CUTS]
        )
        if len(self._bundles) * _MOST_SOLUTIONS * solutions.shape[1] > _MOST_NUMBERS:
            del self._bundles[next(iter(self._bundles))]


def _search(
    batch: SubproblemBatch, searches: Sequence[LevelSearch], rows: Array
) -> dict[int, list[Array]]:
    """Run some searches side by side. Returns the solutions that each met, as a bundle's rows."""
    pools = batch.context.value_function.pools[batch.node]
    solutions: dict[int, list[Array]] = {row: [] for row in rows.tolist()}
    for _ in range(_MOST_ROUNDS):
        if not len(rows):
            break
        proposals = np.array([searches[row].proposal for row in rows])
        values, offsets, options, linked = buy_states(batch, proposals, rows)
        costs = values + np.vecdot(proposals, offsets) - _cost_to_go(pools, options, linked)
        found = np.column_stack([offsets + batch.states[rows], options, linked, costs])
        for row, solution in zip(rows.tolist(), found, strict=True):
            solutions[row].append(solution)
        rows = rows[[searches[row].tell(values[k], offsets[k]) for k, row in enumerate(rows)]]
    return solutions


def _cost_to_go(pools: Sequence[Pool], options: Array, linked: Array) -> Array:
    """What the present cuts say of each solution, under its own option."""
    heights = np.array([pool.heights(linked) for pool in pools])
    return np.asarray(heights[options.astype(int), np.arange(len(linked))])


def _distinct(rows: Array) -> Array:
    """The rows in their order, without those that repeat an earlier one to about seven digits."""
    firsts: dict[bytes, int] = {}
    for number, row in enumerate(rows.astype(np.float32)):
        firsts.setdefault(row.tobytes(), number)
    return rows[[*firsts.values()]]
