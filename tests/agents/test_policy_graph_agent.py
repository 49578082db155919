import functools

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import sdpgym
from graph_support import RandomGraph
from sdpgym import ByModel, Graph, PolicyGraph
from sdpgym.lp.program import Cases
from sdpgym.lp.workers import ALONE
from sdpgym_agents import DP, SDDP, Extensive, PolicyGraphSDDP, load
from sdpgym_agents.sddp.subproblems import ChildSolver, SubproblemBatch
from support import refused, within_error

RELAXATIONS = ["lagrangian", "adaptive"]


def exact_value(agent):
    """A cheese policy's value, from the chain of stocks under its actions."""
    farm, stocks = agent.problem.farm, np.arange(101)
    made = np.array(farm.production)

    def week(period):
        seen = np.c_[np.full(101, period), stocks][:, 0 if farm.weeks else 1 :]
        profits, moves = np.zeros(101), np.zeros((101, 101))
        for stock, action in enumerate(agent.predict(seen)[0]):
            outlet = farm.outlets[action]
            sold = np.minimum(stock, outlet.demand or [0])
            profits[stock] = sold.mean() - outlet.fee
            after = np.minimum(stock - sold[:, None] + made, 100).ravel()
            moves[stock] = np.bincount(after, minlength=101) / len(after)
        return profits, moves

    if not farm.weeks:
        profits, moves = week(0)
        return np.linalg.solve(np.eye(101) - 0.9 * moves, profits)[made].mean()
    values = np.zeros(101)
    for profits, moves in map(week, reversed(range(farm.weeks))):
        values = profits + moves @ values
    return values[made].mean()


def relaxation_limit(farm, by_outcome=True):
    """The best bound that cuts can give: value iteration with a concave envelope at the farm.

    The envelope is over the incoming stock for each production, or else over their sum.
    """

    def envelope(heights):
        points = np.r_[np.c_[np.arange(101), heights], [[50, -1e3]]]
        corners = np.sort(ConvexHull(points).vertices)[:-1]
        return np.interp(np.arange(101), corners, heights[corners])

    stocks, later = np.arange(101), np.zeros(101)
    for _ in range(farm.weeks or 150):
        sales = [np.minimum(stocks, np.c_[list(o.demand or [0])]) for o in farm.outlets]
        values = [(s + farm.criterion.discount * later[stocks - s]).mean(axis=0) for s in sales]
        best = np.max([v - o.fee for v, o in zip(values, farm.outlets, strict=True)], axis=0)
        best = best if by_outcome else envelope(best)
        later = np.mean([envelope(best[np.minimum(stocks + w, 100)]) for w in farm.production], 0)
    return later[0]


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_cheese_is_near_the_optimum_and_says_that_a_gap_remains(relaxation):
    agent = PolicyGraphSDDP(sdpgym.problem("Cheese"), relaxation=relaxation).learn(iterations=10)
    assert agent.result.kind == "bound"
    assert relaxation_limit(agent.problem.farm) - 1e-5 <= agent.result.value <= 23.4
    assert 0.995 * 21.0652627 < exact_value(agent) <= 21.0652628
    assert agent.result.gap > 0.02
    assert "Not converged" in agent.result.note


def test_an_envelope_over_the_sum_gives_the_looser_bound():
    farm = sdpgym.problem("Cheese").farm
    assert relaxation_limit(farm, by_outcome=False) == pytest.approx(23.08, abs=0.01)
    assert 21.0652627 < relaxation_limit(farm) < 22


