"""The steps of the dual simplex method. `layout` states the arrays and their invariants."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, if_above, larger, load, store
from sdpgym.lp.kernel.layout import BIG, EMPTY_SLOT, Basis, Packed, Scratch
from sdpgym.lp.kernel.vectors import (
    add_combination,
    add_multiple,
    clear,
    highest_above,
    row_times,
    subtract_outer,
)

FEASIBILITY = 1e-9
OPTIMALITY = 1e-10
_LEAST_PIVOT = 1e-9


@step
def first_slot(lp: Packed) -> int:
    """The row after the program's own."""
    links: int = lp.links.shape[0]
    return len(lp.matrix) - (links + 1 if links else 0)


@step
def start_cold(lp: Packed, basis: Basis) -> None:
    """Make every slack basic, and every slot empty."""
    rows, columns = len(basis.basic), len(basis.at)
    for j in range(columns):
        basis.position[j] = max(j - (columns - rows), -1)
        basis.at[j] = lp.ends[0, j]
    for i in range(rows):
        basis.basic[i] = columns - rows + i
        clear(basis.inverse[i])
        basis.inverse[i, i] = 1.0
    for i in range(first_slot(lp), rows):
        basis.right[i] = EMPTY_SLOT
        for j in lp.links:
            basis.matrix[i, j] = 0.0


@step
def reprice(lp: Packed, basis: Basis, work: Scratch) -> None:
    """Work out the duals, the prices and the basic values afresh, as after a change of costs."""
    rows = len(basis.basic)
    for i in range(rows):
        work.column[i] = work.slopes[basis.at[basis.basic[i]]]
        work.shift[i] = basis.right[i]
    for i in range(rows):
        basis.duals[i] = row_times(basis.inverse, i, work.column)
    clear(basis.prices)
    add_combination(basis.duals, basis.matrix, basis.prices)
    for j in range(len(basis.at)):
        at, price = basis.at[j], basis.prices[j]
        if basis.position[j] >= 0:
            _make_basic(basis, work, j, basis.position[j], at)
            continue
        while price > work.slopes[at] + OPTIMALITY:
            at += 1
        while price < work.slopes[at - 1] - OPTIMALITY:
            at -= 1
        if work.points[at] <= -BIG and price > work.slopes[at] - OPTIMALITY:
            at += 1  # the column is indifferent, so keep it off the artificial bound
        _seat(basis, work, j, at)
        _shift_by(lp, basis, work, j, work.points[at])
    clear(basis.values)
    absorb_shift(basis, work)


@step
def leave_artificial_bounds(lp: Packed, basis: Basis, work: Scratch) -> bool:
    """Move in the columns that stand on BIG but gain nothing by it. False if there are none."""
    moved = False
    for j in range(len(basis.at)):
        at = basis.at[j]
        if basis.position[j] < 0 and abs(work.points[at]) >= BIG:
            inner = at + 1 if work.points[at] < 0 else at - 1
            if abs(basis.prices[j] - work.slopes[min(at, inner)]) <= OPTIMALITY:
                _shift_by(lp, basis, work, j, work.points[inner] - work.points[at])
                _seat(basis, work, j, inner)
                moved = True
    return moved


@step
def _make_basic(basis: Basis, work: Scratch, j: int, position: int, piece: int) -> None:
    basis.basic[position], basis.position[j], basis.at[j] = j, position, piece
    basis.low[position], basis.high[position] = work.points[piece], work.points[piece + 1]
    basis.up[j] = basis.down[j] = work.slopes[piece]
    basis.movable[j] = basis.cost[j] = 0.0


@step
def _seat(basis: Basis, work: Scratch, j: int, at: int) -> None:
    """Put a column that is not basic on a breakpoint."""
    basis.position[j], basis.at[j] = -1, at
    basis.x[j], basis.cost[j] = work.points[at], work.heights[at]
    basis.up[j], basis.down[j] = work.slopes[at], work.slopes[at - 1]
    basis.movable[j] = work.most[j] > work.least[j]


@step
def _shift_by(lp: Packed, basis: Basis, work: Scratch, j: int, amount: float) -> None:
    """Note that the basic columns have to make up for a move of column j."""
    for entry in range(lp.starts[j], lp.starts[j + 1]):
        i = lp.rows[entry]
        work.shift[i] -= basis.matrix[i, j] * amount


@step
def absorb_shift(basis: Basis, work: Scratch) -> None:
    """Move the basic values by the change of right-hand side in `shift`, and clear it."""
    add_combination(work.shift, basis.inverse, basis.values)
    clear(work.shift)


