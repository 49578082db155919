"""The HiGHS back end: any size, integers too, and the judge of what the kernel doubts."""

import threading
import time
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Cuts, Solutions, Status
from sdpgym.lp.scaling import Scaled
from sdpgym.lp.terms import ONE, Array, Terms, incoming

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "choose",
    "presolve": "choose",
    "small_matrix_value": 1e-12,  # a dropped coefficient could make a cut invalid
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 1e-9,
    "mip_heuristic_run_feasibility_jump": False,  # milliseconds, on stages that need less
}
_LOOSER = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7}
_RETRIES: tuple[dict[str, Any], ...] = (
    _LOOSER | {"presolve": "off", "mip_feasibility_tolerance": 1e-6},
    _LOOSER | {"solver": "ipm"},
)
_VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Status.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kTimeLimit: Status.TIMED_OUT,
}
_MOST_CUTS_AT_ONCE = 200
_threads = threading.local()  # a Highs object serves one thread, and cannot be pickled


def _set(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refuses the option {name}={value!r}")


class Highs:
    """Builds a model for each call, and within the call starts each solve from the last."""

    def __init__(self, scaled: Scaled, mip_gap: float = 0) -> None:
        self._mip_gap = float(mip_gap)
        self._scaled = scaled
        self._program = program = scaled.program
        self._matrix = program.constraints.where(program.constraints.symbols >= 0)
        self._costs = program.objective.where(program.objective.symbols >= 0)
        self._right = program.constraints.where(program.constraints.symbols < 0).times(-1.0)
        self._offset = program.objective.where(program.objective.symbols < 0)
        moving = Terms.stack([self._right, self._offset])
        self._moving = moving.where(moving.symbols < ONE)
        self._random_matrix = bool((self._matrix.parameters >= 0).any())
        self._random_columns = any(
            (terms.parameters >= 0).any() for terms in (self._costs, program.low, program.high)
        )
        self._integer = bool(program.integer.any())

    def solve(
        self, cases: Cases, cuts: Cuts, independent: bool, found: Solutions, deadline: float | None
    ) -> None:
        """Solve each case, and write the results into `found`."""
        if not hasattr(_threads, "highs"):
            _threads.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs, right = _threads.highs, None
        _set(highs, _OPTIONS | {"mip_rel_gap": self._mip_gap})
        for index in range(len(found.status)):
            left = np.inf if deadline is None else deadline - time.perf_counter()
            if left <= 0:
                found.status[index:] = Status.TIMED_OUT
                break
            # The clock of a linear program adds up over runs, and that of a search does not.
            _set(highs, {"time_limit": left + (0.0 if self._integer else highs.getRunTime())})
            state, parameters = cases.one(index)
            if right is None or independent or self._random_matrix:
                right = self._load(highs, state, parameters, cuts)
            else:
                right = self._update(highs, state, parameters, right, cuts)
            found.status[index], solution = self._run(highs, cuts)
            if found.status[index] == Status.SOLVED:
                self._read(highs, solution, state, parameters, found, index)

    def write(self, state: Array, parameters: Array, cuts: Cuts, path: str) -> None:
        """Save one case, in the format that the path's ending names."""
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        _set(highs, _OPTIONS)
        self._load(highs, state, parameters, cuts)
        if highs.writeModel(path) == highspy.HighsStatus.kError:
            raise SdpgymError(
                f"Cannot write {path}. Name a .lp or .mps file in an existing folder."
            )

    def _columns(self, parameters: Array, cuts: Cuts) -> tuple[Array, Array, Array]:
        """The costs and bounds. The last column is the cost-to-go."""
        program, costs = self._program, self._costs
        cost = np.bincount(costs.symbols, costs.weights(parameters), program.columns)
        low = np.append(program.low.at(parameters), cuts.floor / self._scaled.cost_unit)
        return np.append(cost, 1.0), low, np.append(program.high.at(parameters), np.inf)

    def _load(self, highs: Any, state: Array, parameters: Array, cuts: Cuts) -> Array:
        program, terms = self._program, self._matrix
        shape = (program.constraints.size, program.columns + 1)
        matrix = sparse.csr_array((terms.weights(parameters), (terms.rows, terms.symbols)), shape)
        right = self._right.at(parameters, state)
        highs.passModel(
            *shape[::-1],
            matrix.nnz,
            highspy.MatrixFormat.kRowwise,
            highspy.ObjSense.kMinimize,
            0.0,
            *self._columns(parameters, cuts),
            np.where(program.equality, right, -np.inf),
            right,
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.append(program.integer, False).astype(np.int32),
        )
        if len(cuts.counts) == 1:  # the newest; any others are added once they are violated
            count = cuts.counts[0]
            self._add_cuts(highs, cuts.planes[0, :, max(count - _MOST_CUTS_AT_ONCE, 0) : count].T)
        return right

    def _update(self, highs: Any, state: Array, parameters: Array, old: Array, cuts: Cuts) -> Array:
        right = self._right.at(parameters, state)
        rows = np.flatnonzero(right != old).astype(np.int32)
        low = np.where(self._program.equality[rows], right[rows], -np.inf)
        highs.changeRowsBounds(len(rows), rows, low, right[rows])
        if self._random_columns:
            cost, low, high = self._columns(parameters, cuts)
            columns = np.arange(len(cost), dtype=np.int32)
            highs.changeColsCost(len(cost), columns, cost)
            highs.changeColsBounds(len(cost), columns, low, high)
        return right

    def _add_cuts(self, highs: Any, planes: Array) -> None:
        (program, units, cost_unit), (count, width) = self._scaled, planes.shape
        assert program.linked is not None
        values = np.column_stack(
            [-planes[:, :-1] * units[program.linked] / cost_unit, np.ones(count)]
        )
        columns = np.tile(np.append(program.linked, program.columns), count)
        bounds = planes[:, -1] / cost_unit, np.full(count, np.inf)
        highs.addRows(
            count, *bounds, values.size, np.arange(count) * width, columns, values.ravel()
        )

    def _run(self, highs: Any, cuts: Cuts) -> tuple[Status, Any]:
        """Solve, adding the most violated cut until none is."""
        program, units, cost_unit = self._scaled
        added: set[bytes] = set()
        while (status := _run_with_retries(highs)) == Status.SOLVED:
            solution = highs.getSolution()
            if not len(cuts.counts):
                return status, solution
            columns = np.array(solution.col_value)
            point, future = (columns[:-1] * units)[program.linked], columns[-1] * cost_unit
            plane = cuts.highest(point)
            tolerance = 1e-9 * cost_unit + 1e-11 * abs(future)
            if plane[:-1] @ point + plane[-1] <= future + tolerance or plane.tobytes() in added:
                return status, solution
            added.add(plane.tobytes())
            self._add_cuts(highs, plane[None])
        return status, None

    def _read(
        self,
        highs: Any,
        solution: Any,
        state: Array,
        parameters: Array,
        found: Solutions,
        index: int,
    ) -> None:
        program, _, cost_unit = self._scaled
        value = (
            highs.getInfoValue("mip_dual_bound")[1] if self._integer else highs.getObjectiveValue()
        )
        found.values[index] = (value + self._offset.at(parameters, state)[0]) * cost_unit
        if not self._integer:
            duals, moving = np.append(solution.row_dual[: self._right.size], 1.0), self._moving
            shares = duals[moving.rows] * moving.weights(parameters) * cost_unit
            found.slopes[index] = np.bincount(incoming(moving.symbols), shares, len(state))
        if found.outputs.shape[1]:
            columns = np.clip(
                solution.col_value[:-1], program.low.at(parameters), program.high.at(parameters)
            )
            columns = np.where(program.integer, columns.round(), columns)
            found.outputs[index] = program.outputs.at(parameters, state, columns)


def _run_with_retries(highs: Any) -> Status:
    """Only an optimum is believed at once. Anything else is tried cold, then by another method."""
    highs.run()
    verdicts = [highs.getModelStatus()]
    for options in _RETRIES:
        if verdicts[-1] in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
            break
        highs.clearSolver()
        _set(highs, options)
        highs.run()
        verdicts.append(highs.getModelStatus())
        _set(highs, _OPTIONS)
    known = [_VERDICTS[verdict] for verdict in verdicts if verdict in _VERDICTS]
    if known:
        return known[-1]
    undecided = highspy.HighsModelStatus.kUnboundedOrInfeasible in verdicts
    return Status.UNBOUNDED if undecided else Status.DOUBTFUL
