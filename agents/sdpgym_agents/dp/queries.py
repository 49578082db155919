"""V*, Q* and the optimal actions for a batch of observations. Values are costs here."""

import math
from collections.abc import Iterator

import numpy as np

from sdpgym.errors import TooLargeError
from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram, check_invariants
from sdpgym.model.problem import check_observed
from sdpgym_agents.dp.instances import InstanceSolve
from sdpgym_agents.dp.judging import played_values
from sdpgym_agents.dp.limits import in_gigabytes, usable_bytes
from sdpgym_agents.dp.listing import TIE
from sdpgym_agents.dp.solving import ExactSolve, Piece, SolveOptions
from sdpgym_agents.dp.stored.period import StoredPeriod

_CHOICES_AT_A_TIME = 2**20
_BYTES_AN_ENTRY = 18  # the table, its copy in the problem's sense, and masks


def choice_values(solve: ExactSolve, period: int, keys: Array) -> tuple[Array, StoredPeriod]:
    """Q* for every feasible action of some sorted states, and the period that lists those."""
    problem = solve.policy.problem
    last = period + 1 == problem.horizon
    built = solve.builder().build(period, keys, problem.schedule[period], last)
    return built.action_values(solve.policy.after(period, built.successors)) - solve.gain, built


class ValueQuery:
    """A batch of observations, about which a solved problem is asked.

    Args:
        problem: The problem.
        solve: Its finished solve.
        options: The options of that solve.
        observations: Shape (batch, features).
    """

    def __init__(
        self,
        problem: DynamicProgram,
        solve: ExactSolve | InstanceSolve,
        options: SolveOptions,
        observations: Array,
    ) -> None:
        self._problem, self._solve, self._options = problem, solve, options
        self._periods, self._states = problem.read(observations)
        if not problem.needs_memory:
            check_observed(problem, self._periods, self._states, observations)
        self.size = len(observations)
        self._sizes = tuple(part.size for part in problem.actions)
        terminal = spread(problem.is_terminal(self._states), self.size)
        self._ended = terminal | (self._periods == problem.horizon)

    def _pieces(self) -> Iterator[tuple[int, Piece]]:
        """The rows that have not ended, in groups of one period and instance and of modest size."""
        most = max(_CHOICES_AT_A_TIME // math.prod(self._sizes), 256)
        for period in np.unique(self._periods[~self._ended]).tolist():
            every = np.flatnonzero(~self._ended & (self._periods == period))
            states = select(self._states, every)
            check_invariants(self._problem, period, states)
            for solve, rows, own in self._solve.pieces(states):
                for some in (slice(first, first + most) for first in range(0, len(rows), most)):
                    yield period, Piece(solve, every[rows[some]], select(own, some))

    def values(self) -> Array:
        """V*."""
        values = np.zeros(self.size)
        for period, (solve, rows, states) in self._pieces():
            values[rows] = solve.policy.look_up(period, states)[0]
        return values

    def played(self, actions: Columns) -> Array:
        """Q* of one action for each observation, once that is repaired."""
        values = np.zeros(self.size)
        for period, (solve, rows, states) in self._pieces():
            values[rows] = played_values(solve, period, states, select(actions, rows))[0]
        return values

    def table(self) -> Array:
        """Q* with an axis for each part of the action, and infinity for what is not feasible."""
        table = self._filled(0.0)
        for period, piece in self._pieces():
            table[piece.rows] = self._table_of(period, piece)
        return table

    def optimal(self) -> Array:
        """Which entries of `table` are the least of their row, as far as the solve can tell."""
        marks = self._filled(True)
        tolerance = TIE if self._problem.horizon else max(TIE, 2 * self._options.tolerance)
        for period, piece in self._pieces():
            table = self._table_of(period, piece)
            least = table.min(axis=tuple(range(1, table.ndim)), keepdims=True)
            marks[piece.rows] = table <= least + tolerance * (abs(least) + abs(piece.solve.gain))
            marks[(piece.rows, *piece.solve.choose(period, piece.states))] = True
        return marks

    def _filled(self, entry: float) -> Array:
        needed = _BYTES_AN_ENTRY * self.size * math.prod(self._sizes)
        if needed > usable_bytes(self._options.memory_limit):
            raise TooLargeError(
                f"A table of {self.size:,} observations by {math.prod(self._sizes):,} actions "
                f"needs {in_gigabytes(needed)}, which is over the option memory_limit. Ask about "
                "fewer observations at a time, or give q_values the actions that you want."
            )
        return np.full((self.size, *self._sizes), entry)

    def _table_of(self, period: int, piece: Piece) -> Array:
        keys = piece.solve.policy.keys.of_states(piece.states)
        keys, places = np.unique(keys, return_inverse=True)
        values, built = choice_values(piece.solve, period, keys)
        table = np.full((len(keys), *self._sizes), np.inf)
        table[(np.arange(len(keys)).repeat(built.choices.counts), *built.choices.actions)] = values
        return table[places]
