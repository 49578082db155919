"""Scenes of hydrothermal planning: reservoirs, their inflows, and the loads that they serve."""

from typing import TypeAlias

import numpy as np

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, share_of, sketched
from sdpgym.model.columns import Array
from sdpgym.problems.hydrothermal.autoregressive import HydrothermalAR
from sdpgym.problems.hydrothermal.cascade import SEA, HydrothermalCascade
from sdpgym.problems.hydrothermal.planning import Hydrothermal
from sdpgym.problems.hydrothermal.stationary import HydrothermalStationary
from sdpgym.problems.hydrothermal.system import MONTHS

_Regional: TypeAlias = Hydrothermal | HydrothermalAR | HydrothermalStationary
_BRAZIL = ("South-east", "South", "North-east", "North")
_MONTH_NAMES = (
    "January February March April May June July August September October November December"
)
_MOST_REGIONS, _MOST_SIDEWAYS = 6, 4


def _reservoir(
    sketch: Sketch, x: float, y: float, width: float, height: float, share: float
) -> None:
    """A valley in section with its dam at the right. The water's area is the share that is full."""
    dam, slope = x + 0.86 * width, 0.36 * width
    floor = dam - x - slope
    area = min(max(share, 0), 1) * (floor + slope / 2)
    depth = (np.sqrt(floor**2 + 2 * slope * area) - floor) / slope
    for level, colour in (1, s.PALE), (depth, s.BLUE):
        top = y + level * height
        sketch.polygon(
            [(x + slope * (1 - level), top), (x + slope, y), (dam, y), (dam, top)], colour
        )
    sketch.polygon([(x, y + height), (x, y), (x + slope, y)], "#b8c99d")
    crest = y + 1.06 * height
    sketch.polygon([(dam, y), (dam, crest), (dam + 0.04 * width, crest), (x + width, y)], s.GREY)


def _draw_grid(sketch: Sketch, exchange: Array, places: Array) -> None:
    """The lines between the regions that are shown, and to the hubs, as bows below the towns."""
    joined = np.argwhere(np.triu((exchange + exchange.T)[: len(places), : len(places)], 1))
    along = np.linspace(0, 1, 24)
    for first, second in joined:
        (left, y0), (right, y1) = places[first], places[second]
        sag = abs(right - left) / 17 * 4 * along * (1 - along) * (y0 == y1)
        sketch.line(np.column_stack([left + (right - left) * along, y0 + (y1 - y0) * along - sag]))


@sketched
def _regions(problem: _Regional, moment: Moment, sketch: Sketch) -> None:
    system = problem.system
    regions = len(system.storage)
    shown = min(regions, _MOST_REGIONS)
    stored, inflows = moment.vector("stored", shown), moment.vector("inflow", shown)
    month = int(moment["period" if problem.horizon else "node"]) % len(system.demand)
    ended = bool(problem.horizon) and moment["period"] == problem.horizon
    pitch = s.WIDTH / shown
    middles = (np.arange(shown) + 0.5) * pitch
    hubs = len(system.exchange) - regions if shown == regions else 0
    places = [(x, 44.0) for x in middles] + [
        (s.WIDTH * (k + 1) / (hubs + 1), 8) for k in range(hubs)
    ]
    _draw_grid(sketch, system.exchange, np.array(places))
    for x, y in places:
        sketch.disc(x, y, 3.5, s.GREY)
    built_in = problem.arguments.get("data") is None and regions == len(_BRAZIL)
    for region, x in enumerate(middles):
        sketch.label(x, 292, _BRAZIL[region] if built_in else f"region {region}", bold=True)
        width, full = min(pitch - 24, 170), share_of(stored[region], system.storage[region])
        _reservoir(sketch, x - width / 2, 146, width, 78, full)
        text = f"{amount(stored[region])} stored, {full:.0%}" if pitch > 130 else f"{full:.0%} full"
        sketch.label(x, 135, text, size=8.5)
        sketch.arrow((x, 125), (x, 104), s.GOLD, 2)
        icons.town(sketch, x - 26, 66)
        icons.factory(sketch, x + 26, 66, "#a08c7d", 0.62)
        if not ended:
            load = system.demand[month, region]
            icons.cloud(sketch, x, 252)
            sketch.arrow(
                (x - 20, 249),
                (x - 20, 228),
                s.BLUE,
                0.5 + min(3 * share_of(inflows[region], load), 5),
            )
            sketch.note(x - 10, 240, f"in {amount(inflows[region])}", "left")
            sketch.label(x, 56, f"load {amount(load)}", size=8.5)
    notes = [_MONTH_NAMES.split()[month]] * (len(system.demand) == MONTHS and not ended)
    notes += [f"the first {shown} of {regions} regions"] * (shown < regions)
    sketch.note(s.WIDTH / 2, 312, ", ".join(notes))


