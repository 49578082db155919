"""Operations on padded vectors, and on matrices whose rows are padded."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import WIDTH, filled, lane_of, larger, largest, load, store, total
from sdpgym.lp.terms import Array

_SHORT = 32  # up to this length, skipping a zero saves less than a mispredicted branch costs


@step
def copy(source: Array, target: Array) -> None:
    """Copy a vector of any length."""
    for k in range(len(source)):
        target[k] = source[k]


@step
def clear(vector: Array) -> None:
    """Set a vector to zero."""
    for k in range(0, len(vector), WIDTH):
        store(vector, k, 0.0)


@step
def add_multiple(
    target: Array, first: int, source: Array, start: int, length: int, factor: float
) -> None:
    """Add a multiple of a stretch of one array to a stretch of another, by flat indices."""
    for k in range(0, length, WIDTH):
        store(target, first + k, load(target, first + k) + load(source, start + k) * factor)


@step
def add_combination(weights: Array, matrix: Array, target: Array) -> None:
    """Add `weights @ matrix` to the target."""
    rows, width = matrix.shape
    if rows > _SHORT:
        for i in range(rows):
            if weights[i] != 0.0:
                add_multiple(target, 0, matrix, i * width, width, weights[i])
        return
    for k in range(0, width, WIDTH):
        lanes = load(target, k)
        for i in range(rows):
            lanes += load(matrix, i * width + k) * weights[i]
        store(target, k, lanes)


@step
def subtract_outer(matrix: Array, weights: Array, vector: Array) -> None:
    """Subtract from each row of the matrix its weight times the vector."""
    rows, width = matrix.shape
    for i in range(rows):
        if rows <= _SHORT or weights[i] != 0.0:
            add_multiple(matrix, i * width, vector, 0, width, -weights[i])


@step
def row_times(matrix: Array, row: int, vector: Array) -> float:
    """One row of a matrix times a vector."""
    lanes = filled(0.0)
    for k in range(0, len(vector), WIDTH):
        lanes += load(matrix, row * len(vector) + k) * load(vector, k)
    product: float = total(lanes)
    return product


@step
def highest_above(vector: Array, least: float) -> int:
    """The index of the first highest entry, or -1 if none is above `least`."""
    lanes = filled(least)
    for k in range(0, len(vector), WIDTH):
        lanes = larger(load(vector, k), lanes)
    top, index = largest(lanes), -1
    if top > least:
        for k in range(len(vector) - WIDTH, -1, -WIDTH):
            lane = lane_of(load(vector, k), top)
            index = k + lane if lane < WIDTH else index
    return index
