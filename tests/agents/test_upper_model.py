import numpy as np
import pytest

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import SDDP, CEInfSDDP, Extensive, PolicyGraphSDDP
from sdpgym_agents.risk import Entropic, MeanAVaR
from support import refused


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("averse", [False, True])
def test_it_holds_the_extensive_form_early_and_closes_on_it(seed, averse):
    model = RandomGraph(seed)
    problem = model.problem()
    optimum = problem.sign * model.nested_cost([(0.4 * averse, 0.2)] * 3)
    agent = SDDP(problem, risk=MeanAVaR(tail=0.2, avar_weight=0.4) if averse else "mean", paths=1)
    for settings in {"points": 1}, {"points": 3, "lipschitz": 1e3 / model.units[:2].min()}:
        early = agent.learn(iterations=1).bracket(**settings)
        assert early.low - 1e-6 <= optimum <= early.high + 1e-6
    late = SDDP(problem, risk=agent.arguments["risk"]).learn(iterations=100).bracket()
    assert [late.low, late.high] == pytest.approx([optimum] * 2, abs=1e-5)


def test_it_is_valid_on_a_cycle_however_poor_the_cuts():
    problem = reservoir(Graph({0: 1}, {0: {1: 1}, 1: {0: 0.5, 1: 0.2, 2: 0.2}, 2: {}}))
    for risk in "mean", Entropic(aversion=1e-4):
        agent = SDDP(problem, risk=risk, paths=1).learn(iterations=1)
        early = agent.bracket(points=1)
        late = SDDP(problem, risk=risk).learn(iterations=40).bracket()
        assert early.low < late.low <= late.high < early.high
        assert late.gap < 1e-3


def test_an_infeasible_corner_is_left_out():
    def build(stage, node):
        x = stage.state("x", initial=1, high=10)
        stage.require(x.incoming <= 8)
        short = stage.variable("short")
        stage.cost(x.outgoing + 3 * short)
        stage.require(short >= 2 - x.incoming, x.outgoing <= 5)

    agent = SDDP(PolicyGraph(build, Graph.cyclic(1, 0.5)), bound=0).learn(iterations=40)
    assert agent.bracket().high == pytest.approx(3 + 2 / 0.5)


def test_a_convex_cost_makes_the_extensive_form_a_bound():
    def build(stage, node):
        x = stage.state("x", initial=0, low=-3, high=3)
        stage.convex_cost([x.outgoing - 0.5, x.incoming], np.square, lambda v: 2 * v, range(-3, 4))

    problem = PolicyGraph(build, Graph.linear(2))
    result, found = Extensive(problem).learn().result, SDDP(problem).learn().bracket()
    assert result.kind == "bound"
    assert result.value == pytest.approx(found.low)
    assert found.low < 2 * 0.25**2 <= found.high  # at x = 1/4 and then 1/2


def test_what_it_refuses():
    def build(stage, node):
        x = stage.state("x", initial=0)
        stage.cost(x.outgoing + 1)

    agent = SDDP(PolicyGraph(build, Graph.cyclic(1, 0.5))).learn(iterations=40)
    with refused("'x' is unbounded.*lipschitz"):
        agent.bracket()
    assert agent.bracket(lipschitz=1).high == pytest.approx(2)
    with refused("needs a convex graph"):
        PolicyGraphSDDP(sdpgym.problem("Cheese")).learn(iterations=1).bracket()
    with refused("Unknown keyword"):
        SDDP(reservoir(), bracket={"pionts": 3})
    with refused("cross.*lipschitz is too small"):
        SDDP(reservoir()).learn().bracket(lipschitz=0)
    for function, slope in (np.sqrt, lambda v: 0.5 / v**0.5), (np.square, lambda v: 2.1 * v):
        with refused("rises above"):
            PolicyGraph(
                lambda s, _: s.convex_cost(s.variable("x"), function, slope, [1, 2, 3]),  # noqa: B023
                Graph.linear(1),
            )


def test_tangents_that_differ_by_rounding_stay_below_the_function():
    def build(stage, node):
        points = np.r_[np.linspace(-3, 3, 31), np.arange(-3, 3, 0.1)]
        stage.convex_cost(stage.variable("y", low=-3, high=-3), np.square, lambda v: 2 * v, points)

    assert SDDP(PolicyGraph(build, Graph.linear(2))).learn().result.value == pytest.approx(18)


def test_a_bound_that_is_not_proven_gives_an_estimate_and_no_bracket():
    agent = CEInfSDDP(reservoir(Graph.cyclic(1, 0.9)), bound=40_000).learn(iterations=50)
    assert agent.result.kind == "estimate"
    with refused("not proven"):
        agent.bracket()
