"""Proven bounds on the optimal cost, from a solve that is under way.

Over an endless horizon, take any values v, and let d = Tv - v for the Bellman operator T. Under a
discount g, the optimal values lie between Tv + g / (1 - g) * min(d) and the same with max(d)
(MacQueen, 1966). Under the average criterion, the optimal gain lies between min(d) and max(d)
(Odoni, 1969). The policy that is greedy for v meets the upper bound. Every method stops on these
bounds, so none has to trust its own convergence or a linear solver.
"""

from collections.abc import Sequence
from typing import NamedTuple

_ROUNDING = 1e-14


class CostBounds(NamedTuple):
    """An interval that holds the optimal cost."""

    low: float
    high: float

    @property
    def width(self) -> float:
        """The length of the interval."""
        return max(self.high - self.low, 0.0)


class Residual(NamedTuple):
    """What one application of the Bellman operator shows."""

    least: float
    """The least entry of Tv - v. If there are terminal states, it is at most 0."""
    most: float
    """The greatest entry. If there are terminal states, it is at least 0."""
    start: float
    """The expectation of Tv over the first state."""
    alive: float
    """The probability that the first state is not terminal."""
    scale: float
    """The size of the values, against which rounding is judged."""
    discount: float

    @property
    def bounds(self) -> CostBounds:
        """The bounds of MacQueen or of Odoni."""
        if self.discount == 1:
            return CostBounds(self.least, self.most)
        reach = self.alive * self.discount / (1 - self.discount)
        return CostBounds(self.start + reach * self.least, self.start + reach * self.most)

    @property
    def shift(self) -> float:
        """What puts Tv midway between its bounds, under a discount."""
        return self.discount / (1 - self.discount) * (self.least + self.most) / 2

    def excess(self, tolerance: float) -> float:
        """How many times wider the bounds are than a relative tolerance, and rounding, allow."""
        floor = _ROUNDING / (1 - self.discount) if self.discount < 1 else _ROUNDING
        allowed = tolerance * abs(self.bounds.low) + floor * self.scale
        return self.bounds.width / max(allowed, 1e-300)


def finite_bounds(
    cost_ranges: Sequence[tuple[float, float]],
    value_range: tuple[float, float],
    discount: float,
    ends_early: bool,
) -> CostBounds:
    """Bounds on a finite horizon's optimum when only its later periods are solved.

    Any policy for the earlier periods meets the upper bound.

    Args:
        cost_ranges: The least and greatest expected cost of each period that is not solved.
        value_range: The least and greatest value in the first period that is.
        discount: The factor from one period to the next.
        ends_early: Whether a terminal state may come first, so that a period costs nothing.
    """
    low = high = 0.0
    for least, most in reversed([*cost_ranges, value_range]):
        low, high = least + discount * low, most + discount * high
        if ends_early:
            low, high = min(low, 0), max(high, 0)
    return CostBounds(low, high)
