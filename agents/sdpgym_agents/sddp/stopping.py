"""Reasons to stop, beyond the limits of `learn`."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from sdpgym.evaluation.statistics import interval
from sdpgym.model.columns import Array

_STALL_TOLERANCE = 1e-9
_LEAST_PATHS_BETWEEN_CHECKS = 40


class Standing(NamedTuple):
    """Where an iteration has left training. Values are costs."""

    bound: float
    gain: float
    """The most by which any cost-to-go rose."""
    paths: int


class Rule(Protocol):
    """A reason to stop."""

    def __call__(self, standing: Standing) -> str | None:
        """Its name, if it holds."""


class Stalling:
    """No cut has raised any cost-to-go for some iterations. That is no proof of optimality."""

    def __init__(self, iterations: int, cost_unit: float) -> None:
        self._iterations, self._cost_unit = iterations, cost_unit
        self._idle = 0

    def __call__(self, standing: Standing) -> str | None:
        moved = standing.gain > _STALL_TOLERANCE * (abs(standing.bound) + self._cost_unit)
        self._idle = 0 if moved else self._idle + 1
        return "stalled" if self._idle >= self._iterations else None


class Statistical:
    """Samples the policy's cost each time the work has grown by half, and makes two tests.

    `gap` holds when the upper end of the cost's interval is within that fraction of the bound.
    `improvement` holds when, on the same episodes, the policy is confidently no more than that
    fraction better than at the check before.
    """

    def __init__(
        self, sample: Callable[[], Array], gap: float | None, improvement: float | None
    ) -> None:
        self._sample, self._gap, self._improvement = sample, gap, improvement
        self._paths = self._checked_at = 0
        self._earlier: Array | None = None

    def __call__(self, standing: Standing) -> str | None:
        self._paths += standing.paths
        if self._paths - self._checked_at < max(self._checked_at / 2, _LEAST_PATHS_BETWEEN_CHECKS):
            return None
        self._checked_at = self._paths
        earlier, costs = self._earlier, self._sample()
        self._earlier = costs
        mean, ci = interval(costs)
        if self._gap is not None and mean + ci - standing.bound <= self._gap * abs(standing.bound):
            return "gap"
        if self._improvement is not None and earlier is not None:
            change, margin = interval(earlier - costs)
            if abs(change) + margin <= self._improvement * abs(mean):
                return "improvement"
        return None
