"""The contracts that every registered env keeps. Any warning fails a test."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import SyncVectorEnv

import sdpgym
from sdpgym.problems import CATALOGUE
from support import refused

pytestmark = pytest.mark.parametrize("name", CATALOGUE)


SMALLER = {name: {"stages": 9} for name in CATALOGUE if name.startswith("Hydrothermal")}
SMALLER |= {"HydrothermalStationary": {}, "Assembly": {"scenarios": 2}}
SMALLER |= {"Portfolio": {"assets": 5}, "Airline": {"itineraries": 2, "dates": 5}}


def make(name, **keywords):
    return gymnasium.make(f"sdpgym:sdpgym/{name}-v0", **SMALLER.get(name, {}), **keywords)


def make_vec(name, count, **keywords):
    return gymnasium.make_vec(
        f"sdpgym:sdpgym/{name}-v0", count, **SMALLER.get(name, {}), **keywords
    )


def test_the_full_size_steps(name):
    env = gymnasium.make(f"sdpgym:sdpgym/{name}-v0")
    env.action_space.seed(0)
    env.reset(seed=0)
    assert env.step(env.action_space.sample())[0] in env.observation_space


def test_gymnasiums_checker(name):
    check_env(make(name).unwrapped)


def test_stable_baselines_checker(name):
    from stable_baselines3.common.env_checker import check_env

    check_env(make(name), skip_render_check=False)


def test_steps_keep_the_contract(name):
    env = make(name)
    env.action_space.seed(0)
    env.reset(seed=0)
    for _ in range(120):
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        assert observation in env.observation_space
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert sum(info["costs"].values()) == pytest.approx(-reward)
        assert type(info["repaired"]) is bool
        if terminated or truncated:
            env.reset()


def test_the_vector_env_matches_single_envs_across_episode_ends(name):
    keywords = {"max_episode_steps": 7}
    native = make_vec(name, 3, **keywords)
    singles = SyncVectorEnv([lambda: sdpgym.make(native.problem, **keywords)] * 3)
    assert type(native).__name__ == "ProblemVectorEnv"
    assert native.metadata["autoreset_mode"] == singles.metadata["autoreset_mode"]
    assert native.action_space == singles.action_space
    native.action_space.seed(0)
    np.testing.assert_allclose(native.reset(seed=5)[0], singles.reset(seed=5)[0], rtol=1e-6)
    for step in range(30):
        if step == 10:  # puts the envs in different periods
            mask = np.array([False, True, False])
            seen = [envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles)]
            np.testing.assert_allclose(*seen, rtol=1e-6)
        actions = native.action_space.sample()
        (*ours, info), (*theirs, expected) = native.step(actions), singles.step(actions)
        for a, b in zip(ours, theirs, strict=True):
            assert a.dtype == b.dtype
            np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)
        assert info.keys() == expected.keys()
        for part, costs in expected.get("costs", {}).items():
            np.testing.assert_allclose(info["costs"][part], costs, rtol=1e-6, atol=1e-6)
        np.testing.assert_array_equal(info.get("repaired"), expected.get("repaired"))
        for row, masks in enumerate(expected.get("action_mask", [])):
            np.testing.assert_array_equal(info["action_mask"][row], np.hstack(masks))


def test_rendering_follows_the_episode(name):
    problem = make(name).unwrapped.problem
    for mode in "ansi", "rgb_array":
        env, envs = (
            sdpgym.make(problem, render_mode=mode),
            sdpgym.make_vec(problem, 1, render_mode=mode),
        )
        env.action_space.seed(0)
        env.reset(seed=0), envs.reset(seed=0)
        before, action = env.render(), env.action_space.sample()
        env.step(action), envs.step(np.array([action]))
        assert not np.array_equal(before, after := env.render())
        assert np.array_equal(after, envs.render()[0])


def test_a_pickled_env_plays_on(name):
    env = make(name)
    env.action_space.seed(0)
    env.reset(seed=0)
    twin, action = pickle.loads(pickle.dumps(env)), env.action_space.sample()
    assert twin.step(action)[1] == pytest.approx(env.step(action)[1])


def test_bad_actions_and_keywords_raise(name):
    env = make(name)
    env.reset(seed=0)
    shape = env.action_space.shape
    with refused("NaN"):
        env.step(np.full(shape, np.nan))
    with refused("shape"):
        env.step(np.zeros((*shape, 2)))
    with refused("made of numbers"):
        env.step(None)
    with refused("Unknown parameter"):
        make(name, no_such_thing=1)
