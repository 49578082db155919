import itertools

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import optimize, sparse, stats

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym_agents import (
    SDDP,
    CEInfEDDP,
    Extensive,
    Myopic,
    PerfectInformation,
    PolicyGraphSDDP,
    RollingHorizon,
    load,
    risk,
)
from sdpgym_agents.plugins import TrialPoints
from support import refused


class Battery:
    """A store that trades at two prices, which follow a random affine map of each other."""

    def __init__(self, seed, unit=1.0, integer=False):
        rng = np.random.default_rng(seed)
        self.unit, self.integer, self.discount = unit, integer, (1, 0.9)[seed % 2]
        self.edges = [rng.dirichlet([2, 2], rows) for rows in (1, 2, 2)]
        if seed % 3 == 0:  # so that a stage's nodes differ in their children
            self.edges[2][0] = 1, 0
        self.nodes = {
            node: (rng.uniform(-0.6, 1.2, (2, 2, 2)), rng.uniform(-3, 4, (2, 2)), rng.random(2) * 2)
            for node in itertools.product(range(3), range(2))
        }

    def build(self, stage, node):
        matrices, offsets, limits = self.nodes[node]
        drawn = np.column_stack([matrices.reshape(2, 4), offsets * self.unit, limits])
        w = stage.random("w", drawn, [0.3, 0.7])
        price = stage.objective_state(
            "price",
            initial=self.unit * np.array([2, 1]),
            update=lambda before: w[:4].reshape(2, 2) @ before + w[4:6],
        )
        level = stage.state("level", initial=1, high=3, integer=self.integer)
        stage.require(level.outgoing - level.incoming <= w[6], level.incoming - level.outgoing <= 1)
        stage.cost(price[0] * (level.outgoing - level.incoming) + price[1] * level.incoming / 4)
        stage.cost(self.unit * level.outgoing / 10 + price[1])

    def problem(self):
        graph = Graph.markovian(self.edges, self.discount)
        return PolicyGraph(self.build, graph, sense=("min", "max")[self.discount < 1])

    def least_cost(self):
        """By one program for the tree, with a column for each branch's level."""
        costs, constant, moves, limits = [0.0], 0.0, [], []
        queue = [(-1, 0, 0, np.array([2.0, 1]), 1 / self.discount)]
        for t, i, parent, before, weight in queue:
            for j, k in itertools.product(range(2), range(2)) if t < 2 else ():
                matrix, offset, limit = (data[k] for data in self.nodes[t + 1, j])
                price = matrix @ before + offset
                share = weight * self.discount * self.edges[t + 1][i, j] * (0.3, 0.7)[k]
                costs[parent] += share * (price[1] / 4 - price[0])
                constant += share * price[1]
                queue.append((t + 1, j, len(costs), price, share))
                costs.append(share * (price[0] + 0.1))
                moves.append(parent)
                limits.append(limit)
        each = sparse.eye_array(len(costs), format="csr")
        rows = optimize.LinearConstraint(each[1:] - each[moves], -1, limits)
        bounds = optimize.Bounds([1] + [0] * len(moves), [1] + [3] * len(moves))
        how = {"constraints": rows, "bounds": bounds, "integrality": int(self.integer)}
        return self.unit * (optimize.milp(costs, **how, options={"mip_rel_gap": 0}).fun + constant)


@pytest.mark.parametrize(("seed", "unit"), [(0, 1), (1, 1), (2, 1e9), (3, 1e-6), (5, 1e3)])
def test_saddle_cuts_rise_to_the_optimum_of_the_tree(seed, unit):
    model = Battery(seed, unit)
    problem, optimum = model.problem(), model.least_cost()
    assert problem.sign * Extensive(problem).learn().result.value == pytest.approx(optimum)
    agent = SDDP(problem, paths=32)
    for iterations in 1, 1, 6:
        result = agent.learn(iterations=iterations).result
        assert result.kind == "bound"
        assert problem.sign * result.value <= optimum + 1e-8 * unit
    assert problem.sign * result.value == pytest.approx(optimum, abs=1e-7 * unit)
    estimate = agent.estimate(20)
    assert problem.sign * estimate.mean == pytest.approx(optimum, abs=1e-5 * unit)


