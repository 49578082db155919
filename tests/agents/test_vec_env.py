"""The public Stable-Baselines3 `VecEnv`, against that library's own over single envs."""

from functools import partial

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

import sdpgym
from graph_support import reservoir
from sdpgym.envs.meter import METER
from sdpgym.envs.streams import episode_seeds
from sdpgym_agents import make_vec_env
from support import refused


@pytest.mark.parametrize("name", ["SmallInventory", "DualSourcing", "Tiger", "graph"])
def test_it_plays_as_a_dummy_vec_env_does(name):
    problem = reservoir() if name == "graph" else sdpgym.problem(name)
    ours = make_vec_env(problem, 3, seed=5, max_episode_steps=4)
    theirs = DummyVecEnv([partial(sdpgym.make, problem, max_episode_steps=4)] * 3)
    theirs.seed(int(episode_seeds("training", 5, 1)[0]))
    assert (ours.observation_space, ours.action_space) == (
        theirs.observation_space,
        theirs.action_space,
    )
    np.testing.assert_equal(ours.reset(), theirs.reset())
    ours.action_space.seed(0)
    for _ in range(10):
        actions = np.array([ours.action_space.sample() for _ in range(3)])
        (*found, infos), (*expected, their_infos) = ours.step(actions), theirs.step(actions)
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_array_equal(one, other, strict=True)
        for info, their_info, done in zip(infos, their_infos, found[2], strict=True):
            keys = [
                "costs",
                "repaired",
                *["terminal_observation", "TimeLimit.truncated"] * int(done),
            ]
            np.testing.assert_equal(info, {key: their_info[key] for key in keys})
        assert ours.has_attr("action_masks") != problem.continuous
        if not problem.continuous:
            masks = [envs.env_method("action_masks", indices=[2, 0]) for envs in (ours, theirs)]
            np.testing.assert_equal(*masks)


@pytest.mark.parametrize("algorithm", [A2C, MaskablePPO])
def test_a_model_trains_on_counted_steps_of_unscored_episodes(algorithm):
    envs = VecNormalize(VecMonitor(make_vec_env("SmallInventory", 8, periods=2)))
    with METER.measuring(range(100)) as usage:
        model = algorithm("MlpPolicy", envs, n_steps=8, seed=0).learn(64)
    assert (usage.steps, len(model.ep_info_buffer)) == (64, 32)
    np.testing.assert_equal(envs.unwrapped._batch._seeds, episode_seeds("training", 0, 8))
    assert sdpgym.evaluate(envs.get_attr("problem")[0], model, 10).mean > 0


def test_options_start_some_envs_from_an_observation_once():
    envs = make_vec_env("SmallInventory", 2)
    envs.set_options([{}, {"observation": [2, 3]}])
    assert envs.reset().tolist() == [[0, 1], [2, 3]]
    assert envs.step(np.array([1, 0]))[2].tolist() == [False, True]
    for options, cause in [({"observation": [0, 99]}, "stock"), ({"start": 0}, "reset option")]:
        envs.set_options(options)
        with refused(cause):
            envs.reset()
    assert envs.reset().tolist() == [[0, 1], [0, 1]]


def test_mistakes_are_named():
    for keywords in {"n_envs": 0}, {"seed": -1}, {"max_episode_steps": 0}, {"colour": 1}:
        with refused(next(iter(keywords))):
            make_vec_env("SmallInventory", **keywords)
    envs = make_vec_env("SmallInventory", 2)
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros(2, int))
    envs.reset()
    with refused("shape"):
        envs.step(np.zeros(3, int))
