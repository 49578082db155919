"""Risk measures for SDDP. Each is a reweighting of outcomes towards the costly ones.

A measure of your own is a function `(probabilities, costs) -> weights` on arrays with a row for
each distribution. Profits arrive negated, so a higher value is always worse.
"""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Field
from scipy import special

from sdpgym.checking import NonNegative, Positive, Share, check, check_function, defaults, plain
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.statistics import tail_weights
from sdpgym.model.columns import Array
from sdpgym_agents.ambiguity import worst_in_euclidean_ball, worst_in_wasserstein_ball

__all__ = ["AVaR", "ChiSquared", "Entropic", "Mean", "MeanAVaR", "Wasserstein", "WorstCase"]

Measure: TypeAlias = Callable[[Array, Array], Array]
_Tail = Annotated[Positive, Field(le=1)]


@dataclass(frozen=True)
class Mean:
    """No aversion to risk."""

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        return probabilities


@dataclass(frozen=True, kw_only=True)
class AVaR:
    """The mean of the worst `tail` of the outcomes, also called CVaR. A tail of 1 is the mean.

    Args:
        tail: The probability of the outcomes that count.
    """

    tail: float

    def __post_init__(self) -> None:
        check("tail", self.tail, _Tail)

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        return tail_weights(probabilities, costs, self.tail)


@dataclass(frozen=True, kw_only=True)
class MeanAVaR:
    """`avar_weight` times the AVaR, plus the rest times the mean.

    Args:
        tail: The probability of the outcomes that count in the AVaR.
        avar_weight: The weight of the AVaR, which is MSPPy's lambda, and 1 less SDDP.jl's.
    """

    tail: float
    avar_weight: float

    def __post_init__(self) -> None:
        check("tail", self.tail, _Tail)
        check("avar_weight", self.avar_weight, Share)

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        worst = tail_weights(probabilities, costs, self.tail)
        return np.asarray(probabilities + self.avar_weight * (worst - probabilities))


@dataclass(frozen=True)
class WorstCase:
    """The worst outcome that can happen."""

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        worst = np.where(probabilities > 0, costs, -np.inf).argmax(axis=-1, keepdims=True)
        return np.asarray(np.arange(costs.shape[-1]) == worst, float)


@dataclass(frozen=True, kw_only=True)
class Entropic:
    """log E[exp(aversion * cost)] / aversion.

    Args:
        aversion: The aversion to risk, per unit of cost.
    """

    aversion: float

    def __post_init__(self) -> None:
        check("aversion", self.aversion, Positive)

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(
                special.softmax(np.log(probabilities) + self.aversion * costs, axis=-1)
            )

    def penalty(self, probabilities: Array, weights: Array) -> Array:
        """What a convex measure that is not coherent takes off the reweighted mean.

        Args:
            probabilities: A row for each distribution.
            weights: What the measure made of them.
        """
        return np.asarray(special.rel_entr(weights, probabilities).sum(axis=-1) / self.aversion)


@dataclass(frozen=True, kw_only=True)
class ChiSquared:
    """The worst mean over a ball about the probabilities (Philpott, de Matos and Kapelevich, 2018).

    Args:
        radius: The ball's Euclidean radius. 0 gives the mean, and from the square root of 2 on it
            is the worst case. For n equally likely outcomes, the modified chi-squared distance
            is n times its square.
    """

    radius: float

    def __post_init__(self) -> None:
        check("radius", self.radius, NonNegative)

    def __call__(self, probabilities: Array, costs: Array) -> Array:
        weights = worst_in_euclidean_ball(*_as_rows(probabilities, costs), self.radius)
        return weights.reshape(np.shape(costs))


@dataclass(frozen=True, kw_only=True)
class Wasserstein:
    """The worst mean over the distributions on the same outcomes within a Wasserstein distance.

    The distance between two outcomes is the L1 distance between their random values. To call the
    measure yourself, give those as a third argument, with a row for each outcome.

    Args:
        radius: The most probability times distance that may be moved, in the random values' units.
    """

    radius: float

    def __post_init__(self) -> None:
        check("radius", self.radius, NonNegative)

    def __call__(self, probabilities: Array, costs: Array, outcomes: Array | None = None) -> Array:
        from scipy.spatial.distance import cdist  # slow to import

        if outcomes is None or np.shape(outcomes)[:1] != np.shape(costs)[-1:]:
            raise SdpgymError(
                "Wasserstein needs the outcomes' random values, with a row for each outcome. Call "
                "it as measure(probabilities, costs, outcomes), or give it to an agent as risk."
            )
        values = np.column_stack([np.zeros(len(outcomes)), outcomes])  # of which there may be none
        if not np.isfinite(values).all():
            raise SdpgymError("Wasserstein measures distances, so random values must be finite.")
        distances = cdist(values, values, "cityblock")
        weights = worst_in_wasserstein_ball(*_as_rows(probabilities, costs), distances, self.radius)
        return weights.reshape(np.shape(costs))


def _as_rows(probabilities: Array, costs: Array) -> tuple[Array, Array]:
    shape = np.shape(costs)
    if not shape or np.shape(probabilities)[-1:] != shape[-1:] or not np.isfinite(costs).all():
        raise SdpgymError("A risk measure takes one finite cost for each probability.")
    rows = np.broadcast_to(probabilities, shape).reshape(-1, shape[-1])
    return rows, np.reshape(costs, rows.shape)


_NAMED: dict[str, Any] = {
    "mean": Mean,
    "avar": AVaR,
    "mean-avar": MeanAVaR,
    "worst-case": WorstCase,
    "entropic": Entropic,
    "chi-squared": ChiSquared,
    "wasserstein": Wasserstein,
}
_OWN = "own"


def _not_stored(probabilities: Array, costs: Array) -> Array:
    raise SdpgymError(
        "This policy was trained with a risk measure of your own, which a file cannot hold. "
        "It can act, but to train further, make a new agent with that measure."
    )


def measure_of(given: Any) -> Measure:
    """A measure itself, or the one that a name or `{"name": ..., parameters}` describes."""
    if isinstance(given, type):
        raise SdpgymError(f"risk takes a measure, not its class. Write {given.__name__}(...).")
    if callable(given):
        check_function("A risk measure", given, "probabilities, costs")
        return given  # type: ignore[no-any-return]
    figures = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = figures.pop("name", None)
    if name == _OWN:
        return _not_stored
    if not isinstance(name, str) or name not in _NAMED:
        raise unknown("risk measure", name, _NAMED)
    if figures.keys() != (needed := defaults(_NAMED[name]).keys()):
        raise SdpgymError(f"The risk measure {name} takes {[*needed]}, not {[*figures]}.")
    return _NAMED[name](**figures)  # type: ignore[no-any-return]


def is_own(measure: Measure) -> bool:
    """Whether a measure is a user's, of which nothing proves that it is convex."""
    return type(measure) not in _NAMED.values()


def describe(measure: Any) -> dict[str, Any]:
    """A measure as JSON, for a stored policy."""
    for name, kind in _NAMED.items():
        if type(measure) is kind:
            return {"name": name, **plain(asdict(measure))}
    return {"name": _OWN}
