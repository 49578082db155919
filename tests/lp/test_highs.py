"""The HiGHS back end: nothing that HiGHS says is believed unchecked."""

import dataclasses
import itertools
import time

import highspy
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from lp_support import SteepStage, plain
from sdpgym import SdpgymError
from sdpgym.lp.highs import Highs
from sdpgym.lp.program import Cases, Cuts, Solutions, Status
from sdpgym.lp.scaling import Scaled
from sdpgym.lp.solver import Solver

CLAIMS = highspy.HighsModelStatus
INF = np.inf
ONE_CASE = Cases.zipped(np.zeros((1, 0)), np.zeros((1, 0)))
TEXTBOOK = plain([-5, -4], [[6, 4], [1, 2]], [24, 6], [0, 0], [9, INF])  # -21, or -20 in integers


def whole(program):
    return dataclasses.replace(program, integer=np.ones(program.columns, bool))


def solve(program, cuts=None, **how):
    return Solver(program, "highs").solve(ONE_CASE, cuts, **how)


def falsify(monkeypatch, method, change, calls=None):
    """Have a method of HiGHS give `change(what it would give)`, at its first `calls` calls."""
    true, count = getattr(highspy.Highs, method), itertools.count()

    def false(self, *arguments):
        given = true(self, *arguments)
        return change(given) if calls is None or next(count) < calls else given

    monkeypatch.setattr(highspy.Highs, method, false)


@pytest.mark.parametrize(("program", "optimum"), [(TEXTBOOK, -21), (whole(TEXTBOOK), -20)])
@pytest.mark.parametrize(
    "claim", ["kInfeasible", "kUnbounded", "kUnboundedOrInfeasible", "kSolveError"]
)
def test_a_false_claim_is_not_believed(monkeypatch, program, optimum, claim):
    falsify(monkeypatch, "getModelStatus", lambda _: getattr(CLAIMS, claim), calls=1)
    found = solve(program)
    assert (found.status[0], found.values[0]) == (Status.SOLVED, pytest.approx(optimum))


@pytest.mark.parametrize("failures", range(1, 7))
def test_each_method_of_the_ladder_solves_a_steep_stage(monkeypatch, failures):
    falsify(monkeypatch, "getModelStatus", lambda _: CLAIMS.kSolveError, failures)
    stage = SteepStage(1, cuts=40)
    cases = stage.cases(1)
    found = Solver(stage.program(), "highs").solve(cases, stage.cuts())
    assert found.status[0] == Status.SOLVED
    assert found.values[0] == pytest.approx(stage.optimum(*cases.one(0)), 1e-6)


@pytest.mark.parametrize("claim", ["kSolveError", "kInfeasible", "kUnbounded"])
def test_a_case_that_defeats_every_method_is_doubtful(monkeypatch, claim):
    falsify(monkeypatch, "getModelStatus", lambda _: getattr(CLAIMS, claim))
    assert solve(TEXTBOOK).status[0] == Status.DOUBTFUL


def test_data_that_highs_refuses_costs_only_its_own_case():
    stage = SteepStage(2, cuts=20)
    cases = stage.cases(3)
    cases.states[1, 0] = np.nan
    found = Solver(stage.program(), "highs").solve(cases, stage.cuts())
    assert found.status.tolist() == [Status.SOLVED, Status.DOUBTFUL, Status.SOLVED]
    assert found.values[2] == pytest.approx(stage.optimum(*cases.one(2)), 1e-8)


@pytest.mark.parametrize("field", ["row_dual", "col_value"])
@pytest.mark.parametrize("error", [1e-10, 1e-8, 1e-4])
def test_an_inexact_solution_never_gives_a_value_above_the_optimum(monkeypatch, field, error):
    def spoilt(solution):
        setattr(solution, field, list(np.array(getattr(solution, field)) * (1 - error)))
        return solution

    falsify(monkeypatch, "getSolution", spoilt)
    found = solve(plain([-5, -4], [[6, 4], [1, 2]], [24, 6], [0, 0], [9, 9]))
    if error < 1e-6:
        assert found.status[0] == Status.SOLVED
        assert -21 - 1e-4 < found.values[0] <= -21 + 1e-13
    else:
        assert found.status[0] == Status.DOUBTFUL


def test_a_slope_that_highs_drops_still_counts():
    """The cost-to-go is 1 - 1e-13 x, and x = 1e6 is free of charge. HiGHS's objective is 1."""
    program = plain([0, 1], [[0, -1]], [0], [1e6, 0], [1e6, 1])
    unscaled = Scaled(dataclasses.replace(program, linked=np.array([0])), np.ones(2), 1.0)
    cuts, found = Cuts(np.array([[[-1e-13], [1.0]]]), np.array([1]), 0.0), Solutions.blank(1, 0, 0)
    Highs(unscaled).solve(ONE_CASE, cuts, False, found, None)
    assert found.status[0] == Status.SOLVED
    assert found.values[0] == pytest.approx(1 - 1e-7, abs=1e-12)


def test_an_integer_program_is_valued_by_its_dual_bound(monkeypatch):
    solver = Solver(whole(TEXTBOOK), "highs", cost_unit=1.0)
    falsify(monkeypatch, "getInfoValue", lambda info: (info[0], info[1] - 0.5))
    assert solver.solve(ONE_CASE).values[0] == pytest.approx(-20.5)