@pytest.mark.parametrize("name", ["Cheese", "CheeseAdvertising"])
def test_both_relaxations_bracket_the_optimum_near_their_common_limit(name):
    problem = sdpgym.problem(name, weeks=3)
    optimum = DP(problem).learn().result.value
    agents = [PolicyGraphSDDP(problem, relaxation=r, stall=4).learn() for r in RELAXATIONS]
    for agent in agents:
        assert 0.95 * optimum < exact_value(agent) <= optimum + 1e-9 <= agent.result.value + 2e-9
        assert 1 - 1e-9 <= agent.result.value / relaxation_limit(problem.farm) < 1.01


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize("error", [0, 0.1, 0.15, 0.2, 0.3])
def test_tiger_opens_at_the_optimal_count(error, relaxation):
    problem = sdpgym.problem("Tiger", error=error)
    exact = DP(problem).learn()
    agent = PolicyGraphSDDP(problem, relaxation=relaxation, episodes=25).learn(iterations=40)
    count = next(k for k in range(9) if exact.action(k))
    seen = problem.belief(np.arange(-count, count + 1))[:, None]
    np.testing.assert_array_equal(agent.predict(seen)[0], exact.predict(seen)[0])
    assert exact.result.value - 0.01 < agent.result.value <= exact.result.value + 1e-7


def discovery_optimum(weeks):
    @functools.cache
    def value(week, stock, good):
        if week == weeks:
            return 0
        totals = []
        for held in stock + np.arange(0, 9, 2):
            attending = -3
            for demand, if_good in (1, 0.2), (10, 0.8):
                odds = good * if_good + (1 - good) * (1 - if_good)
                later = round(good * if_good / odds, 12)
                attending += odds * max(
                    sold + value(week + 1, held - sold, later)
                    for sold in range(min(held, demand) + 1)
                )
            totals.append(max(attending, value(week + 1, held, good)))
        return np.mean(totals)

    return value(0, 0, 0.5)


def newsvendor_optimum(case, stages):
    """By recursion over whole amounts, at which the data's corners lie."""
    sunny, cloudy = np.array([0.1, 0.3, 0.6]), np.array([0.6, 0.3, 0.1])
    average = (sunny + cloudy) / 2

    @functools.cache
    def after_buying(period, day, stock, stated):
        if period + 1 == stages:
            return 0
        options = []
        for lift, fee in [(0, 0), (0.25, 2)][: 1 + (case in ("advertising", "discovery"))]:
            up = {"sunny": 0.7, "cloudy": 0.3}.get(day, 0.5) + lift
            days = {"sunny": (up * sunny, average / 2), "cloudy": ((1 - up) * cloudy, cloudy / 2)}
            total = 0
            for later, odds in (
                {"average": (average, average)} if case == "cyclic" else days
            ).items():
                for demand, a, b in zip((2, 5, 8), *odds, strict=True):
                    chance = stated * a + (1 - stated) * b
                    sold, belief = min(stock, demand), round(stated * a / chance, 12)
                    left = stock - sold
                    total += chance * (
                        5 * sold - 0.1 * left + buying(period + 1, later, left, belief)
                    )
            options.append(0.9 * total - fee)
        return max(options)

    def buying(period, day, left, stated):
        return max(
            after_buying(period, day, top, stated) - 2 * (top - left) for top in range(left, 12)
        )

    return buying(0, "start", 0, 0.5 if case in ("learning", "discovery") else 1)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize(
    "case", ["cheese", "cyclic", "markov", "advertising", "learning", "discovery"]
)
def test_bound_and_policy_lie_on_either_side_of_the_enumerated_optimum(case, relaxation):
    if case == "cheese":
        problem, optimum = sdpgym.problem("CheeseDiscovery", weeks=3), discovery_optimum(3)
    else:
        problem = sdpgym.problem("MarkovNewsvendor", case=case, stages=4)
        optimum = newsvendor_optimum(case, 4)
    agent = PolicyGraphSDDP(problem, relaxation=relaxation, episodes=25).learn(iterations=25)
    estimate = agent.estimate(1000)
    assert optimum - 1e-7 <= estimate.bound
    assert 0.95 * optimum < estimate.mean <= optimum + 2 * estimate.ci + 1e-7
    score = sdpgym.evaluate(problem, agent, 3000)
    assert abs(score.mean - estimate.mean) < 2 * np.hypot(score.ci, estimate.ci)
    assert score.repairs == 0
    if case in ("cyclic", "markov", "learning"):  # convex in the state, so there is no gap
        assert estimate.bound == pytest.approx(optimum)
        assert "No gap showed in 25" in agent.result.note


