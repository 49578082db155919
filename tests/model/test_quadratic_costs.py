import itertools
import json

import highspy
import numpy as np
import pytest
from scipy import optimize, stats

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym.lp import highs
from sdpgym.lp.program import Cases
from sdpgym.lp.solver import Solver
from sdpgym_agents import (
    SDDP,
    Extensive,
    PerfectInformation,
    PolicyGraphSDDP,
    RollingHorizon,
    load,
    risk,
)
from support import refused

Q = np.array([[2, 1, 0], [1, 2, -1], [0, -1, 1.5]])
SINGULAR = np.outer([1, -2, 1], [1, -2, 1])
OUTCOMES = np.array([[1, 2, 0.5], [3, 0, 1]])
PRICES = np.array([0.5, -3, 1])

CONVEX = [
    lambda x, w: (x**2).sum() + np.square(x - w).sum(),
    lambda x, w: x @ Q @ x + x @ np.triu(Q) @ x,
    lambda x, w: (x - w) @ Q @ (x - w),
    lambda x, w: x @ SINGULAR @ x + np.dot(x - 1, x - 1) / 10,
    lambda x, w: (w * x * x).sum() + (w @ x - 1) ** 2,
    lambda x, w: -((w - w[0] * x) * x).sum(),
    lambda x, w: x[0] * x[0] + x[0] * x[1] + np.power(x[1], 2) + (x[2] - 1) * (x[2] + 2),
    lambda x, w: (3 - w[0]) * x[1] ** 2 + (x[0] + x[2]) ** 2 - x[0] * x[2],
    lambda x, w: np.var(x - w) + (x**2).mean() - x.mean() ** 2,
    lambda x, w: (np.maximum(w - x, 0) ** 2).sum() + np.minimum(x[1] - 3, -1) ** 2,
    lambda x, w: np.einsum("i,ij,j", x, Q, x) + (2 * abs(x[0] - 1) + 1) ** 2,
]


@pytest.fixture(params=["qp", "tangents"])
def method(request, monkeypatch):
    if request.param == "tangents":
        monkeypatch.setattr(highs, "_QP_METHODS", ())


@pytest.mark.parametrize("function", CONVEX)
def test_a_quadratic_cost_is_minimised_exactly_and_charged_truly(function, method):
    def build(stage, node):
        x = stage.variable("x", low=-2, high=2, shape=3)
        stage.profit(-function(x, stage.random("w", OUTCOMES)), "curved")
        stage.cost(PRICES * x, "straight")
        stage.action(x)

    def least(w):
        def total(x):
            return function(x, w) + x @ PRICES

        how = {"method": "SLSQP", "bounds": [(-2, 2)] * 3, "tol": 1e-13}
        return optimize.minimize(total, np.zeros(3), **how).fun

    problem = PolicyGraph(build, Graph.linear(1), sense=("min", "max")[CONVEX.index(function) % 2])
    result = Extensive(problem).learn().result
    assert problem.sign * result.value == pytest.approx(np.mean([*map(least, OUTCOMES)]), abs=1e-6)
    assert result.kind == "optimum"
    env = sdpgym.make(problem)
    for seed, x in enumerate(np.array([[1.5, -2, 0.25], [0, 1, -1]])):
        w = env.reset(seed=seed)[0][1:].astype(float)
        _, reward, _, _, info = env.step(problem.encode_action(x))
        assert info["costs"]["curved"] == pytest.approx(function(x, w), abs=1e-5)
        assert -reward == pytest.approx(function(x, w) + x @ PRICES, abs=1e-5)
        assert not info["repaired"]


def regulator(graph, size=1.0, sense="min"):
    """Steer x to 0 against noise, at the cost x**2 + 2 u**2. Nothing has bounds."""

    def build(stage, node):
        x = stage.state("x", initial=3 * size, low=None)
        u, w = stage.variable("u", low=None), stage.random("w", [-size, size])
        stage.require(x.outgoing == x.incoming + u + w)
        stage.cost(x.outgoing**2, "error")
        stage.cost(2 * u**2, "effort")

    return PolicyGraph(build, graph, sense=sense)


