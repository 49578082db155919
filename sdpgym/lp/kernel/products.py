"""Products with the matrix and with the inverse, and the update of the inverse.

In a large program they visit only the rows and lanes that are not zero. In a small one they visit
all, since loops of a fixed length are quicker there. `rows` counts the open slots.
"""

import numpy as np

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, larger, load, store
from sdpgym.lp.kernel.layout import SHORT, Basis, Coefficients, Scratch
from sdpgym.lp.kernel.vectors import clear, dot, list_blocks, list_entries, sparse_sum
from sdpgym.lp.terms import Array

_LEAST_NORM = 1e-6


@step
def dense_row(matrix: Coefficients, i: int) -> int:
    """Where a row that is stored in full starts in `entries`."""
    return matrix.dense_start + (i - matrix.first_dense) * matrix.dense_width


@step
def times_matrix(
    matrix: Coefficients, rows: int, weights: Array, target: Array, listed: Array
) -> None:
    """Set the target to `weights @ A`. `listed` is scratch room."""
    count, width = 0, matrix.dense_width
    if len(matrix.row_columns):
        count = list_entries(weights, rows, listed)
        if count == 0 or listed[count - 1] < matrix.first_dense:
            width = 0
    dense = weights[matrix.first_dense : rows]
    for stretch in range(0, width, 2 * WIDTH):
        k = min(stretch, width - 2 * WIDTH)  # the last stretch overlaps the one before
        a, b, start = filled(0.0), filled(0.0), matrix.dense_start + k
        for i in range(len(dense)):
            a += load(matrix.entries, start) * dense[i]
            b += load(matrix.entries, start + WIDTH) * dense[i]
            start += width
        store(target, k, a)
        store(target, k + WIDTH, b)
    for k in range(width, matrix.first_slack + rows, WIDTH):
        store(target, k, 0.0)
    for k in range(count):
        i = listed[k]
        weight = weights[i]
        for entry in range(matrix.row_starts[i], matrix.row_starts[i + 1]):
            target[matrix.row_columns[entry]] += weight * matrix.entries[entry]


@step
def row_times(matrix: Coefficients, i: int, x: Array) -> float:
    """Row i of A times a vector."""
    product = 0.0
    if i >= matrix.first_dense:
        product = dot(matrix.entries, dense_row(matrix, i), x, matrix.dense_width)
    for entry in range(matrix.row_starts[i], matrix.row_starts[i + 1]):
        product += matrix.entries[entry] * x[matrix.row_columns[entry]]
    return product


@step
def subtract_column(matrix: Coefficients, rows: int, j: int, amount: float, target: Array) -> None:
    """Subtract a multiple of column j of A from the target."""
    for entry in range(matrix.column_starts[j], matrix.column_starts[j + 1]):
        target[matrix.column_rows[entry]] -= matrix.entries[matrix.column_places[entry]] * amount
    for i in range(matrix.own_rows, rows if j < matrix.links else 0):
        target[i] -= matrix.entries[dense_row(matrix, i) + j] * amount


@step
def solve_column(matrix: Coefficients, basis: Basis, rows: int, j: int, column: Array) -> None:
    """Set `column` to column j of A in terms of the basis."""
    clear(column, rows)
    for entry in range(matrix.column_starts[j], matrix.column_starts[j + 1]):
        factor = matrix.entries[matrix.column_places[entry]]
        _add_row(column, basis.inverse, rows, int(matrix.column_rows[entry]), factor)
    for i in range(matrix.own_rows, rows if j < matrix.links else 0):
        factor, idle = (
            matrix.entries[dense_row(matrix, i) + j],
            basis.position[matrix.first_slack + i],
        )
        if idle >= 0 and len(column) > SHORT:  # only the slot's own slack responds
            column[idle] += factor
        else:
            _add_row(column, basis.inverse, rows, i, factor)


@step
def _add_row(column: Array, inverse: Array, rows: int, i: int, factor: float) -> None:
    for k in range(0, rows, WIDTH):
        store(column, k, sparse_sum(load(column, k), load(inverse, i * len(column) + k) * factor))


@step
def gather_row(inverse: Array, rows: int, position: int, sign: float, row: Array) -> None:
    """Set `row` to how the basic value at a position responds to each row, times a sign."""
    store(row, (rows - 1) // WIDTH * WIDTH, 0.0)
    place = np.uint64(position)  # unsigned, which spares numba a check
    for i in range(rows):
        row[i] = sign * inverse[place]
        place += np.uint64(len(row))


@step
def update_inverse(inverse: Array, norms: Array, rows: int, work: Scratch, scale: float) -> None:
    """Subtract from each row of the inverse its entry of `row` times `column` times the scale.

    Unless the program is short, `norms` follows.
    """
    row, column, stride = work.row, work.column, len(work.row)
    if stride <= SHORT:
        for k in range(0, rows, WIDTH):
            lanes = load(column, k) * -scale
            for i in range(rows):
                store(inverse, i * stride + k, load(inverse, i * stride + k) + lanes * row[i])
        return
    count = list_entries(row, rows, work.listed)
    for block in range(list_blocks(column, norms, rows, work.blocks)):
        k = work.blocks[block]
        lanes, growth = load(column, k) * -scale, filled(0.0)
        for entry in range(count):
            listed = np.uint32(work.listed[entry])
            old = load(inverse, listed * stride + k)
            new = sparse_sum(old, lanes * row[listed])
            store(inverse, listed * stride + k, new)
            growth += (new - old) * (new + old)
        store(norms, k, larger(load(norms, k) + growth, _LEAST_NORM))
