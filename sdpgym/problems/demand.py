"""Demand in whole units, from the ways in which users give it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.noise import Distribution, is_scipy

FAMILIES = ("poisson", "geometric", "normal")


def named_demand(family: str, mean: float, variation: float = 0.2) -> Distribution:
    """Demand of a named family. `variation` is the normal's standard deviation over its mean."""
    if family not in FAMILIES:
        raise unknown("demand", family, FAMILIES)
    if mean == 0:
        return Distribution([0])
    if family == "poisson":
        return Distribution.of(_Law(stats.poisson, mean))
    if family == "geometric":
        return Distribution.of(_Law(stats.geom, 1 / (1 + mean), -1))
    return given_demand(stats.norm(mean, variation * mean))


class _Law:
    """A scipy family with its parameters. scipy's own frozen form is ten times as slow to make."""

    def __init__(self, family: Any, *parameters: float) -> None:
        self._family, self._parameters = family, parameters

    def __getattr__(self, method: str) -> Any:
        bound = getattr(self._family, method)
        return lambda *at: bound(*at, *self._parameters)


def given_demand(source: Any) -> Distribution:
    """Demand from a user's distribution. A scipy one is rounded, with negative values as 0."""
    if is_scipy(source):
        law = Distribution.rounded(source)
        return law.mapped(law.array.clip(min=0))
    law = Distribution.of(source)
    return law.mapped(np.array([_units(value) for value in law.values]))


def _units(value: Any) -> int:
    try:
        number = float(value)  # JSON's keys are strings
    except (TypeError, ValueError):
        number = -1.0
    if not (0 <= number <= 2**24 and number.is_integer()):
        raise SdpgymError(f"A demand cannot be {value!r}: it is a whole number, 0 or more.")
    return int(number)


def is_distribution(source: object) -> bool:
    """Whether this is one distribution, and not a value or a list."""
    return isinstance(source, Mapping | Distribution) or is_scipy(source)


def as_table(demand: Distribution) -> dict[str, float]:
    """The demand as JSON that `given_demand` reads back."""
    return dict(zip(map(str, demand.values), demand.probabilities.tolist(), strict=True))


def total_quantile(demands: Sequence[Distribution], tail: float) -> int:
    """The least total of the demands that is exceeded with a probability of at most `tail`."""
    masses = (np.bincount(law.array - law.values[0], law.probabilities) for law in demands)
    total = functools.reduce(np.convolve, masses)
    at_least = np.cumsum(total[::-1])[::-1]
    return max(int((at_least > tail).sum()) - 1, 0) + int(sum(law.values[0] for law in demands))
