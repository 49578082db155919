"""The scene of the tiger problem: two doors, the sounds that were heard, and the belief."""

import numpy as np

from sdpgym.envs.frames import Drawing
from sdpgym.envs.pictures import icons
from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Moment, Sketch, amount, sketched
from sdpgym.problems.tiger import LISTEN, OPEN_LEFT, OPEN_RIGHT, Tiger

_DOORS = {OPEN_LEFT: 150, OPEN_RIGHT: 490}
_FLOOR, _DOOR_WIDTH, _DOOR_HEIGHT = 100, 130, 200


def _counts(problem: Tiger, moment: Moment) -> list[int]:
    """The sounds from the left less those from the right, at each step since the tiger hid."""
    frames = moment.frames
    opened = [k for k, frame in enumerate(frames) if frame.action[:1] != [LISTEN]]
    seen = np.array([frame.observation for frame in frames[opened[-1] :]], np.float32)
    if problem.needs_memory:
        memory = None
        for row in seen:
            row[:] = memory = problem.recall(row[None], memory)[0]
    return [int(count) for count in problem.read(seen)[1][0]]


def _draw_tiger(sketch: Sketch, x: float, y: float) -> None:
    for side in -1, 1:
        sketch.disc(x + 31 * side, y + 33, 14, s.ORANGE)
        sketch.disc(x + 32 * side, y + 34, 7, s.WHITE)
    sketch.disc(x, y, 44, s.ORANGE)
    for side in -1, 1:
        for level in -14, -2, 10:
            stripe = [(43 * side, level + 4), (26 * side, level - 2), (42 * side, level - 4)]
            sketch.polygon(np.add(stripe, (x, y)), s.INK)
        sketch.polygon(np.add([(5 * side, 43), (9 * side, 22), (14 * side, 41)], (x, y)), s.INK)
        sketch.disc(x + 9 * side, y - 19, 13, s.WHITE)
        sketch.disc(x + 16 * side, y + 9, 6.5, s.WHITE)
        sketch.disc(x + 15 * side, y + 9, 3.5, s.INK)
    sketch.polygon(np.add([(-8, -6), (8, -6), (0, -16)], (x, y)), s.INK)


def _draw_prize(sketch: Sketch, x: float, y: float) -> None:
    for shift, coins in (-32, 4), (0, 8), (32, 5):
        for coin in range(coins):
            sketch.box(x + shift - 15, y + 9 * coin, 30, 9, s.GOLD, s.BROWN)


def _draw_door(problem: Tiger, moment: Moment, sketch: Sketch, door: int) -> None:
    x = _DOORS[door]
    left, top = x - _DOOR_WIDTH / 2, _FLOOR + _DOOR_HEIGHT
    sketch.box(left - 8, _FLOOR, _DOOR_WIDTH + 16, _DOOR_HEIGHT + 8, s.BROWN)
    if moment.action[:1] != [door]:
        sketch.box(left, _FLOOR, _DOOR_WIDTH, _DOOR_HEIGHT, s.WOOD)
        for bottom, height in (14, 68), (104, 82):
            sketch.box(left + 20, _FLOOR + bottom, _DOOR_WIDTH - 40, height, "#e4b982", s.BROWN)
        sketch.disc(x + np.sign(s.WIDTH / 2 - x) * 54, _FLOOR + 93, 5, s.INK)
        sketch.label(x, _FLOOR + 145, "?", s.BROWN, 30, bold=True)
        return
    sketch.box(left, _FLOOR, _DOOR_WIDTH, _DOOR_HEIGHT, "#39424f")
    if moment.cost("door") == problem.tiger_cost:
        _draw_tiger(sketch, x, _FLOOR + 80)
        sketch.label(x, top - 26, f"cost {amount(problem.tiger_cost)}", s.WHITE, 11, bold=True)
    else:
        _draw_prize(sketch, x, _FLOOR + 12)
        sketch.label(x, top - 26, f"prize {amount(problem.prize)}", s.WHITE, 11, bold=True)


def _draw_sound(sketch: Sketch, side: int) -> None:
    """Waves that come from the left door if `side` is 1, and from the right if it is -1."""
    angles = np.linspace(-0.6, 0.6, 12)
    for radius in 22, 36, 50:
        wave = radius * np.column_stack([side * np.cos(angles), np.sin(angles)])
        sketch.line(wave + np.array([s.WIDTH / 2 - 100 * side, 200]), s.ORANGE, 2.5)


@sketched
def _doors(problem: Tiger, moment: Moment, sketch: Sketch) -> None:
    shown = moment["sound" if problem.needs_memory else "belief_left"]
    for door in _DOORS:
        _draw_door(problem, moment, sketch, door)
    sketch.line([(30, _FLOOR), (610, _FLOOR)], s.GREY, 2)
    middle, counts = s.WIDTH / 2, _counts(problem, moment)
    sketch.polygon(
        np.add([(-16, 0), (-16, 60), (-9, 72), (9, 72), (16, 60), (16, 0)], (middle, _FLOOR)),
        s.BLUE,
    )
    sketch.disc(middle, _FLOOR + 90, 14, s.BLUE)
    if len(counts) > 1:
        side = shown if problem.needs_memory else np.sign(counts[-1] - counts[-2])
        if side:
            _draw_sound(sketch, int(side))
        lead = f"{'left' if counts[-1] > 0 else 'right'} leads by {abs(counts[-1])}"
        sketch.label(middle, 284, f"{len(counts) - 1} heard\n{lead if counts[-1] else 'a tie'}")
    if moment.action[:1] in ([OPEN_LEFT], [OPEN_RIGHT]) and not problem.restart:
        sketch.note(middle, 60, "a door is open, and the episode is over")
        return
    hidden = ", which the agent must work out from the sounds" * problem.needs_memory
    sketch.note(middle, 72, f"the belief{hidden}")
    share = float(problem.belief(counts[-1])) if problem.needs_memory else shown
    icons.belief(sketch, middle, 42, 486, share, "tiger on the left", "tiger on the right")


SCENES: dict[type, Drawing] = {Tiger: _doors}
