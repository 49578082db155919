"""Checking a solution against the program's own data, whatever the inverse has drifted to."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, if_above, larger, largest, load, total
from sdpgym.lp.kernel.layout import BIG, Basis, Scratch
from sdpgym.lp.kernel.vectors import add_combination, clear, row_times

_RESIDUAL = 1e-9
_GAP = 1e-9
_DUAL_ROUNDING = 1e-9


@step
def residual_is_small(basis: Basis, work: Scratch) -> bool:
    """Complete `x` with the basic values, and put b - Ax in `shift`."""
    for i in range(len(basis.basic)):
        basis.x[basis.basic[i]] = basis.values[i]
    small = True
    for i in range(len(basis.basic)):
        work.shift[i] = basis.right[i] - row_times(basis.matrix, i, basis.x)
        small &= abs(work.shift[i]) <= _RESIDUAL * (1 + abs(basis.right[i]))
    return small


@step
def dual_bound(basis: Basis, work: Scratch) -> tuple[bool, float]:
    """A Lagrangian bound from the duals, and whether it meets the solution's cost.

    By weak duality, duals * b + sum_j min (f_j(x) - price_j * x) is a lower bound for any duals,
    so a cut made from it cannot exceed the true value. Each minimum is bounded by letting the
    column run to its end at its present slope. Towards an infinite end, the price has to agree
    with the slope up to rounding. This follows `residual_is_small`.
    """
    cost = loss = size = 0.0
    for i in range(len(basis.basic)):
        piece = basis.at[basis.basic[i]]
        near = piece + (basis.low[i] <= -BIG)
        cost += work.heights[near] + work.slopes[piece] * (basis.values[i] - work.points[near])
        loss -= basis.duals[i] * work.shift[i]
        size += abs(basis.duals[i] * basis.right[i])
    clear(work.shift)
    clear(basis.prices)
    add_combination(basis.duals, basis.matrix, basis.prices)
    costs, losses, doubt = filled(0.0), filled(0.0), filled(0.0)
    for k in range(0, len(basis.x), WIDTH):
        x, price = load(basis.x, k), load(basis.prices, k)
        least, most = load(work.least, k), load(work.most, k)
        rise, fall = (
            larger(price - load(basis.up, k), 0.0),
            larger(load(basis.down, k) - price, 0.0),
        )
        costs += load(basis.cost, k)
        losses += if_above(most, BIG / 2, 0.0, rise * (most - x))
        losses += if_above(-BIG / 2, least, 0.0, fall * (x - least))
        endless = if_above(most, BIG / 2, rise, 0.0) + if_above(-BIG / 2, least, fall, 0.0)
        allowed = (1.0 + larger(price, 0.0 - price)) * _DUAL_ROUNDING
        doubt = larger(doubt, larger(endless - allowed, larger(x, 0.0 - x) - BIG / 2))
    cost, loss = cost + total(costs), loss + total(losses)
    return largest(doubt) <= 0 and abs(loss) <= _GAP * (1 + abs(cost) + 1e-3 * size), cost - loss
