"""Starting an episode from an observation."""

import copy

import numpy as np
import pytest

import sdpgym
from sdpgym.problems import CATALOGUE, problem_class
from support import RandomModel, refused

DISCRETE = [name for name in CATALOGUE if issubclass(problem_class(name), sdpgym.DynamicProgram)]
GRAPHS = {
    "Hydrothermal": {"stages": 4},
    "HydrothermalAR": {"stages": 4},
    "MarkovNewsvendor": {},
    "Newsvendor": {},
    "Portfolio": {"assets": 2},
    "Airline": {"itineraries": 2, "dates": 4},
}


def start(observation):
    return {"observation": observation}


@pytest.mark.parametrize("name", [*DISCRETE, *GRAPHS, "listed"])
def test_an_episode_goes_on_from_its_own_observation(name):
    if name == "listed":
        problem = RandomModel(0).build(sdpgym.Finite(4))
    else:
        problem = sdpgym.problem(name, **GRAPHS.get(name, {}))
    env, twin, envs = sdpgym.make(problem), sdpgym.make(problem), sdpgym.make_vec(problem, 2)
    env.action_space.seed(0)
    first, _ = env.reset(seed=3)
    second, _, ended, _, info = env.step(0 if name == "Tiger" else env.action_space.sample())
    assert not ended
    if not problem.horizon:  # whose noise counts from the reset, and not from a period
        info = env.reset(seed=3, options=start(second))[1]
    seen, resumed = twin.reset(seed=3, options=start(second.tolist()))
    rows, _ = envs.reset(seed=[3, 4], options=start([second, first]))
    np.testing.assert_array_equal([seen, *rows], [second, second, first])
    np.testing.assert_equal(resumed.get("action_mask"), info.get("action_mask"))
    action = env.action_space.sample()
    expected, both = env.step(action)[:4], envs.step(np.array([action, action]))
    for found in twin.step(action)[:4], [column[0] for column in both[:4]]:
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-2 * problem.continuous)


@pytest.mark.parametrize("name", sorted({*DISCRETE} - {"Tiger"}))
def test_whatever_is_accepted_stays_in_the_space(name):
    problem, rng = sdpgym.problem(name), np.random.default_rng(0)
    envs, env = sdpgym.make_vec(problem, 60), sdpgym.make(problem).unwrapped
    low, high = np.array([(f.low, f.high) for f in problem.features]).T
    accepted = []
    while len(accepted) < 60:
        # Many entries are at an end of their range, where trouble lies.
        tried = (low + (high - low) * rng.uniform(-0.5, 1.5, len(low)).clip(0, 1)).round()
        try:
            accepted.append(env.reset(options=start(tried))[0])
        except sdpgym.SdpgymError:
            continue
    envs.reset(seed=0, options=start(accepted))
    envs.action_space.seed(0)
    for step in range(14):
        assert envs.step(envs.action_space.sample() * (step > 6))[0] in envs.observation_space


def test_a_step_from_a_chosen_state_worked_out_by_hand():
    env = sdpgym.make("LotSizing", demand=[[4]] * 3, fixed_cost=50)
    env.reset(seed=0, options=start([1, -3]))
    assert env.step(5)[1:3] == (-50 - 10 * 2, False)
    seen, reward, terminated, *_ = env.step(0)
    assert (seen.tolist(), reward, terminated) == ([3, -6], -60, True)


def test_the_time_limit_counts_from_the_reset():
    env = sdpgym.make("LotSizing", max_episode_steps=2).unwrapped
    envs = sdpgym.make_vec("LotSizing", 3, max_episode_steps=2)
    env.reset(options=start([3, 0]))
    assert [env.step(0)[2:4] for _ in range(2)] == [(False, False), (False, True)]
    env.reset()
    assert [env.step(0)[3] for _ in range(2)] == [False, True]
    envs.reset(options=start([[0, 0], [3, 0], [5, 0]]))
    ends = [[flags.tolist() for flags in envs.step([0] * 3)[2:4]] for _ in range(2)]
    assert ends == [[[0, 0, 1], [0, 0, 0]], [[0, 0, 0], [1, 1, 0]]]
    assert envs.step([0] * 3)[0][:, 0].tolist() == [0, 0, 1]  # an autoreset is an ordinary start


