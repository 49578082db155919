"""Finite distributions, drawn by inverting uniform numbers."""

import bisect
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from sdpgym.checking import Positive, check
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.model.columns import Array, Column

TAIL = 1e-12
"""An endless support is cut where this much probability lies beyond it."""
_MAX_SUPPORT = 1_000_000
_SUM_TOLERANCE = 1e-9


def check_probabilities(probabilities: Iterable[Any], of: str = "") -> Array:
    """The probabilities as an array, with the rounding in their sum removed."""
    try:
        chances = np.array(list(probabilities), dtype=float)
    except (TypeError, ValueError):
        raise SdpgymError(f"The probabilities{of} must be numbers.") from None
    if not (chances >= 0).all():
        raise SdpgymError(f"The probabilities{of} include {chances.min()}; each must be 0 or more.")
    total = chances.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise SdpgymError(f"The probabilities{of} sum to {total:.12g}; they must sum to 1.")
    return np.asarray(chances / total)


class Distribution:
    """Finitely many values with their probabilities.

    Args:
        values: The outcomes. Those of probability 0 are dropped.
        probabilities: One for each value, with a sum of 1. By default they are equal.
    """

    def __init__(self, values: Iterable[Any], probabilities: Iterable[float] | None = None) -> None:
        listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
        if not listed:
            raise SdpgymError("A distribution needs at least one value.")
        if probabilities is None:
            probabilities = np.full(len(listed), 1 / len(listed))
        chances = check_probabilities(probabilities)
        if len(chances) != len(listed):
            raise SdpgymError(f"There are {len(listed)} values but {len(chances)} probabilities.")
        self.values: list[Any] = [v for v, p in zip(listed, chances, strict=True) if p > 0]
        self.probabilities: Array = chances[chances > 0]
        self._thresholds = np.cumsum(self.probabilities)[:-1]
        self._threshold_list: list[float] = self._thresholds.tolist()

    @classmethod
    def of(cls, source: Any) -> "Distribution":
        """The distribution that a user has written in any of the accepted forms.

        Args:
            source: `{value: probability}`, a list of equally likely values, a `Distribution`, or a
                discrete scipy distribution, whose tails are cut where 1e-12 lies beyond.
        """
        if isinstance(source, Distribution):
            return source
        if isinstance(source, Mapping):
            return cls(source.keys(), source.values())
        if isinstance(source, list | tuple | range | np.ndarray):
            if any(is_scipy(value) for value in source):
                raise SdpgymError(
                    "A list stands for equally likely values, but this one holds distributions. "
                    "To vary the noise by period, give a function."
                )
            return cls(source)
        if not is_scipy(source):
            raise SdpgymError(
                f"{source!r} is not a distribution. Give {{value: probability}}, a list of "
                "equally likely values, or a scipy.stats distribution."
            )
        if is_continuous(source):
            raise SdpgymError(
                "A continuous distribution has no list of outcomes. "
                "Put it on a grid with sdpgym.Distribution.rounded(distribution, step)."
            )
        table = getattr(source, "dist", source)
        if hasattr(table, "xk"):  # scipy.stats.rv_discrete(values=...), perhaps shifted
            return cls(table.xk + (source.support()[0] - table.xk[0]), table.pk)
        low, high = _span(source, 1)
        values = (int(low) if low.is_integer() else low) + np.arange(round(high - low) + 1)
        return cls._from_cumulative(values, source.cdf(values[:-1]))

    @classmethod
    def rounded(cls, source: Any, step: float = 1) -> "Distribution":
        """A distribution rounded to a grid, whose ends take the far tails.

        Args:
            source: A scipy distribution, continuous or not, or anything that `of` takes.
            step: The values are rounded to the nearest multiple of this.
        """
        check("step", step, Positive)
        if is_continuous(source):
            low, high = _span(source, step)
            values = np.arange(round(low), round(high) + 1) * step
            return cls._from_cumulative(values, source.cdf(values[:-1] + step / 2))
        exact = cls.of(source)
        return exact.mapped((exact.array / step).round().astype(int) * step)

    @classmethod
    def _from_cumulative(cls, values: Array, below: Array) -> "Distribution":
        return cls(values, np.diff(below, prepend=0, append=1).clip(min=0))

    def mapped(self, values: Array) -> "Distribution":
        """The distribution of a function of the outcome, sorted and without repeats.

        Args:
            values: The function's result for each of `self.values`.
        """
        distinct, inverse = np.unique(values, return_inverse=True)
        return Distribution(distinct, np.bincount(inverse, self.probabilities))

    @cached_property
    def array(self) -> Array:
        """The values as an array."""
        return np.array(self.values)

    @property
    def mean(self) -> float:
        """The expected value."""
        return float(self.probabilities @ self.array)

    def quantile(self, level: Column) -> Column:
        """The first value at which the cumulative probability reaches a level.

        Args:
            level: A number from 0 to 1, or an array of them. A uniform one gives a draw.
        """
        if type(level) is np.ndarray:
            return self.array.take(self._thresholds.searchsorted(level))
        return self.values[bisect.bisect_left(self._threshold_list, level)]

    def between(self, low: float, high: float) -> "Distribution":
        """The distribution conditional on the value lying in a range.

        Args:
            low: The least value that is kept.
            high: The greatest.
        """
        kept = (self.array >= low) & (self.array <= high)
        return Distribution(
            self.array[kept], self.probabilities[kept] / self.probabilities[kept].sum()
        )

    def __repr__(self) -> str:
        return f"Distribution({self.values}, {self.probabilities.tolist()})"


def is_scipy(source: object) -> bool:
    """Whether this is a scipy.stats distribution, in either of scipy's two styles."""
    return hasattr(source, "cdf") and hasattr(source, "support")


def is_continuous(source: Any) -> bool:
    """Whether a scipy distribution has a density."""
    try:
        median = source.median()
    except TypeError:
        raise SdpgymError("A scipy distribution needs its parameters, as in poisson(5).") from None
    return not hasattr(source, "pmf") or bool(np.all(source.pmf(median) == 0))


def _span(source: Any, step: float) -> tuple[float, float]:
    """Where the tails are cut, in steps."""
    quantile = source.ppf if hasattr(source, "ppf") else source.icdf
    low, high = (quantile(np.array([TAIL, 1 - TAIL])) / step).tolist()
    if math.isnan(low + high):
        raise SdpgymError("The distribution has no quantiles. Check its parameters.")
    if high - low > _MAX_SUPPORT:
        raise TooLargeError(
            f"The distribution spans {high - low:.3g} values, over the limit of "
            f"{_MAX_SUPPORT:,}. Use larger units, or truncate it."
        )
    return low, high
