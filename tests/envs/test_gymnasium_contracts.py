"""What libraries around Gymnasium rely on, beyond what its checker tries."""

import copy

import gymnasium
import numpy as np
import pytest

import sdpgym
from sdpgym_agents import DP, MaskablePPO, Random
from support import RandomModel, refused

ID = "sdpgym:sdpgym/LostSales-v0"
SHORT = {"cutoff": 5, "warmup": 0}
MAKERS = {
    "make": lambda **given: sdpgym.make(sdpgym.problem("LostSales", **SHORT), **given),
    "make_vec": lambda **given: sdpgym.make_vec("LostSales", 2, **SHORT, **given),
    "gymnasium": lambda **given: gymnasium.make(ID, **SHORT, **given),
    "sync": lambda **given: gymnasium.make_vec(ID, 2, "sync", **SHORT, **given),
    "from a spec": lambda **given: gymnasium.make(gymnasium.make(ID, **SHORT, **given).spec),
}


def zeros(env):
    return np.zeros(env.action_space.shape, int)


def length(env):
    env.reset(seed=0)
    return next(step for step in range(1, 99) if np.any(env.step(zeros(env))[2:4]))


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_max_episode_steps_replaces_the_cutoff(make):
    lengths = [length(make(max_episode_steps=limit)) for limit in (None, -1, 3, 12)]
    assert lengths == [5, 5, 3, 12]


def test_max_episode_steps_does_not_lengthen_a_finite_horizon():
    problem = RandomModel(0).build(sdpgym.Finite(4))
    assert length(sdpgym.make(problem, max_episode_steps=9)) == 4
    assert length(sdpgym.make_vec(problem, 2, max_episode_steps=9)) == 4


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_an_unknown_keyword_is_a_type_error_in_pythons_words(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(frameskip=1)
    assert isinstance(caught.value, sdpgym.SdpgymError)


def test_an_agents_unknown_keyword_is_a_type_error():
    with pytest.raises(TypeError, match="Did you mean 'tolerance'"):
        DP(sdpgym.problem("SmallInventory"), tolerence=1)


@pytest.mark.parametrize("make", [sdpgym.make, lambda name: sdpgym.make_vec(name, 2)])
def test_a_copy_draws_its_noise_from_the_generator_that_it_is_given(make):
    env = make("LotSizing")
    env.reset(seed=0)
    stock = env.step(zeros(env))[0][..., 1]

    def future(seed):
        twin = copy.deepcopy(env)
        if seed is not None:
            twin.np_random = np.random.default_rng(seed)
        stocks = [twin.step(zeros(env))[0][..., 1] for _ in range(4)]
        twin.reset()
        return stocks, [twin.step(zeros(env))[0][..., 1] for _ in range(4)]

    futures = np.array([future(seed) for seed in (None, *range(200))])
    for episode in 0, 1:
        assert not (futures[1:, episode] == futures[0, episode]).reshape(200, -1).all(1).any()
    np.testing.assert_array_equal(future(0), futures[1])
    demands = stock - futures[1:, 0, 0]  # Poisson with mean 20, from the state that was copied
    assert abs(demands.mean() - 20) < 4 * np.sqrt(20 / demands.size)
    np.testing.assert_array_equal(env.step(zeros(env))[0][..., 1], futures[0, 0, 0])


@pytest.mark.parametrize("name", ["LostSales", "BowserFuel", "Newsvendor"])
def test_an_ignored_action_may_be_anything(name):
    envs = sdpgym.make_vec(name, 2, max_episode_steps=2, render_mode="ansi")
    envs.reset(seed=0)
    envs.step(usual := zeros(envs))
    envs.reset(options={"reset_mask": np.array([False, True])})
    assert envs.step(usual)[3].tolist() == [True, False]
    expected = copy.deepcopy(envs).step(usual)
    for junk in -1, np.nan, None:
        for form in list, np.array:
            actions = form([np.full(usual.shape[1:], junk), usual[1]])
            np.testing.assert_equal(copy.deepcopy(envs).step(actions), expected)
    with refused("NaN"):
        envs.step(np.array([usual[0], np.nan * usual[1]]))
    with refused("shape"):
        envs.step([*usual, usual[0]])


def test_the_maskable_evaluation_of_sb3_contrib_scores_a_planner():
    from sb3_contrib.common.maskable.evaluation import evaluate_policy

    agent = DP(sdpgym.problem("SmallInventory", demand=[2])).learn()
    mean, _ = evaluate_policy(agent, sdpgym.make(agent.problem), n_eval_episodes=2, warn=False)
    assert mean == pytest.approx(-agent.result.value)


def test_predict_keeps_within_the_masks():
    agent = DP(sdpgym.problem("SmallInventory")).learn()
    assert agent.predict([0, 1])[0] == agent.predict([0, 1], action_masks=[1] * 5)[0] == 3
    masks = [[1, 0, 0, 0, 1], [1, 1, 0, 0, 0]]
    assert agent.predict([[0, 1]] * 2, action_masks=masks)[0].tolist() == [4, 1]
    with refused("allows no value of order"):
        agent.predict([0, 1], action_masks=[0] * 5)
    with refused(r"shape \(5,\)"):
        agent.predict([0, 1], action_masks=[1] * 4)


@pytest.mark.parametrize("kind", [Random, MaskablePPO])
def test_each_part_of_an_action_keeps_within_its_mask(kind):
    env = sdpgym.make("BowserFuel", instance="tiny")
    observation, info = env.reset(seed=0)
    wanted = [np.flatnonzero(mask)[-1] for mask in info["action_mask"]]
    masks = tuple(np.arange(len(m)) == k for m, k in zip(info["action_mask"], wanted, strict=True))
    agent = kind(env.unwrapped.problem).learn(steps=1)
    assert agent.predict(observation, action_masks=masks)[0].tolist() == wanted
