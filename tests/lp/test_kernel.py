"""The kernel's memory between calls, its sparse form for large programs, and its weak spots."""

import time
from dataclasses import replace

import numpy as np
import pytest

import sdpgym
from sdpgym.lp import interpreting, kernel
from sdpgym.lp.highs import session
from sdpgym.lp.kernel.layout import PIVOTS, RETRIES
from sdpgym.lp.program import Cases, Cuts, Program, Status
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import ONE, Terms, incoming


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setattr(interpreting._Budget, "seconds", 0)


def count(workspace, what):
    return int(workspace.kernel[1][what])


def pool(planes, floor=0.0):
    return Cuts(np.ascontiguousarray(planes.T[None]), np.array([len(planes)]), floor)


class Cascade:
    """A stage that is too large for the dense form, with the tangents of a bowl as its cuts."""

    def __init__(self, reservoirs=32, cuts=80):
        graph = sdpgym.problem("HydrothermalCascade", reservoirs=reservoirs, stages=3, outcomes=8)
        node, self.rng, self.unit = graph.nodes[1], np.random.default_rng(0), graph.cost_unit
        self.program = replace(node.template.program, linked=node.template.outgoing)
        self.parameters, self.full = node.parameters(node.outcomes, 0), graph.system.storage
        points = self.rng.random((cuts, reservoirs)) * self.full
        slopes = -600 * (1 - points / self.full)
        heights = 300 * ((self.full - points) ** 2 / self.full).sum(axis=1)
        self.planes = np.c_[slopes, heights - (slopes * points).sum(axis=1)]

    def solver(self, backend="kernel"):
        return Solver(self.program, backend, self.unit)

    def cases(self):
        states = self.rng.random((1, len(self.full))) * self.full
        return Cases(states, self.parameters, np.array([[0] * 8, range(8)]))


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_a_workspace_follows_a_pool_that_gains_loses_and_renumbers_cuts(backend):
    stage = Cascade()
    solver, judge = stage.solver(backend), stage.solver("highs")
    workspace = solver.workspace()
    for call in range(10):
        kept = stage.planes[stage.rng.random(80) < 0.7]
        cuts = pool(stage.rng.permutation(kept) if call % 3 == 0 else kept, [0.0, 4e6][call == 4])
        cases = stage.cases()
        found, right = solver.solve(cases, cuts, workspace=workspace), judge.solve(cases, cuts)
        np.testing.assert_allclose(found.values, right.values, rtol=1e-8)
        elsewhere = stage.cases()
        planes = found.values + found.slopes @ (elsewhere.states - cases.states)[0]
        assert (planes <= judge.solve(elsewhere, cuts).values * (1 + 1e-9)).all()
    assert solver.fallbacks == 0


def test_a_workspace_keeps_its_basis_when_cuts_are_renumbered():
    stage = Cascade()
    solver, one = stage.solver(), stage.cases().some(slice(1))
    workspace, useless = solver.workspace(), stage.planes[:5] - np.eye(33)[-1] * 1e9
    first = solver.solve(one, pool(np.r_[useless, stage.planes]), workspace=workspace)
    cold = count(workspace, PIVOTS)
    again = solver.solve(one, pool(stage.planes), workspace=workspace)
    assert cold > 32
    assert (count(workspace, PIVOTS), again.values) == (cold, pytest.approx(first.values))


def test_a_workspace_keeps_the_basis_of_highs_too():
    stage, pivots = Cascade(), []
    solver, one = stage.solver("highs"), stage.cases().some(slice(1))
    workspace = solver.workspace()
    for planes in stage.planes, stage.planes[::-1]:
        solver.solve(one, pool(planes), workspace=workspace)
        pivots.append(session._threads.highs.getInfo().simplex_iteration_count)
    assert pivots[0] > 0 == pivots[1]


@pytest.mark.parametrize("cuts", [100, 700, 9000])
def test_the_screen_misses_no_cut_that_single_precision_cannot_tell_apart(cuts):
    """The outgoing state is the incoming one, so the value is the height of the highest cut."""
    rng, n = np.random.default_rng(cuts), 4
    kept = Terms.diagonal(np.arange(n))
    program = Program(
        Terms.constant([0]),
        kept - Terms.diagonal(incoming(np.arange(n))),
        np.ones(n, bool),
        Terms.constant([-1e4] * n),
        Terms.constant([1e4] * n),
        np.zeros(n, bool),
        kept,
        np.ones(n),
        np.zeros(0),
        kept.symbols,
    )
    points = rng.normal(size=(cuts, n))
    planes = np.c_[1e6 + points / 10, 1e6 - (points**2).sum(axis=1) / 20]
    states = rng.normal(size=(200, n)) * np.geomspace(0.1, 100, 200)[:, None]  # beyond its reach
    solver, cases = Solver(program, "kernel"), Cases.zipped(states, np.zeros((200, 0)))
    found = solver.solve(cases, pool(planes, -1e10))
    heights = (states @ planes[:, :-1].T + planes[:, -1]).max(axis=1)
    np.testing.assert_allclose(found.values, heights, rtol=1e-11, atol=1e-5)
    assert solver.fallbacks == 0


