"""Finding the highest of a group's cuts at a point.

With hundreds of cuts this is most of a solve, and is limited by the speed of memory. So a large
pool is copied into a *screen*: a table in single precision, whose intercepts are raised by more
than its rounding can lose. Only the few cuts that pass the screen are evaluated exactly, and the
result is the same as if all had been.

`planes` is one group of `Cuts.planes`.
"""

import numpy as np

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import (
    WIDTH,
    Lanes,
    filled,
    if_above,
    larger,
    largest,
    load,
    lowest_bit,
    magnitude,
    narrow,
    narrow_add_product,
    narrow_exceeding,
    store,
)
from sdpgym.lp.kernel.layout import SCANS, WALL, Links
from sdpgym.lp.terms import Array

_LANE_NUMBERS = np.arange(float(WIDTH))
_NARROW = 2 * WIDTH
_STRETCH = 3 * _NARROW  # the screen holds, for so many cuts in turn, each link's slopes
_LEAST_SCREENED = 2 * _STRETCH
_EXACT_SCANS = 3  # of each pool, since a screen costs about as much to make as two
_SINGLE_ROUNDING = 2.0**-24


@step
def highest_cut(planes: Array, start: int, end: int, point: Array) -> tuple[int, float]:
    """The number and height of the first highest cut in a range."""
    linked, room = len(planes) - 1, planes.shape[1]
    best, top = start, -WALL
    if end - start < 2 * WIDTH:
        for cut in range(start, end):
            height = _height(planes, cut, point)
            if height > top:
                best, top = cut, height
        return best, top
    tops, firsts = filled(top), filled(float(start))
    for stretch in range(start, end, 2 * WIDTH):
        first = min(stretch, end - 2 * WIDTH)  # the last stretch overlaps the one before
        a, b = load(planes, linked * room + first), load(planes, linked * room + first + WIDTH)
        for link in range(linked):
            a += load(planes, link * room + first) * point[link]
            b += load(planes, link * room + first + WIDTH) * point[link]
        higher = if_above(b, a, float(first + WIDTH), float(first))
        firsts, tops = if_above(larger(a, b), tops, higher, firsts), larger(larger(a, b), tops)
    top = largest(tops)
    return -int(largest(if_above(top, tops, -WALL, 0.0 - firsts - load(_LANE_NUMBERS, 0)))), top


@step
def _height(planes: Array, cut: int, point: Array) -> float:
    height: float = planes[len(planes) - 1, cut]
    for link in range(len(planes) - 1):
        height += planes[link, cut] * point[link]
    return height


@step
def screen_cuts(
    planes: Array, count: int, links: Links, notes: Array, least: float
) -> tuple[int, float, int]:
    """Search the first cuts by the screen, if that pays, for one that is above `least` at `point`.

    Returns:
        The number and height of the first highest such cut, or 0 and `least` if there is none,
        and then how many cuts were searched.
    """
    linked, best, top = len(planes) - 1, 0, least
    count = min(count, 2 * len(links.screen) // len(planes) // _STRETCH * _STRETCH)
    notes[SCANS] += 1
    if count < _LEAST_SCREENED or notes[SCANS] <= _EXACT_SCANS:
        return best, top, 0
    valid = notes[SCANS] > _EXACT_SCANS + 1
    for link in range(linked):
        valid &= abs(links.point[link]) <= links.reach[link]
        store(links.narrow_point, link * WIDTH, narrow(links.point[link], links.point[link]))
    if not valid:
        _make_screen(planes, count, links)
    place, bar = 0, narrow(top, top)
    for stretch in range(0, count, _STRETCH):
        passed = _passing(links.screen, place, links.narrow_point, bar)
        place += len(planes) * 3 * WIDTH
        while passed:
            cut = min(stretch, count - _STRETCH) + lowest_bit(passed)
            height = _height(planes, cut, links.point)
            if height > top:
                best, top, bar = cut, height, narrow(height, height)
            passed &= passed - 1
    return best, top, count


@step
def _passing(screen: Array, place: int, narrow_point: Array, bar: Lanes) -> int:
    """A bit for each cut of a stretch that may be above the bar."""
    a, b, c = load(screen, place), load(screen, place + WIDTH), load(screen, place + 2 * WIDTH)
    for k in range(0, len(narrow_point), WIDTH):
        weight, place = load(narrow_point, k), place + 3 * WIDTH
        a = narrow_add_product(a, load(screen, place), weight)
        b = narrow_add_product(b, load(screen, place + WIDTH), weight)
        c = narrow_add_product(c, load(screen, place + 2 * WIDTH), weight)
    first_two = narrow_exceeding(a, bar) | narrow_exceeding(b, bar) << _NARROW
    bits: int = first_two | narrow_exceeding(c, bar) << 2 * _NARROW
    return bits


@step
def _make_screen(planes: Array, count: int, links: Links) -> None:
    """Copy cuts into the screen, for all points within a `reach` that is well beyond `point`."""
    linked, room = len(planes) - 1, planes.shape[1]
    for link in range(linked):
        links.reach[link] = 4 * max(abs(links.point[link]), links.units[link])
    # A sum of n products is out by at most n + 2 roundings of the sum of their sizes.
    margin = (linked + 8) * _SINGLE_ROUNDING
    for stretch in range(0, count, _STRETCH):
        for part in range(3):
            first = min(stretch, count - _STRETCH) + part * _NARROW
            place = stretch // 2 * len(planes) + part * WIDTH
            a, b = load(planes, linked * room + first), load(planes, linked * room + first + WIDTH)
            size_a, size_b = magnitude(a), magnitude(b)
            for link in range(linked):
                left = load(planes, link * room + first)
                right = load(planes, link * room + first + WIDTH)
                store(links.screen, place + (link + 1) * 3 * WIDTH, narrow(left, right))
                size_a += magnitude(left) * links.reach[link]
                size_b += magnitude(right) * links.reach[link]
            # A cut that might overflow always passes.
            a = if_above(size_a, WALL, np.inf, a + size_a * margin)
            b = if_above(size_b, WALL, np.inf, b + size_b * margin)
            store(links.screen, place, narrow(a, b))
