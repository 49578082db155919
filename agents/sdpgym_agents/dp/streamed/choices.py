"""The choices of a block of states, in the shape that costs the fewest array operations."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array, Column, Columns, select
from sdpgym.model.options import Allowed
from sdpgym_agents.dp.listing import Lister, choice_bytes, chunks, combination_counts

_FEWEST_STATES = 16  # of a grid
_CHECKS = 3


class ChoiceBlock(NamedTuple):
    """The choices of some states. In `keys.ravel()`, a state's choices are consecutive."""

    starts: Array
    """Where each state's choices begin, and where the last one's end."""
    keys: Array
    """The post-decision states, in two dimensions."""
    costs: Column
    """This and each part of `actions` broadcast against `keys`."""
    actions: Columns

    def pick(self, choices: Array, columns: Columns) -> list[Array]:
        """The entries of some of the arrays above, for choices by their flat index."""
        shape = self.keys.shape
        rows = choices // shape[1]
        places = rows, choices - rows * shape[1]
        return [np.broadcast_to(column, shape)[places] for column in columns]


class ChoiceLister:
    """Lists the choices of one period.

    Where states have about equally many, it calls the model on a grid, with the states down a
    column and the actions along a row. What depends only on the one or the other is then worked
    out once. A state with fewer actions repeats its last. The first grids are checked against
    plain lists, and a model that does not broadcast gets plain lists from then on.

    Args:
        lister: Calls the model.
        period: The period.
        live: The variables that matter after the decision.
        size: About how many choices to list at a time.
    """

    def __init__(self, lister: Lister, period: int, live: set[int], size: int) -> None:
        self._lister, self._period, self._live, self._size = lister, period, live, size
        self._broadcasts, self._checks = True, 0

    def blocks(self, states: Columns) -> Iterator[tuple[slice, ChoiceBlock]]:
        """The choices of one range of the states after another."""
        problem, size = self._lister.problem, len(states[0])
        if not size:
            return
        options = problem.options(self._period, states)
        counts = combination_counts(options, size)
        if (widest := counts.max()) > self._size:
            self._lister.memory.reserve(0, widest * choice_bytes(self._lister), widest)
        for rows in (parts := chunks(counts, self._size)):
            some = select(states, rows)
            if len(parts) > 1:
                options = problem.options(self._period, some)
            yield rows, self._block(some, options, counts[rows])

    def _block(self, states: Columns, options: Allowed, counts: Array) -> ChoiceBlock:
        self._lister.deadline.check()
        widths = [int(np.max(option.count())) for option in options]
        dense = counts.all() and math.prod(widths) <= 2 * counts.mean()
        if not (self._broadcasts and dense and len(counts) >= _FEWEST_STATES):
            return self._plain(states)
        try:
            grid = self._grid(states, options, widths)
        except Exception:  # if the model is at fault, the plain list raises the error again
            self._broadcasts = False
            return self._plain(states)
        if self._checks >= _CHECKS:
            return grid
        plain = self._plain(states)
        self._broadcasts &= _same_choices(grid, plain)
        self._checks += self._broadcasts
        return plain

    def _plain(self, states: Columns) -> ChoiceBlock:
        counts, actions, costs, keys = self._lister.choices(self._period, states, self._live)
        return ChoiceBlock(np.concatenate([[0], np.cumsum(counts)]), keys[None], costs, [*actions])

    def _grid(self, states: Columns, options: Allowed, widths: list[int]) -> ChoiceBlock:
        size, width = len(states[0]), math.prod(widths)
        rows, state = np.arange(size)[:, None], [column[:, None] for column in states]
        action = []
        for option, ranks in zip(options, np.indices(widths).reshape(-1, 1, width), strict=True):
            counts = np.asarray(option.count())
            if counts.min() <= ranks.max():
                ranks = np.minimum(ranks, counts[:, None] - 1)
            action.append(option.nth(rows, ranks))
        trimmed = self._lister.problem.trim(self._period, state, action)
        keys, costs = self._lister.decide(self._period, state, trimmed, self._live, (size, width))
        if trimmed is not action:
            fits = np.ones((size, width), bool)
            for asked, allowed in zip(action, trimmed, strict=True):
                fits &= asked == allowed
            if not fits.any(axis=1).all():
                raise ValueError("a dead end")
            keys, costs = np.where(fits, keys, -1), np.where(fits, costs, np.inf)
        return ChoiceBlock(np.arange(size + 1) * width, keys, costs, action)


def _same_choices(grid: ChoiceBlock, plain: ChoiceBlock) -> bool:
    """Whether each choice of the plain list is in the grid, with its result, and no other is."""
    shape = grid.keys.shape
    try:
        actions = [np.broadcast_to(part, shape) for part in grid.actions]
        costs = np.broadcast_to(grid.costs, shape)
    except ValueError:
        return False
    sizes = [int(part.max()) + 1 for part in actions]
    numbers = np.ravel_multi_index(actions, sizes)  # they rise along a row, but for repeats
    kept = grid.keys >= 0
    kept[:, 1:] &= numbers[:, 1:] > np.maximum.accumulate(numbers, axis=1)[:, :-1]
    return (
        np.array_equal(kept.sum(axis=1), np.diff(plain.starts))
        and np.array_equal(grid.keys[kept], plain.keys[0])
        and np.array_equal([part[kept] for part in actions], plain.actions)
        and np.allclose(costs[kept], plain.costs, rtol=1e-14, atol=0)
    )
