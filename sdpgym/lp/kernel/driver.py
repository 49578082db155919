"""The loop over cases: load, solve, certify, report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sdpgym.lp.compiling import allocator, routine, source_digest, step
from sdpgym.lp.kernel.certificate import dual_bound, residual_is_small
from sdpgym.lp.kernel.lanes import WIDTH
from sdpgym.lp.kernel.layout import BIG, Basis, Packed, Scratch
from sdpgym.lp.kernel.separation import add_violated_cut
from sdpgym.lp.kernel.simplex import (
    absorb_shift,
    first_slot,
    leave_artificial_bounds,
    leaving_position,
    pivot,
    reprice,
    start_cold,
)
from sdpgym.lp.kernel.vectors import clear, copy
from sdpgym.lp.program import Cases, Cuts, Solutions, Status
from sdpgym.lp.terms import Array

_DOUBTFUL = int(Status.DOUBTFUL)
_REFINEMENTS = 5


@allocator
def _allocate(lp: Packed, states: int) -> tuple[Array, Array, Basis, Scratch]:
    """The two buffers of a basis, its views, and scratch room."""
    (m, wide), n = lp.matrix.shape, lp.ends.shape[1]
    tall = -(-m // WIDTH) * WIDTH
    a = m * wide
    b = a + m * tall
    c = b + 5 * tall
    reals, whole = _aligned(c + 6 * wide), np.zeros(m + 2 * n, np.int64)
    rows, columns = reals[b:c].reshape(5, tall), reals[c:].reshape(6, wide)
    matrix, inverse = reals[:a].reshape(m, wide), reals[a:b].reshape(m, tall)
    basis = Basis(
        matrix,
        inverse,
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        columns[0],
        columns[1],
        columns[2],
        columns[3],
        columns[4],
        columns[5],
        whole[:m],
        whole[m : m + n],
        whole[m + n :],
    )
    copy(lp.matrix.reshape(a), reals)
    curve, links = lp.curve.copy(), np.zeros((2, len(lp.links)))
    rows, columns = _aligned(4 * tall).reshape(4, tall), _aligned(4 * wide).reshape(4, wide)
    inputs = np.zeros(1 + states + lp.members.shape[1])
    work = Scratch(
        curve[0],
        curve[1],
        curve[2],
        columns[0],
        columns[1],
        columns[2],
        columns[3],
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        np.zeros(len(lp.data)),
        inputs,
        np.zeros(1 + len(lp.typical) - states),
        links[0],
        links[1],
    )
    for j in range(n):
        work.least[j], work.most[j] = work.points[lp.ends[0, j]], work.points[lp.ends[1, j]]
    return reals, whole, basis, work


@allocator
def _aligned(size: int) -> Array:
    """Zeros that start on a cache line, so that no load of lanes straddles two."""
    room = np.zeros(size + WIDTH)
    first = -np.int64(room.ctypes.data // 8) % WIDTH
    return room[first : first + size]


@step
def _load(lp: Packed, basis: Basis, work: Scratch, state: Array, parameters: Array) -> bool:
    """Work out a case's data, and put the change of b in `shift`. False if bounds cross."""
    work.inputs[0] = work.parameters[0] = 1.0
    copy(state, work.inputs[1:])
    copy(parameters, work.parameters[1:])
    copy(lp.data, work.data)
    _add_terms(lp.terms, lp.term_coefficients, work, work.data)
    rows, consistent = first_slot(lp), True
    clear(work.shift)
    for i in range(rows):
        work.shift[i], basis.right[i] = work.data[i] - basis.right[i], work.data[i]
    datum = rows + 1
    for j in lp.random_columns:
        cost, low, high = work.data[datum], work.data[datum + 1], work.data[datum + 2]
        _set_column(lp, work, j, cost, low, high)
        consistent &= low <= high
        datum += 3
    for k in range(lp.random_entries.shape[1]):
        basis.matrix[lp.random_entries[0, k], lp.random_entries[1, k]] = work.data[datum + k]
    return consistent


@step
def _add_terms(terms: Array, coefficients: Array, work: Scratch, sums: Array) -> None:
    for k in range(len(coefficients)):
        factor = work.inputs[terms[1, k]] * work.parameters[terms[2, k]]
        sums[terms[0, k]] += coefficients[k] * factor


@step
def _set_column(lp: Packed, work: Scratch, j: int, cost: float, low: float, high: float) -> None:
    first, last = lp.ends[0, j], lp.ends[1, j]
    work.least[j] = work.points[first] = max(low, -BIG)
    work.most[j] = work.points[last] = min(high, BIG)
    for at in range(first, last + 1):
        work.heights[at] = cost * work.points[at]
        if at < last:
            work.slopes[at] = cost


