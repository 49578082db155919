"""2SSA: primal-dual steps on a first stage, each fed by primal-dual steps on one scenario.

The program is min cost'x + cuts(x) with each row of A x - right at most 0 or equal to 0, within
bounds. Rows and columns are sorted into blocks: block 0 is the first stage and the others are
scenarios, whose rows may also hold first-stage columns.

    shape     (row starts of A, its columns, which rows are equalities, each block's first row,
               each block's first column)
    data      (entries of A, right, cost, low, high)
    iterates  (x, duals), which a call starts from and leaves for the next
    work      (the duals before their last step, primal steps, dual steps, gradient)
"""

from typing import Any

import numpy as np

from sdpgym.lp.compiling import large_routine, step
from sdpgym.model.columns import Array

_SETTLED = 0.04  # of the first stage's turnover


@large_routine
def approximate(
    shape: Any,
    data: Any,
    iterates: Any,
    links: Array,
    planes: Array,
    draws: Array,
    inner: int,
    share: float,
) -> tuple[float, Array, Array, bool]:
    """The value, the first stage's averaged solution, its gradient, and whether it still drifts.

    `planes` are cuts in the columns `links`, as in `Cuts`. `share` shortens the first stage's
    primal steps and lengthens its dual ones. Averages leave out the first half of the steps.
    """
    (x, duals), rows, columns = iterates, shape[3][1], shape[4][1]
    scenarios, kept = len(shape[3]) - 2, len(draws) - len(draws) // 2
    work = duals.copy(), np.zeros(len(x)), np.zeros(len(duals)), np.zeros(len(x))
    mean_x, mean_duals, heights = np.zeros(len(x)), np.zeros(len(duals)), np.zeros(planes.shape[1])
    pull, slopes, drift = np.zeros(columns), np.zeros(columns), np.zeros(columns)
    _choose_steps(shape, data, work)
    for j in range(len(x)):
        x[j] = min(max(x[j], data[3][j]), data[4][j])
    for turn in range(len(draws)):
        _settle(shape, data, iterates, work, draws[turn], inner, mean_x, mean_duals)
        _blend(pull, 0.0, pull, 0.0)
        _add_prices(shape, data, draws[turn], mean_duals, scenarios, pull)
        top = _highest(planes, links, x, heights)
        for k in range(len(links)):
            pull[links[k]] += planes[k, top]
        _step(shape, data, iterates, work, 0, pull, share)
        if turn >= len(draws) - kept:
            _blend(mean_x[:columns], 1.0, x, 1 / kept)
            _blend(mean_duals[:rows], 1.0, duals, 1 / kept)
            _blend(drift, 1.0, work[3], 1 / kept)
    _blend(x[:columns], 0.0, mean_x, 1.0)
    _blend(duals[:rows], 0.0, mean_duals, 1.0)
    _blend(slopes, 0.0, data[2], 1.0)
    _add_prices(shape, data, 0, duals, 1.0, slopes)
    value = heights[_highest(planes, links, x, heights)] + _lagrangian(shape, data, 0, x, duals)
    sample = min(scenarios, len(draws))  # the first draws are distinct
    for block in draws[:sample]:
        _settle(shape, data, iterates, work, block, 2 * inner, mean_x, mean_duals)
        value += _lagrangian(shape, data, block, mean_x, mean_duals) * scenarios / sample
        _add_prices(shape, data, block, mean_duals, scenarios / sample, slopes)
    return value, mean_x, slopes, _drifts(data, x, drift)


@step
def _blend(target: Array, keep: float, source: Array, share: float) -> None:
    for j in range(len(target)):
        target[j] = keep * target[j] + share * source[j]


@step
def _drifts(data: Any, x: Array, gradient: Array) -> bool:
    """Whether moving each column by up to its typical size would still gain much."""
    gain = turnover = 0.0
    for j in range(len(gradient)):
        room = x[j] - data[3][j] if gradient[j] > 0 else data[4][j] - x[j]
        gain += abs(gradient[j]) * min(room, 1.0)
        turnover += abs(data[2][j]) * max(abs(x[j]), 1.0)
    return gain > _SETTLED * turnover