def riccati(stages, discount=1.0):
    """The regulator's optimum: each cost-to-go is p * x**2 + c."""
    p = c = 0.0
    for _ in range(stages):
        p = 2 * (1 + discount * p) / (3 + discount * p)
        c = p + discount * c
    return 9 * p + c


@pytest.mark.parametrize(("size", "sense"), [(1, "min"), (1e4, "max"), (1e-3, "min")])
def test_sddp_and_the_extensive_form_find_the_riccati_solution(size, sense):
    problem, optimum = regulator(Graph.linear(3), size, sense), riccati(3) * size**2
    assert problem.sign * Extensive(problem).learn().result.value == pytest.approx(optimum)
    result = SDDP(problem, paths=4).learn(iterations=12).result
    assert result.kind == "bound"
    assert optimum * (1 - 1e-4) <= problem.sign * result.value <= optimum * (1 + 1e-9)


def test_a_stored_policy_plays_what_it_plans(tmp_path):
    problem = regulator(Graph.linear(2))
    agent = SDDP(problem).learn(iterations=12)
    agent.save(tmp_path / "policy.zip")
    played = sdpgym.evaluate(problem, load(tmp_path / "policy.zip", problem), episodes=12)
    np.testing.assert_allclose(played.scores, agent.simulate(12).scores, rtol=1e-5)
    assert np.unique(played.scores.round(3)).mean() == pytest.approx(riccati(2), rel=1e-3)


def tracking(stages=3, high=4):
    """A bounded stock that should follow a random target, and should not change quickly."""

    def build(stage, node):
        x, target = stage.state("x", initial=0, high=high), stage.random("target", [1, 5])
        stage.cost((x.outgoing - target) ** 2 + 2 * (x.outgoing - x.incoming) ** 2)

    return PolicyGraph(build, Graph.linear(stages))


def best_plan(paths, first=None):
    """The least mean cost of the tracking problem, for some paths that share only a first move."""

    def cost(moves):
        levels = np.column_stack([[moves[0]] * len(paths), moves[1:].reshape(len(paths), -1)])
        changes = np.diff(levels, prepend=0)
        return ((levels - paths) ** 2 + 2 * changes**2).sum(axis=1).mean()

    count = 1 + len(paths) * (len(paths[0]) - 1)
    return optimize.minimize(cost, np.ones(count), bounds=[(0, 4)] * count, tol=1e-14)


def test_the_other_planners_and_the_upper_model_take_squares():
    problem = tracking(2)
    plans = {w: best_plan([[w, 1], [w, 5]]) for w in (1, 5)}
    optimum = (plans[1].fun + plans[5].fun) / 2
    bracket = SDDP(problem).learn(iterations=12).bracket(points=10)
    assert bracket.low - 1e-8 <= optimum <= bracket.high + 1e-8
    assert bracket.gap < 1e-3
    seen = np.array([[0, 0, 1], [0, 0, 5]], np.float32)
    for agent in RollingHorizon(problem, scenarios=2), Extensive(problem).learn():
        moves = problem.decode_action(agent.predict(seen)[0])[:, 0]
        np.testing.assert_allclose(moves, [plans[1].x[0], plans[5].x[0]], atol=1e-5)
    known = sorted(best_plan([path]).fun for path in itertools.product([1, 5], repeat=2))
    scores = PerfectInformation(problem, episodes=20).learn().scores
    np.testing.assert_allclose(np.unique(scores.round(7)), known, atol=1e-6)


