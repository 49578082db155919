"""The optimum or bound from which gaps are measured, and the evidence that one is wrong."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sdpgym.agent.training import Result
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Average, Discounted
from sdpgym.model.dynamic import Conditional, DynamicProgram
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.problem import SIGNS, Problem

_MOST_WEIGHT_CUT_OFF = 1e-4
_TOLERANCE = 1e-3  # covers a cut-off episode, and actions that are rounded to float32
_DOUBT = 1e-4  # the chance that sampling alone beats a true reference
_LEAST_EPISODES = 30


class Reference(NamedTuple):
    """A result that can serve as a reference, and who vouches for it."""

    result: Result
    claimant: str | None = None
    """The name of the agent that claims it. None if one of sdpgym's planners proved it."""


def is_reference(problem: Problem, result: Result) -> bool:
    """Whether a result is an optimum or a bound for the mean score of the problem's episodes.

    None is if episodes are cut off so early that their scores leave out part of the value.
    """
    criterion = problem.criterion
    cut_short = isinstance(criterion, Discounted) and (
        criterion.weight(criterion.length) > _MOST_WEIGHT_CUT_OFF
    )
    stated = result.value is not None and bool(np.isfinite(result.value))
    return stated and not (cut_short or result.kind == "estimate" or result.risk_adjusted)


def best_reference(references: Iterable[Reference]) -> Reference | None:
    """A proven reference before any claim; of those the optimum, or else the tightest bound."""

    def merit(reference: Reference) -> tuple[bool, bool, float]:
        result = reference.result
        tightness = SIGNS[result.sense] * (result.value or 0)
        return reference.claimant is None, result.kind == "optimum", tightness

    return max(references, key=merit, default=None)


def is_noiseless(problem: Problem) -> bool:
    """Whether nothing is left to chance, so that no single episode can beat the optimum."""
    if isinstance(problem.criterion, Average):  # where a stretch of periods can beat the long run
        return False
    if isinstance(problem, InstanceDistribution):  # the instance itself is drawn
        return False
    if isinstance(problem, DynamicProgram):
        noises = [step.noise for steps in [problem.opening, *problem.schedule] for step in steps]
        sizes = (n.outcomes if isinstance(n, Conditional) else len(n.values) for n in noises)
        return all(size == 1 for size in sizes)
    if isinstance(problem, PolicyGraph):
        nodes = problem.nodes
        branches = (len(way.children) for way in [problem.root, *(n.transitions for n in nodes)])
        random = any(len(node.outcomes) > 1 or node.unlisted for node in nodes)
        return not (random or problem.stops_at_random or max(branches) > 1)
    return problem.draws == 0


def beats(scores: Array, reference: Result, noiseless: bool, optimal: Array | None) -> bool:
    """Whether a policy's scores are better than a reference by more than sampling can explain.

    Args:
        scores: Of shape (training seeds, episodes).
        reference: An optimum or a bound.
        noiseless: Whether the problem has no randomness.
        optimal: A proven optimal policy's scores on the same episodes, if one played. A policy
            that does no better than that one has merely met kind episodes.
    """
    sign, value = SIGNS[reference.sense], reference.value or 0.0
    slack = _TOLERANCE * max(abs(value), abs(scores).mean()) + (reference.error or 0.0) + 1e-9
    gains = sign * (value - scores.mean(axis=0))
    if noiseless:
        return bool(gains.mean() > slack)
    if optimal is not None and len(optimal) >= len(gains):
        paired = sign * (optimal[: len(gains)] - scores.mean(axis=0))
        if not _surely_above(paired, slack):
            return False
    return _surely_above(gains, slack)


def _surely_above(gains: Array, slack: float) -> bool:
    """Student's one-sided test, widened for an outcome too rare to have come up yet."""
    from scipy.special import stdtrit

    if (count := len(gains)) < _LEAST_EPISODES:
        return False
    sampling = stdtrit(count - 1, 1 - _DOUBT) * gains.std(ddof=1) / count**0.5
    unseen = -np.log(_DOUBT) / count * np.ptp(gains)
    return bool(gains.mean() > slack + sampling + unseen)


def contradicts(claim: Result, proven: Result) -> bool:
    """Whether an agent's optimum or bound cannot hold beside one that is proven."""
    if claim.kind == "estimate" or claim.risk_adjusted or claim.value is None:
        return False
    value = proven.value or 0.0
    slack = 1e-6 * abs(value) + (proven.error or 0.0) + (claim.error or 0.0) + 1e-9
    excess = SIGNS[proven.sense] * (claim.value - value)
    too_poor = proven.kind == "optimum" and excess > slack
    return too_poor or (claim.kind == "optimum" and excess < -slack)