def test_integer_stages_take_objective_states():
    model = Battery(2, integer=True)
    agent = PolicyGraphSDDP(model.problem(), binarise=True, paths=16, episodes=2)
    assert agent.learn(iterations=9).result.value == pytest.approx(model.least_cost())


def reverting(stage):
    shock = stage.random("shock", [-10, 10])
    return stage.objective_state("price", initial=50, update=lambda p: 20 + 0.5 * p + shock)


def seller(graph, price=reverting, **more):
    """One unit is to be sold, at the best time."""

    def build(stage, node):
        stock = stage.state("stock", initial=1, high=1)
        sold = stage.variable("sold")
        stage.require(stock.outgoing == stock.incoming - sold, name="balance")
        stage.profit(price(stage) * sold)

    return PolicyGraph(build, graph, sense="max", **more)


def stopping_value(stages, discount=1.0, price=50):
    """What the unit is worth before a stage's shock is seen."""
    prices = 20 + 0.5 * price + np.array([-10, 10])
    later = [stopping_value(stages - 1, discount, p) if stages > 1 else 0 for p in prices]
    return np.maximum(prices, discount * np.array(later)).mean()


def test_the_policy_plays_the_optimal_stopping_rule_and_is_stored_whole(tmp_path):
    problem = seller(Graph.linear(4))
    agent = SDDP(problem).learn(iterations=6)
    assert agent.result.value == pytest.approx(stopping_value(4))
    agent.save(tmp_path / "policy.zip")
    stored, paths = load(tmp_path / "policy.zip", seller(Graph.linear(4))), agent.simulate(40)
    before = np.column_stack([np.full(40, 50), paths["price"][:, :-1]])
    np.testing.assert_allclose(paths["price"], 20 + 0.5 * before + paths["shock"])
    waiting = [[stopping_value(3 - t, price=p[t]) for t in range(3)] + [0] for p in paths["price"]]
    rule = paths["price"][np.arange(40), (paths["price"] > waiting).argmax(axis=1)]
    np.testing.assert_allclose(paths.scores, rule)
    np.testing.assert_allclose(paths.duals["balance"][:, 0], paths["price"][:, 0])  # no room
    for player in stored, Extensive(problem).learn():
        np.testing.assert_allclose(sdpgym.evaluate(problem, player, episodes=40).scores, rule, 1e-6)
    assert stored.learn(iterations=2).result.value == pytest.approx(stopping_value(4))
    assert sdpgym.regret(agent, agent, episodes=5).mean == pytest.approx(0, abs=1e-4)
    foreseen = PerfectInformation(problem, episodes=40).learn().scores
    np.testing.assert_allclose(foreseen, paths["price"].max(axis=1))
    hasty = sdpgym.evaluate(problem, Myopic(problem), episodes=40).scores
    np.testing.assert_allclose(hasty, paths["price"][:, 0])


def test_a_plan_against_the_mean_starts_from_the_price_that_is_seen():
    problem = seller(Graph.linear(2))
    agent = RollingHorizon(problem, certainty_equivalent=True)
    kept = agent.predict(np.float32([[0, 1, -10, 35], [0, 1, 10, 55]]))[0]
    np.testing.assert_allclose(problem.decode_action(kept), [[1], [0]], atol=1e-6)


def test_a_cycle_takes_a_price_that_reverts():
    optimum = stopping_value(11, 0.9)  # waiting so long has a chance below 1e-3, and gains little
    result = SDDP(seller(Graph.cyclic(1, 0.9))).learn(iterations=12).result
    assert result.kind == "bound"
    assert optimum <= result.value <= optimum * 1.001


