"""The robust measures, and risk with multiple cuts, against independent programs."""

import numpy as np
import pytest
from scipy import optimize, special

import sdpgym
from graph_support import RandomGraph, newsvendor, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import SDDP, PolicyGraphSDDP, load
from sdpgym_agents.risk import AVaR, ChiSquared, Entropic, Mean, MeanAVaR, Wasserstein, WorstCase
from support import refused


def transport(probabilities, costs, outcomes, radius):
    """The worst weights, by the linear program over all transport plans."""
    n, distances = len(costs), abs(outcomes[:, None] - outcomes).sum(axis=2)
    sources = np.kron(np.eye(n), np.ones(n))
    plan = optimize.linprog(
        -np.tile(costs, n), [distances.ravel()], [radius], sources, probabilities
    )
    return plan.x.reshape(n, n).sum(axis=0)


def conic(probabilities, costs, radius):
    """The worst weights, by a general solver of smooth programs."""
    ball = {"type": "ineq", "fun": lambda q: 1 - ((q - probabilities) ** 2).sum() / radius**2}
    ball["jac"] = lambda q: -2 * (q - probabilities) / radius**2
    costs = (costs - costs.max()) / (np.ptp(costs) or 1)
    return optimize.minimize(
        lambda q: (-q @ costs, -costs),
        probabilities,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=[ball, optimize.LinearConstraint(np.ones(len(costs)), 1, 1)],
        tol=1e-12,
    ).x


@pytest.mark.parametrize("seed", range(30))
def test_the_worst_weights_equal_those_of_general_solvers(seed):
    rng, n = np.random.default_rng(seed), 1 + seed % 9
    probabilities = rng.dirichlet(np.ones(n)) if seed % 2 else np.full(n, 1 / n)
    outcomes, radius = rng.integers(0, 4, (n, seed % 4)), 10 ** rng.uniform(-2, 0.3)
    costs = np.array([rng.integers(0, 3, n), rng.normal(size=n), np.ones(n)])  # with ties
    shifted = 1e6 + 100 * costs
    moved = Wasserstein(radius=radius)(probabilities, shifted, outcomes)
    near = ChiSquared(radius=radius)(probabilities, shifted)
    for weights in moved, near:
        assert weights.min() >= 0
        assert weights.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert (np.linalg.norm(near - probabilities, axis=1) <= radius + 1e-12).all()
    for row, a, b in zip(costs, moved, near, strict=True):
        assert a @ row == pytest.approx(transport(probabilities, row, outcomes, radius) @ row)
        assert b @ row == pytest.approx(conic(probabilities, row, radius) @ row, abs=1e-6)


def test_the_radius_runs_from_the_mean_to_the_worst_outcome_that_can_happen():
    probabilities, costs, outcomes = [0.5, 0.3, 0.2, 0], [1, 2, 3, 9], [0, 1, 2, 3]
    for radius, expected in (0, probabilities), (1e300, [0, 0, 1, 0]):
        assert ChiSquared(radius=radius)(probabilities, costs) == pytest.approx(expected)
        assert Wasserstein(radius=radius)(probabilities, costs, outcomes) == pytest.approx(expected)


CHAIN = [[[0.4, 0.6]], [[0.7, 0.3], [0.2, 0.8]], [[1, 0], [0.5, 0.5]]]
WEATHER = np.array([[[0, 9], [3, 7]], [[4, 8], [8, 5]]])  # by regime and outcome: inflow, demand
CHANCES, DISCOUNT = np.array([0.3, 0.7]), 0.9


def markov_reservoir(sense):
    def build(stage, node):
        water = stage.state("water", initial=6, high=10)
        weather = stage.random("weather", WEATHER[node[1]], CHANCES)
        bought = stage.variable("bought")
        stage.require(water.outgoing <= water.incoming + weather[0] + bought - weather[1])
        stage.cost((1 + node[0]) * bought + 0.2 * water.outgoing)

    return PolicyGraph(build, Graph.markovian(CHAIN, DISCOUNT), sense=sense)


def nested_cost(measures):
    """One program for the whole tree, which gains a row for each worst weighting that it meets.

    A branch's columns are its water, its purchase and its cost-to-go. A measure gives the weights
    and their penalty.
    """
    branches, forks, rows, sides = [(-1, 0)], [], [], []
    unit = np.eye(3 * 80).reshape(80, 3, -1)
    for place, (stage, regime) in enumerate(branches):
        met = []
        for later, edge in enumerate(CHAIN[stage + 1][regime] if stage < 2 else ()):
            for weather, chance in zip(WEATHER[later], CHANCES, strict=True) if edge else ():
                own = unit[len(branches)]
                branches.append((stage + 1, later))
                rows.append(own[0] - unit[place, 0] - own[1])
                sides.append(weather[0] - weather[1])
                met.append((edge * chance, weather, [0.2, stage + 2, 1] @ own))
        if met:
            forks.append((place, stage, *map(np.array, zip(*met, strict=True))))
    bounds = [(6, 6), (0, 0), (0, None)] + [(0, 10), (0, None), (0, None)] * 79
    point = np.zeros(240)
    for turn in range(60):
        count = len(rows)
        for place, stage, probabilities, outcomes, totals in forks:
            weights, penalty = measures[stage + 1](probabilities, totals @ point, outcomes)
            discount = DISCOUNT if place else 1
            row = discount * weights @ totals - unit[place, 2]
            if not turn or row @ point > discount * penalty + 1e-6:
                rows.append(row)
                sides.append(discount * penalty)
        if len(rows) == count:
            return point[2]
        point = optimize.linprog(
            unit[0, 2] + 1e-7 * unit[:, 2].sum(0), rows, sides, bounds=bounds
        ).x
    raise AssertionError("the rows have not settled")


