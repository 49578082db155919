"""Scenes of inventory problems: goods pass from a supplier by road to shelves, and to customers."""

from collections.abc import Sequence

import numpy as np

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, share_of, sketched
from sdpgym.model.columns import Array
from sdpgym.problems.dual_sourcing import DualSourcing
from sdpgym.problems.inventory import LostSales, LotSizing, SmallInventory
from sdpgym.problems.markov_newsvendor import MarkovNewsvendor
from sdpgym.problems.newsvendor import Assembly, Newsvendor
from sdpgym.problems.perishable import Perishable
from sdpgym.problems.random_lot_sizing import RandomLotSizing
from sdpgym.problems.serial import Serial
from sdpgym.problems.substitution import Substitution

# The ground of a scene with one road, and where things stand along it.
_GROUND, _SUPPLIER, _ROAD, _RACK, _CUSTOMERS = 70, 46, (80, 390), (396, 126), 590
_TRUCK = 43  # the length of road that one takes
_MOST_STAGES, _MOST_AGES = 5, 6
_NOTHING = np.zeros(0)


def _road(sketch: Sketch, ends: tuple[float, float], y: float, due: Array) -> None:
    """The pipeline: what is due in 1, 2, ... periods, with the next to arrive at the right."""
    left, right = ends
    sketch.arrow((left, y), (right, y), s.GREY, 2)
    if not len(due):
        return
    pitch = min((right - left - 8) / len(due), 2 * _TRUCK)
    if pitch < _TRUCK:  # too many for trucks
        heights = 40 * due[::-1] / max(*due, 1)
        sketch.bars(left, y + 3, right - left - 8, heights, s.WOOD)
        sketch.note((left + right) / 2, y - 14, f"{amount(due.sum())} due")
        return
    for wait, load in enumerate(due, 1):
        x = right - 8 - (wait - 0.5) * pitch
        icons.truck(sketch, x, y + 1, amount(load), s.WOOD if load else s.PALE)
        sketch.note(x, y - 14, f"due in {wait}" if pitch > 56 else f"in {wait}")


def _supplier(
    sketch: Sketch, y: float, name: str, asked: float | None, colour: str = s.GREY
) -> None:
    icons.factory(sketch, _SUPPLIER, y, colour)
    sketch.label(_SUPPLIER, y - 14, name)
    if asked is not None:
        sketch.note(_SUPPLIER, y - 29, f"asked for {amount(asked)}")


def _asked(moment: Moment, part: int = 0) -> float | None:
    return moment.action[part] if moment.action else None


def _stock(
    sketch: Sketch, place: tuple[float, float, float, float], units: float, room: float
) -> None:
    icons.shelves(sketch, place, units, room)
    text, colour = (
        (f"{amount(-units)} owed", s.RED) if units < 0 else (f"stock {amount(units)}", s.INK)
    )
    sketch.label(place[0] + place[2] / 2, place[1] - 14, text, colour, bold=True)


def _customers(sketch: Sketch, y: float, demand: str, lost: float | None = None) -> None:
    sketch.arrow((_CUSTOMERS - 60, y + 20), (_CUSTOMERS - 34, y + 20))
    icons.people(sketch, _CUSTOMERS, y, s.RED if lost else s.BLUE)
    sketch.label(_CUSTOMERS, y - 14, "customers")
    sketch.note(_CUSTOMERS, y - 29, demand)
    if lost:
        sketch.label(_CUSTOMERS, y + 58, f"{amount(lost)} lost", s.RED, bold=True)


def _mean(demand: float) -> str:
    return f"mean {amount(demand)}"


def _one_rack(sketch: Sketch, moment: Moment, room: float, asked: float | None) -> None:
    _supplier(sketch, _GROUND, "supplier", asked)
    _stock(sketch, (_RACK[0], _GROUND, _RACK[1], 190), moment["stock"], room)