@pytest.mark.parametrize("graph", [Graph.linear(40), Graph.cyclic(1, 0.9)])
def test_the_range_of_a_process_with_lags_stays_narrow_and_holds_every_path(graph):
    def lagged(stage):
        shock = stage.random("shock", [-1, 1])
        return stage.objective_state(
            "price", initial=[50, 45], update=lambda p: [5 + 1.4 * p[0] - p[1] / 2 + shock, p[0]]
        )[0]

    problem = seller(graph, lagged)
    assert all(0 < feature.high < 200 for feature in problem.features[-2:])
    paths = SDDP(problem, paths=1).learn(iterations=1).simulate(50, steps=40)
    points, ranges = paths["price"].reshape(-1, 2), problem.objective_ranges
    assert ranges.holds(paths.nodes.ravel(), points, 1e-9).all()


def test_a_price_that_grows_by_factors_may_have_a_very_wide_range():
    def martingale(stage):
        factor = stage.random("factor", [0.5, 1.5])
        return stage.objective_state("price", initial=50, update=lambda p: p * factor)

    assert SDDP(seller(Graph.linear(30), martingale)).learn(iterations=1).result.value == (
        pytest.approx(50)
    )
    assert "times their usual size" in SDDP.objection(seller(Graph.linear(40), martingale))


@pytest.mark.parametrize("relaxation", ["lagrangian", "adaptive"])
def test_options_may_depend_on_the_price(relaxation):
    def build(stage, node):
        price = reverting(stage)
        if node == "sold":
            stage.profit(price)
        else:
            stage.option("sell", {"sold": 1})
            stage.profit(41 * stage.option("keep", {}))

    problem = PolicyGraph(build, Graph({"first": 1}, {"first": {}, "sold": {}}), sense="max")
    agent = PolicyGraphSDDP(problem, relaxation=relaxation, episodes=2).learn(iterations=10)
    assert agent.result.value == pytest.approx((41 + 47.5) / 2)


def test_squares_may_stand_beside_a_price():
    def build(stage, node):
        stock, price = stage.state("stock", initial=60, high=60), reverting(stage)
        sold = stock.incoming - stock.outgoing
        stage.profit((price - sold / 2) * sold)

    def total(sold, price):
        later = np.minimum(prices := 20 + price / 2 + np.array([-10, 10]), 60 - sold)
        return (price - sold / 2) * sold + ((prices - later / 2) * later).mean()

    optimum = np.mean([max(total(x, p) for x in np.arange(0, 60, 0.125)) for p in (35, 55)])
    problem = PolicyGraph(build, Graph.linear(2), sense="max")
    assert Extensive(problem).learn().result.value == pytest.approx(optimum)
    assert optimum <= SDDP(problem).learn(iterations=12).result.value <= optimum * (1 + 1e-4)


@pytest.mark.parametrize("method", ["time-series", "lattice"])
def test_continuous_shocks_and_a_process_are_discretised_around_the_price(method, tmp_path):
    rain = sdpgym.processes.AR(1, constant=0.5, phi=0.5, sigma=0.1)

    def build(stage, node):
        water, shock = stage.state("water", initial=1, high=2), stage.random("w", stats.norm(0, 5))
        price = stage.objective_state("price", initial=50, update=lambda p: p + shock)
        sold = stage.variable("sold", high=2)
        stage.require(water.outgoing <= water.incoming + stage.process("rain", rain)[0] - sold)
        stage.profit(price * sold)
        stage.action(water, sold)

    problem = PolicyGraph(build, Graph.linear(3), sense="max")
    how = {"samples": 3} | ({"nodes": 2, "paths": 200} if method == "lattice" else {})
    agent = SDDP(problem, discretisation=how, paths=32).learn(iterations=8)
    assert (agent.discretisation.method, agent.result.kind) == (method, "estimate")
    optimum = Extensive(agent.discretisation.graph).learn().result.value
    assert agent.result.value == pytest.approx(optimum)
    agent.save(tmp_path / "policy.zip")
    players = agent, load(tmp_path / "policy.zip", problem)
    np.testing.assert_equal(*(sdpgym.evaluate(problem, p, episodes=20).scores for p in players))