@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("integer", [False, True])
def test_a_program_that_only_an_old_cut_bounds(groups, integer):
    """Each unit of x earns 1, and beyond 5 it costs 2 later. Newer cuts are flat."""
    program = dataclasses.replace(plain([-1], [[-1]], [0], [0], [INF]), linked=np.array([0]))
    program = whole(program) if integer else program
    planes = np.zeros((groups, 2, 300))
    planes[0, :, 0] = 2, -10
    found = solve(program, Cuts(planes, np.full(groups, 300), 0.0))
    assert (found.status[0], found.values[0]) == (Status.SOLVED, pytest.approx(-5))
    planes[0, 0, 0] = 0.5
    assert solve(program, Cuts(planes, np.full(groups, 300), 0.0)).status[0] == Status.UNBOUNDED


@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_with_a_ray_is_not_unbounded(integer):
    program = plain([-1, 0], [[0, 1], [0, -1]], [1, -2], [0, 0], [INF, INF])
    assert solve(whole(program) if integer else program).status[0] == Status.INFEASIBLE


def test_a_deadline_is_kept_between_cases_and_changes_no_result(monkeypatch):
    stage = SteepStage(3, cuts=20)
    solver, cases = Solver(stage.program(), "highs"), stage.cases(20)
    unlimited = solver.solve(cases, stage.cuts())
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=100).__next__)
    found = solver.solve(cases, stage.cuts(), deadline=1050)
    done = np.count_nonzero(found.status == Status.SOLVED)
    assert 0 < done <= 10
    assert found.status.tolist() == [Status.SOLVED] * done + [Status.TIMED_OUT] * (20 - done)
    np.testing.assert_array_equal(found.values[:done], unlimited.values[:done])


def test_a_search_gets_only_the_time_that_is_left(monkeypatch):
    limits, true = [], highspy.Highs.run

    def run(self):
        limits.append(self.getOptionValue("time_limit")[1])
        return true(self)

    monkeypatch.setattr(highspy.Highs, "run", run)
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    for deadline in 160, 130, None:
        solve(whole(TEXTBOOK), deadline=deadline)
    assert limits == [60, 30, INF]


def test_a_search_that_runs_out_of_time_is_timed_out(monkeypatch):
    weights = np.random.default_rng(0).integers(0, 100, (5, 40))
    target = weights.sum(axis=1) // 2
    halves = plain([1] * 40, np.r_[weights, -weights], np.r_[target, -target], [0] * 40, [1] * 40)
    monkeypatch.setattr(time, "perf_counter", lambda: 0.0)
    assert solve(whole(halves), deadline=0.01).status[0] == Status.TIMED_OUT


def test_conflicts_are_infeasible_and_irreducible():
    kinds = set()
    for seed in range(24):
        rng = np.random.default_rng(seed)
        a, b = 2 * rng.integers(-2, 3, (5, 3)), rng.integers(-3, 6, 5)
        a[1], b[1] = -a[0], -b[0]
        integer = np.full(3, seed % 2 == 1)
        program = dataclasses.replace(plain([1] * 3, a, b, [0] * 3, [1] * 3), integer=integer)

        def feasible(rows, lows, highs, integers, a=a, b=b):
            low, high, integrality = np.full(3, -50), np.full(3, 50), np.zeros(3)
            low[lows], high[highs], integrality[integers] = 0, 1, 1
            sides = LinearConstraint(a, -INF, np.where(np.isin(range(5), rows), b, INF))
            limits = {"bounds": Bounds(low, high), "constraints": sides}
            return milp(np.zeros(3), integrality=integrality, **limits).success

        conflict = Solver(program, "highs").conflict(ONE_CASE, 0)
        everything = np.arange(5), np.arange(3), np.arange(3), np.flatnonzero(integer)
        assert (conflict is None) == feasible(*everything)
        if conflict is not None:
            assert not feasible(*conflict)
            for field, members in conflict._asdict().items():
                for place in range(len(members)):
                    kinds.add(field)
                    assert feasible(*conflict._replace(**{field: np.delete(members, place)}))
    assert kinds == {"rows", "lows", "highs", "integers"}


def test_crossed_bounds_are_a_conflict():
    program = plain([1, 1], [[1, 1]], [9], [0, 2], [5, 1])
    conflict = Solver(program, "highs").conflict(ONE_CASE, 0)
    assert [members.tolist() for members in conflict] == [[], [1], [1], []]


@pytest.mark.parametrize("ending", ["lp", "mps"])
def test_a_written_case_has_its_names_and_its_optimum(tmp_path, ending):
    stage, path = SteepStage(4, token=1e-3, cuts=260), str(tmp_path / f"stage.{ending}")
    cases, (planes, _, floor) = stage.cases(1), stage.cuts()
    halves = Cuts(np.r_[planes, planes] / 2, np.array([260, 260]), floor)
    names = ["volume[0]", "volume 0", "inflow", "2nd", "free", "e1", "é", "", "a\nb: <= 3"]
    solver = Solver(stage.program(), "highs")
    solver.write(cases, 0, halves, path, names, ["balance", "balance", "end"])
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(path) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(stage.optimum(*cases.one(0)), 1e-6)
    model = highs.getLp()
    assert {"volume_0", "_inflow", "cost_to_go"} <= set(model.col_names_)
    assert (model.num_col_, model.row_names_[0]) == (len(stage.cost) + 3, "balance")
    with pytest.raises(SdpgymError, match="Cannot write"):
        solver.write(cases, 0, None, str(tmp_path / "stage.txt"))
