"""The sharpest estimate of a policy's expected score that its trials allow.

A score is mostly luck, which a value function or a planner's scores on the same episodes can take
out. Each method here gives a table of shape (training seeds, episodes) whose entries have the
policy's expected score as their mean, so one formula for the interval serves them all.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sdpgym.agent.training import Result
from sdpgym.evaluation.episodes import Evaluation
from sdpgym.evaluation.statistics import Interval, interval
from sdpgym.model.columns import Array

GapMethod: TypeAlias = Literal["exact", "control variate", "paired", "plain"]


class Judgement(NamedTuple):
    """What a planner's value function says of a policy, in the problem's own sense."""

    expected: float | None = None
    """The policy's expected score, where every outcome could be followed."""
    controlled: Array | None = None
    """Otherwise, for the first episodes, the planner's value plus the episode's advantages."""

    @property
    def is_empty(self) -> bool:
        """Whether no planner judged the policy."""
        return self.expected is None and self.controlled is None

    def stretched(self, episodes: int) -> Array:
        """An entry for each of so many episodes, with the mean and variance of the judgement.

        If only the first episodes were judged, their deviations are scaled up to stand for all.
        That keeps their covariance with the scores of those episodes too.
        """
        if self.controlled is None:
            return np.full(episodes, self.expected)
        judged = self.controlled[:episodes]
        entries = np.full(episodes, judged.mean())
        entries[: len(judged)] += (judged - judged.mean()) * episodes / len(judged)
        return entries


class Sharpened(NamedTuple):
    """A policy's scores with as much of their luck taken out as can be."""

    method: GapMethod
    table: Array
    """Of shape (training seeds, episodes). It may cover only the first episodes."""

    @property
    def estimate(self) -> Interval:
        """The expected score. An exact one has an interval over the training seeds alone."""
        if self.method != "exact":
            return interval(self.table)
        values = self.table[:, 0]
        return interval(values) if len(values) > 1 else Interval(float(values[0]), 0.0)


class Baseline(NamedTuple):
    """A planner's own policy, with which other policies are paired."""

    evaluation: Evaluation
    result: Result
    judgement: Judgement

    @property
    def own(self) -> Sharpened:
        """Its own expected score."""
        return sharpen(self.evaluation.scores[None], [self.judgement], None)

    def luck(self, episodes: int) -> Array:
        """By how much each of the first episodes raised its score. The expectation is 0."""
        return np.asarray(self.evaluation.scores[:episodes] - self.judgement.stretched(episodes))


def sharpen(scores: Array, judgements: Sequence[Judgement], baseline: Baseline | None) -> Sharpened:
    """Exact values, or else the control variate, or else scores that are paired with a planner's.

    An estimate that covers fewer episodes than the scores serves only if it is narrower than
    their plain mean.

    Args:
        scores: Of shape (training seeds, episodes).
        judgements: One for each training seed.
        baseline: A planner's policy on the same list of episodes, if one played.
    """
    plain, episodes = Sharpened("plain", scores), scores.shape[1]
    if not any(judgement.is_empty for judgement in judgements):
        sampled = [len(j.controlled) for j in judgements if j.controlled is not None]
        covered = min([episodes, *sampled])
        table = np.array([judgement.stretched(covered) for judgement in judgements])
        found = Sharpened("control variate" if sampled else "exact", table)
    elif baseline:
        covered = min(episodes, len(baseline.evaluation.scores))
        found = Sharpened("paired", scores[:, :covered] - baseline.luck(covered))
    else:
        return plain
    return found if covered == episodes or found.estimate.ci < plain.estimate.ci else plain
