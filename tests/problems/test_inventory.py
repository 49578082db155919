import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym_agents import DP
from support import refused


def solved(name, **parameters):
    return DP(sdpgym.problem(name, **parameters)).learn()


def test_small_inventory_has_the_published_solution():
    agent = solved("SmallInventory")
    assert (agent.result.value, agent.action(1)) == (16.25, 3)


@pytest.mark.parametrize("method", ["forward", "backward"])
def test_lot_sizing_has_its_reorder_levels(method):
    agent = DP(sdpgym.problem("LotSizing"), method=method).learn()
    assert agent.result.value == pytest.approx(567.7853799, abs=1e-7)
    assert agent.action(0) == 91
    levels = [(1, 91), (13, 82), (9, 63), (16, 49), (3, 30), (-21, 14)]
    for period, (s, up_to) in enumerate(levels):
        for stock in -50, s - 1, s, s + 1, 100:
            assert agent.action(stock, period) == (up_to - stock if stock <= s else 0)


def test_truncated_lot_sizing():
    value = solved("LotSizing", truncation=0.999).result.value
    assert value == pytest.approx(567.2503507, abs=1e-7)


def test_backlog_is_never_forgiven():
    owed = 10 * np.cumsum([10, 20, 15, 20, 15, 10]).sum()
    assert solved("LotSizing", capacity=0).result.value == pytest.approx(owed, rel=1e-10)


def test_the_ceiling_on_orders_does_not_bind():
    parameters = {"fixed_cost": 2000, "holding": 0.01, "penalty": 500, "initial_stock": -30}
    roomy = solved("LotSizing", capacity=500, max_stock=500, **parameters).result.value
    assert solved("LotSizing", **parameters).result.value == pytest.approx(roomy, rel=1e-10)


def test_certain_demand_gives_wagner_whitin():
    agent = solved("LotSizing", demand=[{20: 1}, [50], {"10": 1}], fixed_cost=45, penalty=99)
    assert agent.result.value == 45 + 45 + 10


def test_scipy_demand_equals_the_named_family():
    named = solved("LotSizing", demand="normal", means=[10, 20], variation=0.5)
    given = solved("LotSizing", demand=[stats.norm(10, 5), stats.norm(20, 10)])
    assert named.result.value == pytest.approx(given.result.value)


@pytest.mark.parametrize(
    ("demand", "penalty", "lead_time", "optimum"),
    [
        ("poisson", 4, 2, 4.3953),
        ("poisson", 19, 2, 7.6644),
        ("geometric", 4, 2, 10.2402),
        ("geometric", 19, 2, 20.8906),
        ("poisson", 4, 4, 4.7285),
        ("poisson", 19, 4, 8.8872),
        ("geometric", 4, 4, 10.6065),
    ],
)
def test_lost_sales_has_zipkins_optimum(demand, penalty, lead_time, optimum):
    result = solved("LostSales", demand=demand, penalty=penalty, lead_time=lead_time).result
    assert result.kind == "optimum"
    assert result.value == pytest.approx(optimum, abs=5e-5)


def test_lost_sales_without_lead_time_is_a_newsvendor():
    demand, level = np.arange(60), stats.poisson.ppf(0.8, 5)
    cost = stats.poisson.pmf(demand, 5) @ np.maximum(level - demand, 4 * (demand - level))
    assert solved("LostSales", lead_time=0).result.value == pytest.approx(cost)


def test_the_lost_sales_ceiling_does_not_bind():
    roomy = solved("LostSales", max_stock=40).result.value
    assert solved("LostSales").result.value == pytest.approx(roomy, rel=1e-8)


@pytest.mark.parametrize(
    ("penalty", "fixed_cost", "optimum"), [(14, 5, 11.4631), (4, 5, 8.4868), (39, 100, 35.5484)]
)
def test_lost_sales_with_a_fixed_cost(penalty, fixed_cost, optimum):
    value = solved("LostSales", penalty=penalty, fixed_cost=fixed_cost).result.value
    assert value == pytest.approx(optimum, abs=5e-5)


def test_mortons_bound_on_an_order_narrows_the_state_and_keeps_the_optimum():
    problem = sdpgym.problem("LostSales", lead_time=3, max_order=7)
    assert [v.high for v in problem.variables + problem.actions] == [24, 7, 7, 7]
    free = solved("LostSales", lead_time=3).result.value
    assert DP(problem).learn().result.value == pytest.approx(free, rel=1e-8)


def test_lost_sales_transitions_on_paper():
    env = sdpgym.make("LostSales", demand={3: 1}, max_stock=20)
    env.reset(seed=0)
    steps = [env.step(order) for order in (7, 1, 0, 0)]
    assert [step[0].tolist() for step in steps] == [[0, 7], [7, 1], [5, 0], [2, 0]]
    assert [step[1] for step in steps] == [-12, -12, -4, -2]


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("LotSising", {}, "Did you mean 'LotSizing'"),
        ("LotSizing", {"fixed_cots": 1}, "Did you mean 'fixed_cost'"),
        ("LotSizing", {"holding": -1}, "holding cannot be negative"),
        ("LotSizing", {"holding": float("nan")}, "holding.*finite"),
        ("LotSizing", {"holding": True}, "holding.*number"),
        ("LotSizing", {"means": [1, -2]}, r"means\[1\]"),
        ("LotSizing", {"means": []}, "means"),
        ("LotSizing", {"demand": "poison"}, "Did you mean 'poisson'"),
        ("LotSizing", {"demand": [{1: 0.5, 2: 0.6}]}, "sum to 1.1"),
        ("LotSizing", {"demand": [[1.5]]}, "whole number"),
        ("LotSizing", {"demand": [[1]], "means": [3]}, "not both"),
        ("LotSizing", {"max_stock": 3, "initial_stock": 4}, "more than max_stock"),
        ("SmallInventory", {"demand": [1, 9]}, "could not always be met"),
        ("LostSales", {"lead_time": 1.5}, "lead_time"),
        ("LostSales", {"fixed_cost": 5, "holding": 0}, "Give max_stock"),
    ],
)
def test_bad_parameters(name, parameters, cause):
    with refused(cause):
        sdpgym.problem(name, **parameters)
