"""Bracketing the optimum: where the upper model is held, and what it says."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import Field

from sdpgym.checking import NonNegative, PositiveCount, check
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.criteria import NEGLIGIBLE_WEIGHT
from sdpgym.model.graph.process import PolicyGraph
from sdpgym_agents.graphs import kin_of, not_convex, stratified_noise, walk
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.aversion import Aversion
from sdpgym_agents.sddp.floors import reachable_bounds
from sdpgym_agents.sddp.upper import UpperModel
from sdpgym_agents.sddp.workers import Workers

Bracketing: TypeAlias = bool | dict[str, Any]
_KEYWORDS = {"points": Annotated[PositiveCount, Field(le=20_000)], "lipschitz": NonNegative | None}
POINTS = 200
_MOST_ROUNDS = 8
_MOST_CORNERS = 1024
_CANDIDATES, _LEAST_PATHS = 8, 16
_ALIKE = 1e-7


@dataclass(frozen=True)
class Bracket:
    """The optimum lies from `low` to `high`, in the problem's sense."""

    low: float
    high: float
    gap: float
    """The width, as a fraction of the cuts' bound."""

    @classmethod
    def of(cls, sign: float, lower: float, upper: float) -> "Bracket":
        """The bracket of two costs."""
        if upper < lower - 1e-6 * (1 + abs(lower)):
            raise SdpgymError(
                f"The two bounds cross, at {sign * lower:.10g} and {sign * upper:.10g}. A given "
                "lipschitz is too small, or a given bound is no bound."
            )
        low, high = sorted([sign * lower, sign * max(upper, lower)])
        return cls(low, high, (high - low) / abs(lower) if lower else math.inf if high > low else 0)

    def __str__(self) -> str:
        return f"The optimum lies from {self.low:,.10g} to {self.high:,.10g}."


def check_keywords(given: Bracketing) -> dict[str, Any]:
    """The keywords of `bracket`."""
    keywords = {} if isinstance(given, bool) else given
    for name in keywords.keys() - _KEYWORDS.keys():
        raise unknown("keyword of bracket:", name, _KEYWORDS)
    return {name: check(name, value, _KEYWORDS[name]) for name, value in keywords.items()}


def check_convex(graph: PolicyGraph) -> None:
    """Refuse a graph whose cost-to-go may lie above its chords."""
    if not_convex(graph) or graph.has_integers:
        raise SdpgymError(
            "The upper model needs a convex graph: no options, candidate models or integers. "
            "Use estimate for a statistical gap."
        )


def upper_model(
    model: Approximation,
    aversion: Aversion,
    workers: Workers,
    seed: int,
    points: int = POINTS,
    lipschitz: float | None = None,
    rough: bool = False,
) -> UpperModel:
    """The upper model at the latest trial points and where the policy goes.

    A `rough` one is as valid, but keeps to the trial points and makes its decisions once.
    """
    from sdpgym_agents.sddp.spreading import spread  # loads numba

    graph, rng = model.graph, np.random.default_rng([seed, 2**31])
    first = {
        kin_of(n.transitions): k for k, n in enumerate(graph.nodes) if len(n.transitions.children)
    }
    boxes = reachable_bounds(graph, model.backend) if lipschitz is None else None
    chosen = {}
    visited = defaultdict(list) if rough else _visited(model, len(first), points, rng)
    for kin, number in first.items():
        pool, child = model.pools[number][0], graph.nodes[number].transitions.children[0]
        corners = np.zeros((0, len(graph.initial)))
        candidates = np.concatenate([*visited[kin], pool.points[:points], corners])
        if boxes is not None:
            corners = _corners(model, boxes[child])
        elif not len(candidates):
            candidates = graph.initial.clip(*graph.nodes[number].state_bounds)[None]
        if len(candidates := _distinct(candidates)) > points:
            luck = rng.random(points)
            candidates = candidates[
                spread(candidates, corners, len(graph.initial), *pool.cuts()[:2], luck)
            ]
        chosen[kin] = _distinct(np.concatenate([corners, candidates]))
    upper = UpperModel(model, aversion, workers, chosen, lipschitz, 1 if rough else _MOST_ROUNDS)
    if upper.value == math.inf:
        raise SdpgymError(
            "The upper model finds no feasible policy, since some states within the bounds have "
            f"no feasible decision. {_advice(model)}"
        )
    return upper


def _visited(
    model: Approximation, kin: int, points: int, rng: np.random.Generator
) -> dict[bytes, list[Array]]:
    graph, paths = model.graph, _CANDIDATES * points
    steps = math.inf
    if not graph.horizon:  # one path then gives many points
        mean_length = graph.criterion.length / -math.log(NEGLIGIBLE_WEIGHT)
        steps = 2 * mean_length + kin
        paths = max(math.ceil(paths * kin / steps), _LEAST_PATHS)
    found: dict[bytes, list[Array]] = defaultdict(list)
    for visit in walk(graph, model.decide, paths, stratified_noise(rng), False, steps):
        found[kin_of(graph.nodes[visit.node].transitions)].append(visit.outgoing)
    return found


def _corners(model: Approximation, box: Array) -> Array:
    """With these among its points, an interpolant covers every state."""
    names = model.graph.states.names
    for state in np.flatnonzero(np.isinf(box).any(axis=0)):
        raise SdpgymError(f"The state {names[state]!r} is unbounded. Bound it. {_advice(model)}")
    if 2 ** int((box[1] > box[0]).sum()) > _MOST_CORNERS:
        raise SdpgymError(f"The box of {len(names)} states has too many corners. {_advice(model)}")
    corners = [*itertools.product(*(sorted({*ends}) for ends in box.T.tolist()))]
    return np.array(corners).reshape(len(corners), len(names))


def _advice(model: Approximation) -> str:
    planes = (abs(pools[0].export()["planes"][:, :-1]) for pools in model.pools)
    steepest = max(slopes.max(initial=0) for slopes in planes)
    return (
        "The upper model can do without corners if given lipschitz, the most that a unit of any "
        f"state can be worth. The steepest cut so far has {steepest:.3g}."
    )


def _distinct(points: Array) -> Array:
    """The first of each set of points that differ only by rounding."""
    if not len(points):
        return points
    cells = (points / (_ALIKE * abs(points).max(axis=0) + 1e-300)).round()
    keys = np.hstack([cells, np.zeros((len(points), 1))])  # there may be no states
    return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
