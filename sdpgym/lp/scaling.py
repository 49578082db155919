"""Units in which a program's coefficients, values and costs are all near 1.

Both back ends judge by absolute tolerances, which mean something only in such units. Every
factor is a power of two, so scaling itself rounds nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.lp.program import Program
from sdpgym.lp.terms import Array, Terms

_ROUNDS = 20
_HINT_WEIGHT = 0.25  # of a bound or right-hand side, beside a coefficient
LOOSE = 1e4
"""A bound this many times a column's usual size stands for no bound, and sets no unit."""

# What both back ends assume of a scaled program.
BIG = 1e7
"""A bound of half this size counts as infinite when a dual bound is worked out."""
DUAL_ROUNDING = 1e-9
"""A reduced cost counts as zero within this share of one plus the column's price."""
PRICE_NOISE = 1e-14
"""And within this share of the largest price, since a small price is a difference of large ones."""
STEEPEST_CUT = 2.0**14
"""A cut's row is divided by a power of two until no entry is larger than this.

A cost-to-go can be 1e9 times as steep as a stage's typical cost, when that is a token cost of
spilling. The rounding in such a row would exceed the tolerances, and be taken for a pivot.
"""


class Scaled(NamedTuple):
    """A program in new units. Its states, parameters and outputs keep their own."""

    program: Program
    column_units: Array
    cost_unit: float


def scale(program: Program, cost_unit: float | None = None) -> Scaled:
    """The program in units that make its figures near 1.

    Args:
        program: The program in the model's own units.
        cost_unit: The cost that becomes 1, by default `typical_cost`. Programs that share a
            cost-to-go should share it.
    """
    row_units, column_units = _units(program)
    cost_unit = cost_unit or typical_cost(program, column_units) or 1.0

    def in_units(terms: Terms) -> Terms:
        units = np.append(column_units, 1.0)[terms.symbols.clip(min=-1)]
        return replace(terms, coefficients=terms.coefficients * units).simplified()

    scaled = program.rewritten(in_units)
    scaled = replace(
        scaled,
        objective=scaled.objective.times(1 / cost_unit),
        constraints=scaled.constraints.times(1 / row_units),
        low=program.low.times(1 / column_units).simplified(),
        high=program.high.times(1 / column_units).simplified(),
    )
    return Scaled(scaled, column_units, cost_unit)


def typical_cost(program: Program, column_units: Array | None = None) -> float | None:
    """The median cost of a typical amount of a column, or None if no column has a cost.

    The lower median, since a unit too small only costs time, and one too large hides costs.
    """
    units = _units(program)[1] if column_units is None else column_units
    units = units * (program.low.at(program.parameters) != program.high.at(program.parameters))
    terms = program.objective.where(program.objective.symbols >= 0)
    costs = abs(terms.weights(program.parameters)) * units[terms.symbols]
    if not costs.any():
        return None
    return float(2 ** np.round(np.log2(np.quantile(costs[costs > 0], 0.5, method="lower"))))


def _units(program: Program) -> tuple[Array, Array]:
    """The typical size of each row and column, by least squares on logarithms.

    A coefficient times its column's size should be its row's size (Curtis and Reid, 1972).
    Right-hand sides and bounds say what those sizes are.
    """
    terms, parameters = program.constraints, program.parameters
    sizes = abs(terms.weights(parameters))
    entries = terms.where((terms.symbols >= 0) & (sizes > 0))
    logs = np.log2(abs(entries.weights(parameters)))
    absolute = replace(terms, coefficients=abs(terms.coefficients))
    row_hint, row_weight = _hint(absolute.at(abs(parameters), abs(program.state)))
    bounds = np.abs([program.low.at(parameters), program.high.at(parameters)])

    def mean(index: Array, values: Array, hint: Array, weight: Array) -> Array:
        counts = np.bincount(index, minlength=len(hint)) + weight
        total = np.bincount(index, values, len(hint)) + weight * hint
        return np.asarray(total / np.maximum(counts, 1e-9))

    def fit(column_hint: Array, column_weight: Array) -> tuple[Array, Array]:
        rows, columns = row_hint, column_hint
        for _ in range(_ROUNDS):
            columns = mean(entries.symbols, rows[entries.rows] - logs, column_hint, column_weight)
            columns[program.integer] = 0
            rows = mean(entries.rows, logs + columns[entries.symbols], row_hint, row_weight)
        columns = columns.round()
        columns[program.squares[1]] = 2 * columns[program.squares[0]]
        return 2 ** rows.round(), 2**columns

    unbounded = fit(*_hint(np.zeros(program.columns)))[1]
    return fit(*_hint(np.where(bounds < LOOSE * unbounded, bounds, 0).max(axis=0)))


def _hint(sizes: Array) -> tuple[Array, Array]:
    return np.log2(np.where(sizes > 0, sizes, 1)), _HINT_WEIGHT * (sizes > 0)
