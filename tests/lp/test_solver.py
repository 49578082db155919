import dataclasses
import subprocess
import sys

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

from lp_support import dense, plain
from sdpgym.lp.program import Cases, Cuts, Program, Status
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming

STATES, PARAMETERS = 2, 3


class RandomProgram:
    """Small whole numbers make it degenerate. Repeated, free and unbounded columns are common."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        m, n = rng.integers(1, 7), rng.integers(3, 9)
        a = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.6)
        a = np.hstack([a, a[:, rng.integers(n, size=4)], np.eye(m), -np.eye(m)])
        n += 4
        self.low = np.r_[rng.choice([-np.inf, -2, 0, 0], n), np.zeros(2 * m)]
        self.high = np.r_[rng.choice([np.inf, 0, 3, 5], n), np.full(2 * m, np.inf)]
        self.low[:2], self.high[:2] = 0, 4
        # Costs that some duals support, so that most cases are bounded.
        lean = rng.integers(0, 3, n) * (
            1.0 * np.isfinite(self.low[:n]) - np.isfinite(self.high[:n])
        )
        self.equality = rng.random(m) < 0.5
        duals = -rng.integers(0, 3, m)
        self.cost = np.r_[duals @ a[:, :n] + lean, np.full(2 * m, 20)]
        self.a, self.right = a, rng.integers(-3, 4, (m, 1 + STATES + PARAMETERS))
        boxed = np.isfinite(self.low) & np.isfinite(self.high)
        self.random_cost = boxed * rng.integers(-2, 3, len(boxed)) * (seed % 2)
        self.random_high = boxed * rng.integers(0, 2, len(boxed)) * (seed % 3 == 0)
        self.random_a = a * boxed * (seed % 5 == 0)
        spread = 4 * (seed % 4 == 0)
        self.units = 10.0 ** rng.integers(-spread, spread + 1, len(boxed))
        self.row_units = 10.0 ** rng.integers(-spread, spread + 1, (m, 1))
        self.planes = rng.integers(-4, 5, (1 + seed % 3, 3, 12)) * 1.0

    def program(self):
        columns, u, r = np.arange(len(self.cost)), self.units, self.row_units
        rows = dense(r * self.a / u, columns) + dense(r * self.random_a / u, columns, 2)
        rows -= dense(r * self.right[:, : 1 + STATES], [ONE, *incoming(np.arange(STATES))])
        for k in range(PARAMETERS):
            rows -= dense(r * self.right[:, [1 + STATES + k]], [ONE], k)
        return Program(
            dense(self.cost[None] / u, columns) + dense(self.random_cost[None] / u, columns, 0),
            rows,
            self.equality,
            Terms.constant(self.low * u),
            Terms.constant(self.high * u) + Terms.diagonal(ONE, 1, self.random_high * u),
            np.zeros(len(u), bool),
            Terms.diagonal(columns, FIXED, 1 / u),
            np.ones(STATES),
            np.ones(PARAMETERS),
            np.arange(2),
        )

    def cuts(self):
        planes = self.planes / np.r_[self.units[:2], 1][:, None]
        return Cuts(planes, np.full(len(planes), 12), -1000.0)

    def cases(self, count=12):
        return Cases.zipped(
            *(self.rng.integers(0, 4, (count, k)) * 1.0 for k in (STATES, PARAMETERS))
        )

    def optimum(self, state, parameters):
        """By scipy, unscaled, with every cut written out."""
        groups, n = len(self.planes), len(self.cost)
        a = np.hstack([self.a + parameters[2] * self.random_a, np.zeros((len(self.a), groups))])
        b = self.right @ np.r_[1, state, parameters]
        cuts = np.zeros((groups, 12, n + groups))
        cuts[:, :, :2] = self.planes[:, :2].transpose(0, 2, 1)
        cuts[:, :, n:] = -np.eye(groups)[:, None]
        high = self.high + parameters[1] * self.random_high
        return linprog(
            np.r_[self.cost + parameters[0] * self.random_cost, np.ones(groups)],
            np.vstack([a[~self.equality], *cuts]),
            np.r_[b[~self.equality], -self.planes[:, 2].ravel()],
            a[self.equality],
            b[self.equality],
            [*zip(self.low, high, strict=True)] + [(None, None)] * groups,
        ).fun


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_random_programs_against_scipy(backend):
    fallbacks = 0
    for seed in range(60):
        model = RandomProgram(seed)
        solver, cases = Solver(model.program(), backend), model.cases(8)
        found = solver.solve(cases, model.cuts(), independent=seed % 7 == 0)
        fallbacks += solver.fallbacks
        assert not found.status.any()
        for k, (state, parameters) in enumerate(zip(*cases[:2], strict=True)):
            assert found.values[k] == pytest.approx(model.optimum(state, parameters), abs=1e-6)
            x = found.outputs[k]
            future = (np.r_[x[:2], 1] @ model.planes).max(axis=1).sum()
            paid = (model.cost + parameters[0] * model.random_cost) @ x + future
            assert paid == pytest.approx(found.values[k], abs=1e-6)
            excess = (model.a + parameters[2] * model.random_a) @ x
            excess -= model.right @ np.r_[1, state, parameters]
            assert np.where(model.equality, abs(excess), excess).max() < 1e-6
        elsewhere = model.rng.normal(state, 2)
        cut = found.values[-1] + found.slopes[-1] @ (elsewhere - state)
        assert cut <= model.optimum(elsewhere, parameters) + 1e-6
    assert fallbacks <= 0.02 * 60 * 8  # or this would only be testing HiGHS twice


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_a_workspace_gives_the_optima_of_random_programs_under_changing_cuts(backend):
    for seed in range(20):
        model = RandomProgram(seed)
        solver = Solver(model.program(), backend)
        workspace = solver.workspace()
        for _ in range(3):
            model.planes[:, :, model.rng.integers(12, size=5)] -= 1
            cases = model.cases(2)
            found = solver.solve(cases, model.cuts(), workspace=workspace)
            optima = [model.optimum(*cases.one(k)) for k in range(2)]
            assert found.values == pytest.approx(optima, abs=1e-6)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_independent_solves_do_not_depend_on_their_neighbours(backend):
    for seed in range(10):
        model = RandomProgram(seed)
        solver, cases = Solver(model.program(), backend), model.cases()
        forward = solver.solve(cases, model.cuts(), independent=True)
        backward = solver.solve(cases.some(slice(None, None, -1)), model.cuts(), independent=True)
        np.testing.assert_array_equal(forward.outputs, backward.outputs[::-1])


def solve(program, backend="kernel"):
    solver = Solver(program, backend)
    return solver, solver.solve(Cases.zipped(np.zeros((1, 0)), np.zeros((1, 0))))


def test_beales_cycling_example_and_its_dual():
    a = np.array([[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]])
    cost, b = np.array([-0.75, 150, -0.02, 6]), np.array([0, 0, 1])
    for program, value in [
        (plain(cost, a, b, [0] * 4, [np.inf] * 4), -0.05),
        (plain(b, -a.T, cost, [0] * 3, [np.inf] * 3), 0.05),
    ]:
        solver, found = solve(program)
        assert (found.values[0], solver.fallbacks) == (pytest.approx(value), 0)


@pytest.mark.parametrize("backend", ["kernel", "highs"])
@pytest.mark.parametrize(
    ("program", "status"),
    [
        (plain([1, 1], [[1, 1]], [-1], [0, 0], [5, 5]), Status.INFEASIBLE),
        (plain([1, 1], [[1, 1]], [9], [2, 0], [1, 5]), Status.INFEASIBLE),
        (plain([-1, 0], [[1, -1]], [1], [0, 0], [np.inf, np.inf]), Status.UNBOUNDED),
    ],
)
def test_failures_are_told_apart(program, status, backend):
    assert solve(program, backend)[1].status[0] == status


def test_an_optimum_beyond_the_artificial_bound_goes_to_highs():
    solver, found = solve(plain([-1, 0], [[1, -1], [-1 + 1e-8, 1]], [0, 1], [0, 0], [np.inf] * 2))
    assert (found.values[0], solver.fallbacks) == (pytest.approx(-1e8), 1)


def test_integers():
    program = plain([-5, -4], [[6, 4], [1, 2]], [24, 6], [0, 0], [9, 9])
    assert solve(program)[1].values[0] == pytest.approx(-21)
    found = solve(dataclasses.replace(program, integer=np.ones(2, bool)))[1]
    assert (found.values[0], found.outputs[0].tolist()) == (pytest.approx(-20), [4, 0])


def test_highs_retries_after_an_unknown_status(monkeypatch):
    verdicts = [highspy.HighsModelStatus.kUnknown, highspy.HighsModelStatus.kInfeasible]
    true_status = highspy.Highs.getModelStatus
    monkeypatch.setattr(
        highspy.Highs,
        "getModelStatus",
        lambda self: verdicts.pop() if verdicts else true_status(self),
    )
    found = solve(plain([-5, -4], [[6, 4], [1, 2]], [24, 6], [0, 0], [9, 9]), "highs")[1]
    assert (found.status[0], found.values[0], verdicts) == (Status.SOLVED, pytest.approx(-21), [])


def test_compilation_is_announced_once_and_then_cached(tmp_path):
    (tmp_path / "sdpgym_probe.py").write_text(
        "from sdpgym.lp.compiling import routine\n@routine\ndef twice(x):\n    return 2 * x\n"
        "from sdpgym.lp.interpreting import set_budget\nset_budget(0)\n"
    )
    command = [sys.executable, "-c", "import sdpgym_probe; sdpgym_probe.twice(1)"]
    runs = [subprocess.run(command, cwd=tmp_path, capture_output=True, text=True) for _ in "12"]
    assert "Compiling" in runs[0].stderr
    assert (runs[1].returncode, runs[1].stderr) == (0, "")
