"""Where instances come from: published names, the test bed, files, and a generator."""

import functools
import itertools
import json
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError, unknown
from sdpgym.formats.documents import read_json
from sdpgym.problems.bowser.site import Site

GENERATED = "generated"
_VARIED = ("sites", "tank_initial", "consumption_mean", "penalty")


@functools.cache
def _published() -> dict[str, Any]:
    text = resources.files(__package__).joinpath("published.json").read_text(encoding="utf-8")
    found: dict[str, Any] = json.loads(text)
    return found


def is_built_in(instance: object) -> bool:
    """Whether the instance needs no file."""
    return not isinstance(instance, str) or instance in (*_published()["named"], GENERATED)


def find_site(instance: object) -> Site:
    """The site behind a name, a test-bed number, a path, or the keys of an instance file."""
    named = _published()["named"]
    if isinstance(instance, int) and not isinstance(instance, bool):
        return _test_bed(instance)
    if isinstance(instance, dict):
        return Site.of(instance)
    if not isinstance(instance, str):
        raise SdpgymError(f"instance cannot be {instance!r}: give a name, a number or a path.")
    if instance in named:
        return Site.of(named[instance])
    path = Path(instance)
    if not (path.suffix or path.name != instance or path.exists()):
        raise unknown("instance", instance, [*named, GENERATED])
    figures = read_json(instance)
    try:
        return Site.of(figures)
    except SdpgymError as error:
        raise SdpgymError(f"{instance}: {error}") from None


def _test_bed(number: int) -> Site:
    bed = _published()["testbed"]
    cases = list(itertools.product(*(bed[key] for key in _VARIED)))
    if not 0 <= number < len(cases):
        raise SdpgymError(f"The test bed has instances 0 to {len(cases) - 1}, not {number}.")
    figures = bed | dict(zip(_VARIED, cases[number], strict=True))
    site = figures.pop("sites")
    return Site.of(figures | site)


def generate_site(nodes: int = 20, assets: int = 6, periods: int = 8, seed: int = 0) -> Site:
    """A random site, on which every node can be reached from every other.

    Nodes lie in a square. Two-way roads follow a shortest spanning tree and join each node to
    its two nearest, and the bowser can wait anywhere. Each period, an asset stays or takes one
    road; its pair of uncertain positions is that node and one next to it.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    # RandomState, because NumPy promises that its streams never change.
    rng = np.random.RandomState(seed)
    points = rng.uniform(0, 100 * np.sqrt(nodes), (nodes, 2))
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    roads = minimum_spanning_tree(distance).toarray() > 0
    np.put_along_axis(roads, distance.argsort(axis=1)[:, :3], True, axis=1)
    roads |= roads.T

    def wander(places: list[int]) -> list[int]:
        return [int(rng.choice(np.flatnonzero(roads[place]))) for place in places]

    path = [rng.randint(nodes, size=assets).tolist()]
    while len(path) < periods:
        path.append(wander(path[-1]))
    return Site.of(
        {
            "periods": periods,
            "nodes": nodes,
            "bowser_capacity": 10 * assets,
            "refuel_step": 5,
            "tank_capacity": [10] * assets,
            "tank_initial": rng.randint(5, 11, size=assets),
            "consumption_mean": rng.randint(1, 4, size=(assets, periods)),
            "consumption_max": 7,
            "penalty": 100,
            "arcs": [(i, j, round(distance[i, j], 1)) for i, j in np.argwhere(roads)],
            "asset_nodes": path,
            "asset_node_pairs": [list(zip(row, wander(row), strict=True)) for row in path],
        }
    )
