"""The HiGHS back end: any size, integers or squares too, and the judge of what the kernel doubts.

A case is solved by the first of `_METHODS` whose answer passes `certificate`. A claim that it is
infeasible or unbounded counts only once `verdicts` has confirmed it.
"""

from functools import cache, partial

import numpy as np

from sdpgym.lp.highs.certificate import Certified
from sdpgym.lp.highs.instance import Instance, InstanceBuilder
from sdpgym.lp.highs.quadratic import session_for
from sdpgym.lp.highs.session import Answer, HighsSession, Method
from sdpgym.lp.highs.verdicts import find_conflict, has_descent_ray, least_violation
from sdpgym.lp.highs.warm import WarmStart
from sdpgym.lp.program import Cases, Conflict, Cuts, Solutions, Status, is_past
from sdpgym.lp.scaling import Scaled
from sdpgym.lp.terms import Array

_NO_PRESOLVE = {"presolve": "off"}
_METHODS = (
    Method(newest_cuts=200),
    # Only the cuts that matter, since many nearly parallel rows make bases ill-conditioned.
    Method(largest_cost=2**16, options=_NO_PRESOLVE),
    # Dividing the costs loosens the dual tolerance as much, which hides costs that break ties.
    Method(1e-10, options=_NO_PRESOLVE),
    Method(1e-10, 2**24, options=_NO_PRESOLVE | {"simplex_strategy": 4}),
    Method(1e-7, newest_cuts=200, options=_NO_PRESOLVE),
    Method(1e-7, 2**16, options=_NO_PRESOLVE | {"simplex_strategy": 4}),  # the primal simplex
    Method(1e-9, 2**8, options=_NO_PRESOLVE | {"simplex_scale_strategy": 0}),
    Method(1e-7, 2**8, options={"solver": "ipm", "ipm_iteration_limit": 300}),
    Method(1e-7, 1, newest_cuts=200),
)
# A program with squares tries these first, and then the methods above with tangents.
_QP_METHODS = (
    Method(newest_cuts=20, regularisation=0.0),
    Method(regularisation=1e-7),
)
_MOST_SQUARES_FOR_QP = 500
_NO_OPTIMUM = Status.INFEASIBLE, Status.UNBOUNDED
# Cases are checked many at a time, since NumPy's calls cost as much as a warm solve.
_CASES_IN_A_STACK, _TERMS_IN_A_STACK = 128, 500_000
_GAP = 1e-8
_LAST_RESORT_GAP = 1e-6
_CLEAR_VIOLATION = 1e-6  # any less, and a method with loose tolerances may yet find a solution


