"""Finding a violated cut in the pool, and giving it a slot."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.basis import make_basic
from sdpgym.lp.kernel.layout import ROWS, SHORT, WALL, Basis, Coefficients, Curves, Links, Scratch
from sdpgym.lp.kernel.products import dense_row
from sdpgym.lp.kernel.scanning import highest_cut, screen_cuts
from sdpgym.lp.kernel.simplex import FEASIBILITY
from sdpgym.lp.kernel.vectors import clear, dot
from sdpgym.lp.program import Cuts
from sdpgym.lp.scaling import STEEPEST_CUT
from sdpgym.lp.terms import Array

_IDLE_SLOTS = 8  # so many cuts that do not bind may keep their slots, as they often bind again


@step
def find_violated_cut(
    matrix: Coefficients, basis: Basis, links: Links, cuts: Cuts, notes: Array
) -> tuple[int, float]:
    """Put the row of the highest cut at the present solution into `plane`, if it is violated.

    The row has an entry for each link, and then its right-hand side.

    Returns:
        The cut's origin and its row's slack, or -1 and 0 if no cut is violated.
    """
    linked = matrix.links - 1
    if len(cuts.counts) == 0:
        return -1, 0.0
    for link in range(linked + 1):
        position = basis.position[link]
        value = basis.values[position] if position >= 0 else basis.x[link]
        links.point[link], links.plane[link] = value * links.units[link], 0.0
    future = links.point[linked]
    least = future + 2 * FEASIBILITY * links.units[linked] + 1e-12 * abs(future)
    origin, height = _highest_sum(cuts, links, notes, least)
    if not height > least:
        return -1, 0.0
    for i in range(matrix.own_rows, basis.counts[ROWS]):
        if basis.origins[i] == origin:  # only drift can violate it, which the residual shows
            return -1, 0.0
    slack = (future - height) / _make_row(links.plane, links.units)
    return (origin, slack) if slack < -2 * FEASIBILITY else (-1, 0.0)


@step
def _highest_sum(cuts: Cuts, links: Links, notes: Array, least: float) -> tuple[int, float]:
    """Sum each group's highest cut into `plane`. Its origin and height, if above `least`."""
    height, origin = 0.0, 0
    for group in range(len(cuts.counts)):
        planes, count = cuts.planes[group], cuts.counts[group]
        best, top, searched = 0, -WALL, 0
        if len(cuts.counts) == 1:
            best, top, searched = screen_cuts(planes, count, links, notes, least)
        other, its_height = highest_cut(planes, searched, count, links.point)
        if its_height > top:
            best, top = other, its_height
        height, origin = height + top, (origin * 1_000_003 + best) % 2**40
        if len(cuts.counts) > 1 or top > least:
            for link in range(len(planes)):
                links.plane[link] += planes[link, best]
    return origin, height


@step
def _make_row(plane: Array, units: Array) -> float:
    """Turn a cut into a row, in place. Returns the cost in which that is measured."""
    linked, steepest = len(units) - 1, 0.0
    for link in range(linked):
        steepest = max(steepest, abs(plane[link]) * units[link])
    unit: float = units[linked]
    while steepest > STEEPEST_CUT * unit:
        unit *= 2.0
    plane[linked + 1], plane[linked], scale = -plane[linked] / unit, -1.0, 1.0 / unit
    for link in range(linked + 1):
        plane[link] *= units[link] * scale
    return unit


@step
def fill_slot(
    matrix: Coefficients,
    curves: Curves,
    basis: Basis,
    work: Scratch,
    row: Array,
    cut: tuple[int, float],
) -> None:
    """Add a row, given its cut's origin and slack. The duals stay, since the slack is basic."""
    rows, stride = basis.counts[ROWS], len(work.row)
    slot, position, loosest, idle = -1, rows, -WALL, 0
    for i in range(matrix.own_rows, rows):
        held = basis.position[matrix.first_slack + i]
        idle += held >= 0
        if held >= 0 and basis.values[held] > loosest:
            slot, position, loosest = i, held, basis.values[held]
    if rows < len(basis.basic) and (slot < 0 or idle <= _IDLE_SLOTS):
        slot, position, rows = rows, rows, rows + 1
        j, basis.counts[ROWS] = matrix.first_slack + slot, rows
        make_basic(curves, basis, j, position, int(curves.first[j]))
    elif slot < 0:  # only NaN can leave no slot free, and that fails the certificate
        return
    clear(work.column, rows)
    start = dense_row(matrix, slot)
    for link in range(matrix.links):
        matrix.entries[start + link] = row[link]
        if basis.position[link] >= 0:
            work.column[basis.position[link]] = -row[link]
    norm = 1.0
    for i in range(rows):
        response = dot(basis.inverse, i * stride, work.column, rows)
        basis.inverse[i * stride + position], norm = response, norm + response * response
    basis.norms[position] = norm if stride > SHORT else 1.0
    basis.inverse[slot * stride + position] = 1.0
    basis.right[slot] = row[matrix.links]
    basis.origins[slot], basis.values[position] = cut


@step
def match_slots(matrix: Coefficients, basis: Basis, links: Links, cuts: Cuts) -> bool:
    """Find each slot's cut in a pool that may have changed. False if some are not there.

    A pool that drops cuts moves the others down, so the search goes that way. Sums of several
    groups' cuts are not looked for.
    """
    complete, single = True, len(cuts.counts) == 1
    for i in range(matrix.own_rows, basis.counts[ROWS]):
        cut = min(basis.origins[i], cuts.counts[0] - 1) if single else -1
        while cut >= 0 and not _holds(matrix, i, basis.right[i], links, cuts.planes[0, :, cut]):
            cut -= 1
        basis.origins[i] = cut
        complete &= cut >= 0
    return complete


@step
def _holds(matrix: Coefficients, i: int, right: float, links: Links, plane: Array) -> bool:
    """Whether row i is that of a cut, up to the rounding of a unit that is no power of two."""
    start, linked = dense_row(matrix, i), matrix.links - 1
    scale = -matrix.entries[start + linked] / links.units[linked]
    if not abs(right + plane[linked] * scale) <= 1e-15 * abs(right):
        return False
    for link in range(linked):
        entry = matrix.entries[start + link]
        if not abs(entry - plane[link] * links.units[link] * scale) <= 1e-15 * abs(entry):
            return False
    return True