def _supply(
    sketch: Sketch, ends: tuple[float, float], y: float, lead_time: int, due: Array = _NOTHING
) -> None:
    """The road from a supplier. A lead time below 2 leaves nothing on it, and is named instead."""
    _road(sketch, ends, y, due)
    if lead_time < 2:
        when = "in the next period" if lead_time else "at once"
        sketch.note(sum(ends) / 2, y - 14, f"an order arrives {when}")


def _calendar(sketch: Sketch, means: Sequence[float], period: int) -> None:
    """The mean demand of each period, with those that are past in grey."""
    order = np.sign(np.arange(len(means)) - period)
    colours = [{-1: "#c9ced6", 0: s.ORANGE, 1: s.SKY}[int(k)] for k in order]
    width = min(340, 44 * len(means))
    sketch.bars(20, 180, width, 80 * np.array(means) / (max(means) or 1), colours)
    sketch.note(20, 278, f"mean demand by period, at most {amount(max(means))}", "left")
    if period < len(means):
        x = 20 + width * (period + 0.5) / len(means)
        sketch.label(x, 168, "now", s.ORANGE, 8, bold=True)


def _by_periods(sketch: Sketch, moment: Moment, room: float, means: Sequence[float]) -> None:
    period = int(moment["period"])
    _one_rack(sketch, moment, room, _asked(moment))
    _supply(sketch, _ROAD, _GROUND, 0)
    _calendar(sketch, means, period)
    _customers(sketch, _GROUND, _mean(means[period]) if period < len(means) else "")


@sketched
def _small(problem: SmallInventory, moment: Moment, sketch: Sketch) -> None:
    means = [problem.demand.mean] * problem.criterion.length
    _by_periods(sketch, moment, problem.max_stock, means)


@sketched
def _lot_sizing(problem: LotSizing, moment: Moment, sketch: Sketch) -> None:
    means = [law.mean for law in problem.demands]
    _by_periods(sketch, moment, min(problem.max_stock, 6 * max(means)), means)


@sketched
def _random_lot_sizing(problem: RandomLotSizing, moment: Moment, sketch: Sketch) -> None:
    ahead = moment.vector("mean_ahead", problem.criterion.length)
    _by_periods(sketch, moment, problem.max_stock, np.roll(ahead, int(moment["period"])).tolist())
    costs = (f"{name} {amount(moment[name])}" for name in ("fixed_cost", "holding", "penalty"))
    sketch.label(20, 304, f"This instance has {', '.join(costs)}.", align="left")


def _position(sketch: Sketch, position: float, most: float) -> None:
    """The inventory position, against the most that the problem allows."""
    sketch.gauge(20, 236, 340, 16, share_of(position, most), s.WOOD)
    sketch.note(20, 266, f"stock and orders: {amount(position)} of at most {amount(most)}", "left")


@sketched
def _lost_sales(problem: LostSales, moment: Moment, sketch: Sketch) -> None:
    due = moment.vector("due_in", problem.lead_time, 1)
    _one_rack(sketch, moment, problem.max_stock, _asked(moment))
    _supply(sketch, _ROAD, _GROUND, problem.lead_time, due)
    _position(sketch, moment["stock"] + due.sum(), problem.max_stock)
    lost = moment.units("lost_sales", problem.penalty)
    _customers(sketch, _GROUND, _mean(problem.demand.mean), lost)


@sketched
def _dual_sourcing(problem: DualSourcing, moment: Moment, sketch: Sketch) -> None:
    _supplier(sketch, 210, "regular", _asked(moment))
    _supply(sketch, _ROAD, 210, problem.lead_time, moment.vector("due_in", problem.lead_time, 1))
    _supplier(sketch, _GROUND, "expedited", _asked(moment, 1), s.ORANGE)
    sketch.arrow((_ROAD[0], _GROUND), (_ROAD[1], _GROUND), s.ORANGE, 2)
    middle = sum(_ROAD) / 2
    sketch.note(middle, _GROUND - 14, f"arrives at once, for {amount(problem.premium)} more a unit")
    if rushed := moment.units("expediting", problem.premium):
        icons.truck(sketch, _ROAD[1] - 50, _GROUND + 1, amount(rushed), s.ORANGE)
    _stock(sketch, (_RACK[0], _GROUND, _RACK[1], 190), moment["stock"], problem.max_stock)
    _customers(sketch, _GROUND, _mean(problem.demand.mean))


