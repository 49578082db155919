"""One case of a program as plain arrays, and the programs that are derived from it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sdpgym.lp.program import Cuts
from sdpgym.lp.scaling import STEEPEST_CUT, Scaled
from sdpgym.lp.terms import ONE, Array, Terms, incoming, sum_by_index

INFINITE = 1e20
"""HiGHS takes a bound of this size for none."""


class RowMatrix:
    """A sparse matrix by rows, with its transpose, which scipy takes long to set up."""

    def __init__(self, by_row: sparse.csr_array) -> None:
        self.by_row = by_row

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """The transpose, which shares the entries."""
        return self.by_row.T

    def with_rows(self, columns: Array, entries: Array) -> "RowMatrix":
        """The matrix with a further row for each row of `entries`, all in the same `columns`."""
        old, (count, width) = self.by_row, entries.shape
        arrays = (
            np.append(old.data, entries),
            np.append(old.indices, np.tile(columns, count)).astype(np.int32),
            np.append(old.indptr, old.indptr[-1] + width * np.arange(1, count + 1)).astype(
                np.int32
            ),
        )
        return RowMatrix(sparse.csr_array(arrays, (old.shape[0] + count, old.shape[1])))


@dataclass(frozen=True, eq=False)
class Instance:
    """Minimise `cost @ x` subject to `row_low <= matrix @ x <= row_high` and `low <= x <= high`.

    The program's own rows and columns come first. The next column is the cost-to-go, and any
    further rows are cuts. A *stack* is many cases that share a matrix: the arrays in which they
    differ have a leading axis.
    """

    cost: Array
    low: Array
    high: Array
    integer: Array
    matrix: RowMatrix
    row_low: Array
    row_high: Array
    squares: Array = field(default_factory=lambda: np.zeros((2, 0), int))
    """As in `Program`."""

    def with_rows(self, columns: Array, entries: Array, least: Array) -> "Instance":
        """The instance with the further rows `entries @ x[columns] >= least`."""
        return replace(
            self,
            matrix=self.matrix.with_rows(columns, entries),
            row_low=np.append(self.row_low, least),
            row_high=np.append(self.row_high, np.full(len(least), np.inf)),
        )

    def with_columns(self, entries: sparse.csr_array, cost: float, low: float) -> "Instance":
        """The instance with further continuous columns, which have no upper bound."""
        ones = np.ones(entries.shape[1])
        return replace(
            self,
            cost=np.append(self.cost, cost * ones),
            low=np.append(self.low, low * ones),
            high=np.append(self.high, np.inf * ones),
            integer=np.append(self.integer, ones == 0),
            matrix=RowMatrix(sparse.hstack([self.matrix.by_row, entries], format="csr")),
        )

    def without_costs(self) -> "Instance":
        """The instance in which every feasible point is optimal."""
        return replace(self, cost=np.zeros_like(self.cost), squares=self.squares[:, :0])

    def elastic(self) -> "Instance":
        """The linear program that minimises the rows' total violation, within the bounds."""
        identity = sparse.eye_array(len(self.row_low))
        relaxed = replace(self.without_costs(), integer=np.zeros_like(self.integer))
        return relaxed.with_columns(sparse.hstack([identity, -identity], format="csr"), 1.0, 0.0)

    def recession_cone(self) -> "Instance":
        """The linear program over the directions in which a feasible point can go on for ever.

        Each entry of a direction is between -1 and 1. A column whose square has a cost stays
        where it is, since that cost would outgrow any gain.
        """
        moves = np.ones(len(self.cost))
        moves[self.squares[0, self.cost[self.squares[1]] > 0]] = 0
        return replace(
            self,
            squares=self.squares[:, :0],
            low=np.where(self.low <= -INFINITE, -moves, 0.0),
            high=np.where(self.high >= INFINITE, moves, 0.0),
            integer=np.zeros_like(self.integer),
            row_low=np.where(self.row_low <= -INFINITE, -np.inf, 0.0),
            row_high=np.where(self.row_high >= INFINITE, np.inf, 0.0),
        )