@step
def leaving_position(basis: Basis, work: Scratch, shuffle: int) -> int:
    """The basic column that is furthest outside its piece, or -1 if none is.

    A `shuffle` above 0 takes one of those outside pseudo-randomly, which ends any cycling.
    """
    excess = work.excess
    for k in range(0, len(excess), WIDTH):
        value = load(basis.values, k)
        outside = larger(load(basis.low, k) - value, value - load(basis.high, k))
        store(excess, k, outside - larger(value, 0.0 - value) * 1e-13)
    for i in range(len(basis.basic) if shuffle > 0 else 0):
        if excess[i] > FEASIBILITY:
            excess[i] = 1.0 + (shuffle * 2654435761 + 12345) * (i + 1) % 1009
    return highest_above(excess, FEASIBILITY)


@step
def pivot(lp: Packed, basis: Basis, work: Scratch, position: int) -> bool:
    """Bring one basic column back within a piece. False if nothing can, as when infeasible."""
    leaving = basis.basic[position]
    above = basis.values[position] > basis.high[position]
    sign, at = (1.0 if above else -1.0), basis.at[leaving] + above
    for i in range(len(basis.basic)):
        work.row[i] = sign * basis.inverse[i, position]
    clear(work.alpha)
    add_combination(work.row, basis.matrix, work.alpha)
    # From here the position holds what the leaving column has beyond its breakpoint.
    basis.values[position] -= work.points[at]
    _seat(basis, work, leaving, at)
    entering = _ratio_test(lp, basis, work, abs(basis.values[position]))
    if entering < 0:
        return False
    alpha, at = work.alpha[entering], basis.at[entering]
    piece = at - (alpha < 0)
    length = (work.slopes[piece] - basis.prices[entering]) / alpha
    add_multiple(basis.duals, 0, work.row, 0, len(work.row), length)
    add_multiple(basis.prices, 0, work.alpha, 0, len(work.alpha), length)
    if entering != leaving:
        _exchange(lp, basis, work, entering, position, sign)
    basis.values[position] += work.points[at]
    _make_basic(basis, work, entering, position, piece)
    return True


@step
def _ratio_test(lp: Packed, basis: Basis, work: Scratch, excess: float) -> int:
    """The entering column. Columns whose whole piece does not cure the excess move past it.

    A column's urgency is one over the step at which its price meets a slope. The tolerance in
    it lets the larger pivot win among ties (Harris, 1973).
    """
    for k in range(0, len(work.alpha), WIDTH):
        alpha, price = load(work.alpha, k) * load(basis.movable, k), load(basis.prices, k)
        size = larger(alpha, 0.0 - alpha)
        room = if_above(alpha, 0.0, load(basis.up, k) - price, price - load(basis.down, k))
        urgency = size / (larger(room, 0.0) + OPTIMALITY)
        store(work.urgency, k, if_above(size, _LEAST_PIVOT, urgency, 0.0))
    moved = False
    while True:
        entering = highest_above(work.urgency, 1e-18)
        if entering < 0:
            break
        rate, at = work.alpha[entering], basis.at[entering]
        beyond = at + 1 if rate > 0 else at - 1
        move = work.points[beyond] - work.points[at]
        excess -= rate * move
        if excess <= FEASIBILITY:
            break
        _shift_by(lp, basis, work, entering, move)
        _seat(basis, work, entering, beyond)
        slope = basis.up[entering] if rate > 0 else basis.down[entering]
        work.urgency[entering] = abs(rate) / (abs(slope - basis.prices[entering]) + OPTIMALITY)
        moved = True
    if moved:
        absorb_shift(basis, work)
    return entering


@step
def _exchange(
    lp: Packed, basis: Basis, work: Scratch, entering: int, position: int, sign: float
) -> None:
    """Update the inverse and the basic values for a new column at a position."""
    column, width = work.column, len(work.column)
    clear(column)
    # One less at the position, which then takes its new value from the same subtraction.
    column[position] = -1.0
    scale = 1.0 / work.alpha[entering]
    for entry in range(lp.starts[entering], lp.starts[entering + 1]):
        i = lp.rows[entry]
        add_multiple(column, 0, basis.inverse, i * width, width, basis.matrix[i, entering])
    add_multiple(basis.values, 0, column, 0, width, -sign * scale * basis.values[position])
    for k in range(0, width, WIDTH):
        store(column, k, load(column, k) * scale)
    subtract_outer(basis.inverse, work.row, column)


@step
def value_of(basis: Basis, j: int) -> float:
    """The value of a column."""
    position = basis.position[j]
    value: float = basis.values[position] if position >= 0 else basis.x[j]
    return value
