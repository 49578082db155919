"""Scenes of the cheese producer: the farm, its store, and the road to the market."""

import numpy as np

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, sketched
from sdpgym.problems.cheese import CheeseDiscovery, CheeseWeeks

_GROUND, _FARM, _STORE, _MARKET = 80, 70, (140, 130), 500


def _draw_farm(sketch: Sketch, stock: float, made: str) -> None:
    sketch.line([(10, _GROUND), (630, _GROUND)], s.GREY, 2)
    barn = [(-48, 0), (-48, 66), (-30, 96), (0, 112), (30, 96), (48, 66), (48, 0)]
    sketch.polygon(np.add(barn, (_FARM, _GROUND)), "#b5473c")
    sketch.box(_FARM - 20, _GROUND, 40, 48, "none", s.WHITE)
    for side in -1, 1:
        sketch.line([(_FARM - 20 * side, _GROUND), (_FARM + 20 * side, _GROUND + 48)], s.WHITE)
    sketch.disc(_FARM, _GROUND + 78, 9, s.WHITE)
    sketch.label(_FARM, _GROUND - 14, "farm")
    sketch.note(_FARM, _GROUND - 29, made)
    icons.shelves(sketch, (_STORE[0], _GROUND, _STORE[1], 130), stock, 20, s.GOLD)
    sketch.label(_STORE[0] + _STORE[1] / 2, _GROUND - 14, f"cheese {amount(stock)}", bold=True)


def _draw_market(sketch: Sketch, attended: bool, about: str) -> None:
    """The stall, with the farmer's van either there or at home."""
    left = _MARKET - 60
    for post in left + 4, left + 112:
        sketch.box(post, _GROUND, 4, 100, s.BROWN)
    sketch.box(left, _GROUND, 120, 36, s.WOOD)
    for stripe in range(6):
        colour = s.PALE if stripe % 2 else s.GREEN if attended else s.GREY
        sketch.disc(left + 20 * stripe + 10, _GROUND + 100, 10, colour)
        sketch.box(left + 20 * stripe, _GROUND + 100, 20, 26, colour)
    if attended:
        for x in left + 20, left + 64:
            wedge = [(0, 0), (0, 16), (26, 26), (36, 16), (36, 0)]
            sketch.polygon(np.add(wedge, (x, _GROUND + 36)), s.GOLD, s.BROWN)
            sketch.disc(x + 12, _GROUND + 44, 3.5, s.WOOD)
            sketch.disc(x + 26, _GROUND + 50, 2.5, s.WOOD)
    icons.people(sketch, _MARKET + 96, _GROUND + 1, s.BLUE if attended else "#c9ced6")
    icons.truck(sketch, left - 28 if attended else sum(_STORE) + 30, _GROUND + 1, "", s.GOLD)
    sketch.label(_MARKET, _GROUND - 14, "market")
    sketch.note(_MARKET, _GROUND - 29, about)


def _choices(values: object) -> str:
    return s.shortened(" or ".join(map(amount, np.unique(np.array(values)))), 24)


@sketched
def _week(problem: CheeseWeeks, moment: Moment, sketch: Sketch) -> None:
    farm = problem.farm
    _draw_farm(sketch, moment["stock"], f"mean output {amount(float(np.mean(farm.production)))}")
    outlet = farm.outlets[int(moment.action[0])] if moment.action else None
    demand = (outlet and outlet.demand) or farm.outlets[1].demand
    _draw_market(sketch, bool(outlet and outlet.demand), f"demand {_choices(demand)}")
    if outlet is None:
        return
    if outlet.name == "advertise":
        icons.billboard(sketch, 330, _GROUND + 1, "Cheese!")
    paid = f"paid {amount(outlet.fee)} to {outlet.name}, and " * bool(outlet.fee)
    deed = f"{paid}sold for {amount(-moment.cost('sales'))}" if outlet.demand else "stayed at home"
    sketch.label(s.WIDTH / 2, 268, f"Last week the farmer {deed}.", size=10)


@sketched
def _discovery(problem: CheeseDiscovery, moment: Moment, sketch: Sketch) -> None:
    place = moment.place(problem)
    made = f"makes {amount(moment['production'])}" * (place == "farm")
    _draw_farm(sketch, moment["stock"], made)
    attending = place == "attend"
    _draw_market(sketch, attending, f"demand {amount(moment['demand'])}" * attending)
    sketch.note(s.WIDTH / 2, 296, "the belief, which only a visit to the market can change")
    icons.belief(sketch, s.WIDTH / 2, 266, 400, moment["belief_good"], "good market", "poor market")


SCENES: dict[type, Drawing] = {CheeseWeeks: _week, CheeseDiscovery: _discovery}
