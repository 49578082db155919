"""The tuners of the ordering rules, against optima and brute force."""

import copy
import itertools
import math
import time

import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.criteria import Finite
from sdpgym.problems.inventory import LostSales
from sdpgym_agents import (
    DP,
    BaseStock,
    BatchReorderPoint,
    CappedBaseStock,
    CappedReorderPoint,
    ConstantOrder,
    ReorderPoint,
    load,
)

FORMULAS = {
    BaseStock: lambda x, up_to: up_to - x,
    ConstantOrder: lambda x, quantity: quantity + 0 * x,
    CappedBaseStock: lambda x, up_to, cap: np.minimum(up_to - x, cap),
    ReorderPoint: lambda x, s, up_to: np.where(x <= s, up_to - x, 0),
    CappedReorderPoint: lambda x, s, up_to, cap: np.where(x <= s, np.minimum(up_to - x, cap), 0),
    BatchReorderPoint: lambda x, s, q: np.where(x <= s, q * np.ceil((s + 1 - x) / max(q, 1)), 0),
}
SHORT = {"cutoff": 100, "warmup": 10}


def levels_of(agent):
    return np.transpose([*agent.levels.values()])


def lot_sizing_costs(problem, kind, choices):
    """The expected cost of every plan that takes one of each period's choices of levels."""
    stock = np.arange(problem.variables[0].low, problem.max_stock + 1)
    later = np.zeros((1, len(stock)))
    for law, options in reversed([*zip(problem.demands, choices, strict=True)]):
        net = stock[:, None] - law.array
        costs = np.maximum(problem.holding * net, -problem.penalty * net)
        ordered = (costs + later[:, (net - stock[0]).clip(min=0)]) @ law.probabilities
        orders = np.array([FORMULAS[kind](stock, *levels) for levels in options], int)
        orders = orders.clip(0, np.minimum(problem.capacity, problem.max_stock - stock))
        paid = problem.fixed_cost * (orders > 0) + problem.unit_cost * orders
        later = (paid + ordered[:, stock - stock[0] + orders]).reshape(-1, len(stock))
    return later[:, problem.initial_state[0] - stock[0]]


def tuned_cost(problem, kind):
    return lot_sizing_costs(problem, kind, levels_of(kind(problem).learn())[:, None]).item()


def test_s_S_finds_scarfs_levels():  # noqa: N802
    levels = ReorderPoint(sdpgym.problem("LotSizing")).learn().levels
    assert levels == {"s": [1, 13, 9, 16, 3, -21], "S": [91, 82, 63, 49, 30, 14]}


def test_s_S_reaches_the_optimum_over_many_uneven_periods():  # noqa: N802
    means = np.random.default_rng(0).integers(1, 14, 12).tolist()
    problem = sdpgym.problem("LotSizing", means=means, fixed_cost=45, unit_cost=1, max_stock=70)
    assert tuned_cost(problem, ReorderPoint) == pytest.approx(DP(problem).learn().result.value)


@pytest.mark.parametrize("kind", FORMULAS)
def test_every_rule_finds_the_wagner_whitin_plan(kind):
    demands = np.random.default_rng(1).integers(0, 9, 9).tolist()
    best = [0]
    for end in range(1, 10):
        lots = (12 * any(demands[t:end]) + np.arange(end - t) @ demands[t:end] for t in range(end))
        best.append(min(np.add(best, [*lots])))
    problem = sdpgym.problem("LotSizing", demand=[[d] for d in demands], fixed_cost=12, penalty=50)
    assert tuned_cost(problem, kind) == best[-1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "periods", "ranges"),
    [
        (BaseStock, 4, [range(-9, 8)]),
        (ConstantOrder, 5, [range(6)]),
        (CappedBaseStock, 3, [range(-3, 8), range(6)]),
        (BatchReorderPoint, 3, [range(-3, 5), range(6)]),
    ],
)
def test_no_plan_is_better_than_the_tuned_one(kind, periods, ranges, seed):
    rng = np.random.default_rng(seed)
    demand = [dict(enumerate(rng.dirichlet(np.ones(4)))) for _ in range(periods)]
    costs = {"fixed_cost": rng.uniform(2, 8), "penalty": rng.uniform(3, 9)}
    problem = sdpgym.problem("LotSizing", demand=demand, capacity=5, max_stock=7, **costs)
    best = lot_sizing_costs(problem, kind, [[*itertools.product(*ranges)]] * periods).min()
    assert tuned_cost(problem, kind) <= best + 1e-9


def test_base_stock_finds_the_fractiles_of_large_demands():
    problem = sdpgym.problem("LotSizing", means=[3000, 8000], fixed_cost=0)
    levels = BaseStock(problem).learn().levels["S"]
    assert levels == pytest.approx(stats.poisson.ppf(10 / 11, [3000, 8000]), abs=3)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("SmallInventory", {}),
        ("LotSizing", {"means": [0, 0]}),
        ("LotSizing", {"means": [2, 1], "capacity": 0}),
        ("LotSizing", {"means": [2, 1], "initial_stock": 5000}),
        ("LotSizing", {"means": [2, 1], "initial_stock": -40, "fixed_cost": 0}),
        ("LostSales", {"mean": 0, **SHORT}),
        ("Perishable", {"shelf_life": 1, "lead_time": 0, "demand": [2], **SHORT}),
    ],
    ids=str,
)
def test_corner_cases_in_which_s_S_is_optimal(name, parameters):  # noqa: N802
    problem = sdpgym.problem(name, **parameters)
    rule = ReorderPoint(problem, sample_steps=100).learn()
    assert sdpgym.regret(rule, DP(problem).learn()).mean == pytest.approx(0, abs=1e-9)