def test_the_back_end_is_chosen_by_size():
    small, large = (Cascade(reservoirs, cuts=1).solver("auto") for reservoirs in (160, 400))
    assert (small.kernel is not None, large.kernel) == (True, None)
    assert Cascade(4).solver().effort < 10 < small.effort < large.effort


@pytest.mark.parametrize("independent", [False, True])
def test_a_call_without_a_workspace_owes_nothing_to_earlier_calls(independent):
    stage = Cascade()
    used, cases, cuts = stage.solver(), stage.cases(), pool(stage.planes)
    for how in True, False, True:
        used.solve(stage.cases(), pool(stage.planes[::2], 10.0), independent=how)
    results = (s.solve(cases, cuts, independent=independent) for s in (used, stage.solver()))
    for ours, fresh in zip(*results, strict=True):
        np.testing.assert_array_equal(ours, fresh)


def test_independent_cases_of_a_large_program_do_not_depend_on_their_order():
    stage = Cascade()
    solver, cases, cuts = stage.solver(), stage.cases(), pool(stage.planes)
    forward = solver.solve(cases, cuts, independent=True)
    backward = solver.solve(cases.some(slice(None, None, -1)), cuts, independent=True)
    np.testing.assert_array_equal(forward.outputs, backward.outputs[::-1])


@pytest.mark.parametrize("independent", [False, True])
def test_a_deadline_ends_a_batch_and_changes_no_result(monkeypatch, independent):
    stage = Cascade()
    solver, cases, cuts = stage.solver(), stage.cases(), pool(stage.planes)
    whole = solver.solve(cases, cuts, independent=independent)
    ticks = iter(range(100))
    monkeypatch.setattr(kernel, "_MICROSECONDS_A_SLICE", 0)
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    cut_short = solver.solve(cases, cuts, independent=independent, deadline=5)
    assert cut_short.status.tolist() == [Status.SOLVED] * 5 + [Status.TIMED_OUT] * 3
    np.testing.assert_array_equal(cut_short.outputs[:5], whole.outputs[:5])
    assert solver.fallbacks == 0


def test_unbounded_purchases_and_sales_at_one_price():
    """Positions in 30 futures, each traded freely at a random price and then valued by cuts."""
    rng, n = np.random.default_rng(0), 30
    held, bought, sold = (Terms.diagonal(k * n + np.arange(n)) for k in range(3))
    prices = [Terms.diagonal(trade.symbols, np.arange(n), 0.996) for trade in (bought, sold)]
    program = Program(
        (prices[0] - prices[1]).total(),
        held - bought + sold - Terms.diagonal(incoming(np.arange(n))),
        np.ones(n, bool),
        Terms.constant([-1] * n + [0] * 2 * n),
        Terms.constant([1] * n + [np.inf] * 2 * n),
        np.zeros(3 * n, bool),
        Terms.stack([bought, sold]),
        np.zeros(n),
        np.full(n, 3.0),
        held.symbols,
    )
    cuts = pool(np.c_[rng.normal(-3, 0.3, (40, n)), rng.random(40)], -1000.0)
    cases = Cases.zipped(rng.uniform(-1, 1, (40, n)), rng.normal(3, 0.3, (40, n)))
    solver = Solver(program, "kernel")
    found = solver.solve(cases, cuts, workspace=(workspace := solver.workspace()))
    right = Solver(program, "highs").solve(cases, cuts)
    np.testing.assert_allclose(found.values, right.values, atol=1e-7)
    assert solver.fallbacks == 0
    assert count(workspace, RETRIES) <= 4
    assert found.outputs.max() <= 2 + 1e-9


def test_a_large_program_that_is_all_ties_does_not_stall():
    """No column has a cost, so every ratio test is a tie and no pivot moves the duals."""
    rng, rows, columns = np.random.default_rng(0), 120, 300
    matrix = rng.integers(-3, 4, (rows, columns)) * (rng.random((rows, columns)) < 0.05)
    i, j = np.nonzero(matrix)
    left = Terms(rows, i, j, np.full(len(i), -1), matrix[i, j] * 1.0)
    program = Program(
        Terms.constant([0]),
        left - Terms.diagonal(ONE, np.arange(rows)),
        np.ones(rows, bool),
        Terms.constant(np.zeros(columns)),
        Terms.constant(np.full(columns, np.inf)),
        np.zeros(columns, bool),
        Terms.diagonal(np.arange(columns)),
        np.zeros(0),
        np.ones(rows),
    )
    right = (rng.random((5, columns)) * (rng.random((5, columns)) < 0.2)) @ matrix.T
    solver = Solver(program, "kernel")
    workspace = solver.workspace()
    found = solver.solve(Cases.zipped(np.zeros((5, 0)), right), workspace=workspace)
    np.testing.assert_allclose(found.outputs @ matrix.T, right, atol=1e-7)
    assert solver.fallbacks == 0
    assert count(workspace, PIVOTS) < 5 * 4 * rows