class InstanceBuilder:
    """Evaluates a scaled program at a state and parameters, and writes cuts as rows.

    Args:
        scaled: The program.
        steepest: A cut with a larger entry than this is scaled down.
    """

    def __init__(self, scaled: Scaled, steepest: float = STEEPEST_CUT) -> None:
        self._scaled, self._steepest = scaled, steepest
        self._program = program = scaled.program
        self._matrix = program.constraints.where(program.constraints.symbols >= 0)
        costs = program.objective.where(program.objective.symbols >= 0)
        self._costs = Terms(program.columns, costs.symbols, 0 * costs.rows + ONE, *costs.arrays[2:])
        self._right = program.constraints.where(program.constraints.symbols < 0).times(-1.0)
        self._offset = program.objective.where(program.objective.symbols < 0)
        constants = Terms.stack([self._right, self._offset])
        self._state_terms = constants.where(constants.symbols < ONE)
        self._linked = np.zeros(0, int) if program.linked is None else program.linked
        varying = (self._right.symbols < ONE) | (self._right.parameters >= 0)
        self.varying_rows = np.unique(self._right.rows[varying]).astype(np.int32)
        self.random_matrix = bool((self._matrix.parameters >= 0).any())
        self.random_columns = any(
            (terms.parameters >= 0).any() for terms in (self._costs, program.low, program.high)
        )

    def build(self, state: Array, parameters: Array, floor: float = 0.0) -> Instance:
        """One case, with a cost-to-go that has the lower bound `floor` and as yet no cuts."""
        program, terms = self._program, self._matrix
        shape = program.constraints.size, program.columns + 1
        matrix = sparse.csr_array((terms.weights(parameters), (terms.rows, terms.symbols)), shape)
        right = self._right.at(parameters, state)
        return Instance(
            np.append(self._costs.at(parameters), 1.0),
            np.append(program.low.at(parameters), floor / self._scaled.cost_unit),
            np.append(program.high.at(parameters), np.inf),
            np.append(program.integer, False),
            RowMatrix(matrix),
            np.where(program.equality, right, -np.inf),
            right,
            program.squares,
        )

    def stack(self, like: Instance, states: Array, parameters: Array) -> Instance:
        """A case for each row of `states` and `parameters`, with the matrix and cuts of `like`."""
        program, count = self._program, len(states)
        cost, low, high = like.cost, like.low, like.high
        if self.random_columns:
            cost, low, high = (np.tile(array, (count, 1)) for array in (cost, low, high))
            for array, terms in (cost, self._costs), (low, program.low), (high, program.high):
                array[:, :-1] = terms.at_each(parameters, states)
        right = self._right.at_each(parameters, states)
        row_low, row_high = (np.tile(side, (count, 1)) for side in (like.row_low, like.row_high))
        row_low[:, : self._right.size] = np.where(program.equality, right, -np.inf)
        row_high[:, : self._right.size] = right
        return replace(like, cost=cost, low=low, high=high, row_low=row_low, row_high=row_high)

    def cut_rows(self, planes: Array, column: int | None = None) -> tuple[Array, Array, Array]:
        """Cuts as the arguments of `Instance.with_rows`.

        Args:
            planes: A row for each cut: its slopes and then its intercept, in the model's units.
            column: The column that the cuts bound from below. By default it is the cost-to-go.
        """
        program, units, cost_unit = self._scaled
        slopes = planes[:, :-1] * (units[self._linked] / cost_unit)
        excess = abs(slopes).max(axis=1, initial=0) / self._steepest
        divisors = 2 ** np.ceil(np.log2(np.maximum(excess, 1)))
        entries = np.column_stack([-slopes, np.ones(len(planes))]) / divisors[:, None]
        columns = np.append(self._linked, program.columns if column is None else column)
        return columns, entries, planes[:, -1] / cost_unit / divisors

    def with_all_cuts(self, instance: Instance, cuts: Cuts) -> Instance:
        """The instance with every cut as a row. Several groups get a column each."""
        groups = [planes[:, :n].T for planes, n in zip(cuts.planes, cuts.counts, strict=True)]
        if len(groups) < 2:
            return instance.with_rows(*self.cut_rows(groups[0])) if groups else instance
        no_entries = sparse.csr_array((len(instance.row_low), len(groups)))
        instance = instance.with_columns(no_entries, 0.0, -np.inf)
        columns = self._program.columns + np.arange(1 + len(groups))
        for column, planes in zip(columns[1:], groups, strict=True):
            instance = instance.with_rows(*self.cut_rows(planes, column))
        return instance.with_rows(columns, np.array([[1.0] + [-1.0] * len(groups)]), np.zeros(1))

    def offsets(self, states: Array, parameters: Array) -> Array:
        """For each case, the part of the objective that depends on no column."""
        return self._offset.at_each(parameters, states)[:, 0]

    def slopes(self, duals: Array, parameters: Array) -> Array:
        """For each case, how the bound that its row duals give changes with the incoming state."""
        terms, ones = self._state_terms, np.ones((len(duals), 1))
        shares = np.concatenate([duals[:, : self._right.size], ones], axis=1)[:, terms.rows]
        shares *= np.concatenate([parameters, ones], axis=1)[:, terms.parameters]
        states = len(self._program.state)
        return sum_by_index(incoming(terms.symbols), shares * terms.coefficients, states)
