import numpy as np
import pytest
from scipy import optimize, stats

import sdpgym
from graph_support import reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym.agent.registry import strongest_planner
from sdpgym_agents import (
    EDDP,
    HDDP,
    SDDP,
    CEInfEDDP,
    CEInfSDDP,
    CyclicSDDP,
    GapInfEDDP,
    InfEDDP,
    Myopic,
    load,
)
from sdpgym_agents.infinite.saturation import Saturation
from sdpgym_agents.risk import AVaR
from support import refused

METHODS = [
    (InfEDDP, {}),
    (CEInfEDDP, {}),
    (CEInfEDDP, {"case": 2}),
    (GapInfEDDP, {}),
    (CEInfSDDP, {}),
]


def base_stock_cost(demands, discount, stock):
    """The closed form, with every path followed until its stock is down at the level."""
    level = np.sort(demands)[int(len(demands) * (2.8 - 2 * (1 / discount - 1)) / 3)]

    def period(left):
        return 0.2 * left.clip(0) - 2.8 * left.clip(max=0) + 2 * (level - left).clip(0)

    def onward(left):
        values = period(left) + discount / (1 - discount) * period(level - demands).mean()
        if (above := left > level).any():
            later = onward((left[above, None] - demands).ravel()).reshape(-1, len(demands))
            values[above] = period(left[above]) + discount * later.mean(axis=1)
        return values

    return onward(np.array([stock - 5.5]))[0]


@pytest.mark.parametrize(("discount", "value"), [(0.8, 195.803), (0.9906, 3542.872)])
def test_the_closed_form_is_the_published_one(discount, value):
    demands = stats.norm(16, 2.56).ppf((np.arange(100_000) + 0.5) / 100_000)
    assert base_stock_cost(demands, discount, 0) == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize(("kind", "options"), METHODS)
@pytest.mark.parametrize(("discount", "stock"), [(0.8, 0), (0.8, 70), (0.8, -100), (0.9906, 0)])
def test_both_bounds_close_on_the_newsvendor(kind, options, discount, stock):
    problem = sdpgym.problem("Newsvendor", discount=discount, initial_stock=stock)
    agent = kind(problem, **options)
    optimum = base_stock_cost(agent.discretisation.graph.nodes[1].outcomes[:, 0], discount, stock)

    def close_enough(progress):
        if progress.value >= 0.9995 * optimum:
            raise KeyboardInterrupt

    assert agent.learn(iterations=2500, progress=close_enough).result.kind == "estimate"
    found = agent.bracket(points=60)
    assert 0.999 * optimum <= found.low <= optimum * (1 + 1e-9)
    assert optimum * (1 - 1e-9) <= found.high <= 1.001 * optimum


def test_a_distant_start_at_the_high_discount():
    problem = sdpgym.problem("Newsvendor", initial_stock=70)
    agent = InfEDDP(problem, bracket={"points": 60}).learn(iterations=2200)
    optimum = base_stock_cost(agent.discretisation.graph.nodes[1].outcomes[:, 0], 0.9906, 70)
    assert 0.999 * optimum <= agent.result.value <= optimum
    assert optimum <= agent.result.value + agent.result.error <= 1.001 * optimum


def test_the_baselines_are_valid_and_eddp_lacks_only_its_tail():
    problem = sdpgym.problem("Newsvendor", discount=0.8)
    cyclic, finite = (kind(problem, horizon=8).learn(iterations=700) for kind in (CyclicSDDP, EDDP))
    demands = finite.discretisation.graph.nodes[1].outcomes[:, 0]
    assert cyclic.result.value == pytest.approx(base_stock_cost(demands, 0.8, 0), rel=1e-4)

    def build(stage, node):
        stock = stage.state("stock", initial=0, low=-100, high=100)
        left = stock.incoming - stage.random("demand", demands if node else [5.5])
        cost = stage.variable("cost")
        stage.require(cost >= 0.2 * left, cost >= -2.8 * left, stock.outgoing >= left)
        stage.cost(cost + 2 * (stock.outgoing - left))

    truncated = SDDP(PolicyGraph(build, Graph.linear(8, 0.8))).learn(iterations=15).result.value
    assert finite.result.value == pytest.approx(truncated, rel=1e-4)


def test_the_quadratic_penalty_is_charged_in_full_and_bracketed():
    problem = sdpgym.problem("RiskAverseNewsvendor", discount=0.8)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    seen, _, _, _, info = env.step(problem.encode_action(57.3))
    assert info["costs"] == pytest.approx(
        {"ordering": 125.6, "holding": 0, "backlog": 15.4, "mismatch": 2525}
    )
    costs = env.step(problem.encode_action(0))[4]["costs"]
    assert costs["mismatch"] == pytest.approx(100 * ((seen[1] - seen[2]) ** 2 - 5), rel=1e-6)

    agent = CEInfEDDP(problem).learn(iterations=200)
    demands = agent.discretisation.graph.nodes[1].outcomes[:, 0]

    def cost(level):
        left = level - demands
        period = np.maximum(0.2 * left, -2.8 * left) + 100 * (left**2 - 5).clip(0) + 2 * demands
        return 2525 + 15.4 + 2 * (level + 5.5) + 4 * period.mean()

    kinks = (demands + np.array([[-(5**0.5)], [0], [5**0.5]])).ravel()
    smooth = optimize.minimize_scalar(cost, bounds=(10, 25), options={"xatol": 1e-9}).fun
    optimum, found = min(smooth, *map(cost, kinks)), agent.bracket(points=40)
    assert 0.9999 * optimum < found.low < optimum <= found.high + 1e-6 < 1.0001 * optimum