def test_the_two_stage_newsvendor_buys_its_fractile():
    agent = SDDP(sdpgym.problem("MarkovNewsvendor", case="two-stage")).learn()
    assert agent.simulate(2)["bought"][0, 0] == pytest.approx(5)
    assert agent.result.value == pytest.approx(-10 + 0.35 * (10 - 0.3) + 0.65 * 25)


@pytest.mark.parametrize("case", ["cyclic", "markov", "advertising", "learning", "discovery"])
def test_the_endless_newsvendors_run_below_their_bounds(case):
    problem = sdpgym.problem("MarkovNewsvendor", case=case, discount=0.6)
    agent = PolicyGraphSDDP(problem, relaxation="adaptive", episodes=25).learn(iterations=8)
    score = sdpgym.evaluate(problem, agent, 300)
    assert 0 < score.mean < agent.result.value + 2 * score.ci


@pytest.mark.parametrize("seed", range(4))
def test_lagrangian_cuts_reach_the_extensive_form_on_binary_states(seed):
    model = RandomGraph(seed, integer=True)
    problem, optimum = model.problem(), model.cost_to_go()
    agent = PolicyGraphSDDP(problem, integer_cuts="lagrangian", stall=3, episodes=2).learn()
    assert problem.sign * agent.result.value == pytest.approx(optimum, abs=1e-5)
    assert problem.sign * Extensive(problem).learn().result.value == pytest.approx(optimum)


def test_the_three_cuts_are_ordered_in_strength_and_valid():
    steps = []
    for seed in range(6):
        model = RandomGraph(seed, integer=True)
        problem = model.problem()
        model, leaf = PolicyGraphSDDP(problem)._model, problem.number((2, 0))
        states = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
        cases = Cases.zipped(states, np.tile(problem.nodes[leaf].outcomes[0], (4, 1)))
        true = model.policy.solver(leaf).solve(cases).values
        heights = []
        for turn in range(3):
            solver = ChildSolver(model.training, ALONE, model.plugins.duality, turn)
            values, slopes, _ = solver.duality(SubproblemBatch(leaf, lambda _, c=cases: c, solver))
            elsewhere = values[:, None] + np.vecdot(slopes[:, None], states - states[:, None])
            assert (elsewhere <= true + 1e-6).all()
            heights.append(values)
        assert heights[2] == pytest.approx(true, abs=1e-5)
        steps.append(np.diff(heights, axis=0))
    assert np.min(steps) > -1e-6
    assert (np.max(steps, axis=(0, 2)) > 0.1).all()


def batches(high=6, integer=True):
    """Stock comes in crates of four, which makes the cost-to-go jagged."""

    def build(stage, node):
        stock = stage.state("stock", initial=1, high=high, integer=integer)
        crates, short = stage.variable("crates", high=2, integer=True), stage.variable("short")
        demand = stage.random("demand", [1, 3] if node else [0])
        stage.require(stock.outgoing == stock.incoming + 4 * crates + short - demand)
        stage.cost((5 + node) * crates + 6 * short + 0.25 * stock.outgoing)

    return PolicyGraph(build, Graph.linear(3))


def test_binarising_closes_the_gap_of_an_integer_state(tmp_path):
    problem = batches()
    optimum = Extensive(problem).learn().result.value
    plain, binary = (
        PolicyGraphSDDP(problem, binarise=on, stall=3, episodes=25).learn() for on in (False, True)
    )
    assert plain.result.value < optimum - 0.1
    assert "Not converged" in plain.result.note
    assert (binary.result.value, binary.result.kind) == (pytest.approx(optimum), "bound")
    assert "No gap" in binary.result.note
    binary.save(tmp_path / "policy")
    score = sdpgym.evaluate(problem, load(tmp_path / "policy", problem), 60)
    assert within_error(score.scores, optimum)
    assert score.repairs == 0


