"""The loop over cases: load, solve, certify, report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sdpgym.lp.compiling import inlined, lean_routine, source_digest, step
from sdpgym.lp.kernel.basis import (
    absorb_shift,
    is_on_artificial_bound,
    leave_artificial_bounds,
    rebuild,
    reprice,
)
from sdpgym.lp.kernel.buffers import Buffers, views
from sdpgym.lp.kernel.cases import (
    load_columns,
    load_right,
    report_outputs,
    report_slopes,
    set_column,
)
from sdpgym.lp.kernel.certificate import dual_bound, residual_is_small
from sdpgym.lp.kernel.layout import (
    AFRESH,
    AGE,
    ANCHORED,
    COLD,
    FAR,
    IN_USE,
    NEEDS_INVERSE,
    NEEDS_PRICES,
    NEW_POOL,
    READINESS,
    READY,
    RETRIES,
    ROWS,
    SAME_POOL,
    SCANS,
    Basis,
    Coefficients,
    Curves,
    Data,
    Links,
    Origin,
    Scratch,
)
from sdpgym.lp.kernel.separation import fill_slot, find_violated_cut, match_slots
from sdpgym.lp.kernel.simplex import (
    BLOCKED,
    DEGENERATE,
    FEASIBILITY,
    leaving_position,
    perturb,
    pivot,
)
from sdpgym.lp.kernel.vectors import clear, copy
from sdpgym.lp.program import Cases, Cuts, Solutions, Status
from sdpgym.lp.terms import Array

_DOUBTFUL = int(Status.DOUBTFUL)
_REFINEMENTS = 6
_MOST_DEGENERATE = 30  # pivots in a row, before the costs are perturbed
_ROUGH_FEASIBILITY = 1e-5
_OLDEST_INVERSE = 20  # pivots for each row, after which drift is wiped out before it does harm
_LADDER = NEEDS_INVERSE, NEEDS_INVERSE, COLD, NEEDS_INVERSE, NEEDS_INVERSE
"""Where each further attempt at a case starts, after the one that starts from the last case."""
_AFTER_COLD = _LADDER.index(COLD) + 1


@inlined
def _optimise(
    matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch, links: Links, cuts: Cuts
) -> tuple[bool, float]:
    """Pivot until no row or cut is violated. Whether the result is certified, and its value."""
    # Values that an artificial bound has passed through are rough: its rounding would be taken for
    # a violation, which no pivot may be able to cure. So they are refined before any small pivot.
    rough = is_on_artificial_bound(basis)
    leaning, refinements, degenerate = rough, 0, 0
    for turn in range(2000 + 40 * len(basis.basic)):
        tolerance = _ROUGH_FEASIBILITY if rough else FEASIBILITY
        position = leaving_position(basis, work.column, tolerance)
        if position >= 0:
            outcome = pivot(matrix, curves, basis, work, position)
            if outcome == BLOCKED:
                break
            degenerate = degenerate + 1 if outcome == DEGENERATE else 0
            if degenerate > _MOST_DEGENERATE:
                perturb(basis, turn)
                degenerate = 0
            continue
        moved = leaning and leave_artificial_bounds(curves, basis)
        if not (moved or rough):
            cut = find_violated_cut(matrix, basis, links, cuts, work.notes)
            if cut[0] >= 0:
                fill_slot(matrix, curves, basis, work, links.plane, cut)
                rough = leaning = leaning and is_on_artificial_bound(basis)
                continue
        if residual_is_small(matrix, basis, work.shift) and not (moved or rough):
            return dual_bound(matrix, curves, basis, work)
        refinements += not (moved or rough)
        if refinements > _REFINEMENTS:
            break
        absorb_shift(basis, work.shift)
        rough = moved
    return False, 0.0


@inlined
def _solve(
    matrix: Coefficients, curves: Curves, basis: Basis, work: Scratch, links: Links, cuts: Cuts
) -> tuple[bool, float]:
    """Attempt the loaded case until a result is certified. Whether one is, and its value."""
    readiness = basis.counts[READINESS]
    if basis.counts[AGE] > _OLDEST_INVERSE * (10 + basis.counts[ROWS]):
        readiness = min(readiness, NEEDS_INVERSE)
    certified, value = False, 0.0
    attempt = 0 if readiness > COLD else _AFTER_COLD
    while True:
        if readiness <= NEEDS_INVERSE:
            rebuild(matrix, curves, basis, work, readiness == COLD)
        if readiness <= NEEDS_PRICES:
            reprice(matrix, curves, basis, work)
        absorb_shift(basis, work.shift)
        certified, value = _optimise(matrix, curves, basis, work, links, cuts)
        if certified or attempt == len(_LADDER):
            break
        work.notes[RETRIES] += 1
        readiness, attempt = _LADDER[attempt], attempt + 1
    return certified, value


@step
def _set_up(origin: Origin, memory: Buffers, entries: Array) -> None:
    """Put a memory into its first state, whatever it holds."""
    reals, integers = memory
    clear(reals, origin.reals_before_anchor)
    for k in range(origin.integers_before_anchor):
        integers[k] = 0
    copy(origin.first_curves, reals, len(origin.first_curves))
    copy(origin.first_entries, entries, len(origin.first_entries))


@step
def _take_cuts(
    matrix: Coefficients, curves: Curves, basis: Basis, notes: Array, links: Links, cuts: Cuts
) -> None:
    """Fit the basis to a pool whose cuts and floor may have changed since the last call."""
    if matrix.links == 0:
        return
    future, notes[ANCHORED], notes[SCANS] = matrix.links - 1, 0, 0
    before = curves.least[future]
    set_column(curves, future, 1.0, cuts.floor / links.units[future], FAR, FAR)
    if curves.least[future] != before:
        basis.counts[READINESS] = min(basis.counts[READINESS], NEEDS_PRICES)
    if not match_slots(matrix, basis, links, cuts):
        basis.counts[READINESS] = min(basis.counts[READINESS], NEEDS_INVERSE)


@step
def _most_readiness(data: Data, independent: bool) -> int:
    """How much of a basis is left once a new case is loaded."""
    if len(data.random_places):  # the anchor is then no better a start than the slacks
        return COLD if independent else NEEDS_INVERSE
    return NEEDS_PRICES if len(data.random_columns) else READY


@step
def _copy_basis(source: Buffers, target: Buffers, unused: int) -> None:
    """Copy a basis to or from the anchor, but for so many floats at the end of its inverse."""
    copy(source[0], target[0], len(source[0]) - unused)
    for k in range(len(source[1])):
        target[1][k] = source[1][k]


def _define(digest: str) -> Callable[..., int]:
    @lean_routine
    def solve_cases(
        packed: Buffers,
        memory: Buffers,
        given: Any,
        pool: Any,
        independent: bool,
        start: int,
        results: Any,
    ) -> int:
        """Solve each case, and return how many are doubtful.

        Args:
            packed: The program.
            memory: A memory that is large enough for it.
            given: The fields of a `Cases`.
            pool: The fields of a `Cuts`.
            independent: Whether each case starts from the anchor, which is the optimal basis of
                the typical case. If the memory holds none, that is solved first, as case -1.
            start: `AFRESH`, `NEW_POOL` or `SAME_POOL`.
            results: The fields of a blank `Solutions`, which are written to.
        """
        _ = digest  # part of the cache's key
        cases, cuts, found = Cases(*given), Cuts(*pool), Solutions(*results)
        curves, work, links, data, matrix, basis, origin = views(packed, memory)
        own, states, cost_unit = matrix.own_rows, found.slopes.shape[1], links.units[-1]
        live = origin.basis_reals, origin.basis_integers
        anchor = origin.anchor_reals, origin.anchor_integers
        new_cuts = start == NEW_POOL and matrix.links > 0
        unanchored = independent and (start == AFRESH or new_cuts or not work.notes[ANCHORED])
        wiped = start == AFRESH or unanchored or not work.notes[IN_USE]
        if wiped:
            _set_up(origin, memory, matrix.entries)
            work.notes[IN_USE] = 1
        if start != SAME_POOL or wiped:
            _take_cuts(matrix, curves, basis, work.notes, links, cuts)
        most_ready = _most_readiness(data, independent)
        doubtful = 0
        for case in range(-1 if unanchored and most_ready > COLD else 0, len(found.values)):
            if case < 0:
                state, parameters = data.typical[:states], data.typical[states:]
            else:
                state = cases.states[cases.pairs[0, case]]
                parameters = cases.parameters[cases.pairs[1, case]]
            if independent and case >= 0 and most_ready > COLD:
                rows = max(basis.counts[ROWS], origin.anchor_integers[ROWS])
                _copy_basis(anchor, live, len(basis.inverse) - rows * len(work.row))
            basis.counts[READINESS] = min(basis.counts[READINESS], most_ready)
            load_right(data, state, parameters, basis.right[:own], work.shift)
            certified, value = False, 0.0
            if load_columns(data, curves, matrix.entries, own):
                certified, value = _solve(matrix, curves, basis, work, links, cuts)
            basis.counts[READINESS] = READY if certified else COLD
            if case < 0:
                _copy_basis(live, anchor, 0)
                work.notes[ANCHORED] = 1
            elif certified:
                found.values[case] = (value + data.case[own]) * cost_unit
                report_slopes(data, basis.duals[:own], cost_unit, found.slopes[case])
                report_outputs(data, curves, basis.x, found.outputs[case])
            else:
                found.status[case] = _DOUBTFUL
                doubtful += 1
        return doubtful

    return solve_cases


solve_cases = _define(source_digest(Path(__file__).parent))