@step
def _optimise(lp: Packed, basis: Basis, work: Scratch, cuts: Cuts) -> tuple[bool, float]:
    """Pivot until no row or cut is violated. Whether the result is certified, and its value."""
    patience = 100 + 10 * len(basis.basic)
    refinements = stubborn = 0
    for _ in range(50 * patience):
        stubborn += 1
        position = leaving_position(basis, work, stubborn - patience)
        if position >= 0:
            if not pivot(lp, basis, work, position):
                break
        elif add_violated_cut(lp, basis, work, cuts):
            stubborn = 0
        else:
            if residual_is_small(basis, work):
                certified, value = dual_bound(basis, work)
                if certified or not leave_artificial_bounds(lp, basis, work):
                    return certified, value
            refinements += 1
            if refinements > _REFINEMENTS:
                break
            absorb_shift(basis, work)
    return False, 0.0


@step
def _prepare(lp: Packed, basis: Basis, work: Scratch, warm: bool) -> None:
    """Make the basis in hand, or that of the slacks, dual feasible for the loaded case."""
    if not warm:
        start_cold(lp, basis)
    if warm and len(lp.random_columns) == 0:
        absorb_shift(basis, work)
    else:
        reprice(lp, basis, work)


@step
def _report(lp: Packed, basis: Basis, work: Scratch, slopes: Array, outputs: Array) -> None:
    offset = first_slot(lp)
    for k in range(len(lp.term_coefficients)):
        datum, source = lp.terms[0, k], lp.terms[1, k]
        if source > 0:
            dual = basis.duals[datum] if datum < offset else 1.0
            share = dual * lp.term_coefficients[k] * work.parameters[lp.terms[2, k]]
            slopes[source - 1] += share * lp.cost_unit
    if len(outputs) == 0:
        return
    for member in range(lp.members.shape[1]):
        j, piece = lp.members[0, member], lp.members[1, member]
        if piece > 0:
            filled = min(basis.x[j], work.points[piece + 1]) - work.points[piece]
            x = lp.member_lows[member] + max(filled, 0.0)
        else:
            x = min(max(basis.x[j], work.least[j]), work.most[j])
        work.inputs[1 + len(slopes) + member] = x
    _add_terms(lp.outputs, lp.output_coefficients, work, outputs)


def _define(digest: str) -> Callable[..., tuple[int, Any, Any]]:
    @routine
    def solve_cases(
        program: Any, given: Any, pool: Any, independent: bool, anchor: Any, results: Any
    ) -> tuple[int, Any, Any]:
        """Solve each case. Returns how many are doubtful, and any anchor that it has made.

        Independent cases all start from the anchor: the buffers of the typical case's optimal
        basis. Unless it is passed in, it is solved as case -1; if that fails, it stays empty.
        """
        _ = digest  # part of the cache's key
        lp, cases, cuts, found = Packed(*program), Cases(*given), Cuts(*pool), Solutions(*results)
        states, (saved_reals, saved_whole) = found.slopes.shape[1], anchor
        reals, whole, basis, work = _allocate(lp, states)
        if len(lp.links):
            _set_column(lp, work, lp.links[-1], 1.0, cuts.floor / lp.cost_unit, BIG)
        warm, doubtful = False, 0
        made_reals, made_whole = None, None  # since returning arrays takes as long as a solve
        for case in range(-1 if independent and not len(saved_reals) else 0, len(found.values)):
            if case < 0:
                state, parameters = lp.typical[:states], lp.typical[states:]
            else:
                state = cases.states[cases.pairs[0, case]]
                parameters = cases.parameters[cases.pairs[1, case]]
            if independent:
                copy(saved_reals, reals)
                copy(saved_whole, whole)
                warm = len(saved_reals) > 0
            # A warm start that fails gets a second try, cold. A new matrix needs a cold one.
            tries = (1 + (warm and not lp.random_entries.size)) * _load(
                lp, basis, work, state, parameters
            )
            warm, value = False, 0.0
            while tries and not warm:
                tries -= 1
                _prepare(lp, basis, work, tries > 0)
                warm, value = _optimise(lp, basis, work, cuts)
            if case < 0:
                if warm:
                    saved_reals, saved_whole = reals.copy(), whole.copy()
                    made_reals, made_whole = saved_reals, saved_whole
            elif warm:
                found.values[case] = (value + work.data[first_slot(lp)]) * lp.cost_unit
                _report(lp, basis, work, found.slopes[case], found.outputs[case])
            else:
                found.status[case] = _DOUBTFUL
                doubtful += 1
        return doubtful, made_reals, made_whole

    return solve_cases


solve_cases = _define(source_digest(Path(__file__).parent))