def test_the_env_shows_the_price_and_starts_from_any_in_its_range():
    problem = seller(Graph.linear(3))
    env, envs = sdpgym.make(problem), sdpgym.make_vec(problem, 1)
    check_env(env.unwrapped, skip_render_check=True)
    assert [feature.name for feature in problem.features] == ["period", "stock", "shock", "price"]
    start, half = {"observation": [1, 1, 10, 41]}, problem.encode_action(0.5)
    env.reset(seed=1, options=start)
    envs.reset(seed=1, options={"observation": [start["observation"]]})
    seen, reward, *_ = env.step(half)
    assert (reward, seen[3]) == (pytest.approx(20.5), 40.5 + seen[2])
    np.testing.assert_array_equal(envs.step(half[None])[0], [seen])
    with refused("price 58 is outside the objective states' range at node 1"):
        env.reset(options={"observation": [1, 1, 10, 58]})


def test_a_back_test_takes_prices_or_their_shocks():
    problem = seller(Graph.linear(3))
    agent = SDDP(problem).learn(iterations=5)
    shocks, prices = {"shock": [[-10, 10, 3]]}, {"price": [[35, 47.5, 46.75], [2, 900, 1000]]}
    np.testing.assert_allclose(agent.simulate(scenarios=shocks)["price"], prices["price"][:1])
    np.testing.assert_allclose(agent.simulate(scenarios=prices).scores, [47.5, 900])
    np.testing.assert_allclose(
        sdpgym.evaluate(problem, agent, scenarios=prices).scores, [47.5, 900]
    )


def test_a_forward_pass_of_ones_own_gives_the_prices():
    def at(*prices):
        points = TrialPoints(0, np.ones((2, 1)), *prices)
        return SDDP(seller(Graph.linear(2)), forward_pass=lambda _: [points]).learn(iterations=1)

    assert at([[35], [55]]).result.value == pytest.approx(stopping_value(2))
    with refused("within their range"):
        at([[35], [56]])
    with refused("of shape"):
        at()


def test_the_fingerprint_knows_the_update():
    def problem(slope, initial=0):
        def price(stage):
            return stage.objective_state("price", initial=initial, update=lambda p: slope * p + 1)

        return seller(Graph.linear(2), price)

    assert problem(0.5).fingerprint == problem(0.5).fingerprint != problem(0.5001).fingerprint
    assert problem(0, 1).fingerprint != problem(0, 1.0001).fingerprint


def follow(stage, update, initial=1):
    return stage.objective_state("q", initial=initial, update=update)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, p, x: s.require(x <= p), "price stands in a constraint"),
        (lambda s, p, x: s.require(p * x <= 1), "price stands in a constraint"),
        (lambda s, p, x: s.variable("y", high=p), "price stands in a constraint or a bound"),
        (lambda s, p, x: s.cost(abs(x - p)), "within abs.*not be concave"),
        (lambda s, p, x: s.cost((x - p) ** 2), "not be concave"),
        (lambda s, p, x: s.convex_cost(p, np.exp, np.exp, [0, 1]), "not be concave"),
        (lambda s, p, x: s.cost(p**2), "must be linear in it"),
        (lambda s, p, x: s.cost(p * x**2), "objective state, whose sign is not known"),
        (lambda s, p, x: s.cost(p * abs(x)), "objective state, whose sign is not known"),
        (lambda s, p, x: follow(s, lambda q: q * q), "must be affine"),
        (lambda s, p, x: follow(s, lambda q: np.clip(q + 1, 0, 9)), "must be affine"),
        (lambda s, p, x: follow(s, np.exp), "not linear"),
        (lambda s, p, x: follow(s, lambda q: q + x), "holds a variable"),
        (lambda s, p, x: follow(s, lambda q: q * p), "into one array"),
        (lambda s, p, x: follow(s, lambda q: q + s.option("o", {})), "only its own earlier"),
        (lambda s, p, x: follow(s, lambda q: [q, q]), r"has shape \(2,\)"),
        (lambda s, p, x: follow(s, lambda q: q + np.inf), "NaN or infinity"),
        (lambda s, p, x: follow(s, lambda q: None), "not a number"),
        (lambda s, p, x: follow(s, lambda q: s.cost(q) or q), "earlier value"),
        (lambda s, p, x: follow(s, 0.5), "update"),
        (lambda s, p, x: follow(s, None, np.nan), "must be finite"),
        (lambda s, p, x: reverting(s), "used twice"),
    ],
)
def test_what_would_break_concavity_is_refused(write, cause):
    def build(stage, node):
        write(stage, reverting(stage), stage.variable("x"))

    with refused(f"^At node 0: .*{cause}"):
        PolicyGraph(build, Graph.linear(1))


