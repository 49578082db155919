"""From a scaled program to the kernel's arrays."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.lp.kernel.buffers import Buffers, lay_out
from sdpgym.lp.kernel.lanes import WIDTH, padded
from sdpgym.lp.kernel.layout import SHORT, WALL, Curves
from sdpgym.lp.program import Program
from sdpgym.lp.scaling import BIG, LOOSE, Scaled
from sdpgym.lp.terms import FIXED, ONE, Array, Terms

_MOST_DENSE_ENTRIES = 1500
_SCREEN, _SCREENED_CUTS = 20_480, 1024  # the least room in a screen, as floats and as cuts


def pack(scaled: Scaled) -> tuple[Buffers, tuple[int, int]]:
    """Merge like columns, add the cost-to-go, slots and slacks, and list what varies.

    Returns:
        The packed program, and how many floats and integers its memory needs.
    """
    program, units, cost_unit = _without_fixed_columns(scaled.program), *scaled[1:]
    matrix = program.constraints.where(program.constraints.symbols >= 0)
    costs = program.objective.where(program.objective.symbols >= 0)
    costs = Terms(program.columns, costs.symbols, 0 * costs.rows + ONE, *costs.arrays[2:])
    figures = costs, program.low, program.high
    cost, low, high = (terms.at(program.parameters) for terms in figures)
    # These are listed as random, since such columns have their bounds checked.
    odd = np.flatnonzero((low > high) | (low >= BIG) | (high <= -BIG))
    random = np.unique(np.concatenate([odd, *(t.rows[t.parameters != FIXED] for t in figures)]))
    linked = np.zeros(0, int) if program.linked is None else program.linked
    apart = {*random, *matrix.symbols[matrix.parameters != FIXED], *np.flatnonzero(low <= -LOOSE)}
    groups = [[column] for column in linked.tolist()] + [[]] * (program.linked is not None)
    links, slots = len(groups), len(groups) + (program.linked is not None)
    unlinked = np.setdiff1d(np.arange(program.columns), linked)
    cheapest_first = unlinked[np.argsort(cost[unlinked], kind="stable")]
    groups += _like_columns(matrix, cheapest_first, apart, high >= BIG)
    merged, piece_of = np.empty((2, program.columns), int)

    # The cost-to-go is the group with no members. Its curve is set in each call.
    pieces = [_pieces(cost[g], low[g], high[g]) if g else _slack(np.inf) for g in groups]
    pieces += map(_slack, [*np.where(program.equality, 0, np.inf), *[np.inf] * slots])
    first = np.cumsum([1, *(piece.shape[1] for piece in pieces)])
    for number, group in enumerate(groups):
        merged[group] = number
        piece_of[group] = first[number] + np.arange(len(group)) if len(group) > 1 else 0
    curves = _curves(pieces, first)

    matrix = matrix.where(np.isin(matrix.symbols, [group[0] for group in groups if group]))
    matrix = replace(matrix, symbols=merged[matrix.symbols])
    storage, places = _storage(matrix, len(groups), links, slots)
    entries = Terms(storage["entries"], places, 0 * places + ONE, *matrix.arrays[2:])
    storage["first_entries"] += entries.at(program.parameters)[: len(storage["first_entries"])]
    random_places = np.unique(places[matrix.parameters != FIXED])
    by_column = (random[:, None] + program.columns * np.arange(3)).ravel()
    data = _data(program, Terms.stack(figures).take(by_column), entries.take(random_places))
    constant, states = (data.symbols == ONE) & (data.parameters == FIXED), len(program.state)
    return lay_out(
        storage
        | _room(matrix.size + slots, len(pieces), links)
        | {name: len(array) for name, array in curves.items()}
        | {
            "first_curves": np.concatenate([*curves.values()]),
            "first": first,
            "units": np.append(units[linked], cost_unit),
            "constants": data.where(constant).at(program.parameters),
            "coefficients": data.coefficients[~constant],
            "terms": _term_indices(data.where(~constant), states),
            "random_columns": merged[random],
            "random_places": random_places,
            "members": np.column_stack([merged, piece_of]),
            "member_lows": np.where(piece_of > 0, low, 0),
            "output_coefficients": program.outputs.coefficients,
            "output_terms": _term_indices(program.outputs, states),
            "typical": np.concatenate([program.state, program.parameters]),
            "case": data.size,
            "inputs": 1 + states + program.columns,
            "parameters": 1 + len(program.parameters),
        }
    )


def _without_fixed_columns(program: Program) -> Program:
    """The program with constants in place of its fixed columns, which then merge into one."""
    low, high = program.low.at(program.parameters), program.high.at(program.parameters)
    fixed = low == high
    for bound in program.low, program.high:
        fixed[bound.rows[bound.parameters != FIXED]] = False

    def substituted(terms: Terms) -> Terms:
        columns = terms.symbols.clip(min=-1)
        found = np.append(fixed, False)[columns]
        values = np.where(found, np.append(low, 1)[columns], 1)
        symbols = np.where(found, ONE, terms.symbols)
        return replace(
            terms, symbols=symbols, coefficients=terms.coefficients * values
        ).simplified()

    return program.rewritten(substituted)


def _like_columns(matrix: Terms, order: Array, apart: set[int], endless: Array) -> list[list[int]]:
    """Groups of columns with the same entries, in order. An endless column ends its group."""
    entries = defaultdict(list)
    for row, column, _, coefficient in zip(*(a.tolist() for a in matrix.arrays), strict=True):
        entries[column].append((row, coefficient))
    groups: list[list[int]] = []
    growing: dict[object, list[int]] = {}
    for column in order.tolist():
        key = column if column in apart else tuple(entries[column])
        if key not in growing:
            groups.append(growing.setdefault(key, []))
        growing[key].append(column)
        if endless[column]:
            del growing[key]
    return groups


def _pieces(cost: Array, low: Array, high: Array) -> Array:
    """Shape (3, breakpoints): the curve of columns that are filled in turn, and its spare entry."""
    if low[0] <= -BIG and high[0] >= BIG:  # a free column rests on a breakpoint at 0
        points, cost = np.array([-BIG, 0, BIG]), np.repeat(cost, 2)
        heights = cost[0] * points
    elif len(cost) == 1:
        points = np.clip([low[0], high[0]], -BIG, BIG)
        heights = cost[0] * points
    else:
        widths = np.minimum(high - low, 2 * BIG)
        points = low.sum() + np.append(0, np.cumsum(widths))
        heights = cost @ low + np.append(0, np.cumsum(cost * widths))
    heights[0] = WALL if low[0] <= -BIG else heights[0]
    heights[-1] = WALL if high[-1] >= BIG else heights[-1]
    return np.array([[0, *points], [-WALL, *cost, WALL], [0, *heights]])


def _slack(high: float) -> Array:
    return np.array([[0, 0, min(high, BIG)], [-WALL, 0, WALL], [0, 0, WALL if high else 0]])


def _curves(pieces: list[Array], first: Array) -> dict[str, Array]:
    """The floats of `Curves`, padded."""
    points, slopes, heights = np.hstack([np.zeros((3, 0)), *pieces])
    starts, ends = first[:-1], first[1:] - 2
    least = np.where(heights[starts] < WALL, points[starts], -WALL)
    most = np.where(heights[ends] < WALL, points[ends], WALL)
    arrays = zip(Curves._fields, (points, slopes, heights, least, most), strict=False)
    return {name: np.append(array, np.zeros(-len(array) % WIDTH)) for name, array in arrays}


def _storage(
    matrix: Terms, first_slack: int, links: int, slots: int
) -> tuple[dict[str, Any], Array]:
    """The fields of `Coefficients` with only the slacks filled in, and the place of each term."""
    height = matrix.size + slots
    width = _wide(first_slack + height)
    diagonal = np.arange(height) * (width + 1) + first_slack
    cells = np.append(matrix.rows * width + matrix.symbols, diagonal)
    cells, cell_of = np.unique(cells, return_inverse=True)
    rows, columns = np.divmod(cells, width)
    if height <= SHORT and height * width <= _MOST_DENSE_ENTRIES:
        places, listed, first_dense, dense_width = cells, 0, 0, width
    else:
        places, listed = np.arange(len(cells)), len(cells)
        first_dense, dense_width = matrix.size, links and _wide(links)
    size = padded(listed) + (height - first_dense) * dense_width
    entries = np.zeros(padded(listed) or size)
    entries[places[cell_of[len(matrix.rows) :]]] = 1
    by_column = np.argsort(columns, kind="stable")
    return {
        "entries": size,
        "first_entries": entries,
        "row_starts": np.searchsorted(rows[:listed], np.arange(height + 1)),
        "row_columns": columns[:listed],
        "column_starts": np.searchsorted(columns[by_column], np.arange(width + 1)),
        "column_rows": rows[by_column],
        "column_places": places[by_column],
        "own_rows": matrix.size,
        "links": links,
        "first_slack": first_slack,
        "first_dense": first_dense,
        "dense_start": padded(listed),
        "dense_width": dense_width,
    }, places[cell_of[: len(matrix.rows)]]


def _wide(columns: int) -> int:
    """The room for a row, of which two lanes are worked on at a time."""
    return max(padded(columns), 2 * WIDTH)


def _room(rows: int, columns: int, links: int) -> dict[str, int]:
    """The lengths of the arrays in memory that start at zero."""
    tall, wide = padded(rows), _wide(columns)
    if rows > SHORT:  # an odd number of cache lines, or a column of the inverse would evict itself
        tall |= WIDTH
    return (
        dict.fromkeys(
            ["right", "duals", "values", "low", "high", "norms", "row", "column", "shift"], tall
        )
        | dict.fromkeys(["prices", "up", "down", "x", "cost", "movable", "alpha", "urgency"], wide)
        | {"inverse": rows * tall, "basic": rows, "origins": rows, "listed": rows}
        | {"position": columns, "at": columns, "blocks": wide // WIDTH}
        | {"point": links, "plane": links + 1, "counts": 3, "notes": 5}
        | {"screen": links and max(_SCREEN, _SCREENED_CUTS * links // 2), "reach": links}
        | {"narrow_point": max(links - 1, 0) * WIDTH}
    )


def _data(program: Program, columns: Terms, entries: Terms) -> Terms:
    right = program.constraints.where(program.constraints.symbols < 0).times(-1.0)
    offset = program.objective.where(program.objective.symbols < 0)
    return Terms.stack([right, offset, columns, entries])


def _term_indices(terms: Terms, states: int) -> Array:
    inputs = np.where(terms.symbols < 0, -1 - terms.symbols, 1 + states + terms.symbols)
    return np.column_stack([terms.rows, inputs, terms.parameters + 1])
