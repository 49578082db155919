"""How SDDP's training ends: what survives, when it stops, and what its value may be called."""

import itertools
import time

import numpy as np
import pytest

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.program import Status
from sdpgym.lp.solver import Solver
from sdpgym_agents import (
    EDDP,
    SDDP,
    CEInfEDDP,
    CEInfSDDP,
    CyclicSDDP,
    GapInfEDDP,
    InfEDDP,
    PolicyGraphSDDP,
    load,
)
from sdpgym_agents.plugins import TrialPoints
from sdpgym_agents.scenarios.lattice import LatticeBuilder
from sdpgym_agents.sddp.bounds import derived
from support import refused

OPTIMUM = 25_000 / 3


def failing(monkeypatch, where):
    """Make the solves that `where(cases)` marks defeat every method, and leave rubbish in them."""
    solve = Solver.solve

    def sometimes(self, cases, cuts=None, **how):
        found = solve(self, cases, cuts, **how)
        if cuts is not None:
            bad = where(cases)
            found.status[bad], found.values[bad], found.slopes[bad] = Status.DOUBTFUL, 1e9, 1e9
        return found

    monkeypatch.setattr(Solver, "solve", sometimes)


def test_a_stage_that_defeats_every_method_costs_only_its_own_cut(monkeypatch, tmp_path):
    failing(monkeypatch, lambda cases: cases.states[cases.pairs[0], 0] == 33)
    grid = [TrialPoints(node, [[33], *np.arange(10, 200, 20)[:, None]]) for node in (1, 0)]
    agent = SDDP(reservoir(), forward_pass=lambda training: grid).learn(iterations=2)
    assert (agent.result.kind, agent.result.value) == ("bound", pytest.approx(OPTIMUM))
    assert "cost 4 cuts" in agent.result.note
    agent.save(tmp_path / "policy")
    assert load(tmp_path / "policy", reservoir()).learn(iterations=1).result.skipped_cuts == 4


@pytest.mark.parametrize(
    ("kind", "graph"),
    [(SDDP, None), (CEInfEDDP, Graph.cyclic(1, 0.5)), (EDDP, Graph.cyclic(1, 0.5))],
)
def test_frequent_failures_in_any_pass_do_not_keep_training_from_the_optimum(
    kind, graph, monkeypatch
):
    problem, rng, failed = reservoir(graph), np.random.default_rng(0), []
    agent, optimum = (
        kind(problem).learn(iterations=1),
        SDDP(problem).learn(iterations=20).result.value,
    )

    def at_random(cases):  # but not from the first state, where a failure is an error
        states = cases.states[cases.pairs[0], 0]
        failed.extend(bad := (rng.random(len(states)) < 0.05) & (states != 200))
        return bad

    failing(monkeypatch, at_random)
    result = agent.learn(iterations=30 if kind is SDDP else 900).result
    assert sum(failed) > 10
    assert result.value == pytest.approx(optimum, rel=1e-3)


