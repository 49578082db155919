"""Stages of hydro systems whose cuts are far steeper than their typical cost."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from lp_support import SteepStage, stored_stage
from sdpgym.lp.program import Cases, Status
from sdpgym.lp.solver import Solver


def by_scipy(program, state, outcome, cuts):
    """The optimum in the model's own units, with every cut written out. All rows are equations."""

    def coefficients(terms):
        step = 2.0**40  # a step of 1 would be lost in the rounding of a row's constant
        each = [terms.at(outcome, state, unit) for unit in step * np.eye(program.columns)]
        return np.transpose(each - terms.at(outcome, state)) / step

    matrix, planes = coefficients(program.constraints), cuts.planes[0].T
    rows = np.zeros((len(planes), program.columns + 1))
    rows[:, program.linked], rows[:, -1] = planes[:, :-1], -1
    best = linprog(
        np.append(coefficients(program.objective), 1),
        rows,
        -planes[:, -1],
        np.c_[matrix, np.zeros(len(matrix))],
        -program.constraints.at(outcome, state),
        [*zip(program.low.at(outcome), program.high.at(outcome), strict=True), (cuts.floor, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return best.fun + program.objective.at(outcome, state)[0]


@pytest.mark.parametrize("backend", ["kernel", "highs"])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_stages_that_were_met_in_training(number, backend):
    path = Path(__file__).parent / "hard_stages" / f"{number}.npz"
    program, cost_unit, case, cuts = stored_stage(path)
    solver = Solver(program, backend, cost_unit)
    found = solver.solve(case, cuts)
    assert solver.fallbacks == 0
    state, outcome = case.one(0)
    assert found.status[0] == Status.SOLVED
    assert found.values[0] == pytest.approx(by_scipy(program, state, outcome, cuts), rel=1e-7)
    for other in state / 2, state * 0.99:
        cut = found.values[0] + found.slopes[0] @ (other - state)
        assert cut <= by_scipy(program, other, outcome, cuts) * (1 + 1e-7)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
@pytest.mark.parametrize(("volume", "money"), [(1, 1), (1e6, 1e-3), (1e-3, 1e9)])
def test_steep_stages_in_any_units(volume, money, backend):
    stage = SteepStage(0, volume, money, cuts=220)
    cases = stage.cases(4)
    solver = Solver(stage.program(), backend)
    found = solver.solve(cases, stage.cuts())
    assert not found.status.any()
    assert solver.fallbacks == 0
    assert found.values == pytest.approx([stage.optimum(*cases.one(k)) for k in range(4)], 1e-8)


def test_large_pivot_rows_move_no_column_past_its_bound():
    """With entries of 1e6, a ratio test that only weighs the bounds gives twice the optimum."""
    path = Path(__file__).parent / "hard_stages" / "4.npz"
    program, cost_unit, _, cuts = stored_stage(path)
    with np.load(path) as file:
        points, outcomes = file["points"], file["outcomes"]
    solver, rng = Solver(program, "kernel", cost_unit), np.random.default_rng(0)
    pairs = np.reshape(np.meshgrid(range(len(points)), range(len(outcomes))), (2, -1))
    first = solver.solve(Cases(points, outcomes, pairs), cuts, outputs=False).values
    for case in 0, 999, 4321:
        expected = by_scipy(program, points[pairs[0, case]], outcomes[pairs[1, case]], cuts)
        assert first[case] == pytest.approx(expected, rel=1e-7)
    orders = [rng.permutation(len(first)) for _ in range(31)]
    for order in orders[22], orders[27], orders[30]:  # in each of which one case meets such a row
        again = solver.solve(Cases(points, outcomes, pairs).some(order), cuts, outputs=False)
        np.testing.assert_allclose(again.values, first[order], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_a_cost_that_breaks_ties_counts_beside_steep_cuts(backend):
    """With its costs divided, or at a tolerance of 1e-9, HiGHS cannot prove an answer here."""
    program, cost_unit, case, cuts = stored_stage(Path(__file__).parent / "hard_stages" / "5.npz")
    found = Solver(program, backend, cost_unit).solve(case, cuts)
    assert found.status[0] == Status.SOLVED
    assert found.values[0] == pytest.approx(by_scipy(program, *case.one(0), cuts), rel=1e-8)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_duals_of_cuts_that_sum_to_over_one_still_prove_a_bound(backend):
    program, cost_unit, case, cuts = stored_stage(Path(__file__).parent / "hard_stages" / "6.npz")
    found, (state, outcome) = Solver(program, backend, cost_unit).solve(case, cuts), case.one(0)
    assert found.status[0] == Status.SOLVED
    optimum = by_scipy(program, state, outcome, cuts)
    assert optimum * (1 - 1e-6) <= found.values[0] <= optimum * (1 + 1e-9)
    for other in state / 2, state * 0.99:
        cut = found.values[0] + found.slopes[0] @ (other - state)
        assert cut <= by_scipy(program, other, outcome, cuts) * (1 + 1e-9)
