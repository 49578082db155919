"""From a scaled program to the kernel's arrays."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from sdpgym.lp.kernel.lanes import padded
from sdpgym.lp.kernel.layout import BIG, WALL, Packed
from sdpgym.lp.program import Program
from sdpgym.lp.scaling import Scaled
from sdpgym.lp.terms import FIXED, ONE, Array, Terms


def pack(scaled: Scaled) -> Packed:
    """Merge like columns, add the cost-to-go, slots and slacks, and list what varies."""
    program, units, cost_unit = _without_fixed_columns(scaled.program), *scaled[1:]
    matrix = program.constraints.where(program.constraints.symbols >= 0)
    costs = program.objective.where(program.objective.symbols >= 0)
    costs = Terms(program.columns, costs.symbols, 0 * costs.rows + ONE, *costs.arrays[2:])
    figures = costs, program.low, program.high
    cost, low, high = (terms.at(program.parameters) for terms in figures)
    crossed = np.flatnonzero(low > high)  # listed as random, since those have their bounds checked
    random = np.unique(np.concatenate([crossed, *(t.rows[t.parameters != FIXED] for t in figures)]))
    linked = np.zeros(0, int) if program.linked is None else program.linked
    apart = {*random, *linked, *matrix.symbols[matrix.parameters != FIXED]}
    groups = _like_columns(matrix, cost, apart | {*np.flatnonzero(low <= -BIG)})
    leaders = np.array([group[0] for group in groups], int)
    merged = np.empty(program.columns, int)
    for number, group in enumerate(groups):
        merged[group] = number

    slots = 0 if program.linked is None else len(linked) + 2
    pieces = [_pieces(cost[group], low[group], high[group]) for group in groups]
    slack_highs = [*np.where(program.equality, 0, np.inf), *[np.inf] * slots]
    for unit_cost, most in [(1, np.inf)] * (slots > 0) + [(0, most) for most in slack_highs]:
        pieces.append(_pieces(np.array([unit_cost]), np.zeros(1), np.array([most])))
    last = np.cumsum([piece.shape[1] for piece in pieces]) - 1
    first = last - [piece.shape[1] - 2 for piece in pieces]
    piece_of = np.zeros(program.columns, int)
    for number, group in enumerate(groups):
        if len(group) > 1:
            piece_of[group] = first[number] + np.arange(len(group))

    matrix = matrix.where(np.isin(matrix.symbols, leaders))
    links = np.append(merged[linked], len(groups))[: slots and None]
    pattern = _pattern(matrix, merged, links, len(pieces), slots)
    height, width = pattern.shape[0], padded(len(pieces))
    places = matrix.rows * width + merged[matrix.symbols]
    entries = Terms(height * width, places, 0 * places + ONE, *matrix.arrays[2:])
    dense = entries.at(program.parameters).reshape(height, width)
    dense[:, len(pieces) - height : len(pieces)] = np.eye(height)
    random_entries = np.unique(places[matrix.parameters != FIXED])
    by_column = (random[:, None] + program.columns * np.arange(3)).ravel()
    data = _data(program, Terms.stack(figures).take(by_column), entries.take(random_entries))
    constant = (data.symbols == ONE) & (data.parameters == FIXED)
    return Packed(
        dense,
        _indices(pattern.indptr),
        _indices(pattern.indices),
        _indices([first, last]),
        np.hstack(pieces) if pieces else np.zeros((3, 0)),
        data.where(constant).at(program.parameters),
        *_term_arrays(data.where(~constant), len(program.state)),
        _indices(merged[random]),
        _indices(np.divmod(random_entries, width or 1)),
        _indices(links),
        np.append(units[linked], cost_unit),
        _indices([merged, piece_of]),
        np.where(piece_of > 0, low, 0),
        *_term_arrays(program.outputs, len(program.state)),
        np.concatenate([program.state, program.parameters]).astype(float),
        cost_unit,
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


def _indices(values: object) -> Array:
    return np.array(values, np.uint32, order="C")  # unsigned, to spare numba a check


def _like_columns(matrix: Terms, cost: Array, apart: set[int]) -> list[list[int]]:
    """Groups of columns with the same entries, each from the cheapest up."""
    entries = defaultdict(list)
    for row, column, _, coefficient in zip(*(a.tolist() for a in matrix.arrays), strict=True):
        entries[column].append((row, coefficient))
    groups: dict[object, list[int]] = defaultdict(list)
    for column in np.argsort(cost, kind="stable").tolist():
        groups[column if column in apart else tuple(entries[column])].append(column)
    return list(groups.values())


def _pieces(cost: Array, low: Array, high: Array) -> Array:
    """The curve of columns that are filled in turn, with its spare first entry."""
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
    return np.array([[0, *points], [-WALL, *cost, WALL], [0, *heights]])


def _pattern(
    matrix: Terms, merged: Array, links: Array, width: int, slots: int
) -> sparse.csc_array:
    """Where A has entries, counting the slacks and those that cuts will fill."""
    height = matrix.size + slots
    rows = [matrix.rows, np.tile(np.arange(matrix.size, height), len(links)), np.arange(height)]
    columns = [merged[matrix.symbols], np.repeat(links, slots), np.arange(width - height, width)]
    index = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.ones(len(index[0])), index), (height, width))


def _data(program: Program, columns: Terms, entries: Terms) -> Terms:
    right = program.constraints.where(program.constraints.symbols < 0).times(-1.0)
    offset = program.objective.where(program.objective.symbols < 0)
    return Terms.stack([right, offset, columns, entries])


def _term_arrays(terms: Terms, states: int) -> tuple[Array, Array]:
    inputs = np.where(terms.symbols < 0, -1 - terms.symbols, 1 + states + terms.symbols)
    return _indices([terms.rows, inputs, terms.parameters + 1]), terms.coefficients.copy()
