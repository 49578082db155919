"""Means with their 95% confidence intervals."""

import math
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array


class Interval(NamedTuple):
    """A mean, and the half-width of its 95% confidence interval."""

    mean: float
    """The estimate."""
    ci: float
    """The half-width, which is NaN if a single episode gives no measure of the spread."""

    def __str__(self) -> str:
        return f"{self.mean:,.6g}" + ("" if math.isnan(self.ci) else f" ± {self.ci:,.3g}")


def interval(scores: Array, less: Array | None = None) -> Interval:
    """Student's interval for episodes' scores, or for their paired differences from others.

    With a row for each training seed, it covers the seeds as well as the episodes: the variances
    add, with Satterthwaite's degrees of freedom.

    Args:
        scores: Of shape (episodes,), or (training seeds, episodes).
        less: Scores on the same episodes, to be subtracted.
    """
    from scipy.special import stdtrit

    tables = [np.atleast_2d(scores), *([] if less is None else [-np.atleast_2d(less)])]
    episodes = np.sum([table.mean(axis=0) for table in tables], axis=0)
    if len(episodes) == 1:
        return Interval(float(episodes[0]), math.nan)
    margins = [episodes, *(table.mean(axis=1) for table in tables)]
    margins = [means for means in margins if len(means) > 1]
    variances, mean = np.array([m.var(ddof=1) / len(m) for m in margins]), float(episodes.mean())
    if not variances.any():
        return Interval(mean, 0.0)
    shares = variances / variances.sum()
    freedom = 1 / (shares**2 / [len(means) - 1 for means in margins]).sum()
    return Interval(mean, float(stdtrit(freedom, 0.975) * variances.sum() ** 0.5))


def tail_weights(probabilities: Array, costs: Array, tail: float) -> Array:
    """The weights whose dot product with the costs is their conditional value at risk.

    Args:
        probabilities: Of the outcomes, along the last axis.
        costs: Of the outcomes, in the same shape.
        tail: The probability of the costliest outcomes, over which all the weight is spread.
    """
    order = np.argsort(-costs, axis=-1, kind="stable")
    reached = np.minimum(np.take_along_axis(probabilities, order, -1).cumsum(axis=-1) / tail, 1)
    weights = np.empty(costs.shape)
    np.put_along_axis(weights, order, np.diff(reached, prepend=0), -1)
    return weights
