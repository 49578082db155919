"""Finding the highest of a group's cuts at a point."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, if_above, lane_of, larger, largest, load
from sdpgym.lp.kernel.layout import WALL
from sdpgym.lp.terms import Array


@step
def highest_cut(planes: Array, count: int, point: Array) -> tuple[int, float]:
    """The number and height of the highest cut. `planes` is one group of `Cuts.planes`."""
    linked, room = len(planes) - 1, planes.shape[1]
    best, top = 0, -WALL
    if count < 2 * WIDTH:
        for cut in range(count):
            height = planes[linked, cut]
            for link in range(linked):
                height += planes[link, cut] * point[link]
            if height > top:
                best, top = cut, height
        return best, top
    tops, starts = filled(top), filled(0.0)
    for start in range(0, count, 2 * WIDTH):
        first = min(start, count - 2 * WIDTH)  # the last stretch overlaps the one before
        a, b = load(planes, linked * room + first), load(planes, linked * room + first + WIDTH)
        for link in range(linked):
            a += load(planes, link * room + first) * point[link]
            b += load(planes, link * room + first + WIDTH) * point[link]
        higher = if_above(b, a, float(first + WIDTH), float(first))
        starts, tops = if_above(larger(a, b), tops, higher, starts), larger(larger(a, b), tops)
    top = largest(tops)
    start = int(largest(if_above(top, tops, 0.0, starts)))
    lane = lane_of(if_above(top, tops, -1.0, starts), float(start))
    return start + lane % WIDTH, top
