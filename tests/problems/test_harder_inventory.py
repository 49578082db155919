"""Perishable, DualSourcing, Serial and Substitution."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym_agents import DP, load
from support import refused


def solved(name, **parameters):
    return DP(sdpgym.problem(name, **parameters)).learn()


def played(name, actions, **parameters):
    """The observations and the rewards of some actions."""
    env = sdpgym.make(name, **parameters)
    env.reset(seed=0)
    steps = [env.step(np.array(action)) for action in actions]
    return [step[0].tolist() for step in steps], [step[1] for step in steps]


def random_play(problem, periods=150):
    """For each period: the action asked for, the demand, the next state and the cost."""
    rng, state = np.random.default_rng(0), problem.initial_state
    for _ in range(periods):
        action = [int(rng.integers(min(part.size, 9))) for part in problem.actions]
        uniform = float(rng.random())
        state, parts, _, _ = problem.step(0, state, action, [uniform])
        assert all(v.low <= x <= v.high for v, x in zip(problem.variables, state, strict=True))
        yield action, problem.demand.quantile(uniform), list(state), sum(parts.values())


@pytest.mark.parametrize(
    ("name", "parameters", "optimum"),
    [
        ("Perishable", {}, 23.2582),
        ("Perishable", {"issuing": "lifo"}, 75.8469),
        ("Perishable", {"lead_time": 0}, 13.2095),
        ("Perishable", {"lead_time": 0, "issuing": "lifo"}, 50.2482),
        ("DualSourcing", {}, 16.7698),
        ("DualSourcing", {"premium": 10}, 19.7333),
        ("DualSourcing", {"premium": 20}, 23.0714),
        ("DualSourcing", {"unit_cost": 100}, 216.7698),
        ("Substitution", {}, 4.5032),
    ],
)
def test_the_published_optima(name, parameters, optimum):
    result = solved(name, **parameters).result
    assert (result.kind, result.value) == ("optimum", pytest.approx(optimum, abs=5e-5))


@pytest.mark.parametrize(
    ("name", "wider"),
    [("Perishable", {"max_stock": 24}), ("DualSourcing", {"max_stock": 20, "max_order": 8})],
)
def test_the_default_limits_do_not_bind(name, wider):
    assert solved(name, **wider).result.value == pytest.approx(solved(name).result.value, rel=1e-8)


@pytest.mark.parametrize(
    ("issuing", "observations", "rewards"),
    [
        ("fifo", [[0, 5], [3, 4], [4, 0], [0, 0]], [-25, -7, -11, -14]),
        ("lifo", [[0, 5], [3, 4], [2, 0], [0, 0]], [-25, -7, -23, 0]),
    ],
)
def test_perishable_on_paper(issuing, observations, rewards):
    costs = {"penalty": 10, "waste_cost": 7, "holding": 1, "unit_cost": 1}
    given = {"shelf_life": 2, "demand": {2: 1}, "issuing": issuing, "max_stock": 20}
    assert played("Perishable", [5, 4, 0, 0], **given, **costs) == (observations, rewards)


@pytest.mark.parametrize("issuing", ["fifo", "lifo"])
@pytest.mark.parametrize(("life", "lead_time"), [(1, 0), (1, 1), (1, 3), (3, 0), (2, 1), (3, 2)])
def test_perishable_against_a_simulation_of_single_units(life, lead_time, issuing):
    costs = {"penalty": 10, "waste_cost": 7, "holding": 1, "unit_cost": 0.5}
    limits = {"max_stock": 14, "max_order": 7}
    problem = sdpgym.problem(
        "Perishable", shelf_life=life, lead_time=lead_time, issuing=issuing, **costs, **limits
    )
    arrivals = []  # the day on which each unit goes on sale, in order
    for day, ((asked,), demand, state, cost) in enumerate(random_play(problem)):
        order = min(asked, 14 - len(arrivals))
        arrivals += [day + lead_time] * order
        on_sale = [arrival for arrival in arrivals if arrival <= day]
        sold = (on_sale if issuing == "fifo" else on_sale[::-1])[:demand]
        for unit in sold:
            arrivals.remove(unit)
        wasted = arrivals.count(day - life + 1)
        arrivals = arrivals[wasted:]
        kept = sum(arrival <= day for arrival in arrivals)
        assert cost == 0.5 * order + 10 * (demand - len(sold)) + 7 * wasted + kept
        days = range(day - life + 2, day + lead_time + 1)
        assert state == ([arrivals.count(arrival) for arrival in days] or [0])


@pytest.mark.parametrize("lead_time", [0, 2])
def test_a_shelf_life_of_one_is_a_newsvendor(lead_time):
    demand, level = np.arange(60), stats.poisson.ppf(3 / 4, 4)
    cost = stats.poisson.pmf(demand, 4) @ np.maximum(level - demand, 3 * (demand - level))
    agent = solved("Perishable", shelf_life=1, lead_time=lead_time, penalty=3, waste_cost=1)
    assert agent.result.value == pytest.approx(cost)


def test_dual_sourcing_on_paper():
    """The second period must expedite what is owed, and the third has room for one regular unit."""
    actions = [(3, 1), (3, 0), (3, 5), (0, 0)]
    observations, rewards = played("DualSourcing", actions, demand={3: 1}, unit_cost=1, penalty=50)
    assert observations == [[-2, 3], [0, 3], [5, 1], [3, 0]]
    assert rewards == [-(4 + 5 + 100), -(5 + 10 + 150), -(6 + 25 + 10), -10]


@pytest.mark.parametrize("lead_time", [1, 2, 4])
def test_dual_sourcing_against_a_simulation(lead_time):
    problem = sdpgym.problem("DualSourcing", lead_time=lead_time, unit_cost=2, max_stock=7)
    stock, due = 0, Counter()
    for day, ((regular, expedited), demand, state, cost) in enumerate(random_play(problem)):
        room = 7 - stock - due.total()
        expedited = max(min(expedited, room), -stock)
        due[day + lead_time] = regular = min(regular, room - expedited)
        stock += expedited - demand
        assert cost == 2 * regular + 7 * expedited + max(5 * stock, -495 * stock)
        stock += due.pop(day + 1, 0)
        assert state == [stock, *(due[day + 1 + wait] for wait in range(1, lead_time))]


def test_free_expediting_is_a_newsvendor():
    assert solved("DualSourcing", premium=0).result.value == pytest.approx(5 * 2)


def test_serial_on_paper():
    """Stage 0 cannot have what reached stage 1 in the same period, and its order takes two."""
    given = {"lead_times": [2, 1], "holding": [2, 1], "demand": {1: 1}, "max_order": 5}
    observations, rewards = played("Serial", [(3, 5), (4, 2), (5, 0), (0, 0)], **given)
    assert observations == [[-1, 0, 5], [-2, 4, 3], [1, 3, 0], [3, 0, 0]]
    assert rewards == [-(9 + 5), -(18 + 4 + 3), -(2 + 3), -6]


@pytest.mark.parametrize("lead_times", [[1], [3], [1, 1, 1], [2, 1, 3]])
def test_serial_against_a_simulation_of_shipments(lead_times):
    holding = [3, 2, 0.5][: len(lead_times)]
    problem = sdpgym.problem("Serial", lead_times=lead_times, holding=holding, mean=3)
    stock, shipments = [0] * len(lead_times) + [np.inf], Counter()
    for day, (asked, demand, state, cost) in enumerate(random_play(problem)):
        sent = [min(amount, stock[stage + 1]) for stage, amount in enumerate(asked)]
        for stage, lead_time in enumerate(lead_times):
            stock[stage + 1] -= sent[stage]
            shipments[stage, day + lead_time - 1] = sent[stage]
            stock[stage] += shipments.pop((stage, day), 0)
        stock[0] -= demand
        rates = [*holding, 0]
        expected = max(3 * stock[0], -9 * stock[0]) + np.dot(holding[1:], stock[1:-1])
        assert cost == expected + sum(rates[to + 1] * n for (to, _), n in shipments.items())
        assert state == [
            shipments[stage, day + wait] if wait else stock[stage]
            for stage, lead_time in enumerate(lead_times)
            for wait in range(lead_time)
        ]


def test_serial_forgives_no_backlog_and_stops_no_order_in_an_episode():
    given = {"lead_times": [1, 1], "holding": [1, 1], "demand": {3: 1}, "cutoff": 9, "warmup": 0}
    assert played("Serial", [(0, 3)] * 9, **given)[0][-1] == [-27, 27]


@pytest.mark.parametrize(
    ("life", "share", "state"),
    [
        (2, 0.3, (1, 3, 1, 1)),
        (2, 1, (3, 3, 0, 0)),
        (2, 0, (0, 2, 2, 2)),
        (1, 0.5, (3, 1)),
        (3, 0.6, (1, 0, 2, 0, 1, 1)),
    ],
)
def test_substitution_against_a_sum_over_all_customers(life, share, state):
    given = {"means": [1.5, 2.5], "prices": [3, 2], "unit_costs": [1, 0.25], "max_orders": [3, 2]}
    problem = sdpgym.problem("Substitution", shelf_life=life, substitution=share, **given)

    def sell(batches, demand):
        units = [age for age, count in enumerate(batches) for _ in range(count)]
        return len(units[:demand]), [units[demand:].count(age) for age in range(1, life)]

    counts = np.arange(25)
    for_a, for_b = stats.poisson.pmf(counts, [[1.5], [2.5]])
    switching = stats.binom.pmf(counts, counts[:, None], share)
    expected = Counter()
    for a, b in itertools.product(counts, counts):
        sold_b, left_b = sell(state[life:], b)
        for switch in range(b - sold_b + 1):
            sold_a, left_a = sell(state[:life], a + switch)
            outcome = (*left_a, 2, *left_b, 1), 3 * sold_a + 2 * sold_b - 2.25
            expected[outcome] += for_a[a] * for_b[b] * switching[b - sold_b, switch]

    after, parts = problem.decide(0, state, (2, 1))
    first, second = problem.schedule[0]
    found = Counter()
    for b, chance_b in zip(first.noise.values, first.noise.probabilities, strict=True):
        middle, sales_b = applied(first, after, b)
        for a, chance_a in enumerate(second.noise.probabilities([middle[k] for k in second.on])):
            end, sales_a = applied(second, middle, a)
            found[tuple(end[: 2 * life]), sales_a + sales_b + parts["ordering"]] += (
                chance_a * chance_b
            )
    assert max(abs(found[outcome] - expected[outcome]) for outcome in [*found, *expected]) < 1e-11


def applied(chance, state, outcome):
    values, parts = chance.effect([state[k] for k in chance.on], outcome)
    changed = dict(zip(chance.on, values, strict=True))
    return [changed.get(k, value) for k, value in enumerate(state)], parts["sales"]


def test_without_substitution_the_goods_are_two_perishables():
    """Profit is the price of all demand, less that of lost sales and the cost of orders."""
    both = solved("Substitution", substitution=0, means=[2, 1], prices=[1, 3], max_orders=[4, 3])
    alone = {"shelf_life": 2, "waste_cost": 0, "unit_cost": 0.5, "max_stock": 12}
    a = solved("Perishable", mean=2, penalty=1, max_order=4, **alone)
    b = solved("Perishable", mean=1, penalty=3, max_order=3, **alone)
    assert both.result.value == pytest.approx(2 + 3 - a.result.value - b.result.value)


@pytest.mark.parametrize(
    ("name", "parameters", "optimum"),
    [
        ("Perishable", {"penalty": 0}, 0),
        ("Perishable", {"mean": 0}, 0),
        ("Perishable", {"waste_cost": 0, "shelf_life": 1, "demand": [1, 3]}, 0),
        ("Perishable", {"max_order": 0}, 400),
        ("DualSourcing", {"holding": 0, "lead_time": 1}, 0),
        ("DualSourcing", {"demand": [0]}, 0),
        ("DualSourcing", {"max_stock": 0}, (495 + 5) * 2),
        ("Substitution", {"means": [0, 0], "max_orders": [2, 2]}, 0),
        ("Substitution", {"max_orders": [0, 0]}, 0),
    ],
)
def test_optima_that_need_no_solver(name, parameters, optimum):
    assert solved(name, **parameters).result.value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("name", ["Perishable", "DualSourcing"])
def test_a_policy_for_a_history_loads_without_the_file(name, tmp_path):
    (history := tmp_path / "sales.csv").write_text("demand\n1\n2\n2\n0\n")
    agent = solved(name, data=str(history))
    agent.save(tmp_path / "policy.zip")
    history.unlink()
    assert load(tmp_path / "policy.zip").problem.demand.probabilities.tolist() == [0.25, 0.25, 0.5]
    assert agent.result.value == pytest.approx(solved(name, demand=[0, 1, 2, 2]).result.value)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("Perishable", {"shelf_life": 0}, "shelf_life cannot be 0"),
        ("Perishable", {"issuing": "FEFO"}, "issuing.*'fifo' or 'lifo'"),
        ("Perishable", {"demand": [1, 2], "mean": 3}, "not both"),
        ("DualSourcing", {"lead_time": 0}, "longer than an expedited"),
        ("DualSourcing", {"mean": 3}, 'demand="poisson"'),
        ("DualSourcing", {"premium": -1}, "premium cannot be negative"),
        ("Serial", {"lead_times": [1, 1]}, "lists 2 stages, but holding 4"),
        ("Serial", {"lead_times": [1, 0, 1, 1]}, "at once has lead time 1"),
        ("Serial", {"lead_times": [], "holding": []}, "lead_times"),
        ("Serial", {"max_order": 4}, "grows without end"),
        ("Serial", {"mean": 20_000}, "larger units"),
        ("Substitution", {"means": [5]}, "means.*at least 2"),
        ("Substitution", {"prices": [1, -1]}, r"prices\[1\] cannot be negative"),
        ("Substitution", {"substitution": 1.5}, "substitution cannot be 1.5"),
    ],
)
def test_bad_parameters(name, parameters, cause):
    with refused(cause):
        sdpgym.problem(name, **parameters)
