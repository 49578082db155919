"""The arrays of the kernel, and what holds of them.

The kernel solves

    minimise sum_j f_j(x_j)  subject to  Ax = b,

where each f_j is convex and piecewise linear on an interval. An ordinary column has one piece.
Columns that differ only in cost and bounds, such as a fleet of plants, are merged into one with
a piece for each. The last columns are a slack for each row. An infinite bound is replaced by
BIG, so any basis can be made dual feasible and there is no first phase; a solution that leans on
BIG is not trusted.

The last rows are *slots*. Cuts wait in a pool and take a slot only while they matter. At most
linked + 1 cuts bind in a basis, so with linked + 2 slots one is always free.

Vectors of floats, and the rows of matrices, are padded with zeros to a multiple of `lanes.WIDTH`.
"""

from typing import NamedTuple

from sdpgym.lp.terms import Array

BIG = 1e7
WALL = 1e30
"""The slope beyond a column's ends."""
EMPTY_SLOT = 1e5
"""The right-hand side of a slot that holds no cut."""


class Packed(NamedTuple):
    """A scaled program. A call copies what it changes."""

    matrix: Array
    """A, with empty slots."""
    starts: Array
    rows: Array
    """With `starts`, the rows in which each column can have an entry."""
    ends: Array
    """Shape (2, columns): each column's first and last breakpoint."""
    curve: Array
    """Shape (3, breakpoints): the position, the slope to its right, and f. Before each column's
    first comes a spare one, whose slope is -WALL."""
    data: Array
    """The constant part of all that varies: the constraints' b, the objective's offset, the cost,
    low and high of each of `random_columns`, and then each of `random_entries`."""
    terms: Array
    term_coefficients: Array
    """The varying part. `terms` has shape (3, count): the datum, the input and the parameter.
    Inputs are 1 and then the state; parameters are 1 and then the case's."""
    random_columns: Array
    random_entries: Array
    """Shape (2, count): rows and columns."""
    links: Array
    """The columns that cuts involve, with the cost-to-go last. Empty if there are no cuts."""
    link_units: Array
    members: Array
    """Shape (2, the program's columns): the merged column of each, and its piece, or 0 if alone."""
    member_lows: Array
    outputs: Array
    output_coefficients: Array
    """As `terms`, with the program's columns following the inputs."""
    typical: Array
    """A state and then parameters."""
    cost_unit: float


class Basis(NamedTuple):
    """All that one solve hands to the next, as views of two buffers that can be saved whole.

    A basic column lies in the piece that starts at its breakpoint `at`, and its price is that
    piece's slope. Any other stands on `at`, with its price between the slopes `down` and `up`.
    """

    matrix: Array
    inverse: Array
    """Transposed: `inverse[i]` is how the basic values respond to row i's right-hand side."""
    right: Array
    duals: Array
    values: Array
    low: Array
    high: Array
    """With `values` and `low`, by position in the basis."""
    prices: Array
    """`duals` times each column."""
    up: Array
    down: Array
    x: Array
    cost: Array
    """With `x`, for the columns that are not basic. It is 0 for those that are."""
    movable: Array
    """1 for a column that could enter the basis, else 0."""
    basic: Array
    """The column at each position."""
    position: Array
    """The position of each column, or -1."""
    at: Array


class Scratch(NamedTuple):
    """The case in hand, and room for intermediate results."""

    points: Array
    slopes: Array
    heights: Array
    least: Array
    most: Array
    """With `least`, each column's ends."""
    alpha: Array
    urgency: Array
    row: Array
    column: Array
    shift: Array
    excess: Array
    data: Array
    inputs: Array
    parameters: Array
    point: Array
    plane: Array
