"""Finding a violated cut in the pool, and giving it a slot."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, if_above, lane_of, larger, largest, load
from sdpgym.lp.kernel.layout import WALL, Basis, Packed, Scratch
from sdpgym.lp.kernel.simplex import FEASIBILITY, first_slot, value_of
from sdpgym.lp.program import Cuts
from sdpgym.lp.terms import Array


@step
def add_violated_cut(lp: Packed, basis: Basis, work: Scratch, cuts: Cuts) -> bool:
    """Put the highest cut at the present solution into a slot. False if it is not violated."""
    linked = len(lp.links) - 1
    if len(cuts.counts) == 0:
        return False
    for link in range(linked + 1):
        work.point[link] = value_of(basis, lp.links[link]) * lp.link_units[link]
        work.plane[link] = 0.0
    future, height = work.point[linked], 0.0
    for group in range(len(cuts.counts)):
        planes = cuts.planes[group]
        best, top = _highest_cut(planes, cuts.counts[group], work.point)
        height += top
        for link in range(linked + 1):
            work.plane[link] += planes[link, best]
    if not height > future + 2 * FEASIBILITY * lp.cost_unit + 1e-12 * abs(future):
        return False
    _fill_slot(lp, basis, work, (future - height) / lp.cost_unit)
    return True


@step
def _highest_cut(planes: Array, count: int, point: Array) -> tuple[int, float]:
    """The number and height of the highest cut."""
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


@step
def _fill_slot(lp: Packed, basis: Basis, work: Scratch, slack: float) -> None:
    """Replace the loosest slot's row by `plane`. The duals stay, since its slack is basic."""
    rows, linked = len(basis.basic), len(lp.links) - 1
    first_slack = len(basis.at) - rows
    row, position, loosest = 0, 0, -WALL
    for i in range(first_slot(lp), rows):
        held = basis.position[first_slack + i]
        if held >= 0 and basis.values[held] > loosest:
            row, position, loosest = i, held, basis.values[held]
    for i in range(rows):
        basis.inverse[i, position] = 0.0
    for link in range(linked + 1):
        entry = work.plane[link] * lp.link_units[link] / lp.cost_unit if link < linked else -1.0
        basis.matrix[row, lp.links[link]] = entry
        held = basis.position[lp.links[link]]
        if held >= 0:
            for i in range(rows):
                basis.inverse[i, position] -= entry * basis.inverse[i, held]
    basis.inverse[row, position] = 1.0
    basis.right[row] = -work.plane[linked] / lp.cost_unit
    basis.values[position] = slack
