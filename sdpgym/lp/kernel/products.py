"""Products with the matrix and with the inverse, and the update of the inverse.

In a large program they visit only the rows and lanes that are not zero. In a small one they visit
all, since loops of a fixed length are quicker there. `rows` counts the open slots.
"""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, any_above, load, magnitude, store
from sdpgym.lp.kernel.layout import SHORT, Coefficients
from sdpgym.lp.kernel.vectors import clear, dot, sparse_sum
from sdpgym.lp.terms import Array


@step
def dense_row(matrix: Coefficients, i: int) -> int:
    """Where a row that is stored in full starts in `entries`."""
    return matrix.dense_start + (i - matrix.first_dense) * matrix.dense_width


@step
def times_matrix(matrix: Coefficients, rows: int, weights: Array, target: Array) -> None:
    """Set the target to `weights @ A`."""
    for k in range(0, matrix.first_slack + rows, WIDTH):
        store(target, k, 0.0)
    for k in range(0, matrix.dense_width, WIDTH):
        lanes, start = load(target, k), dense_row(matrix, matrix.first_dense) + k
        for i in range(matrix.first_dense, rows):
            lanes += load(matrix.entries, start) * weights[i]
            start += matrix.dense_width
        store(target, k, lanes)
    for i in range(rows if len(matrix.row_columns) else 0):
        weight = weights[i]
        if weight != 0.0:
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
def solve_column(matrix: Coefficients, inverse: Array, rows: int, j: int, column: Array) -> None:
    """Set `column` to column j of A in terms of the basis."""
    clear(column, rows)
    for entry in range(matrix.column_starts[j], matrix.column_starts[j + 1]):
        factor = matrix.entries[matrix.column_places[entry]]
        _add_row(column, inverse, rows, int(matrix.column_rows[entry]), factor)
    for i in range(matrix.own_rows, rows if j < matrix.links else 0):
        _add_row(column, inverse, rows, i, matrix.entries[dense_row(matrix, i) + j])


@step
def _add_row(column: Array, inverse: Array, rows: int, i: int, factor: float) -> None:
    for k in range(0, rows, WIDTH):
        store(column, k, sparse_sum(load(column, k), load(inverse, i * len(column) + k) * factor))


@step
def gather_row(inverse: Array, rows: int, position: int, sign: float, row: Array) -> None:
    """Set `row` to how the basic value at a position responds to each row, times a sign."""
    for i in range(rows):
        row[i] = sign * inverse[i * len(row) + position]


@step
def update_inverse(
    inverse: Array, rows: int, row: Array, column: Array, scale: float, blocks: Array
) -> None:
    """Subtract from each row of the inverse its entry of `row` times `column` times the scale."""
    count = 0
    for k in range(0, rows, WIDTH):
        lanes = load(column, k) * -scale
        store(column, k, lanes)
        blocks[count] = k
        count += any_above(magnitude(lanes), 0.0)
    if rows <= SHORT:
        for k in range(0, rows, WIDTH):
            lanes = load(column, k)
            for i in range(rows):
                place = i * len(row) + k
                store(inverse, place, load(inverse, place) + lanes * row[i])
        return
    for i in range(rows):
        weight, start = row[i], i * len(row)
        if weight != 0.0:
            for block in range(count):
                k = blocks[block]
                change = load(column, k) * weight
                store(inverse, start + k, sparse_sum(load(inverse, start + k), change))
