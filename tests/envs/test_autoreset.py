"""The vector env's three autoreset modes, alone and under the libraries that ask for each."""

import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector as wrappers

import sdpgym
from support import refused, rollout

SAME_STEP = AutoresetMode.SAME_STEP


def both(name, mode, **keywords):
    native = gymnasium.make_vec(f"sdpgym/{name}-v0", 3, autoreset_mode=mode, **keywords)
    singles = [lambda: sdpgym.make(name, **keywords)] * 3
    return native, SyncVectorEnv(singles, autoreset_mode=mode)


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        for key in theirs.keys() - {"t"}:  # an episode's time on the clock
            assert_same(ours[key], theirs[key])
    elif theirs is None or isinstance(theirs, tuple) or theirs.dtype != object:
        assert getattr(ours, "dtype", None) == getattr(theirs, "dtype", None)
        if theirs is not None:
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
    else:
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)


@pytest.mark.parametrize("mode", ["SameStep", "Disabled"])
@pytest.mark.parametrize("name", ["Tiger", "RandomLotSizing", "Newsvendor"])
def test_a_mode_matches_gymnasiums_own_vector_env(name, mode):
    native, singles = both(name, mode, max_episode_steps=4)
    assert native.metadata["autoreset_mode"] is native.autoreset_mode is AutoresetMode(mode)
    native.action_space.seed(0)
    assert_same(native.reset(seed=5)[0], singles.reset(seed=5)[0])
    for step in range(14):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), singles.step(actions)
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
        mask = (ours[2] | ours[3]) & (mode == "Disabled")
        mask[1] |= step == 5  # after which the envs end at different times
        if mask.any():
            assert_same(
                *(envs.reset(options={"reset_mask": mask})[0] for envs in (native, singles))
            )


def test_gymnasiums_vector_wrappers_work_in_the_same_step():
    def wrapped(envs):
        envs = wrappers.ClipReward(wrappers.RecordEpisodeStatistics(envs), -50)
        return wrappers.DictInfoToList(wrappers.NormalizeReward(envs))

    native, singles = map(wrapped, both("Tiger", SAME_STEP))
    native.action_space.seed(0)
    native.reset(seed=0), singles.reset(seed=0)
    for _ in range(10):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), singles.step(actions)
        np.testing.assert_allclose(ours[1], theirs[1])
        for info in ours[4] + theirs[4]:
            info.get("final_info", info).get("episode", {}).pop("t", None)
            info.get("episode", {}).pop("t", None)
        np.testing.assert_equal(ours[4], theirs[4])


def test_a_loop_in_the_style_of_cleanrl_sees_every_step_and_every_return():
    envs = sdpgym.make_vec("LotSizing", 4, autoreset_mode=SAME_STEP, render_mode="ansi")
    envs = wrappers.RecordEpisodeStatistics(envs)
    observations, _ = envs.reset(seed=0)
    for step in range(12):
        assert (observations[:, 0] == step % 6).all()
        observations, _, terminated, _, info = envs.step(np.full(4, 15))
        assert terminated.all() == ("final_obs" in info) == (step % 6 == 5)
        if step == 5:
            assert np.stack(info["final_obs"])[:, 0].tolist() == [6] * 4
            assert "step 0" in envs.render()[0]
    costs = [rollout(sdpgym.make("LotSizing"), lambda seen: 15, seed) for seed in range(4)]
    assert [*envs.return_queue][:4] == pytest.approx(-np.array(costs))
    assert [*envs.length_queue] == [6] * 8


def test_modes_are_checked_and_kept_apart():
    with refused("Did you mean 'SameStep'"):
        sdpgym.make_vec("Tiger", autoreset_mode="same_step")
    envs = sdpgym.make_vec("Tiger", 2, autoreset_mode="Disabled")
    assert sdpgym.make_vec("Tiger").metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    envs.reset()
    envs.step([0, 1])
    with pytest.raises(ResetNeeded, match="Env 1 has ended"):
        envs.step([0, 0])


@pytest.mark.parametrize("count", [None, 3])
def test_torchrl_plays_the_same_episodes(count):
    with warnings.catch_warnings(action="ignore"):  # its own imports' deprecations
        torchrl = pytest.importorskip("torchrl.envs")

    def make():
        if count:
            return sdpgym.make_vec("BowserFuel", count, autoreset_mode="Disabled")
        return sdpgym.make("BowserFuel")

    if count:
        env = torchrl.GymWrapper(make(), categorical_action_encoding=True)
    else:
        env = torchrl.GymEnv("sdpgym:sdpgym/BowserFuel-v0", categorical_action_encoding=True)
    torchrl.check_env_specs(env)
    env.set_seed(0)
    played, twin = env.rollout(12, break_when_any_done=False), make()
    twin.reset(seed=0), twin.reset()
    for step in played.unbind(-1):
        seen, reward, terminated, *_ = twin.step(step["action"].numpy())
        np.testing.assert_array_equal(step["next", "observation"].numpy(), seen)
        np.testing.assert_allclose(step["next", "reward"].numpy()[..., 0], reward, rtol=1e-6)
        if np.any(terminated):
            twin.reset()
