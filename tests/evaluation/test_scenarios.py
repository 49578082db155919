"""Policies played along a user's own scenarios."""

import numpy as np
import pytest
from scipy import stats

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym import Graph, PolicyGraph
from sdpgym.model import Between, Chance, Variable
from sdpgym.processes import AR, ARMA, ARGarch, MarkovProcess
from sdpgym_agents import DP, SDDP, PolicyGraphSDDP
from support import refused


@pytest.fixture(scope="module")
def planner():
    return SDDP(reservoir()).learn(iterations=10)


def test_values_that_training_never_saw_are_played(planner):
    record = {"inflow": [[0, 70, 10.5], [400, 400, 400], [0, 125.5, 0]]}
    paths = planner.simulate(scenarios=record)
    score = sdpgym.evaluate(planner.problem, planner, scenarios=record)
    assert paths["inflow"].tolist() == record["inflow"]
    assert paths.scores == pytest.approx([50 * 150 + 150 * 19.5, 0, 50 * 150])
    assert score.scores == pytest.approx(paths.scores, abs=1e-2)
    assert np.isnan(score.ci)
    assert "±" not in str(score)
    assert "3 given scenarios" in str(score)
    for form in [{"inflow": (first := record["inflow"][0])}, [{"inflow": first}], first]:
        assert planner.simulate(scenarios=form).scores == pytest.approx(paths.scores[:1])
    assert planner.simulate(scenarios=record, steps=2).nodes.shape == (3, 2)


def test_a_function_with_a_memory_plays_one_scenario_after_another():
    problem, seen = reservoir(), []

    def keep_nothing(observation):
        seen.append(observation[-1])
        return problem.encode_action(0)

    score = sdpgym.evaluate(problem, keep_nothing, scenarios=[[1, 2, 3], [4, 5, 6]])
    assert seen == [1, 2, 3, 4, 5, 6]
    assert score.scores == pytest.approx([100 * 148 + 150 * 147, 100 * 145 + 150 * 144])


@pytest.mark.parametrize("seed", range(2))
def test_a_markov_graph_replays_its_own_simulation(seed):
    agent = SDDP(RandomGraph(seed).problem()).learn(iterations=2)
    paths = agent.simulate(8)
    record = {"w": paths["w"], "node": np.array(paths.labels)[paths.nodes]}
    assert agent.simulate(scenarios=record).scores == pytest.approx(paths.scores)
    drawn, given = (sdpgym.evaluate(agent.problem, agent, 8, scenarios=s) for s in (None, record))
    assert given.scores == pytest.approx(drawn.scores)
    assert given.parts == pytest.approx(drawn.parts)
    for nodes, pattern in [
        (None, 'branches in step 0.*"node"'),
        ([(0, 0), (2, 0), (1, 0)], r"cannot be at node \(2, 0\) in step 1"),
        ([(0, 0), (1, 0)], "end before the graph"),
        ([(0, 0), (1, 7), (2, 0)], "Unknown node"),
    ]:
        with refused(pattern):
            agent.simulate(scenarios={"w": paths["w"][0], "node": nodes})


def buying(noise):
    """A unit bought ahead costs 1, and one that is lacking costs 3."""

    def build(stage, node):
        stock, short = stage.state("stock", initial=0, high=100), stage.variable("short")
        stage.require(stock.incoming + short >= noise(stage), name="demand")
        stage.cost(stock.outgoing + 3 * short)

    return build


