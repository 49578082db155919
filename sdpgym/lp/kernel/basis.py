"""Setting a basis up: its inverse, its prices, and the place of each column."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.layout import AGE, ROWS, WALL, Basis, Coefficients, Curves, Scratch
from sdpgym.lp.kernel.products import (
    dense_row,
    gather_row,
    solve_column,
    subtract_column,
    times_matrix,
    update_inverse,
)
from sdpgym.lp.kernel.vectors import add_combination, clear, dot, fill, largest_size
from sdpgym.lp.scaling import PRICE_NOISE
from sdpgym.lp.terms import Array

OPTIMALITY = 1e-10
LEAST_PIVOT = 1e-9


@step
def make_basic(curves: Curves, basis: Basis, j: int, position: int, piece: int) -> None:
    """Put a column into the basis, within a piece. It may pass an artificial bound."""
    basis.basic[position], basis.position[j], basis.at[j] = j, position, piece
    basis.low[position] = curves.points[piece] if curves.heights[piece] < WALL else -WALL
    basis.high[position] = curves.points[piece + 1] if curves.heights[piece + 1] < WALL else WALL
    basis.up[j] = basis.down[j] = curves.slopes[piece]
    basis.movable[j] = basis.cost[j] = 0.0


@step
def seat(curves: Curves, basis: Basis, j: int, at: int) -> None:
    """Put a column that is not basic on a breakpoint."""
    basis.position[j], basis.at[j] = -1, at
    basis.x[j], basis.cost[j] = curves.points[at], curves.heights[at]
    basis.up[j], basis.down[j] = curves.slopes[at], curves.slopes[at - 1]
    basis.movable[j] = curves.most[j] > curves.least[j]


@step
def absorb_shift(basis: Basis, shift: Array) -> None:
    """Move the basic values by a change of the right-hand side, and clear that."""
    add_combination(basis.values, shift, basis.inverse, basis.counts[ROWS])
    clear(shift, basis.counts[ROWS])


@step
def rebuild(matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch, cold: bool) -> None:
    """Build the inverse afresh, by bringing the basic columns into the basis of the slacks.

    A column that depends on those before it is left out. With `cold` all are, and every slot is
    closed. `reprice` has to follow.
    """
    clear(basis.inverse, basis.counts[ROWS] * len(work.row))
    rows, preference = _close_slots(matrix, basis, cold), work.urgency
    for j in range(matrix.first_slack + rows):
        if cold or j >= matrix.first_slack:
            basis.at[j] = curves.first[j]
        if cold:
            basis.position[j] = -1
    fill(basis.norms, 1.0)
    for i in range(rows):
        basis.basic[i], basis.inverse[i * len(work.row) + i] = matrix.first_slack + i, 1.0
        preference[i] = basis.position[matrix.first_slack + i] < 0
        if i >= matrix.own_rows:  # pivots on the program's own rows keep the inverse sparse
            preference[i] *= 0.1 / largest_size(matrix.entries, dense_row(matrix, i), matrix.links)
    for j in range(matrix.first_slack):
        if basis.position[j] >= 0:
            basis.position[j] = -1
            solve_column(matrix, basis, rows, j, work.column)
            position = _best_position(work.column, preference, rows)
            if position >= 0:
                basis.basic[position], preference[position] = j, 0.0
                gather_row(basis.inverse, rows, position, 1.0, work.row)
                scale = 1.0 / work.column[position]
                work.column[position] -= 1.0
                update_inverse(basis.inverse, basis.norms, rows, work, scale)
    for i in range(rows):
        basis.position[basis.basic[i]] = i
    basis.counts[ROWS], basis.counts[AGE] = rows, 0


@step
def _best_position(column: Array, preference: Array, rows: int) -> int:
    position, best = -1, 0.0
    for i in range(rows):
        if abs(column[i]) * preference[i] > best and abs(column[i]) > LEAST_PIVOT:
            position, best = i, abs(column[i]) * preference[i]
    return position


@step
def _close_slots(matrix: Coefficients, basis: Basis, cold: bool) -> int:
    """Keep only the cuts that bind and are still in the pool. Returns the number of rows left."""
    rows = matrix.own_rows
    for i in range(matrix.own_rows, basis.counts[ROWS]):
        j, right = matrix.first_slack + i, basis.right[i]
        kept = not cold and basis.position[j] < 0 and basis.origins[i] >= 0
        basis.right[i] = basis.duals[i] = basis.values[i] = basis.low[i] = basis.high[i] = 0.0
        basis.x[j] = basis.cost[j] = basis.up[j] = basis.down[j] = 0.0
        basis.prices[j] = basis.movable[j] = 0.0
        basis.position[j] = -1
        if kept:
            source, target = dense_row(matrix, i), dense_row(matrix, rows)
            for link in range(matrix.links):
                matrix.entries[target + link] = matrix.entries[source + link]
            basis.right[rows], basis.origins[rows] = right, basis.origins[i]
            rows += 1
    return rows


@step
def reprice(matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch) -> None:
    """Work out the duals and prices afresh, and move each column to where its price puts it.

    The basic values are left at zero, with all that they are to make up in `shift`.
    """
    rows = basis.counts[ROWS]
    clear(work.column, rows)
    clear(work.shift, len(work.shift))
    clear(basis.values, rows)
    for i in range(rows):
        work.column[i], work.shift[i] = curves.slopes[basis.at[basis.basic[i]]], basis.right[i]
    for i in range(rows):
        basis.duals[i] = dot(basis.inverse, i * len(work.row), work.column, rows)
    times_matrix(matrix, rows, basis.duals, basis.prices, work.listed)
    tolerance = price_tolerance(basis.prices)
    for j in range(matrix.first_slack + rows):
        at, price = basis.at[j], basis.prices[j]
        if basis.position[j] >= 0:
            make_basic(curves, basis, j, basis.position[j], at)
            continue
        while curves.slopes[at] < WALL and price > curves.slopes[at] + tolerance:
            at += 1
        while curves.slopes[at - 1] > -WALL and price < curves.slopes[at - 1] - tolerance:
            at -= 1
        at = off_artificial(curves, at, price, tolerance)
        seat(curves, basis, j, at)
        if curves.points[at] != 0.0:
            subtract_column(matrix, rows, j, curves.points[at], work.shift)


@step
def price_tolerance(prices: Array) -> float:
    """How far a price may be on the wrong side of a slope."""
    return max(OPTIMALITY, PRICE_NOISE / 2 * largest_size(prices, 0, len(prices)))


@step
def off_artificial(curves: Curves, at: int, price: float, tolerance: float) -> int:
    """The next breakpoint inwards if `at` is artificial and gains nothing, and else `at`."""
    if curves.heights[at] >= WALL:
        inner = at + 1 if curves.slopes[at] < WALL else at - 1
        if abs(price - curves.slopes[min(at, inner)]) <= tolerance and curves.heights[inner] < WALL:
            return inner
    return at


@step
def leave_artificial_bounds(curves: Curves, basis: Basis) -> bool:
    """Move in the columns that gain nothing by an artificial bound. False if there are none.

    The basic values do not follow until the residual is worked out.
    """
    moved, tolerance = False, price_tolerance(basis.prices)
    for j in range(len(basis.at)):
        if basis.cost[j] >= WALL:
            at = off_artificial(curves, basis.at[j], basis.prices[j], tolerance)
            moved |= at != basis.at[j]
            seat(curves, basis, j, at)
    return moved


@step
def is_on_artificial_bound(basis: Basis) -> bool:
    """Whether any column stands on one."""
    return largest_size(basis.cost, 0, len(basis.cost)) >= WALL