@pytest.mark.parametrize("cuts", ["single", "multiple"])
def test_a_risk_measure_takes_squares(cuts):
    def later(level, target):
        best = ((target + 2 * level) / 3).clip(0, 4)
        return (best - target) ** 2 + 2 * (best - level) ** 2

    levels = np.linspace(0, 4, 40_001)
    worst = np.maximum(later(levels, 1), later(levels, 5))
    optimum = max(((levels - w) ** 2 + 2 * levels**2 + worst).min() for w in (1, 5))
    agent = SDDP(tracking(2), risk=risk.WorstCase(), cuts=cuts, paths=2).learn(iterations=12)
    assert optimum * (1 - 1e-4) <= agent.result.value <= optimum


def test_a_cycle_takes_squares():
    result = SDDP(regulator(Graph.cyclic(1, 0.3)), paths=4).learn(iterations=20).result
    assert riccati(50, 0.3) * 0.995 <= result.value <= riccati(50, 0.3)


def test_a_process_may_stand_inside_a_square():
    process = sdpgym.processes.AR(2, constant=1, phi=0.5)

    def build(stage, node):
        guess = stage.state("guess", initial=2, low=-9, high=9)
        stage.cost((guess.incoming - stage.process("w", process)[0]) ** 2)

    agent = SDDP(PolicyGraph(build, Graph.linear(2)), discretisation={"samples": 4}, paths=1)
    variance = agent.discretisation.graph.nodes[1].outcomes[:, 0].var()
    assert agent.discretisation.method == "time-series"
    assert agent.learn(iterations=20).result.value == pytest.approx(variance, rel=1e-5)


def test_the_fingerprint_knows_which_variable_is_squared():
    def problem(entry):
        return PolicyGraph(
            lambda s, _: s.cost(s.variable("x", shape=2)[entry] ** 2), Graph.linear(1)
        )

    assert problem(0).fingerprint == problem(0).fingerprint != problem(1).fingerprint


def test_options_may_switch_squares_on():
    def build(stage, node):
        x = stage.state("x", initial=0, high=4)
        if node == "first":
            near, far = stage.option("near", {"last": 1}), stage.option("far", {"last": 1})
            stage.cost(near * x.outgoing**2 + far * (x.outgoing**2 / 2 + 5))
        else:
            stage.cost((x.incoming - 4) ** 2)

    problem = PolicyGraph(build, Graph({"first": 1}, {"first": {}, "last": {}}))
    result = PolicyGraphSDDP(problem, episodes=2).learn(iterations=15).result
    assert result.value == pytest.approx(min(8, 16 / 3 + 5), rel=1e-4)


def test_the_env_keeps_a_feasible_action_whatever_it_costs():
    problem = regulator(Graph.linear(2))
    env = sdpgym.make(problem)
    for action in np.float32([[0.3], [-0.7], [0.9], [-1]]):
        _, x, w = env.reset(seed=0)[0].astype(float)
        (wanted,) = problem.decode_action(action)
        _, reward, _, _, info = env.step(action)
        assert not info["repaired"]
        assert -reward == pytest.approx(wanted**2 + 2 * (wanted - x - w) ** 2)


def test_the_env_repairs_an_action_and_completes_it_at_the_least_cost():
    def build(stage, node):
        total, parts = stage.variable("total", high=20), stage.variable("parts", shape=2)
        stage.require(parts.sum() == total, total <= 9)
        stage.cost([1, 2] * parts**2)
        stage.action(total)

    problem = PolicyGraph(build, Graph.linear(1))
    env = sdpgym.make(problem)
    for asked, made in (6, 6), (15, 9):
        env.reset(seed=0)
        _, reward, _, _, info = env.step(problem.encode_action(asked))
        assert (-reward, info["repaired"]) == (pytest.approx(2 / 3 * made**2), asked != made)