@pytest.mark.parametrize("method", ["time-series", "lattice"])
def test_a_process_is_followed_on_the_true_graph(method):
    process = AR(10, phi=1, sigma=0.01)
    problem = PolicyGraph(buying(lambda stage: stage.process("need", process)), Graph.linear(3))
    how = {"method": method} | ({"nodes": 3, "paths": 99} if method == "lattice" else {})
    agent = SDDP(problem, discretisation=how).learn(iterations=3)
    paths = agent.simulate(scenarios={"need": [10, 30, 50]})
    assert paths["need"].ravel().tolist() == [10, 30, 50]
    assert paths.duals["demand"].ravel() == pytest.approx([3, 3, 3])
    # Only as a state does the process tell the cuts of a value that far from training's.
    assert paths["stock"][0, 1] == pytest.approx(30 if method == "time-series" else 10, abs=0.5)
    played = sdpgym.evaluate(problem, agent, scenarios={"need": [10, 30, 50]})
    assert played.scores == pytest.approx(paths.scores, abs=1e-3)


@pytest.mark.parametrize(
    "process",
    [
        ARMA([10, 20], constant=5, phi=[0.5, 0.7], theta=[0.4, -0.2]),
        ARMA(10, constant=5, phi=0.5, theta=0.5).at_least(0),
        ARGarch(1, mu=0.5, phi=0.3, omega=0.1, alpha_1=0.2, alpha_2=0.6),
    ],
)
def test_the_memory_of_a_process_follows_from_its_record(process):
    problem = PolicyGraph(buying(lambda s: s.process("need", process).sum()), Graph.linear(5))
    (path,), seen = process.paths(5, 1), []
    sdpgym.evaluate(problem, lambda o: seen.append(o) or [-1], scenarios=path[:, : process.size])
    assert np.array(seen)[:, -path.shape[1] :] == pytest.approx(path, rel=1e-5, abs=1e-6)


def test_the_memory_of_a_users_process_must_be_given():
    process = MarkovProcess([1, 2], lambda stage, states, uniforms: states + uniforms, size=1)
    problem = PolicyGraph(buying(lambda stage: stage.process("need", process)), Graph.linear(2))
    record = {"need": [10, 11]}
    with refused("lack 'need_memory'"):
        sdpgym.evaluate(problem, lambda _: [-1], scenarios=record)
    record["need_memory"] = [2, 3]
    assert sdpgym.evaluate(problem, lambda _: [-1], scenarios=record).mean == pytest.approx(63)


def test_a_data_frame_is_one_scenario(planner):
    class Frame:
        columns = ("inflow",)

        def __getitem__(self, name):
            return [0, 70, 10]

    assert planner.simulate(scenarios=Frame())["inflow"].tolist() == [[0, 70, 10]]


