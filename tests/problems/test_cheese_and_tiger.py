import numpy as np
import pytest

import sdpgym
from sdpgym_agents import DP
from support import refused, within_error

TIGER = [
    (0, -8.5, 1),
    (0.1, -5.3223688, 2),
    (0.15, -3.7701893, 3),
    (0.2, -2.2663373, 3),
    (0.3, 2.9824128, 4),
]


def solved(name, **parameters):
    return DP(sdpgym.problem(name, **parameters)).learn()


def test_cheese_attends_from_a_stock_of_eight():
    agent = solved("Cheese")
    assert agent.result.value == pytest.approx(21.0652627, abs=1e-7)
    assert [agent.action(stock) for stock in range(101)] == [0] * 8 + [1] * 93


@pytest.mark.parametrize(
    ("weeks", "value"), [(2, 3.31), (4, 7.7822), (6, 12.519668), (8, 17.2985216), (10, 22.0895496)]
)
def test_cheese_over_some_weeks(weeks, value):
    assert solved("Cheese", weeks=weeks).result.value == pytest.approx(value, abs=1e-7)


def test_one_week_of_advertising_on_paper():
    # Quiet, the five stocks sell 0, 1.5, 2, 2, 2. Advertising nets 3.5 from 6 and 4.5 from 8.
    assert solved("CheeseAdvertising", weeks=1).result.value == pytest.approx(11.5 / 5)


@pytest.mark.parametrize(("error", "cost", "count"), TIGER)
def test_tiger_opens_at_its_count(error, cost, count):
    agent = solved("Tiger", error=error)
    assert agent.result.value == pytest.approx(cost, abs=1e-7)
    assert [agent.action(k) for k in range(-count, count + 1)] == [1, *[0] * (2 * count - 1), 2]


def test_the_classic_tiger_that_begins_again():
    assert solved("Tiger", restart=True).result.value == pytest.approx(-19.3713684, abs=1e-7)


def test_useless_ears_listen_for_ever():
    assert solved("Tiger", error=0.5).result.value == pytest.approx(1 / 0.05)


@pytest.mark.parametrize("restart", [False, True])
def test_a_planner_that_remembers_raw_sounds_plays_as_on_beliefs(restart):
    agents = [solved("Tiger", observation=seen, restart=restart) for seen in ("raw", "belief")]
    raw, belief = (sdpgym.evaluate(agent.problem, agent, 300).scores for agent in agents)
    np.testing.assert_array_equal(raw, belief)


def test_the_belief_is_bayes_rule_and_info_tells_nothing_more():
    raw, belief = (sdpgym.make("Tiger", observation=seen) for seen in ("raw", "belief"))
    for seed in range(5):
        raw.reset(seed=seed), belief.reset(seed=seed)
        odds = 1.0
        for _ in range(6):
            (sound, *_), (seen, *_, info) = raw.step(0), belief.step(0)
            odds *= (0.85 / 0.15) ** float(sound[0])
            assert seen[0] == pytest.approx(odds / (1 + odds))
            assert info.pop("action_mask").all()
            assert info == {"costs": {"listening": 1, "door": 0}, "repaired": False}


def test_a_sound_that_every_model_rules_out():
    agent = solved("Tiger", error=0, observation="raw")
    _, memory = agent.predict([1])
    with refused("every model rules out"):
        agent.predict([-1], memory)


def test_the_tigers_graph_with_its_hidden_door_scores_as_the_env():
    tiger = sdpgym.problem("Tiger")
    graph, limit = tiger.graph, tiger.belief(3) - 1e-3
    actions = {name: graph.encode_action([], name) for name in graph.option_names}

    def policy(seen):
        return actions[
            "open_right" if seen[-2] > limit else "open_left" if seen[-1] > limit else "listen"
        ]

    assert within_error(sdpgym.evaluate(graph, policy, 4000).scores, -3.7701893)


def test_discovery_shows_only_a_belief_that_is_calibrated():
    problem = sdpgym.problem("CheeseDiscovery", weeks=3)
    envs, attend = sdpgym.make_vec(problem, 2000), problem.encode_action([0], "attend")
    first, _ = envs.reset(seed=0)
    assert (first[:, -2:] == 0.5).all()
    seen, *_, info = envs.step(np.tile(attend, (2000, 1)))
    assert set(info) == {"costs", "_costs", "repaired", "_repaired"}
    high = seen[:, -3] == 10
    np.testing.assert_allclose(seen[:, -2], np.where(high, 0.8, 0.2), rtol=1e-6)
    envs.step(np.tile(attend, (2000, 1)))
    again = envs.step(np.tile(attend, (2000, 1)))[0][:, -3] == 10
    assert within_error(again[high], 0.8 * 0.8 + 0.2 * 0.2)
