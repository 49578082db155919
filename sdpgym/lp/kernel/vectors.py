"""Operations on padded vectors, and on the padded rows of flat matrices.

A `length` need not be a multiple of WIDTH: the operation then runs on into the padding.
"""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.lanes import (
    WIDTH,
    Lanes,
    filled,
    if_above,
    lane_of,
    larger,
    largest,
    load,
    lowest_bit,
    magnitude,
    nonzero_bits,
    store,
    total,
)
from sdpgym.lp.kernel.layout import SHORT
from sdpgym.lp.terms import Array

_CANCELLED = 1e-11
_BITS = 56  # in one mask, which so stays a positive integer


@step
def copy(source: Array, target: Array, length: int) -> None:
    """Copy the start of one vector to another."""
    for k in range(0, length, WIDTH):
        store(target, k, load(source, k))


@step
def clear(vector: Array, length: int) -> None:
    """Set the start of a vector to zero."""
    for k in range(0, length, WIDTH):
        store(vector, k, 0.0)


@step
def fill(vector: Array, value: float) -> None:
    """Set a whole vector, with its padding."""
    for k in range(0, len(vector), WIDTH):
        store(vector, k, value)


@step
def sparse_sum(a: Lanes, b: Lanes) -> Lanes:
    """a + b, but exactly zero where they cancel up to rounding.

    Without this the inverse would soon be full of rounding errors, each of which costs as much as
    a true entry.
    """
    both = a + b
    return if_above(magnitude(a) * _CANCELLED, magnitude(both), 0.0, both)


@step
def add_multiple(target: Array, source: Array, start: int, length: int, factor: float) -> None:
    """Add a multiple of a stretch of one array to the start of another."""
    for k in range(0, length, WIDTH):
        store(target, k, load(target, k) + load(source, start + k) * factor)


@step
def add_combination(target: Array, weights: Array, square: Array, size: int) -> None:
    """Add `weights @ square` to the target, of a matrix whose rows are as long as the target."""
    if size > SHORT:
        for i in range(size):
            if weights[i] != 0.0:
                add_multiple(target, square, i * len(target), size, weights[i])
        return
    for k in range(0, size, WIDTH):
        lanes = load(target, k)
        for i in range(size):
            lanes += load(square, i * len(target) + k) * weights[i]
        store(target, k, lanes)


@step
def list_entries(vector: Array, length: int, listed: Array) -> int:
    """List the indices at which a vector is not zero, and return how many there are.

    It goes by way of masks. A store whose place depends on the data would hold up later loads.
    """
    count = 0
    for first in range(0, length, _BITS):
        bits = 0
        for k in range(first, min(first + _BITS, length), WIDTH):
            bits |= nonzero_bits(load(vector, k)) << (k - first)
        while bits:
            listed[count] = first + lowest_bit(bits)
            count, bits = count + 1, bits & (bits - 1)
    return count


@step
def list_blocks(vector: Array, weights: Array, length: int, blocks: Array) -> int:
    """List the starts of the lanes in which a product is not all zero, and return how many."""
    count = 0
    for first in range(0, length, _BITS * WIDTH):
        bits, bit = 0, 1
        for k in range(first, min(first + _BITS * WIDTH, length), WIDTH):
            bits |= bit if nonzero_bits(load(vector, k) * load(weights, k)) else 0
            bit += bit
        while bits:
            blocks[count] = first + lowest_bit(bits) * WIDTH
            count, bits = count + 1, bits & (bits - 1)
    return count


@step
def dot(source: Array, start: int, vector: Array, length: int) -> float:
    """A stretch of an array times the start of a vector."""
    lanes = filled(0.0)
    for k in range(0, length, WIDTH):
        lanes += load(source, start + k) * load(vector, k)
    product: float = total(lanes)
    return product


@step
def highest_above(vector: Array, length: int, least: float) -> int:
    """The index of the first highest entry, or -1 if none is above `least`."""
    lanes = filled(least)
    for k in range(0, length, WIDTH):
        lanes = larger(load(vector, k), lanes)
    top, index = largest(lanes), -1
    if top > least:
        for k in range((length - 1) // WIDTH * WIDTH, -1, -WIDTH):
            lane = lane_of(load(vector, k), top)
            index = k + lane if lane < WIDTH else index
    return index


@step
def largest_size(source: Array, start: int, length: int) -> float:
    """The largest absolute value in a stretch of an array."""
    lanes = filled(0.0)
    for k in range(0, length, WIDTH):
        lanes = larger(magnitude(load(source, start + k)), lanes)
    size: float = largest(lanes)
    return size
