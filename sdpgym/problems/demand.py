"""Demand in whole units, from the ways in which users give it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # its `stats` takes a second to load, which then waits for the first use

from sdpgym.checking import defaults
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.noise import TAIL, Distribution, is_scipy
from sdpgym.model.problem import Problem
from sdpgym.problems.history import read_history

FAMILIES = ("poisson", "geometric", "normal")


def stationary_demand(problem: Problem, demand: Any, mean: float, data: str | None) -> Distribution:
    """The demand of every period, from a constructor's three ways of giving it.

    A user's distribution is written into `problem.arguments` as a table, so that a stored policy
    can build the problem again.

    Args:
        problem: The problem that is being constructed.
        demand: A family's name, or a distribution.
        mean: The mean of a named family.
        data: The path of a demand history, which takes the place of both.
    """
    if data is not None:
        demand = read_history(data)
        note_history(problem, "mean")
    if isinstance(demand, str):
        return named_demand(demand, mean)
    if _is_given(problem, "mean"):
        raise SdpgymError(
            "Give either mean or a distribution as demand, not both. The mean is that of a named "
            'family, as in demand="poisson".'
        )
    law = given_demand(demand)
    if is_distribution(demand) or "demand" in problem.parameters:
        problem.arguments = {**problem.arguments, "demand": as_table(law)}
    return law


def note_history(problem: Problem, *replaced: str) -> None:
    """Drop `data` from a problem's arguments once it is read, so that the file is not needed again.

    Args:
        problem: The problem that is being constructed.
        replaced: The parameters besides `demand` that cannot be given together with a history.
    """
    for name in "demand", *replaced:
        if _is_given(problem, name):
            raise SdpgymError(f"With data, the history is the demand. Leave out {name}.")
    problem.arguments = {**problem.arguments, "data": None}


def _is_given(problem: Problem, name: str) -> bool:
    """Whether an argument differs from its default, even if a subclass's constructor hides that."""
    usual = (defaults(kind) for kind in type(problem).__mro__ if "__init__" in vars(kind))
    default = next(known[name] for known in usual if name in known)
    return bool(problem.arguments.get(name, default) != default)


def named_demand(family: str, mean: float, variation: float = 0.2) -> Distribution:
    """Demand of a named family. `variation` is the normal's standard deviation over its mean."""
    if family not in FAMILIES:
        raise unknown("demand", family, FAMILIES)
    if mean == 0:
        return Distribution([0])
    if family == "poisson":
        return Distribution.of(_Law(scipy.stats.poisson, mean))
    if family == "geometric":
        return Distribution.of(_Law(scipy.stats.geom, 1 / (1 + mean), -1))
    return given_demand(scipy.stats.norm(mean, variation * mean))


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


def total_masses(demands: Sequence[Distribution]) -> Array:
    """The probabilities that independent demands add up to 0, 1, 2, ..."""
    masses = (np.bincount(law.array - law.values[0], law.probabilities) for law in demands)
    least = sum(law.values[0] for law in demands)
    return np.concatenate([np.zeros(least), functools.reduce(np.convolve, masses)])


def total_quantile(demands: Sequence[Distribution], tail: float) -> int:
    """The least total of the demands that is exceeded with a probability of at most `tail`."""
    least = int(sum(law.values[0] for law in demands))
    at_least = np.cumsum(total_masses(demands)[least:][::-1])[::-1]
    return max(int((at_least > tail).sum()) - 1, 0) + least


def newsvendor_level(demand: Distribution, periods: int, underage: float, overage: float) -> int:
    """The stock that best covers the total demand of some periods.

    Args:
        demand: The demand of one period.
        periods: How many periods the stock must last.
        underage: The cost of a unit too few.
        overage: The cost of a unit too many.
    """
    tail = max(overage / (overage + underage) if underage else 1.0, TAIL)
    return total_quantile([demand] * periods, tail)
