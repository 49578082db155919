"""How the periods of an episode add up to one number."""

import math
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from sdpgym.checking import Count, Discount, PositiveCount, check
from sdpgym.errors import SdpgymError

NEGLIGIBLE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Finite:
    """The total over `periods`, after which the episode is terminated.

    Args:
        periods: How many decisions an episode has.
        discount: What a unit of cost is worth one period earlier, above 0 and at most 1.
    """

    periods: int
    discount: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "periods", check("periods", self.periods, PositiveCount))
        object.__setattr__(self, "discount", check("discount", self.discount, Discount))

    @property
    def length(self) -> int:
        """The most steps that an episode can have."""
        return self.periods

    def weight(self, period: int) -> float:
        """What a unit of cost in `period` adds to the episode's score.

        Args:
            period: The step of the episode, counted from 0.
        """
        return self.discount**period


@dataclass(frozen=True)
class Discounted:
    """The discounted total over an endless horizon.

    Args:
        discount: What a unit of cost is worth one period earlier, above 0 and below 1.
        cutoff: After how many periods an episode is truncated. By default, once the weight is under
            1e-6.
    """

    discount: float
    cutoff: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "discount", check("discount", self.discount, Discount))
        object.__setattr__(self, "cutoff", check("cutoff", self.cutoff, PositiveCount | None))
        if self.discount == 1:
            raise SdpgymError("An endless horizon needs a discount below 1. Use Average or Finite.")

    @property
    def length(self) -> int:
        """The most steps that an episode can have."""
        return self.cutoff or math.ceil(math.log(NEGLIGIBLE_WEIGHT, self.discount))

    def weight(self, period: int) -> float:
        """What a unit of cost in `period` adds to the episode's score.

        Args:
            period: The step of the episode, counted from 0.
        """
        return self.discount**period


@dataclass(frozen=True)
class Average:
    """The long-run mean a period.

    Args:
        cutoff: After how many periods an episode is truncated.
        warmup: How many periods are played but not scored, so that the starting state does not bias
            the mean.
    """

    cutoff: int = 1000
    warmup: int = 100
    discount: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "cutoff", check("cutoff", self.cutoff, PositiveCount))
        object.__setattr__(self, "warmup", check("warmup", self.warmup, Count))
        if self.warmup >= self.cutoff:
            raise SdpgymError(
                f"A warmup of {self.warmup} leaves none of {self.cutoff} periods to score. "
                "Lower warmup or raise cutoff."
            )

    @property
    def length(self) -> int:
        """The most steps that an episode can have."""
        return self.cutoff

    def weight(self, period: int) -> float:
        """What a unit of cost in `period` adds to the episode's score.

        Args:
            period: The step of the episode, counted from 0.
        """
        return (period >= self.warmup) / (self.cutoff - self.warmup)


@dataclass(frozen=True)
class UntilStopped:
    """The plain total of a policy graph's episode that stops at random, within `length` steps."""

    length: int
    discount: ClassVar[float] = 1.0

    def weight(self, period: int) -> float:
        """What a unit of cost in `period` adds to the episode's score.

        Args:
            period: The step of the episode, counted from 0.
        """
        return 1.0


Criterion: TypeAlias = Finite | Discounted | Average | UntilStopped