def test_a_ring_and_a_mixture_agree_with_sddp():
    ring = reservoir(Graph.cyclic(3, 0.8))
    row = {0: 0.5, 2: 0.3}
    mixture = reservoir(Graph({0: 0.5, 1: 0.5}, dict.fromkeys(range(3), row)))
    for problem, kinds in (ring, [CEInfSDDP]), (mixture, [CEInfSDDP, InfEDDP, GapInfEDDP]):
        optimum = SDDP(problem).learn(iterations=40).result.value
        for kind in kinds:
            result = kind(problem, bracket=True).learn(iterations=2000).result
            assert (result.kind, result.stopped_by in ("stalled", "saturated")) == ("bound", True)
            assert [result.value, result.value + result.error] == pytest.approx([optimum] * 2, 1e-4)


def test_risk_on_a_cycle_and_resuming(tmp_path):
    problem = reservoir(Graph.cyclic(1, 0.9))
    CEInfEDDP(problem, case=2, risk=AVaR(tail=1 / 3)).learn(iterations=20).save(tmp_path / "p")
    found = load(tmp_path / "p", problem).learn(iterations=600).bracket()
    # No inflow ever comes, so the 200 in store is all that spares any fuel.
    assert [found.low, found.high] == pytest.approx([50 * (1500 - 150 - 0.9 * 50)] * 2, 1e-6)


def test_saturation_is_local_and_only_falls():
    levels = Saturation(np.array([[0.0, -5], [10, 5]]), 0.1, 9)
    levels.lower(np.array([[2.5, 0.5], [2.1, 0.9], [9, 1]]), [4, 6, 12])
    asked = np.array([[2.9, 0.1], [3.1, 0.1], [2.9, 1.1], [0.5, 2.5], [9, 1]])
    assert levels(asked).tolist() == [4, 9, 9, 9, 9]


def test_hddp_agrees_with_exact_stages_on_a_small_assembly():
    problem = sdpgym.problem("Assembly", discount=0.8, products=2, parts=3, scenarios=4)
    exact, sampled = (kind(problem).learn(iterations=60) for kind in (CEInfEDDP, HDDP))
    assert sampled.result.kind == "estimate"
    assert sampled.result.value == pytest.approx(exact.result.value, rel=0.005)
    loss = sdpgym.compare(problem, {"a": sampled, "b": exact}, 20).difference("a", "b")
    assert abs(loss.mean) < 0.005 * exact.result.value


def test_hddp_beats_myopic_on_the_full_assembly():
    problem = sdpgym.problem("Assembly", discount=0.8)
    agent = HDDP(problem, discretisation={"samples": 10}).learn(iterations=30)
    gain = sdpgym.compare(problem, {"a": Myopic(problem), "b": agent}, 5).difference("a", "b")
    assert gain.mean > gain.ci + 100


def test_an_assembly_period_worked_out_by_another_program():
    problem = sdpgym.problem("Assembly", products=2, parts=3, scenarios=2)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    recipes, salvage = problem.recipes, problem.salvage
    # Columns: three parts, then two products in each of two cases.
    cost = np.r_[
        problem.prices - salvage, (problem.assembly_costs - 2.8 + recipes @ salvage).ravel() / 2
    ]
    rows = np.block(
        [
            [np.tile(-np.eye(3), (2, 1)), np.kron(np.eye(2), recipes.T)],
            [np.zeros((2, 3)), np.kron(np.eye(2), [1, 1])],
        ]
    )
    bounds = [(0, None)] * 3 + [(0, limit) for limit in problem.limits.ravel()]
    hedge = optimize.linprog(cost, rows, [0] * 6 + [5.5] * 2, bounds=bounds).fun
    assert hedge < -1
    assert -env.step(problem.encode_action(10))[1] == pytest.approx(31 + 15.4 + hedge, rel=1e-6)


def test_the_default_planner_on_a_cyclic_graph():
    for name, parameters, planner in [
        ("Newsvendor", {}, "ce-inf-sddp"),
        ("HydrothermalStationary", {"periodic": True}, "ce-inf-sddp"),
        ("MarkovNewsvendor", {}, "sddp"),
    ]:
        assert strongest_planner(sdpgym.problem(name, **parameters)).name == planner


@pytest.mark.parametrize(
    "kind", [InfEDDP, CEInfEDDP, GapInfEDDP, CEInfSDDP, EDDP, CyclicSDDP, HDDP]
)
def test_a_refusal_names_the_agent_to_use(kind):
    with refused("discount below 1.*use sddp"):
        kind(reservoir())
    with refused("use dp"):
        kind(sdpgym.problem("LostSales"))
    with refused("'x' is unbounded.*use sddp"):
        kind(PolicyGraph(lambda stage, _: stage.state("x", initial=0), Graph.cyclic(1, 0.9)))
    with refused("not stationary.*use sddp"):
        kind(sdpgym.problem("MarkovNewsvendor"))
    if kind is not CEInfSDDP:
        with refused("not stationary.*use ce-inf-sddp"):
            kind(reservoir(Graph.cyclic(2, 0.9)))


def test_other_bad_input():
    with refused("never stops.*use sddp on a finite graph"):
        sdpgym.problem("Newsvendor", discount=1)
    with refused("recourse.*use ce-inf-eddp"):
        HDDP(sdpgym.problem("Newsvendor"))
    with refused("Did you mean 'horizon'"):
        CEInfEDDP(sdpgym.problem("Newsvendor"), horizen=5)

    def joined(stage, node):
        later = stage.variable("later", shape=2)
        stage.require(later.sum() <= 1)
        stage.recourse(later)

    with refused("joins two scenarios"):
        HDDP(PolicyGraph(joined, Graph.cyclic(1, 0.5)))
