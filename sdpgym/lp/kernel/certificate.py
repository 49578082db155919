"""Checking a solution against the program's own data, whatever the inverse has drifted to."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, if_above, larger, largest, load, magnitude, total
from sdpgym.lp.kernel.layout import ROWS, WALL, Basis, Coefficients, Curves, Scratch
from sdpgym.lp.kernel.products import row_times, times_matrix
from sdpgym.lp.kernel.vectors import clear, largest_size
from sdpgym.lp.scaling import BIG, DUAL_ROUNDING, PRICE_NOISE
from sdpgym.lp.terms import Array

_RESIDUAL = 1e-9
_GAP = 1e-9
_OUTSIDE = 1e-7


@step
def residual_is_small(matrix: Coefficients, basis: Basis, shift: Array) -> bool:
    """Complete `x` with the basic values, and put b - Ax in `shift`."""
    rows, small = basis.counts[ROWS], True
    for i in range(rows):
        basis.x[basis.basic[i]] = basis.values[i]
    for i in range(rows):
        shift[i] = basis.right[i] - row_times(matrix, i, basis.x)
        small &= abs(shift[i]) <= _RESIDUAL * (1 + abs(basis.right[i]))
    return small


@step
def dual_bound(
    matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch
) -> tuple[bool, float]:
    """Whether a Lagrangian bound from the duals meets the solution's cost, and that bound.

    By weak duality, duals * b + sum_j min (f_j(x) - price_j * x) is a lower bound for any duals,
    so a cut made from it cannot exceed the true value. Each minimum is bounded by letting the
    column run to its end at its present slope. Towards an infinite end, the price has to agree
    with the slope up to rounding. This follows `residual_is_small`, and clears `shift`.
    """
    rows, inside = basis.counts[ROWS], True
    cost = loss = size = 0.0
    for i in range(rows):
        j, value = basis.basic[i], basis.values[i]
        cost += value if j == matrix.links - 1 else _height(curves, basis.at[j], value)
        loss -= basis.duals[i] * work.shift[i]
        size += abs(basis.duals[i] * basis.right[i])
        # A finite bound beyond BIG was taken for infinite, but those of cuts truly are.
        inside &= abs(value) < BIG / 2 or j == matrix.links - 1 or j >= _first_slot_slack(matrix)
    clear(work.shift, rows)
    times_matrix(matrix, rows, basis.duals, basis.prices, work.listed)
    columns = matrix.first_slack + rows
    noise = PRICE_NOISE * largest_size(basis.prices, 0, columns)
    costs, losses, doubt = filled(0.0), filled(0.0), filled(0.0)
    for k in range(0, columns, WIDTH):
        x, price = load(basis.x, k), load(basis.prices, k)
        least, most = load(curves.least, k), load(curves.most, k)
        rise = larger(price - load(basis.up, k), 0.0)
        fall = larger(load(basis.down, k) - price, 0.0)
        costs += load(basis.cost, k)
        losses += if_above(most, WALL / 2, 0.0, rise * (most - x))
        losses += if_above(-WALL / 2, least, 0.0, fall * (x - least))
        endless = if_above(most, WALL / 2, rise, 0.0) + if_above(-WALL / 2, least, fall, 0.0)
        doubt = larger(doubt, endless - ((1.0 + magnitude(price)) * DUAL_ROUNDING + noise))
        # The losses above are taken from x, so they hold only if it lies within its bounds.
        doubt = larger(doubt, larger(least - x, x - most) - (1.0 + magnitude(x)) * _OUTSIDE)
    cost, loss = cost + total(costs), loss + total(losses)
    close = abs(loss) <= _GAP * (1 + abs(cost) + 1e-3 * size)
    return inside and close and largest(doubt) <= 0 and cost < WALL / 2, cost - loss


@step
def _first_slot_slack(matrix: Coefficients) -> int:
    return matrix.first_slack + matrix.own_rows


@step
def _height(curves: Curves, piece: int, x: float) -> float:
    """f(x) within a piece, worked out so that no artificial bound cancels out of it."""
    slope, end = curves.slopes[piece], piece + (curves.heights[piece] >= WALL)
    height: float = slope * x  # right for a column of one piece, and any other has a true end
    if curves.heights[end] < WALL:
        height = curves.heights[end] + slope * (x - curves.points[end])
    return height
