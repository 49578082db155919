"""Branch and bound on the kernel, against scipy's solver of integer programs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from sdpgym.lp import branching
from sdpgym.lp.branching import BranchAndBound, solver_for
from sdpgym.lp.program import Cases, Cuts, Program, Status
from sdpgym.lp.terms import ONE, Terms, incoming


def linear(matrix):
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return Terms.diagonal(columns, coefficients=matrix).moved(rows, len(matrix))


class RandomProgram:
    """Minimises c'y plus cuts on two columns, with Ay <= the state. Every other y is an integer."""

    def __init__(self, seed, size=8):
        rng = np.random.default_rng(seed)
        self.matrix, self.cost = rng.integers(-3, 6, (3, size)), rng.normal(size=size) - 0.5
        self.low, self.high = rng.choice([-1.5, 0, 0], size), rng.choice([1, 2.5, 6], size)
        self.high[0], self.cost[0], self.matrix[:, 0] = np.inf, -1, [2, 1, 3]
        self.integer, self.planes = np.arange(size) % 2 == 0, rng.normal(size=(3, 3))
        self.states = rng.uniform(-12, 12, (8, 3))
        program, y = Program.empty().with_columns(self.low, self.high, self.integer)
        rows = linear(self.matrix) - Terms.diagonal(incoming(np.arange(3)))
        program = program.with_constraints(rows, False).with_cost(y.times(self.cost))
        self.program = replace(program, outputs=y, state=np.ones(3), linked=np.arange(2))
        self.cuts = Cuts(np.ascontiguousarray(self.planes.T[None]), np.array([3]), -4.0)
        self.cases = Cases.zipped(self.states, np.zeros((8, 0)))

    def optimum(self, state):
        cuts = np.c_[self.planes[:, :2], np.zeros((3, len(self.cost) - 2)), -np.ones(3)]
        rows = np.r_[np.c_[self.matrix, np.zeros(3)], cuts]
        low, high = (
            np.where(self.integer, f(b), b) for f, b in ((np.ceil, self.low), (np.floor, self.high))
        )
        return milp(
            np.append(self.cost, 1),
            constraints=LinearConstraint(rows, ub=np.r_[state, -self.planes[:, 2]]),
            bounds=Bounds(np.append(low, -4), np.append(high, np.inf)),
            integrality=np.append(self.integer, False),
            options={"mip_rel_gap": 1e-10},
        ).fun

    def check(self, found):
        for state, status, value, y in zip(
            self.states, found.status, found.values, found.outputs, strict=True
        ):
            if (optimum := self.optimum(state)) is None:
                assert status == Status.INFEASIBLE
                continue
            future = max((self.planes @ [*y[:2], 1]).max(), -4)
            assert status == Status.SOLVED
            assert (value, self.cost @ y + future) == pytest.approx((optimum, optimum), abs=1e-5)
            assert (self.matrix @ y <= state + 1e-6).all()
            assert (y[self.integer] == y[self.integer].round()).all()


@pytest.mark.parametrize("seed", range(6))
def test_it_finds_the_optimum_and_leaves_only_infeasible_cases_to_highs(seed):
    model = RandomProgram(seed)
    solver = solver_for(model.program, "auto", 1.0)
    found = solver.solve(model.cases, model.cuts)
    model.check(found)
    assert isinstance(solver, BranchAndBound)
    assert solver.fallbacks == np.count_nonzero(found.status)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_ROUNDS", 1), ("_PRICE", 1e-4)])
def test_a_search_that_is_cut_short_or_charges_too_little_goes_to_highs(limit, value, monkeypatch):
    monkeypatch.setattr(branching, limit, value)
    model = RandomProgram(1)
    solver = solver_for(model.program, "auto", 1.0)
    found = solver.solve(model.cases, model.cuts)
    model.check(found)
    assert solver.fallbacks > np.count_nonzero(found.status)


def test_a_case_does_not_depend_on_its_batch():
    model = RandomProgram(2, size=14)
    solver = solver_for(model.program, "auto", 1.0)
    together = solver.solve(model.cases, model.cuts)
    for k in range(8):
        alone = solver.solve(model.cases.some(slice(k, k + 1)), model.cuts, independent=True)
        np.testing.assert_array_equal(alone.outputs[0], together.outputs[k])


def test_random_bounds_with_no_integer_between_them_and_a_deadline():
    program, y = Program.empty().with_columns(0.2, 1, True)
    program, top = program.with_parameters(np.ones(1))
    program = replace(program.with_cost(y.times(-1.0)), high=Terms.diagonal(ONE, top), outputs=y)
    solver = solver_for(program, "auto", 1.0)
    cases = Cases.zipped(np.zeros((2, 0)), np.array([[0.8], [3.5]]))
    found = solver.solve(cases)
    assert (found.status.tolist(), found.outputs[1, 0]) == ([Status.INFEASIBLE, Status.SOLVED], 3)
    assert solver.solve(cases.some(slice(1))).status[0] == Status.INFEASIBLE
    assert (solver.solve(cases, deadline=0.0).status == Status.TIMED_OUT).all()
    assert not isinstance(solver_for(program, "highs", 1.0), BranchAndBound)
