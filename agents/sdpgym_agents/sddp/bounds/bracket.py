"""Bracketing the optimum: where the upper model is held, and what it says."""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdpgym.checking import NonNegative, PositiveCount, check
from sdpgym.errors import SdpgymError, unknown
from sdpgym.lp.workers import Workers
from sdpgym.model.columns import Array
from sdpgym.model.criteria import NEGLIGIBLE_WEIGHT
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.graphs import children_key, not_plain, stratified_noise, walk
from sdpgym_agents.sddp.bounds.upper import UpperModel
from sdpgym_agents.sddp.cuts.value_function import ValueFunction

_KEYWORDS = {"points": Annotated[PositiveCount, Field(le=20_000)], "lipschitz": NonNegative | None}
POINTS = 200
_MOST_ROUNDS, _MOST_CORNERS = 8, 1024
_CANDIDATES, _LEAST_PATHS = 8, 16
_ALIKE = 1e-7


@dataclass(frozen=True)
class Bracket:
    """The optimum lies from `low` to `high`, in the problem's sense."""

    low: float
    high: float
    gap: float
    """The width, as a fraction of the cuts' bound."""

    def __str__(self) -> str:
        return f"The optimum lies from {self.low:,.10g} to {self.high:,.10g}."


def bracket_of(sign: float, lower: float, upper: float) -> Bracket:
    """The bracket of two costs, for a problem whose values are `sign` times costs."""
    if upper < lower - 1e-6 * (1 + abs(lower)):
        raise SdpgymError(
            f"The two bounds cross, at {sign * lower:.10g} and {sign * upper:.10g}. A given "
            "lipschitz is too small, or a given bound is no bound."
        )
    low, high = sorted([sign * lower, sign * max(upper, lower)])
    return Bracket(low, high, (high - low) / abs(lower) if lower else math.inf if high > low else 0)


def check_keywords(given: bool | dict[str, Any], graph: PolicyGraph) -> dict[str, Any]:
    """The keywords of `bracket`. A graph whose cost-to-go may lie above its chords is refused."""
    keywords = {"points": POINTS} | ({} if isinstance(given, bool) else given)
    for name in keywords.keys() - _KEYWORDS.keys():
        raise unknown("keyword of bracket:", name, _KEYWORDS)
    if not_plain(graph) or graph.has_integers:
        raise SdpgymError(
            "The upper model needs a convex graph: no options, candidate models, objective states "
            "or integers. Use estimate for a statistical gap."
        )
    return {name: check(name, value, _KEYWORDS[name]) for name, value in keywords.items()}


def upper_model(
    policy: ValueFunction,
    workers: Workers,
    seed: int,
    points: int = POINTS,
    lipschitz: float | None = None,
    rough: bool = False,
) -> UpperModel:
    """The upper model at the latest trial points and where the policy goes.

    A `rough` one is as valid, but keeps to the trial points and makes its decisions once.
    """
    from sdpgym_agents.sddp.plugins.spreading import spread  # loads numba

    graph, rng = policy.graph, np.random.default_rng([seed, 2**31])
    first = {key: k for k, n in enumerate(graph.nodes) if (key := children_key(n.transitions))}
    boxes = policy.incoming_bounds if lipschitz is None else None
    chosen = {}
    visited = defaultdict(list) if rough else _visited(policy, workers, len(first), points, rng)
    for key, number in first.items():
        pool, child = policy.pools[number][0], graph.nodes[number].transitions.children[0]
        corners = np.zeros((0, len(graph.initial)))
        candidates = np.concatenate([*visited[key], pool.points[:points], corners])
        if boxes is not None:
            corners = _corners(policy, boxes[child])
        elif not len(candidates):
            candidates = graph.initial.clip(*graph.nodes[number].state_bounds)[None]
        if len(candidates := _distinct(candidates)) > points:
            luck, size = rng.random(points), len(graph.initial)
            candidates = candidates[spread(candidates, corners, size, *pool.cuts()[:2], luck)]
        chosen[key] = _distinct(np.concatenate([corners, candidates]))
    upper = UpperModel(policy, workers, chosen, lipschitz, 1 if rough else _MOST_ROUNDS)
    if upper.value == math.inf:
        raise SdpgymError(
            "The upper model finds no feasible policy, since some states within the bounds have "
            f"no feasible decision. {_advice(policy)}"
        )
    return upper


def _visited(
    policy: ValueFunction, workers: Workers, families: int, points: int, rng: np.random.Generator
) -> dict[bytes, list[Array]]:
    graph, paths = policy.graph, _CANDIDATES * points
    steps = math.inf
    if not graph.horizon:  # one path then gives many points
        mean_length = graph.criterion.length / -math.log(NEGLIGIBLE_WEIGHT)
        steps = 2 * mean_length + families
        paths = max(math.ceil(paths * families / steps), _LEAST_PATHS)
    found: dict[bytes, list[Array]] = defaultdict(list)
    decide = partial(policy.decide, workers=workers)
    for visit in walk(graph, decide, paths, stratified_noise(rng), False, steps):
        found[children_key(graph.nodes[visit.node].transitions)].append(visit.outgoing)
    return found


def _corners(policy: ValueFunction, box: Array) -> Array:
    """With these among its points, an interpolant covers every state."""
    names = policy.graph.states.names
    for state in np.flatnonzero(np.isinf(box).any(axis=0)):
        raise SdpgymError(f"The state {names[state]!r} is unbounded. Bound it. {_advice(policy)}")
    if 2 ** int((box[1] > box[0]).sum()) > _MOST_CORNERS:
        raise SdpgymError(f"The box of {len(names)} states has too many corners. {_advice(policy)}")
    corners = [*itertools.product(*(sorted({*ends}) for ends in box.T.tolist()))]
    return np.array(corners).reshape(len(corners), len(names))


def _advice(policy: ValueFunction) -> str:
    planes = (abs(pools[0].export()["planes"][:, :-1]) for pools in policy.pools)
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
