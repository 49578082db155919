"""Many episodes of one problem, stepped together.

The vector env, the learners' env and the evaluator all run on this.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sdpgym.envs import streams
from sdpgym.envs.spaces import action_codec
from sdpgym.envs.starts import Starts
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.instances import TRAINING, InstanceDistribution
from sdpgym.model.problem import Problem

Rows: TypeAlias = Array | slice
ALL = slice(None)
_NEVER = 2**62


class Outcome(NamedTuple):
    """One step of a batch. An episode that did not play has zeros throughout."""

    rewards: Array
    costs: dict[str, Array]
    repaired: Array
    terminated: Array
    truncated: Array


class Batch:
    """One episode for each seed. Each can be restarted, as the next episode of its seed.

    Args:
        problem: The problem to play.
        seeds: The env seed of each row, as uint64.
        limit: The step at which an episode is truncated, in place of the criterion's cut-off.
    """

    def __init__(self, problem: Problem, seeds: Array, limit: int | None = None) -> None:
        self.problem = problem
        self.size = len(seeds)
        self.codec = action_codec(problem)
        self._limit = min(
            limit or (_NEVER if problem.horizon else problem.criterion.length), _NEVER
        )
        self._cutoffs = np.zeros(self.size, np.int64)
        self._parts = set(problem.parts)
        self._seed_keys = streams.seed_key(seeds)
        self._seeds = np.array(seeds, np.uint64)
        self._episodes = np.zeros(self.size, np.uint64)
        self._keys = np.zeros(self.size, np.uint64)
        self.elapsed = np.zeros(self.size, np.int64)
        """The steps played, and under a finite horizon the periods before a later start too."""
        self.terminated = np.zeros(self.size, bool)
        self.state: list[Array] = []
        self._together = True  # whether all are in the same period, which spares any grouping
        self.restart()

    def reseed(self, row: int, seed: int) -> None:
        """Make the row's next episode the first of a seed."""
        self._seed_keys[row], self._episodes[row] = streams.seed_key(seed), 0
        self._seeds[row] = seed if 0 <= seed < 2**64 else 0

    def redraw(self, seeds: Array) -> None:
        """Take all further noise from these seeds, in the episodes under way too."""
        self._seed_keys = streams.seed_key(seeds)
        self._keys = streams.episode_key(self._seed_keys, np.zeros(self.size, np.uint64))
        self._episodes[:] = 1

    def restart(self, which: Array | None = None, starts: Starts | None = None) -> None:
        """Begin the next episode in the rows that `which` marks, or in all.

        Args:
            which: A bool for each row.
            starts: The period and state of each of those rows, in place of the problem's start.
        """
        rows = _rows(which)
        keys = streams.episode_key(self._seed_keys[rows], self._episodes[rows])
        self._keys[rows] = keys
        self._episodes[rows] += 1
        periods = starts.periods if starts else 0
        self.elapsed[rows], self.terminated[rows] = periods, False
        self._cutoffs[rows] = periods + self._limit
        self._store(rows, self._first_states(rows, starts), len(keys))
        self._together = rows is ALL and not (starts and np.ptp(periods))

    def _first_states(self, rows: Rows, starts: Starts | None) -> Columns:
        problem, noise = self.problem, self._noise(rows, 0)
        if starts:
            return problem._with_hidden(starts.states, noise)
        if not isinstance(problem, InstanceDistribution):
            return problem.start(noise)
        splits = streams.split_of_seed(self._seeds[rows])
        return problem.start_in(np.where(self._episodes[rows] == 1, splits, TRAINING), noise)

    def step(self, actions: Any, which: Array | None = None) -> Outcome:
        """Play one period.

        Args:
            actions: An action for every row, also for those that do not play.
            which: A bool for each row that says whether it plays. By default all do.
        """
        problem, playing = self.problem, _rows(which)
        columns = self.codec.many(actions, self.size)

        def play(period: int, rows: Rows) -> Columns:
            state, action = select(self.state, rows), select(columns, rows)
            position = (self.elapsed[0] if self._together else self.elapsed[rows]) + 1
            after, parts, repaired, ended = problem.step(
                period, state, action, self._noise(rows, position)
            )
            if not parts.keys() <= self._parts:
                raise problem.undeclared(parts)
            self._store(rows, after, len(state[0]))
            costs = (parts.get(name, 0.0) * problem.sign for name in problem.parts)
            return repaired, ended | (period + 1 == problem.horizon), *costs

        repaired, terminated, *costs = self._collect(play, playing)
        self.elapsed[playing] += 1
        self.terminated |= terminated
        self._together &= playing is ALL
        truncated = self.elapsed >= self._cutoffs
        return Outcome(
            0.0 - sum(costs[1:], costs[0]),
            dict(zip(problem.parts, costs, strict=True)),
            repaired,
            terminated,
            truncated if which is None else truncated & which,
        )

    def observe(self) -> Array:
        """The observations, a row for each episode."""

        def look(period: int, rows: Rows) -> Columns:
            return [self.problem.observe(period, select(self.state, rows))]

        return self._collect(look, ALL)[0]

    def masks(self) -> Array:
        """The action masks as int8, with the parts end to end in each row. All ones at the end."""

        def mark(period: int, rows: Rows) -> Columns:
            return [action_masks(self.problem, period, select(self.state, rows))]

        if not self.terminated.any():
            return self._collect(mark, ALL)[0]
        if self.terminated.all():
            return np.ones((self.size, sum(self.codec.sizes)), np.int8)
        masks = self._collect(mark, np.flatnonzero(~self.terminated))[0]
        masks[self.terminated] = 1
        return masks

    def _noise(self, rows: Rows, position: Column) -> Columns:
        return streams.batch_uniforms(self._keys[rows], position, self.problem.draws)  # type: ignore[return-value]

    def _store(self, rows: Rows, state: Columns, count: int) -> None:
        if rows is ALL:
            self.state = [spread(column, count) for column in state]
            return
        for index, column in enumerate(state):
            # A copy, since a model may have handed back one array as two columns.
            kept = self.state[index].astype(np.result_type(self.state[index], column))
            kept[rows] = column
            self.state[index] = kept

    def _groups(self, rows: Rows) -> Iterator[tuple[int, Rows]]:
        if self.problem.horizon is None:
            yield 0, rows
        elif self._together:
            yield int(self.elapsed[0]), rows
        else:
            indices, periods = np.arange(self.size)[rows], self.elapsed[rows]
            for period in np.unique(periods).tolist():
                yield period, indices[periods == period]

    def _collect(self, work: Callable[[int, Rows], Columns], rows: Rows) -> list[Array]:
        """Do the work on the rows of each period, and gather its columns over the batch."""
        gathered: list[Array] = []
        for period, group in self._groups(rows):
            columns = work(period, group)
            if group is ALL:
                return [spread(column, self.size) for column in columns]
            gathered = gathered or [
                np.zeros((self.size, *np.shape(column)[1:]), np.result_type(column))
                for column in columns
            ]
            for whole, column in zip(gathered, columns, strict=True):
                whole[group] = column
        return gathered


def action_masks(problem: Problem, period: int, states: Columns) -> Array:
    """For each state of a batch, the masks of the action's parts side by side."""
    count, sizes = len(states[0]), [part.size for part in problem.actions]
    options = problem.options(period, states)
    if not options:
        return np.ones((count, sum(sizes)), np.int8)
    masks = [option.mask(size) for option, size in zip(options, sizes, strict=True)]
    masks = [mask if mask.ndim > 1 else np.tile(mask, (count, 1)) for mask in masks]
    return np.concatenate(masks, axis=1) if len(masks) > 1 else masks[0]


def _rows(which: Array | None) -> Rows:
    return ALL if which is None or which.all() else np.flatnonzero(which)