@step
def _choose_steps(shape: Any, data: Any, work: Any) -> None:
    """A step for each column and row, from its entries and the size of its block's costs."""
    starts, indices, _, first_rows, first_columns = shape
    entries, cost, primal, dual = data[0], data[2], work[1], work[2]
    for block in range(len(first_rows) - 1):
        first, last, weight = first_columns[block], first_columns[block + 1], 0.0
        for j in range(first, last):
            weight += cost[j] ** 2 / (last - first)
        weight = weight**0.5 if weight > 0 else 1.0
        for i in range(first_rows[block], first_rows[block + 1]):
            total = 1e-12
            for k in range(starts[i], starts[i + 1]):
                if indices[k] >= first and data[3][indices[k]] < data[4][indices[k]]:
                    total += abs(entries[k])
                    primal[indices[k]] += abs(entries[k])
            dual[i] = weight / total if total > 1e-9 else 0.0
        for j in range(first, last):
            # A column without rows here, whose worth the recourse alone sets, goes by its cost.
            primal[j] = 1 / (weight * primal[j] if primal[j] else abs(cost[j]) + weight / 100)


@step
def _step(
    shape: Any, data: Any, iterates: Any, work: Any, block: int, pull: Array, share: float
) -> None:
    """The paper's SPDT on one block. `pull` is a subgradient of all else that its columns cost."""
    starts, indices, equality, first_rows, first_columns = shape
    (entries, right, cost, low, high), (x, duals) = data, iterates
    before, primal, dual, gradient = work
    first, last = first_columns[block], first_columns[block + 1]
    for j in range(first, last):
        gradient[j] = cost[j] + (pull[j] if j < len(pull) else 0.0)
    for i in range(first_rows[block], first_rows[block + 1]):
        ahead = 2 * duals[i] - before[i]
        if ahead != 0:
            for k in range(starts[i], starts[i + 1]):
                gradient[indices[k]] += entries[k] * ahead
    for j in range(first, last):
        x[j] = min(max(x[j] - share * primal[j] * gradient[j], low[j]), high[j])
    for i in range(first_rows[block], first_rows[block + 1]):
        excess = -right[i]
        for k in range(starts[i], starts[i + 1]):
            excess += entries[k] * x[indices[k]]
        before[i] = duals[i]
        duals[i] += dual[i] * excess / share
        if not equality[i]:
            duals[i] = max(duals[i], 0.0)


@step
def _settle(
    shape: Any,
    data: Any,
    iterates: Any,
    work: Any,
    block: int,
    steps: int,
    mean_x: Array,
    mean_duals: Array,
) -> None:
    """The inner loop on one scenario, which leaves its averages in `mean_x` and `mean_duals`."""
    rows = range(shape[3][block], shape[3][block + 1])
    columns = range(shape[4][block], shape[4][block + 1])
    kept = steps - steps // 2
    for j in columns:
        mean_x[j] = 0.0
    for i in rows:
        mean_duals[i] = 0.0
    for turn in range(steps):
        _step(shape, data, iterates, work, block, mean_x[:0], 1.0)
        if turn >= steps - kept:
            for j in columns:
                mean_x[j] += iterates[0][j] / kept
            for i in rows:
                mean_duals[i] += iterates[1][i] / kept


@step
def _add_prices(shape: Any, data: Any, block: int, duals: Array, share: float, sums: Array) -> None:
    """Add what a block's rows charge the first stage's columns."""
    for i in range(shape[3][block], shape[3][block + 1]):
        for k in range(shape[0][i], shape[0][i + 1]):
            if shape[1][k] < len(sums):
                sums[shape[1][k]] += share * duals[i] * data[0][k]


@step
def _lagrangian(shape: Any, data: Any, block: int, x: Array, duals: Array) -> float:
    """A block's cost with its rows' excess priced, whose error is the product of two small ones."""
    value = 0.0
    for j in range(shape[4][block], shape[4][block + 1]):
        value += data[2][j] * x[j]
    for i in range(shape[3][block], shape[3][block + 1]):
        value -= duals[i] * data[1][i]
        for k in range(shape[0][i], shape[0][i + 1]):
            value += duals[i] * data[0][k] * x[shape[1][k]]
    return value


@step
def _highest(planes: Array, links: Array, x: Array, heights: Array) -> int:
    top = 0
    for cut in range(len(heights)):
        heights[cut] = planes[len(links), cut]
        for k in range(len(links)):
            heights[cut] += planes[k, cut] * x[links[k]]
        if heights[cut] > heights[top]:
            top = cut
    return top