def lost_sales_cost(problem, kind, levels):
    """The long-run cost at lead time 1, from the Markov chain of the stock."""
    stock, law = np.arange(problem.max_stock + 1), problem.demand
    order = FORMULAS[kind](stock, *levels).astype(int).clip(0, problem.max_stock - stock)
    net = stock[:, None] - law.array
    moves = np.zeros((len(stock), len(stock)))
    np.add.at(moves, (stock[:, None], net.clip(min=0) + order[:, None]), law.probabilities)
    costs = np.maximum(net, -problem.penalty * net) @ law.probabilities
    costs += problem.arguments["fixed_cost"] * (order > 0)
    return np.linalg.matrix_power((moves + np.eye(len(stock))) / 2, 512)[0] @ costs


@pytest.mark.parametrize("kind", FORMULAS)
def test_racing_comes_within_a_thousandth_of_the_best_levels(kind):
    given = {"lead_time": 1, "demand": "geometric", "mean": 1.5, "penalty": 7, "fixed_cost": 3}
    problem = sdpgym.problem("LostSales", **given, **SHORT)
    every = itertools.product(range(problem.max_stock + 1), repeat=len(kind.level_names))
    best = min(lost_sales_cost(problem, kind, levels) for levels in every)
    (found,) = levels_of(kind(problem).learn())
    assert lost_sales_cost(problem, kind, found) <= 1.001 * best


class Season(LostSales):
    """A finite horizon with more than one stock, which only simulation can tune."""

    def __init__(self):
        super().__init__(demand=[2], lead_time=2, max_stock=9)
        self.criterion = Finite(5)


def test_racing_gives_each_period_its_own_levels():
    agent = ConstantOrder(Season(), sample_steps=5).learn()
    assert agent.levels["quantity"][:3] == [2, 2, 2]
    assert sdpgym.evaluate(agent.problem, agent, 2).mean == 2 * 2 * 4


def test_the_race_is_played_on_the_envs_tuning_episodes():
    problem = sdpgym.problem("LostSales", **SHORT)
    agent = BaseStock(problem, seed=5, sample_steps=100).learn()
    batch, cost = Batch(problem, episode_seeds("tuning", 5, 32)), 0
    for step in range(100):
        rewards = batch.step(agent.predict(batch.observe())[0]).rewards
        cost -= problem.criterion.weight(step) * rewards.mean()
    assert agent.result.history[-1].value == pytest.approx(cost)


SMALL = [
    ("LotSizing", {"means": [2, 4, 3], "fixed_cost": 9}),
    ("LostSales", {"mean": 2, "cutoff": 30, "warmup": 3}),
]


@pytest.fixture(params=SMALL, ids=lambda case: case[0])
def rule(request):
    name, parameters = request.param
    return ReorderPoint(sdpgym.problem(name, **parameters), sample_steps=600)


def test_tuning_resumes_where_it_stopped(rule):
    whole = copy.deepcopy(rule).learn()
    while rule.learn(iterations=1, steps=999).result.stopped_by != "no better neighbour":
        assert copy.deepcopy(rule).levels == rule.levels
    assert (rule.levels, rule.result.env_steps) == (whole.levels, whole.result.env_steps)


@pytest.mark.parametrize("calls", [0, 60])
def test_an_error_in_the_model_loses_nothing(rule, calls, monkeypatch, tmp_path):
    whole, counter = copy.deepcopy(rule).learn(), itertools.count()
    decide = type(rule.problem).decide

    def failing(*arguments):
        if next(counter) == calls:
            raise MemoryError
        return decide(*arguments)

    monkeypatch.setattr(type(rule.problem), "decide", failing)
    with pytest.raises(MemoryError):
        rule.learn()
    rule.save(tmp_path / "policy.zip")
    stored = load(tmp_path / "policy.zip")
    assert (stored.levels, stored.result.stopped_by) == (rule.levels, "error")
    for agent in rule, stored:
        cost = agent.learn().result.history[-1].value
        assert cost == pytest.approx(whole.result.history[-1].value)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("LotSizing", {"means": [40] * 30}), ("LostSales", {"cutoff": 10**6, "lead_time": 9})],
)
def test_a_limit_in_seconds_is_kept_within_an_iteration(name, parameters, monkeypatch):
    """On this clock, a million orders take a second, and so do a thousand calls."""
    problem, now = sdpgym.problem(name, **parameters), [0.0]
    agent, decide = CappedReorderPoint(problem), type(problem).decide

    def timed(self, period, state, action):
        now[0] += 1e-3 + np.size(action[0]) / 1e6
        return decide(self, period, state, action)

    monkeypatch.setattr(type(problem), "decide", timed)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    result = agent.learn(seconds=0.5).result
    assert result.stopped_by == "seconds"
    assert math.isclose(result.seconds, 0.5, abs_tol=0.3)
