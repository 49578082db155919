"""Playing many copies of a discrete problem from any states, within the limits of `learn`."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.envs import streams
from sdpgym.envs.batch import Batch
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.criteria import Average
from sdpgym.model.problem import Problem

Chooser: TypeAlias = Callable[[int, Columns, Array], Columns]
"""Gives the actions for a period, the states of the episodes that go on, and their numbers."""
_SCORED_PERIODS = 200  # many short episodes are quicker to play than a few long ones
_TRIAL_EPISODES, _TRIAL_PERIODS, _SEARCH_PASSES = 16, 100, 3


class LimitReachedError(Exception):
    """Training must stop at the limit of `learn` that the argument names. No user meets it."""


class CountingSimulator:
    """A problem's `start` and `step` on arrays. Every step counts towards a run's limits.

    If the problem needs memory, the state gains the columns of `recall`, and those are observed.

    Args:
        problem: A problem with whole-number actions.
        run: The call of `learn` whose limits apply, if there is one.
    """

    def __init__(self, problem: Problem, run: Run | None = None) -> None:
        self.problem, self.run = problem, run or Run(problem.sense)
        self._width = len(Batch(problem, streams.episode_seeds("training", 0, 1)).state)

    def start(self, seeds: Array) -> Columns:
        """The first state of the episode of each env seed."""
        return self._remembering(0, Batch(self.problem, seeds).state, None)

    def step(
        self, period: int, state: Columns, action: Columns, noise: Columns | Array
    ) -> tuple[Columns, Array, Column]:
        """The next states, the period's costs, and whether each episode has ended early."""
        problem, count = self.problem, len(state[0])
        self.spend(count)
        after, parts, _, ended = problem.step(period, self.own(state), action, [*noise])
        first, *others = parts.values() or [0.0]
        costs = spread(sum(others, first) * problem.sign, count)
        after = [spread(column, count) for column in after]
        if problem.needs_memory:
            after = self._remembering(self.next_period(period), after, self.observe(period, state))
        return after, costs, ended

    def observe(self, period: int, state: Columns) -> Array:
        """What the policy goes by, in a row for each state."""
        if self.problem.needs_memory:
            return np.column_stack(state[self._width :])
        return self.problem.observe(period, state)

    def own(self, state: Columns) -> Columns:
        """The problem's own columns of a state."""
        return state[: self._width]

    def next_period(self, period: int) -> int:
        """The period that follows, which is always 0 under an endless horizon."""
        return period + 1 if self.problem.horizon else 0

    def spend(self, steps: int) -> None:
        """Count some env steps, or raise `LimitReachedError` if they would pass a limit."""
        run = self.run
        if run.max_steps and run.steps + steps > run.max_steps:
            raise LimitReachedError("steps")
        if reason := run.exhausted():
            raise LimitReachedError(reason)
        run.steps += steps

    def _remembering(self, period: int, state: Columns, memory: Array | None) -> list[Array]:
        if not self.problem.needs_memory:
            return [*state]
        return [*state, *self.problem.recall(self.problem.observe(period, state), memory).T]


def training_seeds(seed: int, count: int, rng: np.random.Generator) -> Array:
    """The env seeds of some of the training episodes that belong to an agent's seed."""
    first = np.uint64(rng.integers(2**32 - count))
    return streams.episode_seeds("training", seed, count) + first


def tuning_weights(problem: Problem) -> Array:
    """What each period adds to a tuning episode's score. Long averages are cut short."""
    criterion = problem.criterion
    if isinstance(criterion, Average):
        criterion = Average(
            min(criterion.cutoff, criterion.warmup + _SCORED_PERIODS), criterion.warmup
        )
    return np.array([criterion.weight(period) for period in range(criterion.length)])


def episode_costs(
    simulator: CountingSimulator, choose: Chooser, seeds: Array, weights: Array
) -> Array:
    """The cost of the episode of each env seed, as a sum of its periods' costs with `weights`."""
    keys = streams.episode_key(streams.seed_key(seeds), np.zeros(len(seeds), np.uint64))
    state, rows, period = simulator.start(seeds), np.arange(len(seeds)), 0
    totals = np.zeros(len(seeds))
    for elapsed, weight in enumerate(weights):
        noise = streams.batch_uniforms(keys[rows], elapsed + 1, simulator.problem.draws)
        state, costs, ended = simulator.step(period, state, choose(period, state, rows), noise)
        totals[rows] += weight * costs
        period = simulator.next_period(period)
        if np.any(ended):
            going = np.flatnonzero(np.logical_not(spread(ended, len(rows))))
            state, rows = select(state, going), rows[going]
            if not len(rows):
                break
    if not np.isfinite(totals).all():
        raise SdpgymError(
            f"An episode of {simulator.problem.name} has a cost that is not finite. Rule such "
            "actions out in options, or give them a finite penalty."
        )
    return totals


def best_constant(simulator: CountingSimulator, seed: int) -> Array:
    """A good action to ask for in every state, which is where training begins.

    It tries equal values for all parts, and then changes one part at a time.
    """
    problem = simulator.problem
    highest = np.array([part.size - 1 for part in problem.actions])
    ladder = np.unique(np.r_[0, np.geomspace(1, max(highest.max(), 1), 24).round()]).astype(int)
    seeds = streams.episode_seeds("training", seed, _TRIAL_EPISODES)
    periods = problem.horizon or min(problem.criterion.length, _TRIAL_PERIODS)
    weights = problem.criterion.discount ** np.arange(periods)

    def cheapest(candidates: Array) -> Array:
        actions = np.unique(candidates.clip(0, highest), axis=0)
        columns = np.repeat(actions, len(seeds), axis=0).T
        costs = episode_costs(
            simulator,
            lambda _, __, rows: [*columns[:, rows]],
            np.tile(seeds, len(actions)),
            weights,
        )
        return np.asarray(actions[costs.reshape(len(actions), -1).mean(axis=1).argmin()])

    best, parts = cheapest(ladder[:, None]), np.eye(len(highest), dtype=bool)
    for _ in range(_SEARCH_PASSES):
        values = [*ladder, best - 1, best + 1]
        found = cheapest(np.vstack([best, *(np.where(parts, value, best) for value in values)]))
        if (found == best).all():
            break
        best = found
    return best