def test_nodes_must_agree_on_their_objective_states():
    with refused("'q' is missing from node 0"):
        PolicyGraph(lambda stage, t: follow(stage, None) if t else None, Graph.linear(2))
    with refused("'q' is missing from node 0"):
        PolicyGraph(lambda s, t: follow(s, None) if t else s.random("q", [1]), Graph.linear(2))
    with refused("another initial value"):
        PolicyGraph(lambda stage, t: follow(stage, None, t), Graph.linear(2))


def test_what_saddle_cuts_cannot_serve_is_refused(tmp_path):
    problem = seller(Graph.linear(2))
    agent = SDDP(problem).learn(iterations=1)
    drifting = seller(Graph.cyclic(1, 0.9), lambda stage: follow(stage, lambda q: q + 1))
    unknown = seller(Graph.linear(2), models={"a": 0.5, "b": 0.5})
    many = seller(Graph.linear(2), lambda stage: follow(stage, None, np.ones(11)).sum())
    for call, cause in [
        (lambda: SDDP(problem, risk=risk.WorstCase()), "risk measure cannot.*objective states"),
        (lambda: SDDP(problem, cuts="multiple"), "need single cuts"),
        (lambda: SDDP(drifting), "no bounded range"),
        (lambda: SDDP(many), "at most 10"),
        (lambda: PolicyGraphSDDP(unknown), "objective states and beliefs together"),
        (lambda: CEInfEDDP(seller(Graph.cyclic(1, 0.9))), "no objective states"),
        (agent.bracket, "objective states"),
        (lambda: agent.water_values(0, [1]), "objective states"),
        (lambda: agent.write_cuts(tmp_path / "cuts.json"), "objective states"),
        (lambda: sdpgym.write_model(problem, tmp_path / "a.sof.json"), "hold .*objective states"),
    ]:
        with refused(cause):
            call()
    assert not [*tmp_path.iterdir()]
    for playable in drifting, unknown:
        assert sdpgym.evaluate(playable, Myopic(playable), episodes=2).mean > 0


@pytest.mark.parametrize("unit", [1e-6, 1, 1e10])
def test_the_saddle_cuts_of_beliefs_hold_in_any_unit_of_cost(unit):
    odds = np.array([[0.8, 0.2], [0.3, 0.7]])

    def build(stage, node):
        guess = stage.state("guess", initial=1, high=6)
        value = stage.random("value", [1, 5], sdpgym.ByModel(dict(zip("ab", odds, strict=True))))
        stage.cost(unit * abs(guess.incoming - value))

    # The best guess is the likelier value, and a wrong one costs 4.
    paths = (path for t in range(1, 5) for path in itertools.product(range(2), repeat=t))
    wrong = 0.45 + sum((odds[:, path].prod(axis=1) @ odds).min() / 2 for path in paths)
    problem = PolicyGraph(build, Graph.linear(5), models={"a": 0.5, "b": 0.5})
    result = PolicyGraphSDDP(problem, paths=8, episodes=2).learn(iterations=20).result
    assert result.value == pytest.approx(4 * wrong * unit)
