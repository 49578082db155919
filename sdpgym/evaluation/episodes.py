"""Playing a fixed list of episodes, and scoring them by the problem's criterion."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from sdpgym import problems
from sdpgym.checking import PositiveCount, Seed, Share, check
from sdpgym.envs.batch import Batch, Outcome
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.back_tests import back_test
from sdpgym.evaluation.players import Player
from sdpgym.evaluation.policies import Policy
from sdpgym.evaluation.statistics import Interval, interval, tail_weights
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.problem import Problem, Sense
from sdpgym.problems import as_problem

Episodes = Annotated[PositiveCount, Field(ge=2)]  # for an estimate that must have an interval
BATCH_SIZE = 16_384
_MOST_RECORDED_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A policy's scores, in the problem's own sense and by its own criterion."""

    sense: Sense
    """Whether the scores are costs ("min") or profits ("max")."""
    scores: Array = field(repr=False)
    """One for each episode."""
    seeds: Array = field(repr=False)
    """`env.reset(seed=int(seeds[i]))` replays episode i."""
    parts: Mapping[str, float]
    """The mean of each part. They sum to `mean`."""
    steps: int
    """How many decisions were taken, in all episodes together."""
    repairs: int
    """In how many of the steps the action was not feasible."""
    back_test: bool = False
    """Whether the episodes were the user's scenarios, which the seeds then do not replay."""

    @property
    def mean(self) -> float:
        """The mean score."""
        return float(self.scores.mean())

    @property
    def ci(self) -> float:
        """The half-width of the mean's 95% confidence interval.

        It is NaN for a single episode, and for a back-test, whose scenarios need not be independent
        draws.
        """
        return math.nan if self.back_test else interval(self.scores).ci

    @property
    def std(self) -> float:
        """The standard deviation of the scores. NaN for a single episode."""
        return float(self.scores.std(ddof=1)) if len(self.scores) > 1 else math.nan

    def quantile(self, level: float) -> float:
        """The score below which a share of the episodes lies.

        Args:
            level: That share, from 0 to 1.
        """
        return float(np.quantile(self.scores, check("level", level, Share)))

    def cvar(self, tail: float = 0.05) -> float:
        """The mean of the worst scores: the highest costs or the lowest profits.

        Args:
            tail: The share of the episodes that counts as the worst.
        """
        equal = np.full(len(self.scores), 1 / len(self.scores))
        costs = self.scores if self.sense == "min" else -self.scores
        share = check("tail", tail, Annotated[Share, Field(gt=0)])
        return float(tail_weights(equal, costs, share) @ self.scores)

    def __str__(self) -> str:
        count, kind = len(self.scores), "given scenario" if self.back_test else "episode"
        return (
            f"mean {'cost' if self.sense == 'min' else 'profit'} {Interval(self.mean, self.ci)} "
            f"over {count:,} {kind}{'s' * (count > 1)}; "
            f"{self.repairs:,} of {self.steps:,} actions repaired"
        )


def evaluate(
    problem: Problem | str,
    policy: Policy,
    episodes: int = 1000,
    seed: int = 0,
    *,
    scenarios: Any = None,
) -> Evaluation:
    """Score an agent, a Stable-Baselines3 model, or a function from observation to action.

    Args:
        problem: A problem, its env, a catalogue name or a model file.
        policy: A function is given one observation at a time, and may keep a memory of its
            episode. A `predict` method is given batches. See also `batched` and `stochastic`.
            An agent that was made for a related problem acts in the model's own units.
        episodes: How many test episodes to play.
        seed: Chooses the episodes, so evaluations with the same seed are paired. It is not an
            env seed: those are in the result's `seeds`.
        scenarios: Your own episodes, such as recorded inflows, in place of test episodes. It maps
            each random value's name to an array of shape (scenarios, steps, ...), and on a graph
            that branches, "node" to each scenario's labels. For a dynamic program it is one array
            of its chance steps' outcomes. The values need not be among the model's.

    Returns:
        Each episode's score, with their mean, interval and parts.
    """
    found = as_problem(problem)
    if scenarios is None:
        return play(found, policy, scored_seeds(episodes, seed))
    played = back_test(Player(found, policy), scenarios, check("seed", seed, Seed))
    return replace(_scored(found, *played), back_test=True)


def scored_seeds(episodes: int, seed: int) -> Array:
    """The env seeds of the test episodes."""
    count = check("episodes", episodes, PositiveCount)
    return episode_seeds("test", check("seed", seed, Seed), count)


class Played(NamedTuple):
    """One step of a batch of episodes."""

    period: int
    playing: Array
    """Which episodes had not ended before this step."""
    before: Columns
    """The states in which the actions were taken. The batch holds those that followed."""
    actions: Any
    outcome: Outcome
    batch: Batch


def rollout(player: Player, seeds: Array, first: int = 0) -> Iterator[Played]:
    """Play the first episode of each env seed, side by side, and yield each step.

    A function that may keep state first plays the episodes one after another, and the batch then
    repeats its actions.

    Args:
        player: The policy and the problem.
        seeds: An env seed for each episode.
        first: The number of the first of these episodes in the whole evaluation.
    """
    problem = player.problem
    batch, playing = Batch(problem, seeds), np.ones(len(seeds), bool)
    player.begin(first + np.arange(batch.size))
    recorded = player.play_in_turn(seeds) if player.plays_in_turn else None
    for period in range(problem.criterion.length):
        if not problems.in_catalogue(problem):
            problem.check_states(period if problem.horizon else 0, select(batch.state, playing))
        before = list(batch.state)
        actions = player.act(batch, playing) if recorded is None else recorded[period]
        outcome = batch.step(actions, playing)
        outcome = outcome._replace(repaired=outcome.repaired | player.cut_back)
        yield Played(period, playing, before, actions, outcome, batch)
        playing = playing & ~outcome.terminated
        if not playing.any():
            return


def batches(player: Player, count: int, size: int = BATCH_SIZE) -> Iterator[slice]:
    """Split `count` episodes into batches that fit in memory."""
    if player.plays_in_turn:
        size = min(size, max(_MOST_RECORDED_STEPS // player.problem.criterion.length, 1))
    return (slice(first, first + size) for first in range(0, count, size))


def play(problem: Problem, policy: Policy, seeds: Array, size: int = BATCH_SIZE) -> Evaluation:
    """Score a policy on the first episode of each env seed, `size` episodes at a time."""
    player = Player(problem, policy)
    totals = np.zeros((len(problem.parts), len(seeds)))
    steps = repairs = 0
    for some in batches(player, len(seeds), size):
        for step in rollout(player, seeds[some], some.start):
            weight = problem.sign * problem.criterion.weight(step.period)
            for total, cost in zip(totals, step.outcome.costs.values(), strict=True):
                total[some] += weight * cost
            steps += int(step.playing.sum())
            repairs += int(step.outcome.repaired.sum())
    return _scored(problem, totals, seeds, steps, repairs)


def _scored(problem: Problem, totals: Array, seeds: Array, steps: int, repairs: int) -> Evaluation:
    """The evaluation of episodes whose `totals` have shape (parts, episodes)."""
    if not np.isfinite(totals).all():
        raise SdpgymError(f"{problem.name} has a cost that is NaN or infinite.")
    parts = dict(zip(problem.parts, totals.mean(axis=1).tolist(), strict=True))
    return Evaluation(problem.sense, totals.sum(axis=0), seeds, parts, steps, repairs)