def _by_age(
    sketch: Sketch, place: tuple[float, float, float, float], stocks: Array, room: float
) -> None:
    """Racks for the stock that can be sold for 1, 2, ... more periods, the oldest at the right."""
    x, y, width, height = place
    lives = [str(life) for life in range(1, len(stocks) + 1)]
    if len(stocks) > _MOST_AGES:
        stocks = np.append(stocks[: _MOST_AGES - 1], stocks[_MOST_AGES - 1 :].sum())
        lives[_MOST_AGES - 1 :] = [f"{_MOST_AGES}+"]
    pitch = width / len(stocks)
    for index, (units, life) in enumerate(zip(stocks, lives, strict=True)):
        left = x + width - (index + 1) * pitch
        colour = s.BROWN if index == 0 else s.GREEN if index == len(stocks) - 1 else "#a9b455"
        icons.shelves(sketch, (left, y, pitch, height), units, max(room, *stocks), colour)
        sketch.label(left + pitch / 2, y - 12, amount(units), bold=True)
        sketch.note(left + pitch / 2, y - 26, f"life {life}")


@sketched
def _perishable(problem: Perishable, moment: Moment, sketch: Sketch) -> None:
    # At lead time 0 the fresh stock is the order, which is yet to be made.
    stocks = moment.vector("life", problem.shelf_life + min(problem.lead_time, 1), 1)
    stocks = np.pad(stocks, (0, problem.shelf_life - len(stocks)))
    ground, width = 130, min(62 * len(stocks), 260)
    left = sum(_RACK) - width
    _supplier(sketch, ground, "supplier", _asked(moment))
    due = moment.vector("due_in", problem.lead_time, 1)
    _supply(sketch, (_ROAD[0], left - 6), ground, problem.lead_time, due)
    room = min(problem.max_order, 3 * problem.demand.mean)
    _by_age(sketch, (left, ground, width, 140), stocks, room)
    first = "oldest" if problem.issuing == "fifo" else "newest"
    sketch.note(left + width / 2, 298, f"the {first} units are sold first")
    lost = moment.units("lost_sales", problem.penalty)
    _customers(sketch, ground, _mean(problem.demand.mean), lost)
    x, wasted = (
        sum(_RACK) - min(width / len(stocks), 62) / 2,
        moment.units("waste", problem.waste_cost),
    )
    sketch.arrow((x, 92), (x, 64))
    sketch.polygon(
        [(x - 13, 20), (x - 17, 54), (x + 17, 54), (x + 13, 20)], s.RED if wasted else s.GREY
    )
    sketch.box(x - 20, 56, 40, 4, s.RED if wasted else s.GREY)
    text = "waste" if wasted is None else f"{amount(wasted)} thrown out"
    sketch.label(x - 26, 38, text, s.RED if wasted else s.INK, align="right")


@sketched
def _substitution(problem: Substitution, moment: Moment, sketch: Sketch) -> None:
    width = min(70 * problem.shelf_life, 280)
    left = sum(_RACK) - width
    for index, (good, y) in enumerate([("a", 214), ("b", 44)]):
        _supplier(sketch, y, f"good {good.upper()}", _asked(moment, index))
        _supply(sketch, (_ROAD[0], left - 6), y, 1)
        stocks = moment.vector(f"{good}_life", problem.shelf_life + 1, 1)
        _by_age(sketch, (left, y, width, 88), stocks, problem.max_orders[index])
        _customers(sketch, y, _mean(problem.means[index]))
    sketch.arrow((_CUSTOMERS, 98), (_CUSTOMERS, 172), s.ORANGE, 2)
    text = f"{problem.substitution:.0%} of those who find no B ask for A"
    sketch.label(_CUSTOMERS - 10, 158, text, s.ORANGE, 8, "right")


