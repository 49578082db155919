import highspy
import numpy as np
import pytest

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.kernel import Kernel
from sdpgym_agents import DP, SDDP, Extensive, Myopic, PerfectInformation, load
from sdpgym_agents.plugins import TrialPoints
from support import refused, rollout, within_error

OPTIMUM = 25_000 / 3


@pytest.mark.parametrize("seed", range(18))
def test_random_graphs_reach_the_extensive_form_with_valid_cuts(seed):
    model = RandomGraph(seed)
    problem, optimum = model.problem(), model.cost_to_go()
    backend = "highs" if seed == 8 else "kernel"
    few = {"paths": 2, "stall": 160}  # as many idle paths as by default, to meet rare branches
    options = [{}, {"cuts": "multiple"}, {"selection": False}, {"backend": backend}, few]
    agent = SDDP(problem, seed=seed, **options[seed % 5]).learn(iterations=1000)
    assert (agent.result.kind, agent.result.stopped_by) == ("bound", "stalled")
    assert problem.sign * agent.result.value == pytest.approx(optimum, abs=1e-6)
    assert problem.sign * Extensive(problem).learn().result.value == pytest.approx(
        optimum, abs=1e-6
    )
    for node in (0, 1), (1, 0):
        cuts = agent._policy.pools[problem.number(node)][0].cuts()
        for state in np.random.default_rng(seed).uniform(0, 4, (3, 2)):
            point = np.r_[state * model.units[:2], 1]
            model_value = max(cuts.highest(point[:2]) @ point, cuts.floor)
            assert model_value <= model.cost_to_go(node, state) + 1e-6


def test_a_cyclic_graph_equals_dynamic_programming():
    """Whole-number data, so that the linear and the discrete optimum coincide."""
    prices = [1, 3]

    def build(stage, season):
        stock = stage.state("stock", initial=0, high=6)
        demand = stage.random("demand", [1, 2, 4])
        bought = stage.variable("bought")
        stage.require(stock.outgoing == stock.incoming + bought - demand)
        stage.profit(5 * demand - prices[season] * bought - 0.2 * stock.outgoing)

    discrete = sdpgym.dynamic_program(
        initial_state=(1, 0, -1),  # a free move to the first demand
        actions=lambda t, state: range(max(state[1] - state[2], 0), 7) if state[2] > 0 else [0],
        noise=[1, 2, 4],
        transition=lambda t, state, kept, demand: (1 - state[0], kept, demand),
        profit=lambda t, s, kept, _: (
            (5 * s[2] - prices[s[0]] * (kept + s[2] - s[1]) - 0.2 * kept) * (s[2] > 0)
        ),
        criterion=sdpgym.Discounted(0.8),
    )
    optimum = DP(discrete).learn().result.value / 0.8
    problem = PolicyGraph(build, Graph.cyclic(2, 0.8), sense="max")
    agent = SDDP(problem).learn(iterations=100)
    assert 0 <= agent.result.value - optimum + 1e-7 < 1e-5
    assert agent.estimate(20).mean == pytest.approx(optimum)
    assert within_error(sdpgym.evaluate(problem, agent, 500).scores, optimum)


def test_a_general_graph_stops_at_random_and_is_not_also_weighted():
    def build(stage, node):
        stage.cost({"a": 1, "b": 10, "c": 100}[node])

    edges = {"a": {"a": 0.5, "b": 0.3}, "b": {"a": 0.4, "c": 0.6}, "c": {}}
    problem = PolicyGraph(build, Graph({"a": 1}, edges))
    optimum = np.linalg.solve([[0.5, -0.3], [-0.4, 1]], [1, 70])[0]
    agent = SDDP(problem).learn()
    assert agent.result.value == pytest.approx(optimum)
    assert within_error(sdpgym.evaluate(problem, agent, 4000).scores, optimum)


def test_the_env_pays_what_the_simulation_says():
    model, rng = RandomGraph(1), np.random.default_rng(0)
    for data in model.data.values():  # of tied decisions, each may pay differently on a path
        data["cost"] = data["cost"] + rng.normal(size=5) / 10
    problem = model.problem()
    agent, env = SDDP(problem).learn(), sdpgym.make(problem)
    seeds = sdpgym.evaluate(problem, agent, 60).seeds.tolist()
    paid = [rollout(env, lambda seen: agent.predict(seen)[0], seed) for seed in seeds]
    assert paid == pytest.approx(agent.simulate(60).scores, abs=1e-4)
    score = sdpgym.evaluate(problem, agent, 3000)
    assert within_error(score.scores, agent.result.value)
    assert score.repairs == 0


