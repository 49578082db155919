"""Scenes of the production plan, the portfolio and the airline's network."""

import numpy as np

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, share_of, sketched
from sdpgym.model.columns import Array
from sdpgym.problems.airline import CLASSES, ITINERARIES, Airline
from sdpgym.problems.portfolio import Portfolio
from sdpgym.problems.production import Production

_AIRPORTS = {"H": (320, 190), "A": (50, 190), "B": (590, 190), "C": (320, 26)}
_MOST_NUMBERED = 12


@sketched
def _production(problem: Production, moment: Moment, sketch: Sketch) -> None:
    goods = moment.count("stock")
    stocks, demands = moment.vector("stock", goods), moment.vector("demand", goods)
    pitch = min(560 / max(goods, 1), 110)
    for y, name in (270, "works"), (170, "stock"), (40, "demand"):
        sketch.note(8, y, name, "left")
    for good, (stock, demand) in enumerate(zip(stocks, demands, strict=True)):
        x = 350 + pitch * (good - (goods - 1) / 2)
        sketch.note(x, 302, f"good {good}")
        icons.factory(sketch, x, 254, scale=0.66)
        sketch.arrow((x, 251), (x, 236))
        icons.shelves(sketch, (x - 0.42 * pitch, 124, 0.84 * pitch, 94), stock, 40)
        sketch.label(x, 112, amount(stock), bold=True)
        sketch.arrow((x, 102), (x, 86))
        sketch.tank(x - 14, 24, 28, 58, share_of(demand, demands.max()), s.BLUE)
        sketch.label(x, 12, amount(demand))


@sketched
def _portfolio(problem: Portfolio, moment: Moment, sketch: Sketch) -> None:
    if moment["period"] == problem.horizon:
        wealth = f"All is sold, for a final wealth of {amount(-moment.cost('wealth'))}."
        sketch.gauge(20, 150, 600, 22, 1, s.GOLD)
        sketch.label(s.WIDTH / 2, 196, wealth, size=11)
        return
    assets = moment.count("holding")
    held, cash, own = moment.vector("holding", assets), moment["cash"], moment.vector("own", assets)
    sketch.box(20, 270, 600, 22, s.GOLD)
    sketch.box(20, 270, 600 * share_of(held.sum(), held.sum() + cash), 22, s.BLUE)
    sketch.label(20, 304, f"in assets {amount(held.sum())}", align="left", bold=True)
    sketch.label(620, 304, f"in cash {amount(cash)}", align="right", bold=True)
    sketch.note(
        20, 246, f"the holding in each of {assets} assets, at most {amount(held.max())}", "left"
    )
    sketch.bars(20, 136, 600, 96 * held / (held.max() or 1), s.BLUE)
    if assets <= _MOST_NUMBERED:
        for asset, value in enumerate(held):
            sketch.note(20 + 600 * (asset + 0.5) / assets, 126, amount(value))
    widest, market = abs(own).max(), moment["market_0"]
    sketch.note(20, 102, f"each asset's own return this week, within ±{widest:.1%}", "left")
    sketch.bars(20, 48, 600, 42 * own / (widest or 1), [s.RED if r < 0 else s.GREEN for r in own])
    sketch.label(
        620, 102, f"market {market:+.1%}", s.RED if market < 0 else s.GREEN, 9, "right", True
    )


def _draw_flight(sketch: Sketch, x: float, y: float, way: int, taken: Array, seats: Array) -> None:
    """An aircraft that heads right if `way` is 1, with its two cabins filled as they are sold."""

    def part(points: list[tuple[float, float]], colour: str) -> None:
        sketch.polygon(np.multiply(points, (way, 1)) + np.array([x, y]), colour)

    part([(-78, 6), (-84, 24), (-74, 24), (-58, 6)], s.GREY)
    part([(-80, 9), (62, 9), (76, 4), (82, -3), (74, -9), (-62, -9)], s.GREY)
    for cabin, (rear, length, colour) in enumerate([(34, 28, s.ORANGE), (-58, 88, s.BLUE)]):
        for end, fill in (1, s.WHITE), (min(share_of(taken[cabin], seats[cabin]), 1), colour):
            front = rear + length * end
            part([(rear, -5), (front, -5), (front, 5), (rear, 5)], fill)
        text = f"{amount(taken[cabin])}/{amount(seats[cabin])}"
        sketch.label(x + way * (rear + length / 2), y - 18, text, colour, 8)


@sketched
def _airline(problem: Airline, moment: Moment, sketch: Sketch) -> None:
    products = moment.count("booked")
    # The products that can be cancelled come first.
    cancelled = moment.vector("cancelled", moment.count("cancelled"))
    sold = moment.vector("booked", products) - np.pad(cancelled, (0, products - len(cancelled)))
    routes = ITINERARIES[: products // len(CLASSES)]
    business = np.array([kind.startswith("B") for kind in CLASSES])
    by_cabin = sold.reshape(-1, len(CLASSES)) @ np.column_stack([business, ~business])
    seats = np.array([problem.arguments.get(f"{c}_seats", 0) for c in ("business", "economy")])
    places = {"AH": (185, 222, 1), "HA": (185, 160, -1), "BH": (455, 222, -1), "HB": (455, 160, 1)}
    places |= {"CH": (210, 76, 1), "HC": (430, 76, 1)}
    for spoke in "ABC":
        if f"{spoke}H" in routes:
            sketch.line([_AIRPORTS["H"], _AIRPORTS[spoke]], s.SKY, 2)
    for leg, (x, y, way) in places.items():
        if flying := [index for index, route in enumerate(routes) if leg in route]:
            _draw_flight(sketch, x, y, way, by_cabin[flying].sum(axis=0), seats)
            sketch.note(x + 8 * way, y + 18, f"{leg[0]} to {leg[1]}")
    for name, (x, y) in _AIRPORTS.items():
        if any(name in route for route in routes):
            sketch.disc(x, y, 22 if name == "H" else 16, s.INK)
            sketch.label(x, y, name, s.WHITE, 11, bold=True)
    dates, date = problem.criterion.length, int(moment["period"])
    asked = amount(moment.vector("requests", products).sum())
    text = f"booking date {date + 1} of {dates}, with {asked} new requests"
    sketch.label(s.WIDTH / 2, 304, text if date < dates else "departure")
    sketch.gauge(120, 284, 400, 8, date / dates, s.GREY)
    sketch.label(620, 26, "business seats sold", s.ORANGE, 8, "right")
    sketch.label(620, 12, "economy seats sold", s.BLUE, 8, "right")


SCENES: dict[type, Drawing] = {Production: _production, Portfolio: _portfolio, Airline: _airline}
