"""Policies played on a problem that is related to their own."""

import numpy as np
import pytest

import sdpgym
from sdpgym.model import Between, Variable
from sdpgym_agents import DP, PPO, SDDP
from support import refused


def depot(graph, demands, most=100, order="ab", initial=0):
    """Two goods. What is kept costs 1 a unit and meets the next demand, and a shortage costs 10."""

    def build(stage, node):
        demand = stage.random("demand", demands(node))
        for good in order:
            stock = stage.state(good, initial=initial, high=most)
            short = stage.variable(f"short_{good}")
            stage.require(stock.incoming + short >= demand * (1 + (good == "b")))
            stage.cost(stock.outgoing + 10 * short)

    return sdpgym.PolicyGraph(build, graph)


def two_stages(second, **changes):
    return depot(sdpgym.Graph.linear(2), lambda node: second if node else [0], **changes)


@pytest.fixture(scope="module")
def keeps_20_and_40():
    return SDDP(two_stages([10, 20])).learn(iterations=5)


@pytest.mark.parametrize(
    ("demand", "changes", "cost", "repairs"),
    [
        (25, {}, 60 + 150, 0),
        (20, {"most": 1000}, 60, 0),
        (20, {"most": np.inf}, 60, 0),
        (20, {"most": 30}, 50 + 100, 1),
        (20, {"order": "ba"}, 60, 0),
        (20, {"most": 500, "initial": 300}, 60, 0),
    ],
)
def test_a_planner_keeps_the_same_amounts(keeps_20_and_40, demand, changes, cost, repairs):
    score = sdpgym.evaluate(two_stages([demand], **changes), keeps_20_and_40, 1)
    assert (score.mean, score.repairs) == (pytest.approx(cost, abs=1e-3), repairs)


def test_a_planner_without_a_horizon_plays_a_recorded_history():
    seasons = sdpgym.Graph({"low": 1}, {"low": {"high": 0.3}, "high": {"low": 0.3}})
    planner = SDDP(depot(seasons, lambda node: [5 if node == "low" else 30])).learn(iterations=20)
    record = [0, 28, 6, 30, 5]
    score = sdpgym.evaluate(depot(sdpgym.Graph.linear(5), lambda t: [record[t]]), planner, 1)
    assert score.mean == pytest.approx(3 * (30 + 5 + 30 + 5 + 30) + 30, abs=1e-2)


def test_nodes_are_matched_by_label_whatever_their_numbers():
    def weather(first):
        edges = {"dry": {"little": 1}, "wet": {"much": 1}, "little": {}, "much": {}}
        demands = {"little": [10], "much": [40]}
        return depot(sdpgym.Graph(first, edges), lambda node: demands.get(node, [0]))

    planner = SDDP(weather({"dry": 0.5, "wet": 0.5})).learn(iterations=10)
    assert sdpgym.evaluate(weather({"wet": 1}), planner, 1).mean == pytest.approx(120, abs=1e-3)
    only_dry = SDDP(weather({"dry": 1})).learn(iterations=2)
    with refused("other problem.*no node 'wet'"):
        sdpgym.evaluate(weather({"dry": 0.5, "wet": 0.5}), only_dry)


def test_what_a_planner_cannot_play_is_refused(keeps_20_and_40):
    with refused("no decision beyond its 2 periods"):
        sdpgym.evaluate(depot(sdpgym.Graph.linear(3), lambda node: [1]), keeps_20_and_40)
    with refused("Its states are"):
        sdpgym.evaluate(two_stages([1], order="a"), keeps_20_and_40)
    with refused("no decision beyond its 2 periods"):
        sdpgym.evaluate(
            sdpgym.problem("LotSizing", means=[2, 2, 2]),
            DP(sdpgym.problem("LotSizing", means=[2, 2])).learn(),
        )


def test_learners_keep_the_same_amounts(tmp_path):
    import stable_baselines3

    own, wider = two_stages([10, 20]), two_stages([10, 20], most=400)
    model = stable_baselines3.A2C("MlpPolicy", sdpgym.make(own), seed=0, device="cpu")
    for learner in PPO(own, n_envs=2, n_steps=4, minibatches=1).learn(steps=8), model:
        here, there = (sdpgym.evaluate(problem, learner, 4).scores for problem in (own, wider))
        assert there == pytest.approx(here, rel=1e-5)
    model.save(tmp_path / "model.zip")
    with refused("other bounds"):
        sdpgym.evaluate(wider, stable_baselines3.A2C.load(tmp_path / "model.zip", device="cpu"))


def machine(states, actions, start="worn"):
    """A worn machine costs 5 a period, unless it is mended for 1."""
    return sdpgym.dynamic_program(
        initial_state=start,
        actions=lambda period, state: actions,
        noise=states,
        transition=lambda period, state, action, outcome: outcome,
        cost=lambda period, state, action, outcome: {"mend": 1, "buy": 50}.get(
            action, 5 * (state == "worn")
        ),
        criterion=sdpgym.Finite(2),
    )


def test_named_states_and_actions_are_matched_by_name():
    planner = DP(machine(["good", "new", "worn"], ["mend", "wait"])).learn()
    assert sdpgym.evaluate(machine(["worn"], ["buy", "mend", "wait"]), planner, 1).mean == 2
    assert sdpgym.evaluate(machine(["new"], ["buy", "mend", "wait"]), planner, 1).mean == 1
    with refused("other problem.*'broken' cannot be reached"):
        sdpgym.evaluate(machine(["broken"], ["mend", "wait"]), planner, 1)
    with refused("'mend', which does not exist"):
        sdpgym.evaluate(machine(["new"], ["buy", "wait"]), planner, 1)


class Walk(sdpgym.DynamicProgram):
    """One step of up to `reach` either way, to end near 2."""

    variables = (Variable("place", -9, 9),)
    initial_state = (0,)
    criterion = sdpgym.Finite(1)

    def __init__(self, reach):
        self.reach, self.actions = reach, (Variable("step", 0, 2 * reach),)

    def options(self, period, state):
        return (Between(0, 2 * self.reach),)

    def decide(self, period, state, action):
        place = state[0] + action[0] - self.reach
        return (place,), {"cost": abs(place - 2)}

    def chances(self, period):
        return []


class NamedWalk(Walk):
    def decode_action(self, values):
        return values[0] - self.reach


def test_actions_that_count_from_elsewhere_are_translated_or_refused():
    planner = DP(NamedWalk(3)).learn()
    scores = [sdpgym.evaluate(NamedWalk(reach), planner, 1) for reach in (5, 1)]
    assert [(score.mean, score.repairs) for score in scores] == [(0, 0), (1, 1)]
    with refused("another effect"):
        sdpgym.evaluate(Walk(5), DP(Walk(3)).learn(), 1)


def test_an_order_beyond_a_smaller_range_is_repaired():
    def lots(capacity):
        return sdpgym.problem("LotSizing", means=[10, 10], fixed_cost=30, capacity=capacity)

    planner, small = DP(lots(60)).learn(), lots(15)
    most = small.actions[0].high
    by_hand = sdpgym.batched(lambda seen: planner.predict(seen)[0].clip(max=most))
    played, expected = (sdpgym.evaluate(small, policy, 20) for policy in (planner, by_hand))
    assert played.scores.tolist() == expected.scores.tolist()
    assert played.repairs >= 20