@pytest.mark.parametrize(
    ("graph", "weights"),
    [
        (Graph.cyclic(1, 0.5), 0.5 ** np.arange(40)),
        (Graph({0: 1}, {0: {1: 1}, 1: {0: 0.5}}), 0.5 ** (np.arange(40) // 2)),
    ],
)
def test_a_cyclic_graph_plays_a_record_of_any_length(graph, weights):
    problem = PolicyGraph(buying(lambda stage: stage.random("need", stats.uniform())), graph)
    score = sdpgym.evaluate(problem, lambda _: [-1], scenarios=np.arange(40))
    assert (score.mean, score.steps) == (pytest.approx(3 * weights @ np.arange(40)), 40)


def test_beliefs_follow_the_scenario():
    def need(stage):
        return stage.random("need", [0, 9], sdpgym.ByModel(low=[0.9, 0.1], high=[0.2, 0.8]))

    problem = PolicyGraph(buying(need), Graph.linear(2), models={"low": 0.5, "high": 0.5})
    seen = []
    sdpgym.evaluate(problem, lambda o: seen.append(o[-1]) or [-1], scenarios=[9, 0])
    assert seen == pytest.approx([0.8 / 0.9, 0.16 / 0.25])
    paths = PolicyGraphSDDP(problem).learn(iterations=3).simulate(scenarios=[[9, 0], [0, 0]])
    assert paths["stock"][:, 0] == pytest.approx([9, 0])
    with refused("No candidate model allows step 1 of scenario 0"):
        sdpgym.evaluate(problem, lambda _: [-1], scenarios=[9, 4])


@pytest.mark.parametrize(
    ("scenarios", "pattern"),
    [
        ({"inflows": [0, 0, 0]}, "Did you mean 'inflow'"),
        ({"inflow": [[0, 0]] * 3}, "have 2 steps, but the problem has 3"),
        ({"inflow": np.zeros((2, 3, 1))}, r"shape \(2, 3, 1\), but need \(scenarios, steps\)"),
        ({"inflow": [[0, 0, 0], [0]]}, "must be numbers"),
        ({"inflow": [[0, 0, 0], [0, np.nan, 0]]}, "Scenario 1 has NaN .* in step 1"),
        ({"inflow": [0, 0, 0], "node": [[0, 1, 2]] * 2}, "differ in their numbers"),
        ({"inflow": [0, 0, 0], "node": 3}, "list of labels"),
        ({"node": [0, 1, 2]}, "lack 'inflow'"),
        ({"inflow": [0, -500, 0]}, "(?s)infeasible.*-500.*step 1 of the scenarios"),
        ({"inflow": []}, "shape"),
        ({}, "empty"),
        ("inflows.csv", "must be numbers"),
    ],
)
def test_bad_scenarios_are_refused(planner, scenarios, pattern):
    with refused(pattern):
        planner.simulate(scenarios=scenarios)
    with refused(pattern):
        sdpgym.evaluate(planner.problem, planner, scenarios=scenarios)


def test_a_limit_beyond_the_range_of_the_action_is_warned_of(caplog):
    def build(stage, node):
        stage.profit(stage.state("sold", initial=0, high=stage.random("demand", [1, 2])).outgoing)

    sdpgym.evaluate(PolicyGraph(build, Graph.linear(1)), lambda _: [1], scenarios=[5])
    assert "let sold go beyond 0 to 2" in caplog.text


def test_a_dynamic_program_meets_recorded_demand():
    lots = sdpgym.problem("LotSizing", means=[3, 3, 3], fixed_cost=10, holding=1, penalty=5)
    score = sdpgym.evaluate(lots, lambda _: 4, scenarios={"demand": [[1, 9, 2], [4, 4, 4]]})
    assert score.scores.tolist() == [30 + 3 + 5 * 2, 30]
    optimal = DP(lots).learn()
    certain = sdpgym.evaluate(lots, optimal, scenarios=[[3, 3, 3]] * 2)
    assert certain.scores[0] == certain.scores[1] > 0
    for demand, pattern in [([1, 2.5, 1], "whole numbers"), ([1, 1, 9999], "beyond what it can")]:
        with refused(pattern):
            sdpgym.evaluate(lots, optimal, scenarios=demand)


def test_a_long_run_average_is_the_mean_over_the_record():
    shop = sdpgym.problem("LostSales", penalty=4)
    assert sdpgym.evaluate(shop, lambda _: 0, scenarios=[1, 2, 6]).mean == pytest.approx(12)


def test_outcomes_that_depend_on_the_state_are_refused():
    with refused("second problem whose noise is the record"):
        sdpgym.evaluate("Tiger", lambda _: 0, scenarios=[0, 1])


def test_scenarios_are_played_on_held_out_instances():
    class Fees(sdpgym.InstanceDistribution):
        instance_variables = (Variable("fee", 0, 999),)
        variables = (Variable("idle", 0, 0), *instance_variables)
        actions, parts, criterion = (Variable("wait", 0, 0),), ("fee",), sdpgym.Finite(1)
        initial_state, instance_draws, test_instances = (0,), 1, 5

        def draw(self, noise):
            return ((1000 * noise[0]).astype(int),)

        def options(self, period, state):
            return (Between(0, 0),)

        def decide(self, period, state, action):
            return state, {}

        def chances(self, period):
            return [Chance([0, 1], lambda fee, uses: (fee, {"fee": uses * fee[0]}), on=(1,))]

    fees = sdpgym.evaluate(Fees(), lambda _: 0, scenarios=[[1]] * 9).scores
    assert set(fees) <= set(Fees().instances("test").ravel())