def test_a_mask_leaves_the_other_envs_alone():
    envs = sdpgym.make_vec("LotSizing", 3, render_mode="ansi")
    envs.reset(seed=0)
    before = envs.step([30] * 3)[0]
    twin, marked = copy.deepcopy(envs), {"reset_mask": np.array([False, True, False])}
    for given in [4, 9], [[np.nan] * 2, [4, 9], [99, 0.5]]:
        seen, _ = envs.reset(options=start(given) | marked)
        np.testing.assert_array_equal(seen, [before[0], [4, 9], before[2]])
    assert "period 4, stock 9" in envs.render()[1]
    np.testing.assert_array_equal(envs.step([0] * 3)[0][::2], twin.step([0] * 3)[0][::2])


@pytest.mark.parametrize(("shown", "belief"), [("belief", 0.85), ("raw", 1)])
def test_the_tiger_is_where_the_observation_makes_it_likely(shown, belief):
    envs = sdpgym.make_vec("Tiger", 4000, observation=shown)
    assert (envs.reset(seed=0, options=start([belief]))[0] == np.float32(belief)).all()
    assert (envs.step([1] * 4000)[1] == -100).mean() == pytest.approx(0.85, abs=0.025)


def test_a_hidden_model_is_drawn_from_the_observed_belief():
    problem = sdpgym.problem("CheeseDiscovery", good_odds=(0, 1), poor_odds=(1, 0), discount=0.999)
    env, envs = sdpgym.make(problem), sdpgym.make_vec(problem, 400)
    seen, attend = env.reset(seed=0)[0], problem.encode_action([0], "attend")
    seen[-2:] = 0.9, 0.1
    envs.reset(seed=0, options=start(seen))
    good = envs.step(np.tile(attend, (400, 1)))[0][:, -2]
    assert good.mean() == pytest.approx(0.9, abs=0.06)
    for seed in good.argmin(), good.argmax():
        env.reset(seed=int(seed), options=start(seen))
        assert env.step(attend)[0][-2] == good[seed]


def tank():
    def build(stage, node):
        level = stage.state("level", initial=4, low=0, high=9, integer=True)
        stage.require(level.outgoing == level.incoming - stage.random("use", [0.1 * 10, 2]))
        stage.action(stage.variable("idle", high=1))

    graph = sdpgym.Graph({"a": 1}, {"a": {"b": 0.5, "c": 0.5}, "b": {}, "c": {}})
    return sdpgym.PolicyGraph(build, graph)


@pytest.mark.parametrize(
    ("name", "given", "cause"),
    [
        ("LotSizing", [0], r"shape \(2,\)"),
        ("LotSizing", None, "array of numbers"),
        ("LotSizing", ["0", "0"], "array of numbers"),
        ("LotSizing", ([0, 0], {}), r"returns \(observation, info\)"),
        ("LotSizing", [0, 1e300], "stock is NaN or infinite"),
        ("LotSizing", [0, 0.5], "stock cannot be 0.5"),
        ("LotSizing", [6, 0], "has ended"),
        ("LostSales", [15, 15], "stock and orders are at most"),
        ("Tiger", [0.8], "nearest state has 0.85"),
        (tank, [0, 1, 4, 1], "does not come up in period 0"),
        (tank, [2, -1, 4, 1], "has ended"),
        (tank, [0, 0, 4.5, 1], "level cannot be 4.5: it is a whole number"),
        (tank, [0, 0, 12, 1], "level cannot be 12"),
        (tank, [0, 0, 4, 1.5], "no outcome of node 'a' has use 1.5"),
        (tank, [0, 0, 1, 2], "infeasible"),
    ],
)
def test_an_invalid_observation_is_refused_and_changes_nothing(name, given, cause):
    problem = name() if callable(name) else sdpgym.problem(name)
    for env in sdpgym.make(problem), sdpgym.make_vec(problem, 2):
        env.reset(seed=0)
        twin, action = copy.deepcopy(env), np.zeros(env.action_space.shape, int)
        with refused(cause):
            env.reset(seed=1, options=start(given))
        for _ in range(2):
            np.testing.assert_equal(env.step(action), twin.step(action))
            np.testing.assert_equal(env.reset(), twin.reset())


def test_a_refusal_names_the_env_or_the_option():
    envs = sdpgym.make_vec("LotSizing", 2)
    with refused("observation of env 1: period cannot be 9"):
        envs.reset(options=start([[0, 0], [9, 0]]))
    for env in envs, sdpgym.make("LotSizing"):
        with refused("Did you mean 'observation'"):
            env.reset(options={"obs": [0, 0]})
        with refused("are a dict"):
            env.reset(options=np.zeros(2))