def _few_rivers(
    problem: HydrothermalCascade, moment: Moment, sketch: Sketch, rivers: list[Array]
) -> None:
    """Each river from its source at the left, with its bus at the right."""
    system, count = problem.system, len(problem.system.storage)
    full, inflows = moment.vector("volume", count) / system.storage, moment.vector("inflow", count)
    pitch = 300 / len(rivers)
    height = min(0.4 * pitch, 64)
    fall = min((pitch - height - 40) / 3, 24)
    grounds = 300 - pitch * (np.arange(len(rivers)) + 0.5) - height / 2 + 1.5 * fall
    buses = 300 - 300 / len(system.load) * (np.arange(len(system.load)) + 0.5) - 14
    for river, ground in zip(rivers, grounds + 8, strict=True):
        for step, reservoir in enumerate(river):
            x, y = 14 + 124 * step, ground - step * fall
            sketch.arrow((x + 96, y + 2), (x + 122, y + 2 - fall / 2), s.BLUE)
            _reservoir(sketch, x, y, 98, height, full[reservoir])
            sketch.label(x + 49, y - 9, f"{full[reservoir]:.0%} full", size=8)
            if inflows[reservoir]:
                sketch.label(x + 44, y + height + 8, f"↓ {amount(inflows[reservoir])}", s.BLUE, 8)
        sketch.arrow((x + 104, y + height / 2), (552, buses[system.bus[river[0]]] + 16), s.GOLD, 2)
    if len(buses) > 1:
        sketch.line([(590, buses[0] - 22), (590, buses[-1] + 42)], s.GREY)
    for load, y in zip(system.load, buses, strict=True):
        icons.town(sketch, 578, y)
        icons.factory(sketch, 618, y, "#a08c7d", 0.5)
        sketch.label(592, y - 11, f"load {amount(load)}", size=8.5)


def _many_rivers(
    problem: HydrothermalCascade, moment: Moment, sketch: Sketch, rivers: list[Array]
) -> None:
    """Each river from its source at the top. Those that feed one bus stand above its load."""
    system, count = problem.system, len(problem.system.storage)
    full = moment.vector("volume", count) / system.storage
    rivers = sorted(rivers, key=lambda river: system.bus[river[0]])
    left, pitch = 64, 566 / len(rivers)
    middles = left + pitch * (np.arange(len(rivers)) + 0.5)
    width = min(0.8 * pitch, 60) if pitch > 4 else pitch
    for river, x in zip(rivers, middles, strict=True):
        if pitch > 4:
            sketch.line([(x, 290), (x, 82)], s.SKY, min(pitch / 8, 2.5))
        for step, reservoir in enumerate(river):
            sketch.tank(x - width / 2, 252 - 54 * step, width, 42, full[reservoir], s.BLUE)
    fed = system.bus[[river[0] for river in rivers]]
    for bus, load in enumerate(system.load):
        own = middles[fed == bus]
        span = own[-1] - own[0] + width
        sketch.box(own[0] - width / 2, 72, span, -52 * load / system.load.max(), s.GOLD)
    for y, text in (273, "source"), (111, "mouth"), (56, "load"):
        sketch.note(left - 8, y, text, "right")
    sketch.note(
        s.WIDTH / 2, 308, f"{count:,} reservoirs on {len(rivers)} rivers, and how full each is"
    )
    sketch.note(
        s.WIDTH / 2, 8, f"{len(system.load)} buses, with loads up to {amount(system.load.max())}"
    )


@sketched
def _cascade(problem: HydrothermalCascade, moment: Moment, sketch: Sketch) -> None:
    downstream = problem.system.downstream
    rivers = np.split(np.arange(len(downstream)), np.flatnonzero(downstream == SEA)[:-1] + 1)
    (_few_rivers if len(rivers) <= _MOST_SIDEWAYS else _many_rivers)(
        problem, moment, sketch, rivers
    )


SCENES: dict[type, Drawing] = {
    Hydrothermal: _regions,
    HydrothermalAR: _regions,
    HydrothermalStationary: _regions,
    HydrothermalCascade: _cascade,
}
