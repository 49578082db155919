"""Things that several scenes show. Each stands on the point (x, y), which is its middle below."""

import math

import numpy as np

from sdpgym.envs.pictures import sketch as s
from sdpgym.envs.pictures.sketch import Sketch, amount

_LEAST_CRATE, _LARGEST_CRATE = 7, 26


def factory(sketch: Sketch, x: float, y: float, colour: str = s.GREY, scale: float = 1) -> None:
    """A works with a chimney, 56 pixels wide and high."""
    outline = [(-28, 0), (-28, 56), (-19, 56), (-19, 26), (-4, 38), (-4, 26), (12, 38), (12, 26)]
    sketch.polygon(scale * np.array([*outline, (28, 38), (28, 0)]) + (x, y), colour)
    for left in -20, -5, 10:
        sketch.box(x + scale * left, y + scale * 9, scale * 10, scale * 9, s.WHITE)


def truck(sketch: Sketch, x: float, y: float, load: str, colour: str = s.WOOD) -> None:
    """A truck that heads right, 40 pixels wide, with its load written on it."""
    sketch.box(x - 20, y + 5, 28, 21, colour)
    cab = [(9, 5), (9, 20), (15, 20), (20, 13), (20, 5)]
    sketch.polygon(np.add(cab, (x, y)), s.PALE if colour == s.PALE else s.GREY)
    for wheel in -12, 13:
        sketch.disc(x + wheel, y + 4, 4, s.GREY if colour == s.PALE else s.INK)
    sketch.label(x - 6, y + 16, load, size=9 if len(load) < 4 else 6.5)


def people(sketch: Sketch, x: float, y: float, colour: str = s.BLUE) -> None:
    """Three customers, 54 pixels wide and 44 high."""
    for shift, size in (-19, 0.85), (19, 0.85), (0, 1):
        body = np.array([(-9, 0), (-9, 22), (-5, 28), (5, 28), (9, 22), (9, 0)])
        sketch.polygon(size * body + (x + shift, y), colour, s.WHITE)
        sketch.disc(x + shift, y + 37 * size, 7 * size, colour)


def town(sketch: Sketch, x: float, y: float, scale: float = 1) -> None:
    """Lit buildings, 48 pixels wide and 36 high."""
    for left, height in (-24, 22), (-8, 36), (8, 28):
        sketch.box(x + scale * left, y, scale * 15, scale * height, s.GREY)
        for floor in range(6, height - 4, 8):
            sketch.box(x + scale * (left + 4), y + scale * floor, scale * 7, scale * 3, s.GOLD)


def cloud(sketch: Sketch, x: float, y: float, colour: str = "#b9c3d0") -> None:
    """A cloud, 52 pixels wide and 28 high."""
    for shift, radius in (-16, 10), (-2, 14), (15, 11):
        sketch.disc(x + shift, y + radius, radius, colour)
    sketch.box(x - 16, y, 31, 10, colour)


def sun(sketch: Sketch, x: float, y: float) -> None:
    """The sun, 44 pixels wide and high."""
    centre = np.array([x, y + 22])
    for angle in np.arange(8) * np.pi / 4:
        ray = np.array([np.cos(angle), np.sin(angle)])
        sketch.line([centre + 16 * ray, centre + 22 * ray], s.GOLD, 2)
    sketch.disc(x, y + 22, 12, s.GOLD)


def billboard(sketch: Sketch, x: float, y: float, text: str) -> None:
    """An advertisement on two posts, 84 pixels wide and 56 high."""
    for post in -26, 22:
        sketch.box(x + post, y, 4, 24, s.BROWN)
    sketch.box(x - 42, y + 24, 84, 32, s.RED)
    sketch.label(x, y + 40, text, s.WHITE, bold=True)


def belief(sketch: Sketch, x: float, y: float, width: float, share: float, *sides: str) -> None:
    """A bar that two hypotheses divide by their probabilities, of which `share` is the first's."""
    left = x - width / 2
    sketch.box(left, y, width, 16, s.SKY)
    sketch.box(left, y, width * share, 16, s.ORANGE)
    sketch.line([(x, y - 3), (x, y + 19)], s.INK, 0.8)
    sketch.label(left, y - 11, f"{sides[0]} {share:.1%}", align="left")
    sketch.label(left + width, y - 11, f"{sides[1]} {1 - share:.1%}", align="right")


def shelves(
    sketch: Sketch,
    place: tuple[float, float, float, float],
    units: float,
    room: float,
    colour: str = s.WOOD,
) -> None:
    """A rack of crates. A negative stock is shown as the outlines of the crates that are owed.

    Args:
        sketch: What to draw on.
        place: The rack's left, bottom, width and height.
        units: The stock. A fraction is a crate that is not full.
        room: How many units the rack is built for. It doubles until the stock fits, and where
            crates would be too small to see, each stands for several units.
        colour: That of the crates.
    """
    x, y, width, height = place
    room = max(room, 1)
    room *= 2 ** math.ceil(math.log2(max(abs(units) / room, 1)))
    sizes = range(min(_LARGEST_CRATE, int(width) - 4), _LEAST_CRATE - 1, -1)
    grids = [(size, int((width - 4) // size), int(height // (size + 3))) for size in sizes]
    size, columns, rows = next((g for g in grids if g[1] * g[2] >= room), grids[-1])
    each = math.ceil(room / (columns * rows))
    left, pitch = x + (width - columns * size) / 2, height / rows
    sketch.box(x, y, width, height, "#f7f3ec")
    for row in range(rows + 1):
        sketch.line([(x, y + row * pitch), (x + width, y + row * pitch)], s.BROWN, 1)
    for post in x, x + width:
        sketch.line([(post, y), (post, y + height)], s.BROWN, 2)
    crates = abs(units) / each
    style = (colour, "none") if units > 0 else ("none", s.RED)
    for index in range(math.ceil(crates - 1e-6)):
        row, column = divmod(index, columns)
        corner = left + column * size + 1, y + row * pitch + 1.5
        sketch.box(*corner, size - 2, (size - 1) * min(crates - index, 1), *style)
    if each > 1:
        sketch.note(x + width / 2, y + height + 8, f"■ = {amount(each)}")