def test_an_error_keeps_a_policy_that_acts_is_stored_and_trains_on(tmp_path):
    calls = itertools.count()

    def breaks_once(probabilities, costs):
        return probabilities / (next(calls) != 12 or 1 // 0)

    agent = SDDP(reservoir(), risk=breaks_once, paths=1)
    with pytest.raises(ZeroDivisionError):
        agent.learn()
    assert (agent.result.stopped_by, agent.result.kind) == ("error", "estimate")
    assert 0 < agent.result.value <= OPTIMUM + 1e-6
    agent.save(tmp_path / "policy")
    stored = load(tmp_path / "policy", reservoir())
    scores = [sdpgym.evaluate(reservoir(), policy, 20).scores for policy in (agent, stored)]
    np.testing.assert_array_equal(*scores)
    assert agent.learn().result.value == pytest.approx(OPTIMUM)


def windfall():
    """Costs 10, but one time in a thousand then gains 50,000, for an optimum of -40."""

    def build(stage, node):
        luck = stage.state("luck", initial=0, high=1)
        stage.require(
            luck.outgoing == (stage.random("won", [0, 1], [0.999, 0.001]) if node == 1 else 0)
        )
        stage.cost((10 - 50_000 * luck.incoming) * (node == 2))

    return PolicyGraph(build, Graph.linear(3))


@pytest.mark.parametrize("kind", [SDDP, PolicyGraphSDDP])
def test_a_given_bound_makes_a_bound_only_if_it_is_proven(kind, tmp_path):
    broken = kind(windfall(), bound=0, paths=1, episodes=2).learn(iterations=3)
    assert (broken.result.kind, broken.result.value > -40) == ("estimate", True)
    assert "bound=0" in broken.result.note
    broken.save(tmp_path / "policy")
    with refused("not proven to be a bound"):
        load(tmp_path / "policy", windfall()).bracket()
    loose = kind(windfall(), bound=-1e5, paths=1, episodes=2).learn(iterations=3).result
    assert (loose.kind, loose.value) == ("bound", pytest.approx(-40))


def far_start(graph, stock, price):
    """A stock that lasts for so many periods at a cost of 1 each, and must then be bought."""

    def build(stage, node):
        held, bought = stage.state("stock", initial=stock, high=stock), stage.variable("bought")
        if node != "end":
            stage.require(held.outgoing == held.incoming + bought - 1)
            stage.cost(1 + price * bought)

    return PolicyGraph(build, graph)


@pytest.mark.parametrize("kind", [InfEDDP, CEInfEDDP, GapInfEDDP, CEInfSDDP, CyclicSDDP])
def test_an_endless_method_looks_past_its_horizon_before_it_stops(kind):
    options = {"bracket": {"points": 5}} if kind is GapInfEDDP else {}
    problem = far_start(Graph.cyclic(1, 0.8), 20, 1000)
    result = kind(problem, horizon=4, stall=10, **options).learn(iterations=2000).result
    assert result.stopped_by in ("stalled", "saturated")
    assert result.value == pytest.approx((1 + 1000 * 0.8**20) / 0.2, rel=1e-4)


@pytest.mark.parametrize("kind", [SDDP, PolicyGraphSDDP])
@pytest.mark.parametrize("exit_", [{}, {"end": 0.5}], ids=["discount", "last node"])
def test_paths_that_stop_at_random_look_further_before_they_stall(kind, exit_):
    graph = Graph({"on": 1}, {"on": {"on": 0.5, **exit_}, "end": {}})
    result = kind(far_start(graph, 16, 1e7), paths=1, stall=3, episodes=2).learn().result
    assert result.stopped_by == "stalled"
    assert result.value == pytest.approx((1 + 1e7 * 0.5**16) / 0.5, rel=1e-4)


def test_a_method_that_never_stalls_looks_far_all_the_same(monkeypatch):
    monkeypatch.setattr("sdpgym_agents.infinite.agents._LEAST_BETWEEN_LONG_PATHS", 0)
    problem = far_start(Graph.cyclic(1, 0.8), 20, 1000)
    result = CEInfSDDP(problem, horizon=4, stall=10**6).learn(iterations=630).result
    assert result.value == pytest.approx((1 + 1000 * 0.8**20) / 0.2, rel=1e-4)


def test_eddp_says_that_its_horizon_is_what_stopped_it():
    problem = far_start(Graph.cyclic(1, 0.8), 20, 1000)
    result = EDDP(problem, horizon=4, stall=10).learn(iterations=500).result
    assert (result.stopped_by, result.value) == ("horizon", pytest.approx(5, rel=1e-4))
    assert "0.41 of the weight" in result.note


@pytest.fixture
def clock(monkeypatch):
    """A clock on which only solves take time, each case `each` seconds. They keep a deadline."""

    class Clock:
        now, each = 0.0, 0.0

    solve = Solver.solve

    def slowly(self, cases, cuts=None, deadline=None, **how):
        found = solve(self, cases, cuts, **how)
        Clock.now += Clock.each * len(found.status)
        if deadline is not None and Clock.now > deadline:
            found.status[:], Clock.now = Status.TIMED_OUT, deadline
        return found

    monkeypatch.setattr(Solver, "solve", slowly)
    monkeypatch.setattr(time, "perf_counter", lambda: Clock.now)
    return Clock


@pytest.mark.parametrize(
    ("make", "each"),
    [
        (lambda: PolicyGraphSDDP(RandomGraph(2, integer=True).problem()), 0.05),
        (lambda: SDDP(sdpgym.problem("Hydrothermal", stages=4, outcomes=5), gap=0), 0.002),
        (lambda: SDDP(sdpgym.problem("Hydrothermal", stages=4, outcomes=5), bracket=True), 0.003),
        (
            lambda: GapInfEDDP(sdpgym.problem("HydrothermalStationary", outcomes=5, discount=0.5)),
            0.002,
        ),
    ],
    ids=["integers", "gap", "bracket", "gap-inf-eddp"],
)
def test_a_limit_in_seconds_covers_all_that_learn_does(clock, make, each):
    agent, clock.each = make(), each
    result = agent.learn(seconds=10).result
    assert 7 < clock.now <= 11
    assert (result.stopped_by, result.kind) == ("seconds", "bound")
    assert result.seconds == pytest.approx(clock.now)
    assert (result.error is not None) == bool(agent._bracketing)


def test_a_progress_function_takes_none_of_the_time(clock):
    def slow(progress):
        clock.now += 100

    agent, clock.each = SDDP(reservoir()), 1e-4
    assert agent.learn(seconds=5, progress=slow).result.stopped_by == "stalled"


def test_a_lattice_that_takes_longer_than_the_limit_is_built_over_several_calls(clock, monkeypatch):
    add_stage = LatticeBuilder._add_stage

    def slowly(self, stage):
        clock.now += 0.9
        add_stage(self, stage)

    problem, options = sdpgym.problem("HydrothermalAR", stages=5), {"nodes": 3, "paths": 50}
    whole = SDDP(problem, discretisation=options).learn(iterations=2).result.value
    monkeypatch.setattr(LatticeBuilder, "_add_stage", slowly)
    agent = SDDP(problem, discretisation=options).learn(seconds=1)
    assert (clock.now, agent.result.value, agent.result.stopped_by) == (1.8, None, "seconds")
    assert agent.learn(iterations=2).result.value == whole
    assert clock.now == pytest.approx(3.6)


def test_a_risk_measure_that_may_not_be_convex_gives_no_bound():
    def mean_again(probabilities, costs):
        return probabilities

    agent = SDDP(reservoir(), risk=mean_again).learn(iterations=2)
    assert (agent.result.kind, "only if" in agent.result.note) == ("estimate", True)
    assert SDDP(reservoir(), risk="worst-case").learn(iterations=2).result.kind == "bound"


def test_a_bracket_of_unproven_cuts_is_left_out_and_costs_no_run():
    result = SDDP(windfall(), bound=0, bracket=True).learn(iterations=1).result
    assert (result.stopped_by, result.error) == ("iterations", None)
    assert "no bracket" in result.note


@pytest.mark.parametrize("cost", [3, -3])
def test_the_derived_bound_is_exact_and_quick_at_a_discount_near_one(cost, monkeypatch):
    sweeps, later = [], derived._later
    monkeypatch.setattr(derived, "_later", lambda *given: sweeps.append(1) or later(*given))
    problem = PolicyGraph(lambda stage, node: stage.cost(cost * node), Graph.cyclic(2, 0.99999))
    value = SDDP(problem, forward_pass=lambda training: []).learn(iterations=1).result.value
    assert value == pytest.approx(cost * 0.99999 / (1 - 0.99999**2))
    assert len(sweeps) < 6000


def test_progress_is_reported_within_a_long_iteration(clock):
    agent, clock.each, seen = SDDP(reservoir(Graph.linear(12)), paths=1), 0.25, []
    agent.learn(iterations=1, progress=seen.append)
    assert [progress.iterations for progress in seen] == [0] * (len(seen) - 1) + [1]
    assert len(seen) > 3
    assert np.diff([progress.seconds for progress in seen]).max() < 4
    assert len(agent.result.history) == 1