def entropic(p, costs, _):
    weights = special.softmax(np.log(p) + 0.3 * costs)
    return weights, weights @ np.log(weights / p) / 0.3


ORACLES = {
    Wasserstein(radius=0.8): lambda p, costs, outcomes: (transport(p, costs, outcomes, 0.8), 0),
    ChiSquared(radius=0.25): lambda p, costs, _: (conic(p, costs, 0.25), 0),
    Entropic(aversion=0.3): entropic,
    Mean(): lambda p, *_: (p, 0),
}
WASSERSTEIN, CHI_SQUARED, ENTROPIC, MEAN = ORACLES


@pytest.mark.parametrize(
    "risk", [WASSERSTEIN, CHI_SQUARED, ENTROPIC, [CHI_SQUARED, MEAN, WASSERSTEIN]], ids=str
)
def test_both_kinds_of_cuts_reach_the_nested_cost_on_a_markov_graph(risk):
    expected = nested_cost([ORACLES[m] for m in (risk if isinstance(risk, list) else [risk] * 3)])
    for cuts, sense in ("single", "min"), ("multiple", "max"):
        problem = markov_reservoir(sense)
        agent = SDDP(problem, risk=risk, cuts=cuts, stall=5).learn()
        assert problem.sign * agent.result.value == pytest.approx(expected, abs=1e-5)
        assert (agent.result.kind, agent.result.risk_adjusted) == ("bound", True)
    bracket = agent.bracket(points=20)
    assert bracket.low - 1e-5 <= -expected <= bracket.high + 1e-5


@pytest.mark.parametrize(
    ("seed", "risk", "levels"),
    [
        (0, AVaR(tail=0.3), [(1, 0.3)] * 3),
        (1, MeanAVaR(tail=0.2, avar_weight=0.4), [(0.4, 0.2)] * 3),
        (2, [Mean(), AVaR(tail=0.5), WorstCase()], [(0, 1), (1, 0.5), (1, 1e-4)]),
        (3, lambda p, costs: AVaR(tail=0.3)(p, costs), [(1, 0.3)] * 3),
    ],
)
def test_multiple_cuts_equal_the_nested_extensive_form(seed, risk, levels):
    model = RandomGraph(seed)
    problem = model.problem()
    value = SDDP(problem, risk=risk, cuts="multiple").learn().result.value
    assert problem.sign * value == pytest.approx(model.nested_cost(levels), abs=1e-5)


def test_multiple_cuts_under_risk_take_lagrangian_planes():
    model = RandomGraph(2, integer=True)
    options = {"risk": AVaR(tail=0.3), "integer_cuts": "lagrangian", "cuts": "multiple"}
    value = PolicyGraphSDDP(model.problem(), stall=4, **options).learn().result.value
    assert value == pytest.approx(model.nested_cost([(1, 0.3)] * 3), abs=1e-5)


def test_two_multiple_cuts_settle_a_newsvendor_that_single_cuts_do_not():
    """Each outcome's value has two pieces, which the orders 0 and 20 reveal."""
    demands = np.arange(1.0, 20)

    def cost(order):
        costs = np.sort(-5 * np.minimum(order, demands))
        return 2 * order + (costs.mean() + costs[-4:].mean()) / 2

    problem, risk = newsvendor(demands), MeanAVaR(tail=4 / 19, avar_weight=0.5)
    single, multiple = (
        SDDP(problem, risk=risk, cuts=cuts, paths=1).learn(iterations=2).result.value
        for cuts in ("single", "multiple")
    )
    assert multiple == pytest.approx(min(map(cost, demands)))
    assert single < multiple - 1


@pytest.mark.parametrize("name", ["wasserstein", "chi-squared"])
def test_a_stored_policy_goes_on_as_it_would_have(name, tmp_path):
    problem = sdpgym.problem("Hydrothermal", stages=4, outcomes=5)
    risk = {"name": name, "radius": 3000 if name == "wasserstein" else 0.2}
    agent = SDDP(problem, risk=risk, cuts="multiple", paths=1).learn(iterations=2)
    agent.save(tmp_path / "policy")
    stored, before = load(tmp_path / "policy", problem), agent.result.value
    assert (
        stored.learn(iterations=2).result.value == agent.learn(iterations=2).result.value > before
    )


def test_a_cycle_with_a_closed_form():
    """Moving the mass 1/4 by 4 takes a step's mean from 3 to 4."""
    problem = PolicyGraph(
        lambda stage, _: stage.cost(stage.random("w", [1, 5])), Graph.cyclic(1, 0.5)
    )
    for risk in Wasserstein(radius=1), ChiSquared(radius=2**0.5 / 4):
        assert SDDP(problem, risk=risk, cuts="multiple").learn().result.value == pytest.approx(8)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Wasserstein(radius=-1), "radius cannot be negative"),
        (lambda: ChiSquared(radius=np.nan), "radius"),
        (lambda: SDDP(reservoir(), risk="wasserstein"), r"takes \['radius'\]"),
        (lambda: Wasserstein(radius=1)([0.5, 0.5], [1, 2]), "random values"),
        (lambda: Wasserstein(radius=1)([0.5, 0.5], [1, 2], [0, np.inf]), "must be finite"),
        (lambda: Wasserstein(radius=1)([0.5, 0.5], [1, np.nan], [0, 1]), "one finite cost"),
        (lambda: ChiSquared(radius=1)([0.5, 0.5], [1, 2, 3]), "for each probability"),
        (lambda: SDDP(reservoir(), risk=lambda p, c: WASSERSTEIN(p, c)).learn(), "random values"),
    ],
)
def test_faults_are_named(make, cause):
    with refused(cause):
        make()
