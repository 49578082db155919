import warnings

import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import sdpgym
from sdpgym_agents import DP, load
from support import refused, rollout, within_error


def machine(**changes):
    """Run a machine that wears out, or repair it."""
    functions = {
        "initial_state": ("good", 0.5),
        "actions": lambda period, state: ["run", "repair"] if state[0] == "worn" else ["run"],
        "noise": lambda period, state, action: {"worn": 0.5, "good": 0.5},
        "transition": lambda period, state, action, luck: (
            ("good" if action == "repair" else "worn" if state[0] == "worn" else luck, 0.5)
        ),
        "profit": lambda period, state, action, luck: (
            {"repair": -2} if action == "repair" else {"sales": 4 if state[0] == "good" else 1}
        ),
        "criterion": sdpgym.Average(),
    }
    return sdpgym.dynamic_program(**functions | changes)


def test_labels_parts_and_the_renewal_closed_form():
    problem = machine()
    agent = DP(problem).learn()
    assert agent.result.value == pytest.approx((2 * 4 - 2) / 3)
    assert agent.policy() == {("good", 0.5): "run", ("worn", 0.5): "repair"}
    score = sdpgym.evaluate(problem, agent, 50)
    assert within_error(score.scores, 2)
    assert score.parts["repair"] == pytest.approx(-2 / 3, abs=0.02)


def test_the_env_passes_the_checker_and_plays_the_optimum():
    problem = machine(criterion=sdpgym.Finite(4), name="my machine")
    env, agent = sdpgym.make(problem), DP(problem).learn()
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped)
    scores = [rollout(env, lambda seen: agent.predict(seen)[0], seed) for seed in range(300)]
    assert within_error(scores, agent.result.value)


def test_scipy_noise_gives_the_newsvendor_fractile():
    problem = sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda period, state: range(30),
        noise=lambda period, state, order: stats.poisson(10),
        transition=lambda *_: None,
        profit=lambda period, state, order, demand: 5 * min(order, demand) - order,
        criterion=sdpgym.Finite(3),
    )
    assert DP(problem).learn().action(0) == stats.poisson.ppf(0.8, 10)


def test_a_planner_drives_a_vector_env_whose_episodes_end_early():
    problem = sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda period, state: ["stop", "go"],
        noise=[1, 2, 3],
        transition=lambda period, state, action, gain: None if action == "stop" else state + gain,
        profit=lambda period, state, action, gain: 3 * min(state, 4) if action == "stop" else -1,
        criterion=sdpgym.Finite(5),
    )
    agent, envs = DP(problem).learn(), sdpgym.make_vec(problem, 8)
    seen, _ = envs.reset(seed=0)
    for _ in range(30):
        seen, _, terminated, _, _ = envs.step(agent.predict(seen)[0])
        assert seen[:, -1].tolist() == terminated.tolist()
    with refused("cannot be reached in period 1"):
        agent.value(9, 1)
    with refused("period cannot be 7"):
        agent.predict([7, 3, 0])


def test_a_stored_policy_needs_its_own_problem(tmp_path):
    DP(machine()).learn().save(tmp_path / "policy")
    assert load(tmp_path / "policy", machine()).action(("worn", 0.5)) == "repair"
    with refused("not in the catalogue"):
        load(tmp_path / "policy")
    with refused("another problem"):
        load(tmp_path / "policy", machine(noise={"worn": 0.49, "good": 0.51}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"actions": lambda period, state: ["run"] * (state[0] == "good")}, "'worn'.*dead end"),
        ({"noise": lambda *_: {"worn": 0.5, "good": 0.6}}, "action 'run'.*sum to 1.1"),
        ({"profit": lambda *_: float("nan")}, "profit is nan"),
        ({"profit": lambda *_: None}, "profit is None"),
        ({"cost": lambda *_: 1}, "either cost"),
        ({"actions": ["run"]}, r"function of \(period, state\)"),
        ({"actions": lambda period, state: 2}, "list or a range"),
        ({"criterion": 3}, "Finite"),
        ({"transition": lambda *_: ["good", 1]}, "not a number"),
        ({"transition": lambda *_: ("good",)}, "differ in length"),
        ({"transition": lambda *_: None}, "no long-run average"),
        ({"transition": lambda *_: ("good", 0.5 + 1e-12)}, "look the same"),
        (
            {"transition": lambda t, state, *_: ("good", state[1] + 1), "max_transitions": 999},
            "over 999 transitions",
        ),
    ],
)
def test_faults_in_the_functions_are_named(changes, cause):
    with refused(cause):
        machine(**changes)
