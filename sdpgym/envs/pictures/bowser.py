"""The scene of bowser routing: a map of the site, and the fuel in each tank."""

import functools

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, share_of, sketched
from sdpgym.model.columns import Array
from sdpgym.problems.bowser.random_sites import RandomBowser
from sdpgym.problems.bowser.routing import CISTERN, Bowser, BowserLocation

_CENTRE, _RADII = np.array([236, 156]), np.array([196, 116])
_MOST_ON_A_RING, _MOST_NUMBERED = 10, 60
_MOST_GAUGES, _MOST_AT_A_NODE = 8, 3
_LEAST_LABELLED = 80  # the pixels that a road needs for its length to be written on it
_ROAD = "#c3c9d2"


@functools.lru_cache(maxsize=8)
def _layout(nodes: int, roads: tuple[tuple[int, int], ...]) -> Array:
    """A point for each node, near to those of its neighbours. A site has no coordinates.

    Classical scaling of the numbers of roads between nodes gives a rough map. Each node then moves
    to one of some well-spaced points, so that no two overlap.
    """
    graph = coo_array((np.ones(len(roads)), tuple(np.transpose(roads))), (nodes, nodes))
    hops = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    squares = np.minimum(hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    rough = np.pad(np.linalg.eigh(centred)[1], [(0, 0), (0, 1)])[:, :2]
    rough /= abs(rough).max(axis=0).clip(min=1e-9)
    if nodes > _MOST_NUMBERED:
        return np.asarray(_CENTRE + _RADII * rough)
    angles: Array
    radii: Array
    if nodes <= _MOST_ON_A_RING:
        angles, radii = 2 * np.pi * (np.arange(nodes) + 0.25) / nodes, np.ones(nodes)
    else:  # as a sunflower's seeds lie, of which no three are in line
        counts = np.arange(1, nodes + nodes // 3 + 1)
        angles, radii = np.pi * (3 - 5**0.5) * counts, 1.08 * np.sqrt(counts / len(counts))
    spaced = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    chosen = linear_sum_assignment(cdist(rough, spaced, "sqeuclidean"))[1]
    return np.asarray(_CENTRE + _RADII * spaced[chosen])


def _draw_roads(problem: Bowser, sketch: Sketch, points: Array, here: int, radius: float) -> None:
    """One-way roads are arrows. Those that the bowser can take stand out, with their lengths."""
    arcs = sorted(problem.site.arcs, key=lambda arc: arc[0] == here)
    for origin, target, length in arcs:
        way = points[target] - points[origin]
        tip = points[target] - way * (radius + 1) / max(float(np.hypot(*way)), radius + 1)
        if origin == here != target:
            sketch.arrow(points[origin], tip, s.RED, 1.8)
            if np.hypot(*way) > _LEAST_LABELLED:
                x, y = points[origin] + 0.55 * way
                sketch.box(x - 13, y - 7, 26, 14, s.WHITE)
                sketch.label(x, y, amount(round(length, 0 if length >= 10 else 1)), s.RED, 8)
        elif np.isinf(problem.lengths[target, origin]):
            sketch.arrow(points[origin], tip, _ROAD)
        elif origin < target:
            sketch.line([points[origin], points[target]], _ROAD, 1.5)


def _draw_asset(sketch: Sketch, x: float, y: float, name: str, dry: bool) -> None:
    """A digger."""
    colour = s.ORANGE if dry else s.GREEN
    sketch.line([(x + 6, y + 10), (x + 14, y + 20), (x + 18, y + 8)], colour, 2)
    sketch.box(x - 10, y + 4, 17, 14, colour)
    sketch.box(x - 12, y, 22, 4, s.INK)
    sketch.label(x - 1.5, y + 11, name, s.WHITE, 7.5, bold=True)


def _draw_gauges(problem: Bowser, sketch: Sketch, load: float, tanks: Array) -> None:
    site = problem.site
    rows = [("bowser", load, site.bowser_capacity, s.RED)]
    for asset in range(min(site.assets, _MOST_GAUGES)):
        rows.append((f"asset {asset}", tanks[asset], site.tank_capacity[asset], s.GREEN))
    pitch = min(42, 280 / len(rows))
    top = 150 + pitch * (len(rows) - 1) / 2
    for row, (name, fuel, size, colour) in enumerate(rows):
        y = top - row * pitch
        sketch.gauge(496, y, 130, 11, share_of(fuel, size), colour)
        sketch.note(496, y + 19, name, "left")
        text = f"{amount(fuel)} of {amount(size)}"
        sketch.label(626, y + 19, text, s.INK if fuel else s.ORANGE, 8, "right", bold=not fuel)
    if site.assets > _MOST_GAUGES:
        sketch.note(496, 10, f"and {site.assets - _MOST_GAUGES} more assets", "left")


def _site(problem: Bowser, moment: Moment, sketch: Sketch) -> None:
    site, here = problem.site, int(moment["node"])
    tanks = moment.vector("tank", site.assets)
    if isinstance(problem, BowserLocation):  # whose last observation keeps no positions
        places = moment.vector("asset_node", site.assets * (moment["period"] < site.periods))
    else:
        places = np.array(problem.places(min(int(moment["period"]), site.periods - 1), ()))
    points = _layout(site.nodes, tuple(arc[:2] for arc in site.arcs))
    radius = 11 if site.nodes <= _MOST_NUMBERED else 2.5
    _draw_roads(problem, sketch, points, here, radius)
    for node, (x, y) in enumerate(points):
        fill, size = (s.GOLD, 12) if node == CISTERN else (s.PALE, radius)
        sketch.disc(x, y, size, fill, s.RED if node == here else s.GREY)
        if size > 5:
            sketch.label(x, y, str(node), size=8)
    sketch.disc(16, 308, 6, s.GOLD, s.GREY)
    sketch.note(26, 308, "cistern", "left")
    for node in np.unique(places).astype(int):
        assets = np.flatnonzero(places == node)
        shown = assets[:_MOST_AT_A_NODE]
        for index, asset in enumerate(shown):
            x, y = points[node] + (31 * (index - (len(shown) - 1) / 2), -radius - 22)
            more = "+" * (index == _MOST_AT_A_NODE - 1 < len(assets) - 1)
            _draw_asset(sketch, x, y, more or str(asset), not tanks[asset])
    x, y = points[here]
    icons.truck(sketch, x, y + radius + 1, amount(moment["load"]), "#f08a80")
    _draw_gauges(problem, sketch, moment["load"], tanks)


def _random_site(problem: RandomBowser, moment: Moment, sketch: Sketch) -> None:
    state = problem.read(np.array([moment.frames[-1].observation]))[1]
    parameters = [int(column[0]) for column in state[len(problem.initial_state) :]]
    _site(problem.bowser_fuel(parameters), moment, sketch)


SCENES: dict[type, Drawing] = {Bowser: sketched(_site), RandomBowser: sketched(_random_site)}
