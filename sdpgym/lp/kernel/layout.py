"""The arrays of the kernel, and what holds of them.

The kernel solves

    minimise sum_j f_j(x_j)  subject to  Ax = b,

where each f_j is convex and piecewise linear on an interval. An ordinary column has one piece.
Columns that differ only in cost and bounds, such as a fleet of plants, are merged into one with
a piece for each. The first columns are the *links*: those that cuts involve, and then the
cost-to-go. The last columns are a slack for each row.

An infinite bound is replaced by an *artificial* one, so any basis can be made dual feasible and
there is no first phase. A column stands on such a bound only while its price keeps it there, and
a solution in which one still does is not trusted.

After the program's own rows come the *slots*. Cuts wait in a pool and take a slot only while they
matter. At most linked + 1 cuts bind in a basis, so there is room for linked + 2 slots, but they
are opened only as they are needed. Whatever belongs to a slot that is not open is zero.

Vectors of floats, and the rows of matrices, are padded with zeros to a multiple of `lanes.WIDTH`.
All arrays are flat views of four buffers: two that hold a packed program and are never changed,
and two of *memory*, which hold all that one solve hands to the next. `buffers` lays them out.
"""

from typing import Annotated, NamedTuple, TypeAlias

from sdpgym.lp.terms import Array

# The four kinds of array, each marked with the number of the buffer that holds it.
Given: TypeAlias = Annotated[Array, 0]
"""Floats of the packed program."""
Indices: TypeAlias = Annotated[Array, 1]
"""Integers of the packed program. They are unsigned, which spares numba a check."""
Reals: TypeAlias = Annotated[Array, 2]
"""Floats in memory."""
Integers: TypeAlias = Annotated[Array, 3]
"""Integers in memory."""

WALL = 1e30
"""Stands for infinity."""
FAR = 1e13
"""The artificial bound of the cost-to-go. That of any other column is `scaling.BIG`."""
SHORT = 32
"""A program with room for no more rows than this is *short*. Skipping a zero then saves less than
a mispredicted branch costs."""

AFRESH, NEW_POOL, SAME_POOL = range(3)
"""How a call starts: whatever the memory holds, from the last call's basis under cuts that may
have changed, or as if it went on with the last call's batch."""

COLD, NEEDS_INVERSE, NEEDS_PRICES, READY = range(4)
"""How much of a basis can be used for the next case."""

ROWS, READINESS, AGE = range(3)
"""The places in `Basis.counts` of the number of rows with the open slots, of one of the four
values above, and of the number of pivots since the inverse was built."""

IN_USE, ANCHORED, PIVOTS, RETRIES, SCANS = range(5)
"""The places in `Scratch.notes` of whether the memory is set up, whether it holds an anchor, how
many pivots and further attempts at a case have been made since it was set up, and how often the
present pool has been searched."""


class Coefficients(NamedTuple):
    """A, by rows and by columns.

    The rows from `first_dense` on are stored in full over the first `dense_width` columns. In a
    small program that is all of A, and in a large one only the links of the slots. Every other
    entry is listed by row. All but the links of the slots are also listed by column.
    """

    entries: Reals
    """The entries that are listed by row, and from `dense_start` on the dense rows."""
    row_starts: Indices
    row_columns: Indices
    column_starts: Indices
    column_rows: Indices
    column_places: Indices
    """Where in `entries` each entry of a column is."""
    own_rows: int
    links: int
    """How many there are: 0 if the program has no cost-to-go."""
    first_slack: int
    first_dense: int
    dense_start: int
    dense_width: int


class Curves(NamedTuple):
    """The functions f_j, as one list of breakpoints.

    Before each column's first breakpoint comes a spare one, whose slope is -WALL.
    """

    points: Reals
    slopes: Reals
    """To the right of each breakpoint, and WALL after a column's last."""
    heights: Reals
    """f at each breakpoint, but WALL at an artificial one."""
    least: Reals
    most: Reals
    """With `least`, each column's bounds. An artificial one is given as -WALL or WALL."""
    first: Indices
    """Each column's first breakpoint. Its last is two before the next column's first."""


class Basis(NamedTuple):
    """With the entries of the matrix, all that is saved in an anchor.

    A basic column lies in the piece that starts at its breakpoint `at`, and its price is that
    piece's slope. Any other stands on `at`, with its price between the slopes `down` and `up`.
    """

    right: Reals
    duals: Reals
    values: Reals
    low: Reals
    high: Reals
    """With `values` and `low`, by position in the basis."""
    norms: Reals
    """By position, the sum of the squares in the inverse. It stays 1 in a short program."""
    prices: Reals
    """`duals` times each column. It is kept up only for the columns that are `movable`."""
    up: Reals
    down: Reals
    x: Reals
    cost: Reals
    """With `x`, for the columns that are not basic. It is 0 for those that are."""
    movable: Reals
    """1 for a column that could enter the basis, else 0."""
    inverse: Reals
    """Transposed: row i, which starts at `i * len(right)`, is how the basic values respond to the
    right-hand side of row i."""
    counts: Integers
    basic: Integers
    """The column at each position."""
    position: Integers
    """The position of each column, or -1."""
    at: Integers
    origins: Integers
    """For the row of each slot, the number of its cut in the pool, or -1 if it has left the pool.
    For a sum of several groups' cuts it is a hash of their numbers."""


class Scratch(NamedTuple):
    """Room for intermediate results."""

    notes: Integers
    """The first integers of the memory."""
    alpha: Reals
    urgency: Reals
    row: Reals
    column: Reals
    shift: Reals
    """A change of b that the basic values do not yet reflect."""
    listed: Integers
    """The rows in which a vector is not zero."""
    blocks: Integers
    """The starts of the lanes in which a vector is not zero."""


class Links(NamedTuple):
    """What finds a cut in the pool, and takes it from the model's units into a slot."""

    units: Given
    """Of each link but the cost-to-go, and then the unit of cost."""
    point: Reals
    plane: Reals
    screen: Reals
    """See `scanning`. It lies after the anchor, since it is never cleared."""
    reach: Reals
    """The size of each link up to which the screen is valid."""
    narrow_point: Reals


class Data(NamedTuple):
    """How a case becomes the numbers of a program, and a solution becomes outputs."""

    constants: Given
    """The constant part of all that varies: the constraints' b, the objective's offset, the cost,
    low and high of each of `random_columns`, and then each of `random_places`."""
    coefficients: Given
    terms: Indices
    """With `coefficients`, the varying part. A term is three numbers: the datum, the input and
    the parameter."""
    random_columns: Indices
    random_places: Indices
    """In `Coefficients.entries`."""
    members: Indices
    """Two numbers for each of the program's columns: the merged column that it is part of, and
    its piece there, or 0 if it is alone."""
    member_lows: Given
    output_coefficients: Given
    output_terms: Indices
    typical: Given
    """A state and then parameters."""
    case: Reals
    """`constants` and the terms, for the case in hand."""
    inputs: Reals
    """1, the case's state, and the program's columns."""
    parameters: Reals
    """1, and the case's."""


class Origin(NamedTuple):
    """What a memory is set up from, and where its basis and anchor lie."""

    first_curves: Given
    """The floats of `Curves`, which lie at the start of the memory."""
    first_entries: Given
    reals_before_anchor: int
    integers_before_anchor: int
    basis_reals: Reals
    """A second view of the entries and of the floats of `Basis`, which end with the inverse."""
    basis_integers: Integers
    anchor_reals: Reals
    anchor_integers: Integers
    """With `anchor_reals`, a copy of the typical case's optimal basis."""
