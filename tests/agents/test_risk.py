import numpy as np
import pytest
from scipy import optimize

import sdpgym
from graph_support import RandomGraph, newsvendor, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import SDDP, PolicyGraphSDDP, load
from sdpgym_agents.risk import AVaR, Entropic, Mean, MeanAVaR, WorstCase
from support import refused

CASES = [
    (AVaR(tail=0.3), [(1, 0.3)] * 3),
    (MeanAVaR(tail=0.2, avar_weight=0.4), [(0.4, 0.2)] * 3),
    ("worst-case", [(1, 1e-4)] * 3),
    ([Mean(), {"name": "avar", "tail": 0.5}, WorstCase()], [(0, 1), (1, 0.5), (1, 1e-4)]),
]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("risk", "levels"), CASES)
def test_it_equals_the_nested_extensive_form(seed, risk, levels):
    model = RandomGraph(seed)
    problem = model.problem()
    result = SDDP(problem, risk=risk).learn(iterations=200).result
    assert problem.sign * result.value == pytest.approx(model.nested_cost(levels), abs=1e-5)
    assert result.risk_adjusted


def test_lagrangian_cuts_are_reweighted_too():
    model = RandomGraph(2, integer=True)
    agent = PolicyGraphSDDP(
        model.problem(), risk=AVaR(tail=0.3), integer_cuts="lagrangian", stall=4
    )
    assert agent.learn().result.value == pytest.approx(model.nested_cost([(1, 0.3)] * 3), abs=1e-5)


def test_the_entropic_newsvendor_against_a_line_search():
    demands = np.array([2.0, 5, 9])

    def cost(order):
        return 2 * order + 0.9 * np.log(np.exp(-0.5 * np.minimum(order, demands)).mean()) / 0.1

    best = optimize.minimize_scalar(cost, bounds=(0, 9), options={"xatol": 1e-10}).fun
    agent = SDDP(newsvendor(demands, 0.9), risk=Entropic(aversion=0.1)).learn()
    assert agent.result.value == pytest.approx(best, abs=1e-6)


def test_a_discount_on_a_cycle_is_not_an_outcome():
    problem = PolicyGraph(
        lambda stage, _: stage.profit(stage.random("w", [1, 5])), Graph.cyclic(1, 0.5)
    )
    assert SDDP(problem, risk="worst-case").learn().result.value == pytest.approx(-1 / 0.5)


def test_aversion_trades_the_mean_for_the_tail_and_is_no_reference():
    problem = reservoir()
    agents = {"averse": SDDP(problem, risk=WorstCase()).learn(), "neutral": SDDP(problem).learn()}
    averse, neutral = (sdpgym.evaluate(problem, agent) for agent in agents.values())
    assert averse.mean > neutral.mean
    assert averse.cvar(0.02) < neutral.cvar(0.02)
    assert averse.scores.max() == pytest.approx(agents["averse"].result.value)
    assert sdpgym.compare(problem, agents, 10).rows[0].reference == agents["neutral"].result.value
    with refused("risk-adjusted"):
        agents["averse"].estimate()


def test_measures_are_stored_but_never_as_code(tmp_path):
    def own(probabilities, costs):
        return AVaR(tail=0.5)(probabilities, costs)

    problem = reservoir()
    named, custom = (SDDP(problem, risk=risk).learn() for risk in (AVaR(tail=0.5), own))
    assert named.result.value == custom.result.value
    named.save(tmp_path / "named"), custom.save(tmp_path / "custom")
    assert load(tmp_path / "named", problem).learn(iterations=1).result.value == pytest.approx(
        named.result.value
    )
    stored = load(tmp_path / "custom", problem)
    assert stored.predict([0, 200, 50])[0] == custom.predict([0, 200, 50])[0]
    with refused("of your own"):
        stored.learn()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"risk": {"name": "avar", "tail": 0}}, "tail cannot be 0"),
        ({"risk": {"name": "avar", "tail": 5}}, "tail cannot be 5"),
        ({"risk": {"name": "mean-avar", "tail": 0.5, "avar_weight": 2}}, "avar_weight"),
        ({"risk": {"name": "avar", "alpha": 0.5}}, r"takes \['tail'\]"),
        ({"risk": "worstcase"}, "Did you mean 'worst-case'"),
        ({"risk": WorstCase}, "not its class"),
        ({"risk": ["mean"]}, "has 3 stages"),
        ({"risk": "worst-case", "gap": 0.01}, "risk-adjusted"),
        ({"risk": lambda odds, costs: 2 * odds}, "probabilities"),
        ({"risk": lambda odds, costs: WorstCase()(odds, -costs)}, "less than the mean"),
    ],
)
def test_faults_are_named(options, cause):
    with refused(cause):
        SDDP(reservoir(), **options).learn()