def test_a_grid_on_a_continuous_state_gives_no_bound():
    agent = PolicyGraphSDDP(batches(integer=False), binarise=True, episodes=2).learn(iterations=2)
    assert agent.result.kind == "estimate"


def test_relaxing_later_stages_loosens_the_bound_and_still_plays_integers():
    problem = batches()
    early, never = (
        PolicyGraphSDDP(problem, relax_after=k, stall=2, episodes=2).learn() for k in (0, 2)
    )
    assert early.result.value < never.result.value - 0.1
    crates = early.simulate(5)["crates"]
    np.testing.assert_array_equal(crates, crates.round())


def chooser(children, high=5, write=lambda stage, stock, go: None, **keywords):
    def build(stage, node):
        stock = stage.state("stock", initial=0, high=high)
        stage.require(stock.outgoing <= stock.incoming + 1)
        stage.option("wait", {0: 0.5})
        write(stage, stock, stage.option("go", children))

    return PolicyGraph(build, Graph({0: 1}, {0: {}}), **keywords)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_an_option_may_be_infeasible_and_may_multiply_a_variable(relaxation):
    def write(stage, stock, go):
        stage.require(stock.incoming >= 2 * go)
        stage.profit(go * stock.outgoing)

    problem = chooser({}, high=3, write=write, sense="max")
    agent = PolicyGraphSDDP(problem, relaxation=relaxation).learn(iterations=20)
    assert agent.result.value >= 0.25 * 3 - 1e-9  # wait twice, then go with 3
    assert within_error(sdpgym.evaluate(problem, agent, 2000).scores, 0.75)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    assert env.step(problem.encode_action([0], "go"))[4]["repaired"]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: chooser({0: 1.2}), "option 'go' at node 0 sum to 1.2, which exceeds 1"),
        (lambda: chooser({0: 1}), "never stops"),
        (lambda: chooser(ByModel(a={})), "no models="),
        (lambda: chooser({}, models={"a": 0.5, "b": 0.6}), "models sum to 1.1"),
        (
            lambda: chooser(
                {},
                write=lambda stage, *_: stage.random("w", [1, 2], ByModel(a=[1, 0], b=[1, 0])),
                models={"a": 0.5, "b": 0.5},
            ),
            "Every model rules out outcome 1 of w",
        ),
        (
            lambda: PolicyGraphSDDP(chooser({}, high=None)).learn(),
            "'stock' is unbounded.*Lagrangian",
        ),
        (lambda: PolicyGraphSDDP(batches(None), binarise=True), "closer bounds"),
        (lambda: PolicyGraphSDDP(batches(), integer_cuts=["bender"]), r"integer_cuts\[0\]"),
        (lambda: SDDP(sdpgym.problem("Cheese")), "use policy-graph"),
        (lambda: PolicyGraphSDDP(sdpgym.problem("Tiger", restart=True)), "needs a policy graph"),
    ],
)
def test_faults_are_named(make, cause):
    with refused(cause):
        make()


@pytest.mark.parametrize("seed", range(3))
def test_beliefs_that_all_but_vanish_lose_no_cut(seed):
    """On a long path the wrong model's probability falls below any solver's tolerance."""

    def build(stage, node):
        stock, sold = stage.state("stock", initial=10, high=10), 0
        if node == "market":
            odds = sdpgym.ByModel(busy=[0.2, 0.8], slow=[0.9, 0.1])
            sold = stage.variable("sold", high=stage.random("demand", [0, 4], odds))
            stage.profit(3 * sold)
        else:
            stage.cost(4 * stage.option("go", {"market": 1}))
            stage.option("retire", {})
        stage.require(stock.outgoing == stock.incoming - sold)

    graph = Graph({"home": 1}, {"home": {}, "market": {"home": 0.9}})
    problem = PolicyGraph(build, graph, sense="max", models={"busy": 0.5, "slow": 0.5})
    result = PolicyGraphSDDP(problem, seed=seed, episodes=2).learn(iterations=12).result
    assert result.skipped_cuts == 0
