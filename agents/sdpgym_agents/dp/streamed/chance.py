"""One chance step, tabulated over its own variables alone. `kernels` explains the table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.dynamic import Chance
from sdpgym_agents.dp.keysets import KeySet
from sdpgym_agents.dp.listing import outcome_count
from sdpgym_agents.dp.streamed import kernels
from sdpgym_agents.dp.streamed.context import (
    GrowingSet,
    Span,
    SweepContext,
    members,
    small_hash_table,
)


class RunTable(NamedTuple):
    """The results of some cases in runs, in the order in which the kernels take the arrays."""

    firsts: Array
    results: Array
    starts: Array
    probabilities: Array
    costs: Array


_NOTHING_HAPPENS = RunTable(*map(np.array, ([0, 1], [0], [0, 1], [1.0], [0.0])))


class ChanceStep:
    """A chance step, after which only the `live` variables matter."""

    def __init__(self, context: SweepContext, chance: Chance, live: set[int]) -> None:
        self._context, self._chance, self._live = context, chance, live
        self.mask = context.keys.mask(chance.on)
        self._cases_a_block = max(context.block // outcome_count(chance), 1)
        self._cases_tried = self._bytes_tried = 0

    def _runs(self, cases: Array) -> RunTable:
        costs, matrix, results = self._context.lister.outcomes(cases, self._chance, self._live)
        reached = results[matrix.indices]
        begins = np.diff(reached, prepend=-2) != 1
        begins[matrix.indptr[:-1]] = True
        starts = np.append(np.flatnonzero(begins), len(reached))
        firsts = starts.searchsorted(matrix.indptr)
        return RunTable(firsts, reached[begins], starts, matrix.data, costs.astype(float))

    def explore(
        self, keys: Array, cases: GrowingSet, reached: GrowingSet, check: Callable[[float], None]
    ) -> list[float]:
        """Find where some keys lead, and return the extremes of their expected costs.

        Args:
            keys: States before the step.
            cases: Gains their cases.
            reached: Gains the states after the step.
            check: Is told now and then how many bytes the table takes for each case.
        """
        one_case = small_hash_table(np.zeros(1, np.int64))
        bitmap = _successors(keys[keys >= 0] & self.mask, 0, one_case, _NOTHING_HAPPENS)
        cases.add(*bitmap)
        own = np.unique(KeySet(np.stack(bitmap)).members())
        extremes = []
        for first in range(0, len(own), self._cases_a_block):
            some = own[first : first + self._cases_a_block]
            table = self._runs(some)
            self._cases_tried += len(some)
            self._bytes_tried += sum(array.nbytes for array in table)
            extremes += [float(table.costs.min()), float(table.costs.max())]
            # The kernel passes over keys whose case is not among these.
            reached.add(*_successors(keys, self.mask, small_hash_table(some), table))
            check(self._bytes_tried / self._cases_tried)
        return extremes

    def tabulate(self, cases: KeySet) -> RunTable:
        """The table of all the cases. A large one is worked out twice, first for its size."""
        context = self._context
        spans = cases.blocks(self._cases_a_block)
        only = self._runs(members(cases, spans[0])) if len(spans) == 1 else None

        def piece(span: Span) -> RunTable:
            return only or self._runs(members(cases, span))

        def measure(span: Span) -> tuple[int, int]:
            table = piece(span)
            return len(table.results), len(table.probabilities)

        runs, entries = np.cumsum([(0, 0), *context.map(measure, spans)], axis=0).T.tolist()
        whole = RunTable(
            *(
                context.storage.zeros((n,), np.int64)
                for n in (cases.size + 1, runs[-1], runs[-1] + 1)
            ),
            *(context.storage.zeros((n,), float) for n in (entries[-1], cases.size)),
        )
        whole.firsts[-1], whole.starts[-1] = runs[-1], entries[-1]

        def fill(index: int) -> None:
            table, ranks = piece(spans[index]), spans[index][1]
            own_runs = slice(*runs[index : index + 2])
            whole.firsts[ranks], whole.costs[ranks] = table.firsts[:-1] + runs[index], table.costs
            whole.results[own_runs] = table.results
            whole.starts[own_runs] = table.starts[:-1] + entries[index]
            whole.probabilities[entries[index] : entries[index + 1]] = table.probabilities

        context.map(fill, range(len(spans)))
        return whole


def _successors(keys: Array, mask: int, cases: Array, table: RunTable) -> tuple[Array, Array]:
    room = len(keys) + 64
    while True:
        words, bits = np.empty((2, room), np.int64)
        recent = kernels.new_recent()
        count = kernels.successors(keys, mask, cases, *table[:3], recent, words, bits)
        if count >= 0:
            return words[:count], bits[:count]
        room *= 4


class StepExpectation:
    """Takes expectations over a chance step.

    Args:
        context: Holds the tables.
        step: The step.
        cases: All the cases that it meets.
        targets: All the keys to which it leads.
        discount: The factor on their values.
    """

    def __init__(
        self,
        context: SweepContext,
        step: ChanceStep,
        cases: KeySet,
        targets: KeySet,
        discount: float,
    ) -> None:
        self._name, self._discount = context.problem.name, float(discount)
        table = step.tabulate(cases)
        self._arrays = step.mask, context.hash_table(cases), *table, context.hash_table(targets)

    def __call__(self, keys: Array, values: Array, out: Array | None = None) -> Array:
        """The step's expected cost from each key, plus that of `values`, which are by rank."""
        out = np.empty(len(keys)) if out is None else out
        if not kernels.expect(keys, *self._arrays, values, self._discount, out):
            raise SdpgymError(
                f"{self._name} leads to other states than when they were listed. Its functions "
                "must depend on their arguments alone, and must not change during a solve."
            )
        return out