def test_values_and_slopes_make_valid_cuts(method):
    program = tracking(1).templates[0].program
    states, targets = np.linspace(-3, 9, 25)[:, None], np.array([[1.0], [5.0]] * 12 + [[3.0]])
    found = Solver(program).solve(Cases.zipped(states, targets))
    best = ((targets + 2 * states) / 3).clip(0, 4)
    exact = ((best - targets) ** 2 + 2 * (best - states) ** 2).ravel()
    assert not found.status.any()
    assert (found.values <= exact + 1e-12).all()
    np.testing.assert_allclose(found.values, exact, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(found.slopes, 4 * (states - best), atol=2e-3)


def test_a_square_bounds_a_stage_and_a_flat_direction_does_not():
    def problem(gain):
        def build(stage, node):
            x, y = stage.variable("x", low=None), stage.variable("y")
            stage.cost(x**2 - 2000 * x - gain * y)

        return PolicyGraph(build, Graph.linear(1))

    assert Extensive(problem(0)).learn().result.value == pytest.approx(-1e6)
    with refused("unbounded.* as y rises. "):
        Extensive(problem(1)).learn()


def test_a_failing_stage_is_written_with_its_squares(tmp_path):
    def build(stage, node):
        x, y = stage.variable("x", low=1), stage.variable("y", low=None)
        stage.cost(3 * x**2 + (y - 2) ** 2 + 5)
        stage.require(x + y <= 0, name="sum")
        stage.require(y >= 0, name="sign")

    with pytest.raises(sdpgym.StageError) as caught:
        SDDP(PolicyGraph(build, Graph.linear(1))).learn()
    assert caught.value.conflict == ["sum: x + y <= 0", "sign: y >= 0", "x >= 1"]
    for name in "stage.lp", "stage.mps":
        caught.value.write(tmp_path / name)
        reader = highspy.Highs()
        reader.silent()
        reader.readModel(str(tmp_path / name))
        reader.changeRowBounds(reader.getRowByName("sign")[1], -np.inf, np.inf)
        reader.run()
        assert reader.getObjectiveValue() == pytest.approx(3 + 9 + 5)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_model_file_holds_squares(tmp_path, sense):
    problem, path = regulator(Graph.linear(2), sense=sense), tmp_path / "model.sof.json"
    sdpgym.write_model(problem, path, scenarios=1)
    (stage,) = json.loads(path.read_text())["subproblems"].values()
    terms = stage["subproblem"]["objective"]["function"]["quadratic_terms"]
    written = {(t["variable_1"], t["variable_2"]): problem.sign * t["coefficient"] for t in terms}
    assert written == {("x_out", "x_out"): 2, ("u", "u"): 4}
    read = sdpgym.problem(path)
    agent = Extensive(read).learn()
    assert problem.sign * agent.result.value == pytest.approx(riccati(2))
    sdpgym.write_validation(read, agent, tmp_path / "result.json")
    for step in json.loads((tmp_path / "result.json").read_text())["scenarios"][0]:
        cost = step["primal"]["x_out"] ** 2 + 2 * step["primal"]["u"] ** 2
        assert problem.sign * step["objective"] == pytest.approx(cost)


def test_a_file_may_have_cross_terms_but_must_be_convex(tmp_path):
    path = tmp_path / "model.sof.json"
    sdpgym.write_model(regulator(Graph.linear(1)), path)
    document = json.loads(path.read_text())
    terms = document["subproblems"]["stage_0"]["subproblem"]["objective"]["function"]
    cross = {"variable_1": "u", "variable_2": "x_out", "coefficient": 1.0}
    terms["quadratic_terms"].append(cross)
    path.write_text(json.dumps(document))
    # With y = x + w, the cost (y + u)**2 + 2 u**2 + u (y + u) is least at u = -3 y / 8.
    assert Extensive(sdpgym.problem(path)).learn().result.value == pytest.approx(7 / 16 * 10)
    cross["coefficient"] = 3.0
    path.write_text(json.dumps(document))
    with refused("cost in x_out, u is not convex"):
        sdpgym.problem(path)


def test_a_random_factor_of_a_square_is_refused_on_export(tmp_path):
    def build(stage, node):
        stage.cost(stage.random("w", [1, 2]) * stage.variable("x") ** 2)

    with refused("cannot hold .*random factors of squares"):
        sdpgym.write_model(PolicyGraph(build, Graph.linear(1)), tmp_path / "model.sof.json")
    assert not [*tmp_path.iterdir()]


def test_integers_at_another_node_leave_only_the_agents_that_take_a_stage_at_a_time():
    def build(stage, node):
        x = stage.state("x", initial=0, high=5, integer=node == 0)
        stage.cost((x.incoming - 2.4) ** 2 if node else 0.1 * x.outgoing)

    problem = PolicyGraph(build, Graph.linear(2))
    assert "both integers and quadratic" in Extensive.objection(problem)
    result = PolicyGraphSDDP(problem, episodes=2).learn(iterations=8).result
    assert result.value == pytest.approx(0.2 + 0.4**2)
    with refused("both integers and quadratic"):
        PolicyGraphSDDP(problem, binarise=True).learn(iterations=1)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, x, v: s.profit(x**2), "cost in x is not convex"),
        (lambda s, x, v: s.cost(x[0] * v.incoming), "cost in x, v.incoming is not convex"),
        (lambda s, x, v: s.cost(x @ [[1, 2], [2, 1]] @ x), "not convex"),
        (lambda s, x, v: s.cost(1e-9 * x[0] * x[1] + 1e9 * x[0] ** 2), "not convex"),
        (lambda s, x, v: s.cost(x[0] ** 2 - 1e-12 * x[1] ** 2), "not convex"),
        (lambda s, x, v: [s.cost(x**2, "a"), s.cost(x[0] * x[1], "b")], "in the same part"),
        (lambda s, x, v: s.cost(s.random("w", [1, -1]) * x**2), "not convex.*random values"),
        (lambda s, x, v: s.cost(s.random("w", [1, -1]) * x * x), "not convex"),
        (lambda s, x, v: s.cost(s.random("w", stats.norm(9)) * x**2), "sign is not known"),
        (lambda s, x, v: s.cost((1 - 2 * s.option("go", {})) * x**2), "not convex"),
        (lambda s, x, v: s.require(x**2 <= 1), "no quadratic constraint"),
        (lambda s, x, v: s.require(x[0] * x[1] == 1), "no quadratic constraint"),
        (lambda s, x, v: s.cost(np.maximum(x**2, 1)), "no quadratic constraint"),
        (lambda s, x, v: s.avoid(x**2), "cannot stand in .*avoid"),
        (lambda s, x, v: s.variable("y", high=x**2), "holds a variable"),
        (lambda s, x, v: s.cost(x**3), "power but the square.*convex_cost"),
        (lambda s, x, v: s.cost(x * x * x), "three or more"),
        (lambda s, x, v: s.cost((x**2) ** 2), "three or more"),
        (lambda s, x, v: s.cost(v**2), "v.incoming or v.outgoing"),
        (lambda s, x, v: s.cost((x - np.inf) ** 2), "NaN or infinity"),
        (lambda s, x, v: s.cost(x * abs(x)), "variable times abs"),
        (lambda s, x, v: s.cost((abs(x) - 1) ** 2), "cannot change its sign"),
        (lambda s, x, v: s.cost(np.maximum(x - 2, -1) ** 2), "cannot change its sign"),
        (lambda s, x, v: s.cost((abs(x) + v.incoming) ** 2), "cannot change its sign"),
        (lambda s, x, v: s.profit(abs(x) ** 2), "can only add to a cost"),
        (lambda s, x, v: s.cost(x**2 + s.variable("n", integer=True)), "integers and quadratic"),
    ],
)
def test_all_else_is_refused_with_the_reason(write, cause):
    def build(stage, node):
        write(stage, stage.variable("x", shape=2), stage.state("v", initial=0))

    with refused(f"^At node 0: .*{cause}"):
        PolicyGraph(build, Graph.linear(1))