def test_the_control_variate_is_unbiased_for_a_poor_policy_and_sharper():
    problem = sdpgym.problem("Hydrothermal", stages=6, outcomes=4)
    agent = SDDP(problem, paths=2).learn(iterations=3)
    plain, estimate = sdpgym.evaluate(problem, agent, 20_000), agent.estimate(4000)
    assert abs(estimate.mean - plain.mean) < 2 * np.hypot(estimate.ci, plain.ci)
    assert estimate.mean - estimate.bound > 4 * np.hypot(estimate.ci, plain.ci)
    assert agent.learn(iterations=40).estimate(200).ci < plain.ci


def test_any_thread_count_gives_the_same_cuts():
    problem = sdpgym.problem("Hydrothermal", stages=5)
    one, three = (SDDP(problem, seed=4, threads=n).learn(iterations=4)._export() for n in (1, 3))
    for name in one:
        np.testing.assert_array_equal(one[name], three[name])


def test_ctrl_c_keeps_the_policy_and_a_stored_one_resumes_exactly(tmp_path):
    def interrupt(progress):
        if progress.iterations == 3:
            raise KeyboardInterrupt

    problem = sdpgym.problem("Hydrothermal", stages=6, outcomes=10)
    agent = SDDP(problem, threads=2).learn(iterations=9, progress=interrupt)
    assert (agent.result.stopped_by, agent.result.iterations) == ("interrupt", 3)
    agent.save(tmp_path / "policy")
    resumed = load(tmp_path / "policy").learn(iterations=2).result
    assert resumed.value == SDDP(problem).learn(iterations=5).result.value > agent.result.value


@pytest.mark.parametrize(
    ("options", "limits", "reason"),
    [
        ({}, {"seconds": 0.05}, "seconds"),
        ({}, {"iterations": 2}, "iterations"),
        ({"gap": 0.02}, {}, "gap"),
        ({"improvement": 0.02}, {}, "improvement"),
    ],
)
def test_stopping(options, limits, reason):
    agent = SDDP(sdpgym.problem("Hydrothermal", stages=8, outcomes=20), **options).learn(**limits)
    assert agent.result.stopped_by == reason
    assert (agent.result.gap is None) == (not options)
    if reason == "gap":
        assert abs(agent.result.gap) <= 0.02
        estimate = agent.estimate(1000)
        assert estimate.mean - estimate.ci < 1.02 * estimate.bound


def test_one_solve_of_a_child_serves_every_parent():
    problem = RandomGraph(0).problem()
    once = [TrialPoints(problem.number((1, 0)), [1, 1])]
    pools = SDDP(problem, forward_pass=lambda training: once).learn(iterations=1)._policy.pools
    assert [len(pools[problem.number((1, state))][0].points) for state in (0, 1)] == [1, 1]


def test_selection_keeps_fewer_cuts():
    problem = sdpgym.problem("Hydrothermal", stages=8, outcomes=10)
    some, every = (SDDP(problem, selection=on).learn(iterations=15) for on in (True, False))
    assert some._policy.pools[3][0].cuts().counts < every._policy.pools[3][0].cuts().counts / 2


def test_injected_failures_are_survived(monkeypatch):
    rng, true_solve, true_status = (
        np.random.default_rng(0),
        Kernel.solve,
        highspy.Highs.getModelStatus,
    )
    failures = []

    def flaky_kernel(self, cases, cuts, independent, found, *rest):
        true_solve(self, cases, cuts, independent, found, *rest)
        bad = rng.random(len(found.status)) < 0.2
        found.status[bad], found.values[bad], found.slopes[bad] = 1, 1e9, 1e9
        return found.status.sum()

    def flaky_highs(self):
        failures.append(len(failures) % 3 == 0)
        return highspy.HighsModelStatus.kUnknown if failures[-1] else true_status(self)

    monkeypatch.setattr(Kernel, "solve", flaky_kernel)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", flaky_highs)
    assert SDDP(reservoir()).learn(iterations=8).result.value == pytest.approx(OPTIMUM)
    assert sum(failures) > 10


def test_water_values_simulation_and_plot():
    agent = SDDP(reservoir()).learn()
    # After stage 1, a unit saves 150 whenever stock and inflow fall short of the demand of 150.
    assert agent.water_values(1, [[75], [125]]).ravel() == pytest.approx([100, 50])
    paths = agent.simulate(30)
    before = np.c_[np.full(30, 200), paths["volume"][:, :-1]]
    np.testing.assert_allclose(
        paths["volume"], before + paths["inflow"] - paths["hydro"] - paths["spill"], atol=1e-9
    )
    np.testing.assert_allclose(paths["thermal"] @ [50, 100, 150], paths.scores)
    with refused("Did you mean 'volume'"):
        paths["volumes"]
    assert agent.plot().axes[0].lines[0].get_ydata()[-1] == agent.result.value