@sketched
def _serial(problem: Serial, moment: Moment, sketch: Sketch) -> None:
    stages = len(problem.lead_times)
    shown, ground = min(stages, _MOST_STAGES), 100
    pitch = (sum(_RACK) - _ROAD[0]) / shown
    width = min(0.55 * pitch, _RACK[1])
    above = "supplier" if shown == stages else f"{stages - shown} more"
    _supplier(sketch, ground, above, _asked(moment, shown - 1))
    for stage in range(shown):
        left, lead_time = sum(_RACK) - stage * pitch - width, problem.lead_times[stage]
        due = moment.vector(f"due_{stage}_in", lead_time, 1)
        _road(sketch, (left + width - pitch + 3, left - 3), ground + 20, due)
        room = 4 * problem.demand.mean * max(problem.lead_times)
        _stock(sketch, (left, ground, width, 140), moment[f"stock_{stage}"], room)
        sketch.label(left + width / 2, ground + 166, f"stage {stage}")
        sketch.note(left + width / 2, ground - 29, f"holding {amount(problem.holding[stage])}")
    _customers(sketch, ground, _mean(problem.demand.mean))


def _todays_demand(sketch: Sketch, moment: Moment, room: float) -> None:
    _one_rack(sketch, moment, room, None)
    _supply(sketch, _ROAD, _GROUND, 1)
    _customers(sketch, _GROUND, f"want {amount(moment['demand'])}")
    if (short := moment["demand"] - max(moment["stock"], 0)) > 1e-6:
        sketch.label(_CUSTOMERS, _GROUND + 58, f"{amount(short)} short", s.RED, bold=True)


@sketched
def _newsvendor(problem: Newsvendor, moment: Moment, sketch: Sketch) -> None:
    _todays_demand(sketch, moment, 40)
    if isinstance(problem, Assembly):
        prices = moment.vector("price", len(problem.prices))
        sketch.bars(20, 180, 340, 80 * prices / (1.5 * problem.prices.max()), s.SKY)
        sketch.note(20, 278, "today's price of each part, to assemble what is short", "left")
        return
    place = [feature.name for feature in problem.features].index("demand")
    demands = np.array([frame.observation[place] for frame in moment.frames[-12:]])
    colours = ["#c9ced6"] * (len(demands) - 1) + [s.ORANGE]
    sketch.bars(20, 180, 28 * len(demands), 80 * demands / (demands.max() or 1), colours)
    sketch.note(20, 278, f"the latest demands, at most {amount(demands.max())}", "left")


@sketched
def _markov_newsvendor(problem: MarkovNewsvendor, moment: Moment, sketch: Sketch) -> None:
    _todays_demand(sketch, moment, 20)
    weather = str(moment.place(problem))
    if weather in ("sunny", "average"):
        icons.sun(sketch, _CUSTOMERS - 8 * (weather == "average"), 220)
    if weather in ("cloudy", "average"):
        icons.cloud(sketch, _CUSTOMERS, 220)
    if weather in ("sunny", "cloudy", "average"):
        sketch.label(_CUSTOMERS, 204, weather)
    if moment.cost("advertising"):
        icons.billboard(sketch, sum(_ROAD) / 2, _GROUND + 2, "advert")
    if "belief_stated" in moment:
        sketch.note(190, 270, "belief in the two models of the weather")
        icons.belief(sketch, 190, 238, 320, moment["belief_stated"], "stated", "doubtful")


SCENES: dict[type, Drawing] = {
    SmallInventory: _small,
    LotSizing: _lot_sizing,
    RandomLotSizing: _random_lot_sizing,
    LostSales: _lost_sales,
    Perishable: _perishable,
    DualSourcing: _dual_sourcing,
    Serial: _serial,
    Substitution: _substitution,
    Newsvendor: _newsvendor,
    MarkovNewsvendor: _markov_newsvendor,
}
