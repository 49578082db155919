"""The steps of the dual simplex method. `layout` states the arrays and their invariants."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.basis import LEAST_PIVOT, OPTIMALITY, absorb_shift, make_basic, seat
from sdpgym.lp.kernel.lanes import WIDTH, if_above, larger, load, magnitude, store
from sdpgym.lp.kernel.layout import (
    AGE,
    PIVOTS,
    ROWS,
    SHORT,
    WALL,
    Basis,
    Coefficients,
    Curves,
    Scratch,
)
from sdpgym.lp.kernel.products import (
    gather_row,
    solve_column,
    subtract_column,
    times_matrix,
    update_inverse,
)
from sdpgym.lp.kernel.vectors import add_multiple, highest_above, list_blocks
from sdpgym.lp.terms import Array

FEASIBILITY = 1e-9
BLOCKED, DEGENERATE, ADVANCED = range(3)
"""How a pivot went: no column could enter, as when the case is infeasible; the duals stayed; or
they moved."""
_PERTURBATION = 1e-7


@step
def leaving_position(basis: Basis, scores: Array, tolerance: float) -> int:
    """The position of the column that is to leave, or -1 if all are within their pieces.

    It is the one furthest outside its piece, relative to its `norms` (dual steepest edge, Forrest
    and Goldfarb, 1992). That favours sparse rows of the inverse, whose pivots are cheap.
    """
    rows = basis.counts[ROWS]
    for k in range(0, rows, WIDTH):
        value = load(basis.values, k)
        outside = larger(load(basis.low, k) - value, value - load(basis.high, k))
        score = outside = outside - magnitude(value) * 1e-13
        if len(scores) > SHORT:
            score = outside * outside / load(basis.norms, k)
        store(scores, k, if_above(outside, tolerance, score, 0.0))
    return highest_above(scores, rows, 0.0)


@step
def pivot(matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch, position: int) -> int:
    """Bring one basic column back within a piece, and say how that went."""
    rows, leaving = basis.counts[ROWS], basis.basic[position]
    above = basis.values[position] > basis.high[position]
    sign, at = (1.0 if above else -1.0), basis.at[leaving] + above
    gather_row(basis.inverse, rows, position, sign, work.row)
    times_matrix(matrix, rows, work.row, work.alpha, work.listed)
    # From here the position holds what the leaving column has beyond its breakpoint.
    basis.values[position] -= curves.points[at]
    seat(curves, basis, leaving, at)
    blocks = _list_candidates(basis, work, matrix.first_slack + rows)
    entering = _ratio_test(matrix, curves, basis, work, blocks, abs(basis.values[position]))
    if entering < 0:
        return BLOCKED
    alpha, at = work.alpha[entering], basis.at[entering]
    piece = at - (alpha < 0)
    room = curves.slopes[piece] - basis.prices[entering]
    length = room / alpha
    add_multiple(basis.duals, work.row, 0, rows, length)
    for block in range(blocks):
        k = work.blocks[block]
        store(basis.prices, k, load(basis.prices, k) + load(work.alpha, k) * length)
    if entering != leaving:
        solve_column(matrix, basis, rows, entering, work.column)
        # One less at the position, which then takes its new value from the same subtraction.
        work.column[position] -= 1.0
        add_multiple(basis.values, work.column, 0, rows, -sign * basis.values[position] / alpha)
        update_inverse(basis.inverse, basis.norms, rows, work, 1.0 / alpha)
    basis.values[position] += curves.points[at]
    make_basic(curves, basis, entering, position, piece)
    basis.counts[AGE] += 1
    work.notes[PIVOTS] += 1
    return ADVANCED if abs(room) > OPTIMALITY else DEGENERATE


@step
def _list_candidates(basis: Basis, work: Scratch, columns: int) -> int:
    """List in `blocks` the lanes whose prices move, with their `urgency`. Returns how many.

    A column's urgency is one over the step at which its price meets a slope. The tolerance in
    it lets the larger pivot win among ties (Harris, 1973).
    """
    count, every = (columns + WIDTH - 1) // WIDTH, columns <= 2 * SHORT
    if not every:
        count = list_blocks(work.alpha, basis.movable, columns, work.blocks)
    for block in range(count):
        k = work.blocks[block] = block * WIDTH if every else work.blocks[block]
        alpha, price = load(work.alpha, k) * load(basis.movable, k), load(basis.prices, k)
        room = if_above(alpha, 0.0, load(basis.up, k) - price, price - load(basis.down, k))
        urgency = magnitude(alpha) / (larger(room, 0.0) + OPTIMALITY)
        urgency = if_above(room, WALL / 2, 0.0, urgency)  # no alpha may move a column past its end
        store(work.urgency, block * WIDTH, if_above(magnitude(alpha), LEAST_PIVOT, urgency, 0.0))
    return count


@step
def _ratio_test(
    matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch, blocks: int, excess: float
) -> int:
    """The entering column, or -1. Columns whose whole piece does not cure the excess pass it."""
    moved, entering = False, -1
    while entering < 0:
        place = highest_above(work.urgency, blocks * WIDTH, 1e-24)
        if place < 0:
            return -1
        j = work.blocks[place // WIDTH] + place % WIDTH
        rate, at = work.alpha[j], basis.at[j]
        beyond = at + 1 if rate > 0 else at - 1
        move = curves.points[beyond] - curves.points[at]
        excess -= rate * move
        if excess <= FEASIBILITY or curves.heights[beyond] >= WALL:
            entering = j
        else:
            subtract_column(matrix, basis.counts[ROWS], j, move, work.shift)
            seat(curves, basis, j, beyond)
            slope = basis.up[j] if rate > 0 else basis.down[j]
            urgency = abs(rate) / (abs(slope - basis.prices[j]) + OPTIMALITY)
            work.urgency[place], moved = (urgency if abs(slope) < WALL else 0.0), True
    if moved:
        absorb_shift(basis, work.shift)
    return entering


@step
def perturb(basis: Basis, seed: int) -> None:
    """Break the ties that stall the ratio test, by moving each price away from its nearer slope.

    That amounts to a small change of the costs. The certificate is worked out from the true ones,
    and if it fails for this reason, `reprice` puts the duals right.
    """
    for j in range(len(basis.at)):
        if basis.movable[j]:
            price, share = basis.prices[j], 1.0 + (seed + j) * 2654435761 % 1009 / 1009
            size = min(
                _PERTURBATION * share * (1.0 + abs(price)), (basis.up[j] - basis.down[j]) / 4
            )
            if basis.up[j] - price < size:
                basis.prices[j] = price - size
            elif price - basis.down[j] < size:
                basis.prices[j] = price + size
