"""Playing a fixed list of episodes, and scoring them by the problem's criterion."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from sdpgym import problems
from sdpgym.checking import PositiveCount, Seed, Share, check
from sdpgym.envs.batch import Batch, Outcome
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.policies import Policy, check_policy, player
from sdpgym.evaluation.statistics import interval, tail_weights
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.problem import Problem, Sense
from sdpgym.problems import as_problem

Episodes = Annotated[PositiveCount, Field(ge=2)]  # an interval needs two
BATCH_SIZE = 16_384


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A policy's scores, in the problem's own sense and by its own criterion."""

    sense: Sense
    scores: Array = field(repr=False)
    """One for each episode."""
    seeds: Array = field(repr=False)
    """`env.reset(seed=int(seeds[i]))` replays episode i."""
    parts: Mapping[str, float]
    """The mean of each part. They sum to `mean`."""
    steps: int
    repairs: int
    """In how many of the steps the action was not feasible."""

    @property
    def mean(self) -> float:
        """The mean score."""
        return float(self.scores.mean())

    @property
    def ci(self) -> float:
        """The half-width of the mean's 95% confidence interval."""
        return interval(self.scores).ci

    @property
    def std(self) -> float:
        """The standard deviation of the scores."""
        return float(self.scores.std(ddof=1))

    def quantile(self, level: float) -> float:
        """The score below which this share of the episodes lies."""
        return float(np.quantile(self.scores, check("level", level, Share)))

    def cvar(self, tail: float = 0.05) -> float:
        """The mean of the worst `tail` of the scores: the highest costs or the lowest profits."""
        equal = np.full(len(self.scores), 1 / len(self.scores))
        costs = self.scores if self.sense == "min" else -self.scores
        share = check("tail", tail, Annotated[Share, Field(gt=0)])
        return float(tail_weights(equal, costs, share) @ self.scores)

    def __str__(self) -> str:
        return (
            f"mean {'cost' if self.sense == 'min' else 'profit'} {interval(self.scores)} over "
            f"{len(self.scores):,} episodes; {self.repairs:,} of {self.steps:,} actions repaired"
        )


def evaluate(
    problem: Problem | str, policy: Policy, episodes: int = 1000, seed: int = 0
) -> Evaluation:
    """Score an agent, a Stable-Baselines3 model, or a function from observation to action.

    The episodes depend on `seed` alone, so evaluations with the same seed are paired.
    """
    return play(as_problem(problem), policy, scored_seeds(episodes, seed))


def scored_seeds(episodes: int, seed: int) -> Array:
    """The env seeds of the test episodes."""
    return episode_seeds("test", check("seed", seed, Seed), check("episodes", episodes, Episodes))


class Played(NamedTuple):
    """One step of a batch of episodes, of which the marked ones were still playing."""

    period: int
    playing: Array
    before: Columns
    actions: Any
    outcome: Outcome
    batch: Batch


def rollout(problem: Problem, policy: Policy, seeds: Array, first: int = 0) -> Iterator[Played]:
    """The steps of the first episode of each env seed. The episodes are numbered from `first`."""
    batch = Batch(problem, seeds)
    choose, playing = player(policy, first + np.arange(batch.size)), np.ones(batch.size, bool)
    for period in range(problem.criterion.length):
        if not problems.in_catalogue(problem):
            problem.check_states(period if problem.horizon else 0, select(batch.state, playing))
        before, actions = list(batch.state), choose(batch, playing)
        outcome = batch.step(actions, playing)
        yield Played(period, playing, before, actions, outcome, batch)
        playing = playing & ~outcome.terminated
        if not playing.any():
            return


def play(problem: Problem, policy: Policy, seeds: Array, size: int = BATCH_SIZE) -> Evaluation:
    """Score a policy on the first episode of each env seed, `size` episodes at a time."""
    check_policy(problem, policy)
    totals = np.zeros((len(problem.parts), len(seeds)))
    steps = repairs = 0
    for first in range(0, len(seeds), size):
        for step in rollout(problem, policy, seeds[first : first + size], first):
            weight = problem.sign * problem.criterion.weight(step.period)
            for total, cost in zip(totals, step.outcome.costs.values(), strict=True):
                total[first : first + size] += weight * cost
            steps += int(step.playing.sum())
            repairs += int(step.outcome.repaired.sum())
    if not np.isfinite(totals).all():
        raise SdpgymError(f"{problem.name} has a cost that is NaN or infinite.")
    parts = dict(zip(problem.parts, totals.mean(axis=1).tolist(), strict=True))
    return Evaluation(problem.sense, totals.sum(axis=0), seeds, parts, steps, repairs)