class Highs:
    """Solves cases of one program with HiGHS. It keeps nothing between calls.

    Args:
        scaled: The program.
        mip_gap: The relative gap at which the search of an integer program stops.
    """

    def __init__(self, scaled: Scaled, mip_gap: float = 0) -> None:
        self._scaled, self._mip_gap = scaled, float(mip_gap)
        self._builder = InstanceBuilder(scaled)
        self._integer = bool(scaled.program.integer.any())
        squares = scaled.program.squares.shape[1]
        self._methods = (
            (*_QP_METHODS, *_METHODS) if 0 < squares <= _MOST_SQUARES_FOR_QP else _METHODS
        )
        terms = len(scaled.program.constraints.rows) + scaled.program.columns
        self._stack_size = min(max(_TERMS_IN_A_STACK // (terms + 1), 1), _CASES_IN_A_STACK)

    def solve(
        self,
        cases: Cases,
        cuts: Cuts,
        independent: bool,
        found: Solutions,
        deadline: float | None,
        warm: WarmStart | None = None,
    ) -> None:
        """Solve each case, and write the results into `found`. See `Solver.solve`.

        `warm` is that of a workspace. Only a linear program has a use for it.
        """
        warm = None if self._integer or self._scaled.program.is_quadratic or independent else warm
        afresh = independent or self._builder.random_matrix or len(found.status) == 1
        size = 1 if afresh else self._stack_size
        session = None
        for first in range(0, len(found.status), size):
            if is_past(deadline):
                found.status[first:] = Status.TIMED_OUT
                break
            pairs = cases.pairs[:, first : first + size]
            states, parameters = cases.states[pairs[0]], cases.parameters[pairs[1]]
            if session is None or afresh:
                bare = self._builder.build(states[0], parameters[0], cuts.floor)
                session = self._open(bare, cuts, self._methods[0], deadline, warm)
            if afresh:
                claim, answer = self._run(session, cuts)
                claims, checked = [claim], session.certify([answer])
            else:
                claims, checked = self._run_stack(session, cuts, states, parameters)
            if warm:
                warm.remember(session)
            part = found.some(slice(first, first + size))
            self._report(checked, states, parameters, part, np.flatnonzero(checked.gaps <= _GAP))
            for case in np.flatnonzero(checked.gaps > _GAP):
                one, session = slice(case, case + 1), None
                bare = self._builder.build(states[case], parameters[case], cuts.floor)
                best = Certified(*(array[one] for array in checked))
                part.status[case], best = self._retry(bare, cuts, claims[case], best, deadline)
                if part.status[case] == Status.SOLVED:
                    self._report(
                        best, states[one], parameters[one], part.some(one), np.zeros(1, int)
                    )

    def new_warm_start(self) -> WarmStart:
        """An empty warm start, for a workspace."""
        return WarmStart()

    def conflict(self, state: Array, parameters: Array) -> Conflict | None:
        """An irreducible infeasible subset of one case. See `Solver.conflict`."""
        return find_conflict(self._builder.build(state, parameters))

    def _open(
        self,
        instance: Instance,
        cuts: Cuts,
        method: Method,
        deadline: float | None,
        warm: WarmStart | None = None,
    ) -> HighsSession:
        """Load an instance as a method wants it, or with the cuts and basis of a warm start."""
        cost_scale = 1.0
        if method.largest_cost < np.inf:
            largest = max(abs(instance.cost).max(), self._steepest_slope(cuts))
            cost_scale = 2 ** np.ceil(np.log2(max(largest / method.largest_cost, 1)))
        session = session_for(instance, method)(
            instance, method, deadline, mip_gap=self._mip_gap, cost_scale=cost_scale
        )
        if warm and warm.basis is not None:
            warm.fit_to(cuts)
            self._add_cuts(session, np.array(warm.planes))
            session.start_from(warm.basis)
        elif method.newest_cuts and len(cuts.counts) == 1:
            self._add_cuts(session, cuts.planes[0, :, : cuts.counts[0]].T[-method.newest_cuts :])
        return session

    def _add_cuts(self, session: HighsSession, planes: Array) -> None:
        if len(planes):
            session.add_rows(*self._builder.cut_rows(planes))
            session.planes += [*planes.copy()]  # since the pool changes in place

    def _steepest_slope(self, cuts: Cuts) -> float:
        program, units, cost_unit = self._scaled
        groups = zip(cuts.planes, cuts.counts, strict=True)
        slopes = (abs(planes[:-1, :n].T * units[program.linked]) for planes, n in groups)
        return float(sum(group.max(initial=0) for group in slopes) / cost_unit)

    def _run(self, session: HighsSession, cuts: Cuts) -> tuple[Status, Answer | None]:
        """Solve, adding the most violated cut until there is none. Returns what HiGHS claims."""
        program, units, cost_unit = self._scaled
        added: set[bytes] = set()
        while (claim := session.run()) == Status.SOLVED:
            answer = session.answer()
            if not len(cuts.counts):
                return claim, answer
            point = answer.columns[program.linked] * units[program.linked]
            future, plane = answer.columns[program.columns] * cost_unit, cuts.highest(point)
            tolerance = 1e-9 * cost_unit + 1e-11 * abs(future)
            if plane[:-1] @ point + plane[-1] <= future + tolerance or plane.tobytes() in added:
                return claim, answer
            added.add(plane.tobytes())
            self._add_cuts(session, plane[None])
        return claim, None

    def _run_stack(
        self, session: HighsSession, cuts: Cuts, states: Array, parameters: Array
    ) -> tuple[list[Status], Certified]:
        """Solve cases in turn, each from the last one's basis, and check them all at once."""
        stack = self._builder.stack(session.instance, states, parameters)
        runs = []
        for case in range(len(states)):
            session.move_to(stack, case, self._builder.varying_rows)
            runs.append(self._run(session, cuts))
        if stack.matrix is not session.instance.matrix:  # it has gained cuts
            stack = self._builder.stack(session.instance, states, parameters)
        return [claim for claim, _ in runs], session.certify([answer for _, answer in runs], stack)

    def _retry(
        self, bare: Instance, cuts: Cuts, claim: Status, best: Certified, deadline: float | None
    ) -> tuple[Status, Certified]:
        """Settle a case at which the first method has failed.

        Args:
            bare: The case, without cuts.
            cuts: Its cost-to-go.
            claim: What the first method claimed.
            best: That method's answer, checked.
            deadline: When to give up.

        Returns:
            The case's status, and the answer with the smallest gap.
        """
        violation = cache(partial(least_violation, bare, deadline))
        instance = bare
        for method in self._methods[1:]:
            if claim == Status.TIMED_OUT or best.gaps[0] <= _GAP:
                break
            if claim in _NO_OPTIMUM and (violation() or 0) > _CLEAR_VIOLATION:
                return Status.INFEASIBLE, best
            if claim == Status.UNBOUNDED and violation() is not None:
                # A cut that is not yet a row may be all that bounds the program.
                instance = self._builder.with_all_cuts(bare, cuts)
                if has_descent_ray(instance, deadline):
                    return Status.UNBOUNDED, best
            session = self._open(instance, cuts, method, deadline)
            claim, answer = self._run(session, cuts)
            best = min(best, session.certify([answer]), key=lambda checked: checked.gaps[0])
        if best.gaps[0] <= _LAST_RESORT_GAP:
            return Status.SOLVED, best
        if claim == Status.TIMED_OUT or is_past(deadline):
            return Status.TIMED_OUT, best
        return Status.INFEASIBLE if violation() else Status.DOUBTFUL, best

    def _report(
        self, checked: Certified, states: Array, parameters: Array, found: Solutions, which: Array
    ) -> None:
        """Write some rows of `checked` into the same rows of `found`, in the model's units."""
        program, _, cost_unit = self._scaled
        states, parameters = states[which], parameters[which]
        offsets = self._builder.offsets(states, parameters)
        found.values[which] = (checked.bounds[which] + offsets) * cost_unit
        if not self._integer:
            found.slopes[which] = self._builder.slopes(checked.duals[which], parameters) * cost_unit
        if found.outputs.shape[1]:
            bounds = (terms.at_each(parameters, states) for terms in (program.low, program.high))
            columns = checked.columns[which, : program.columns].clip(*bounds)
            columns = np.where(program.integer, columns.round(), columns)
            found.outputs[which] = program.outputs.at_each(parameters, states, columns)