def test_a_simulation_pads_a_variable_whose_shape_differs_between_nodes():
    def build(stage, node):
        stage.cost(stage.variable("bought", low=node + 1, shape=[(), 2, (2, 2)][node]))

    paths = SDDP(PolicyGraph(build, Graph.linear(3))).learn(iterations=1).simulate(2)
    nan = np.nan
    wanted = [[[1, nan], [nan, nan]], [[2, nan], [2, nan]], [[3, 3], [3, 3]]]
    np.testing.assert_array_equal(paths["bought"], [wanted] * 2)
    assert paths.scores.tolist() == [17, 17]


def growth(graph):
    def build(stage, node):
        wealth = stage.state("wealth", initial=1)
        spent = stage.variable("spent")
        stage.require(wealth.outgoing + spent == stage.random("gain", [1, 1.4]) * wealth.incoming)
        stage.profit(spent)

    return PolicyGraph(build, graph, sense="max")


def test_a_bound_is_derived_although_the_state_has_none():
    assert SDDP(growth(Graph.linear(4))).learn().result.value == pytest.approx(1.2**4)


def test_where_none_can_be_derived_the_option_serves():
    problem = growth(Graph.cyclic(1, 0.5))
    with refused("No bound on the cost-to-go.*option bound"):
        SDDP(problem).learn()
    assert SDDP(problem, bound=1e3).learn(iterations=60).result.value == pytest.approx(1.2)


def test_a_given_bound_that_binds_is_warned_of(caplog):
    assert SDDP(reservoir(), bound=0).learn().result.kind == "bound"
    assert not caplog.text
    assert SDDP(growth(Graph.linear(4)), bound=1.5).learn().result.kind == "estimate"
    assert "binds" in caplog.text


@pytest.mark.parametrize("backend", ["kernel", "highs"])
def test_an_infeasible_stage_is_named_and_can_be_saved(backend, tmp_path):
    with refused(
        r"node \d is infeasible for the state \(volume=\d+\) and the outcome \(inflow=300\)"
    ) as caught:
        SDDP(reservoir(spill=False), backend=backend).learn()
    caught.value.write(tmp_path / "stage.lp")
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "stage.lp"))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible


def test_an_unbounded_stage_is_named():
    def build(stage, node):
        stage.state("stock", initial=3, high=5)
        stage.profit(stage.random("price", [-1, 2 * node]) * stage.variable("sold"))

    with refused(r"node 1 is unbounded for the state \(stock=3\) and the outcome \(price=2\)"):
        SDDP(PolicyGraph(build, Graph.linear(2))).learn()


def test_baselines_and_the_perfect_information_bound():
    problem = reservoir()
    kinds = Extensive, Myopic, PerfectInformation, SDDP
    table = sdpgym.compare(problem, {kind.name: kind(problem).learn() for kind in kinds})
    scores = {name: trials[0].evaluation.scores for name, trials in table.trials.items()}
    assert within_error(scores["extensive"], OPTIMUM)
    assert within_error(scores["sddp"], OPTIMUM)
    assert [(row.agent, row.behind is None) for row in table.rows[2:]] == [
        ("myopic", False),
        ("perfect-information", True),
    ]
    assert (table.rows[0].reference, table.rows[0].reference_kind) == (
        pytest.approx(OPTIMUM),
        "optimum",
    )
    # With foresight: burn fuel as early as the reservoir's top lets the water be kept.
    a, b, c = SDDP(problem).learn().simulate(1000)["inflow"].T
    short = (250 - a - b - c).clip(min=0)
    early = np.minimum(short, 150 - a)
    assert scores["perfect-information"] == pytest.approx(50 * early + 100 * (short - early))
    assert "unranked bound" in str(table)


def test_agents_say_where_they_do_not_apply():
    for kind, problem, cause in [
        (SDDP, sdpgym.problem("LotSizing"), "needs a policy graph"),
        (DP, reservoir(), "lists its states"),
        (Extensive, reservoir(Graph.linear(40)), "variables, past the limit"),
        (Extensive, reservoir(Graph.cyclic(2, 0.9)), "endless tree"),
    ]:
        with refused(cause):
            kind(problem)


def test_a_sparse_lattice_need_not_be_feasible_along_edges_that_it_lacks():
    def build(stage, node):
        stock = stage.state("stock", initial=0, high=50)
        if node[0] == 0:
            stage.cost(stock.outgoing)
            stage.require(stock.outgoing == node[1] + 2)
        else:
            stage.require(stock.incoming >= node[1])

    banded = sum(np.eye(20, 22, k) for k in range(3)) / 3
    problem = PolicyGraph(build, Graph.markovian([np.full(20, 1 / 20), banded]))
    assert SDDP(problem).learn(iterations=2).result.value == pytest.approx(11.5)
