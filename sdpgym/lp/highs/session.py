"""An instance that is loaded into HiGHS, and the methods by which it can be solved."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import highspy
import numpy as np

from sdpgym.lp.highs.certificate import Certified, certify_convex, certify_integer
from sdpgym.lp.highs.instance import Instance
from sdpgym.lp.program import Status
from sdpgym.lp.terms import Array

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows
    "mip_abs_gap": 1e-9,
    "mip_heuristic_run_feasibility_jump": False,  # milliseconds, on stages that need less
}
_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,
    highspy.HighsModelStatus.kTimeLimit: Status.TIMED_OUT,
}
_threads = threading.local()  # a Highs object serves one thread, and cannot be pickled


@dataclass(frozen=True)
class Method:
    """One way to have HiGHS solve an instance."""

    tolerance: float = 1e-9
    """Of primal and dual feasibility. That of integrality is ten times as large."""
    largest_cost: float = np.inf
    """Costs are divided by a power of two until no cost, and no slope of a cut, is above this."""
    newest_cuts: int = 0
    """How many cuts are rows from the start. The others are added once they are violated."""
    options: dict[str, Any] = field(default_factory=dict)
    """Further options of HiGHS."""
    regularisation: float | None = None
    """That of the QP solver. With None, squares are approached by tangents instead."""


class Answer(NamedTuple):
    """What HiGHS gives for one case, in its own unit of cost."""

    columns: Array
    duals: list[float]
    """Of the rows of a program without integers."""
    dual_bound: float
    """Of an integer program."""


class HighsSession:
    """An instance in this thread's HiGHS object. Making a session ends the thread's last one.

    Args:
        instance: What to solve. The attribute of this name gains the rows that are added.
        method: How to solve it.
        deadline: The value of `time.perf_counter()` at which a run is to stop, if any.
        mip_gap: The relative gap at which a search stops.
        cost_scale: HiGHS gets the costs divided by this. Results are in the instance's units.
        offset: The constant of the objective, for a model that is to be written to a file.
    """

    def __init__(
        self,
        instance: Instance,
        method: Method,
        deadline: float | None = None,
        *,
        mip_gap: float = 0.0,
        cost_scale: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        self.instance, self._deadline, self._cost_scale = instance, deadline, cost_scale
        self.planes: list[Array] = []
        """The cuts that are the last rows, for whoever adds them to keep up."""
        self._integer = bool(instance.integer.any())
        if not hasattr(_threads, "highs"):
            _threads.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self.highs: Any = _threads.highs
        self.highs.resetOptions()
        self._set(
            **_OPTIONS | method.options,
            primal_feasibility_tolerance=method.tolerance,
            dual_feasibility_tolerance=method.tolerance,
            mip_feasibility_tolerance=10 * method.tolerance,
            mip_rel_gap=mip_gap,
        )
        matrix = instance.matrix.by_row
        if not self._integer:  # a simplex that cycles is to fail, so that another method is tried
            self._set(simplex_iteration_limit=min(20_000 + 200 * sum(matrix.shape), 2**31 - 1))
        self._refused = False
        self._check(
            self.highs.passModel(
                *matrix.shape[::-1],
                matrix.nnz,
                highspy.MatrixFormat.kRowwise,
                highspy.ObjSense.kMinimize,
                offset,
                instance.cost / cost_scale,
                instance.low,
                instance.high,
                instance.row_low,
                instance.row_high,
                matrix.indptr,
                matrix.indices,
                matrix.data,
                instance.integer.astype(np.int32),
            )
        )
        self._refused |= not (np.isfinite(matrix.data).all() and np.isfinite(instance.cost).all())

    def move_to(self, stack: Instance, case: int, rows: Array) -> None:
        """Load one case of a stack with this matrix, keeping the basis as a warm start.

        Args:
            stack: The cases. `certify` must be given it too, since `instance` does not follow.
            case: The place in the stack.
            rows: The rows whose sides can differ from case to case.
        """
        highs, sides = self.highs, (stack.row_low[case, rows], stack.row_high[case, rows])
        self._check(highs.changeRowsBounds(len(rows), rows, *sides))
        if stack.cost.ndim > 1:
            count = stack.cost.shape[1]
            columns = np.arange(count, dtype=np.int32)
            self._check(highs.changeColsCost(count, columns, stack.cost[case] / self._cost_scale))
            self._check(highs.changeColsBounds(count, columns, stack.low[case], stack.high[case]))

    def add_rows(self, columns: Array, entries: Array, least: Array) -> None:
        """Add the rows `entries @ x[columns] >= least`, keeping the basis."""
        self.instance = self.instance.with_rows(columns, entries, least)
        count, width = entries.shape
        sides = least, np.full(count, np.inf)
        layout = np.arange(count) * width, np.tile(columns, count)
        self._check(self.highs.addRows(count, *sides, entries.size, *layout, entries.ravel()))

    def start_from(self, basis: Any) -> None:
        """Have the next run start from a basis. If HiGHS refuses it, that run starts cold."""
        self._set(simplex_dual_edge_weight_strategy=1)  # Devex, whose weights cost nothing to begin
        self.highs.setBasis(basis)

    def run(self) -> Status:
        """Solve, and return what HiGHS claims. `UNBOUNDED` includes "unbounded or infeasible"."""
        if self._refused:
            return Status.DOUBTFUL
        if self._deadline is not None:
            if (left := self._deadline - time.perf_counter()) <= 0:
                return Status.TIMED_OUT
            # The clock of a linear program adds up over runs, and that of a search does not.
            self._set(time_limit=left + (0.0 if self._integer else self.highs.getRunTime()))
        self.highs.run()
        return _VERDICTS.get(self.highs.getModelStatus(), Status.DOUBTFUL)

    def answer(self) -> Answer:
        """What the last run has found, unchecked."""
        solution = self.highs.getSolution()
        columns = np.array(solution.col_value)
        if self._integer:
            return Answer(columns, [], self.highs.getInfoValue("mip_dual_bound")[1])
        return Answer(columns, solution.row_dual, 0.0)

    def certify(self, answers: Sequence[Answer | None], stack: Instance | None = None) -> Certified:
        """Check an answer for each case of a stack, or for `instance`. None fails the checks."""
        instance, count = stack or self.instance, len(answers)
        rows, width = instance.matrix.by_row.shape
        columns, duals = np.full((count, width), np.nan), np.zeros((count, rows))
        bounds = np.zeros(count)
        for case, answer in enumerate(answers):
            if answer is not None:  # a cut that came later has the dual 0
                columns[case], duals[case, : len(answer.duals)], bounds[case] = answer
        if self._integer:
            return certify_integer(instance, columns, bounds * self._cost_scale)
        return certify_convex(instance, columns, duals * self._cost_scale)

    def _check(self, status: Any) -> None:
        """Note data that HiGHS has refused, since it would go on to solve what it held before."""
        self._refused |= status == highspy.HighsStatus.kError

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            if self.highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise RuntimeError(f"HiGHS refuses the option {name}={value!r}")
