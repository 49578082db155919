import functools

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import SyncVectorEnv
from scipy import stats

import sdpgym
from sdpgym.envs import streams
from sdpgym.problems import CATALOGUE, problem_class
from sdpgym_agents import DP
from support import RandomModel, refused, rollout, within_error

DISCRETE = [name for name in CATALOGUE if issubclass(problem_class(name), sdpgym.DynamicProgram)]


@pytest.mark.parametrize("name", sorted({*DISCRETE} - {"Serial"}))  # too large for dp
def test_the_dp_agent_earns_its_value_through_env_step(name):
    steps, fewer = (1200, {"test_instances": 3}) if name.startswith("Random") else (12_000, {})
    env = sdpgym.make(name, **fewer)
    agent = DP(env.unwrapped.problem).learn()
    act = functools.cache(lambda *seen: agent.predict(seen)[0])
    episodes = max(steps // agent.problem.criterion.length, 1000 * (name == "Tiger"))
    batch = sdpgym.evaluate(env, agent, episodes)
    scores = [rollout(env, lambda seen: act(*seen), seed) for seed in batch.seeds.tolist()]
    assert within_error(scores, agent.result.value)
    assert batch.scores == pytest.approx(scores)
    assert batch.repairs == 0


@pytest.mark.parametrize("name", ["SmallInventory", "LotSizing", "LostSales", "BowserFuel"])
def test_an_action_is_repaired_exactly_when_the_mask_forbids_it(name):
    env = sdpgym.make(name, **({"bowser_capacity": 99} if name == "BowserFuel" else {}))
    env.action_space.seed(0)
    _, info = env.reset(seed=0)
    for step in range(400):
        masks = info["action_mask"]
        action = env.action_space.sample(masks if step % 2 else None)
        parts = masks if isinstance(masks, tuple) else [masks]
        allowed = all(mask[value] for mask, value in zip(parts, np.ravel(action), strict=True))
        assert env.unwrapped.action_masks().tolist() == np.hstack(parts).astype(bool).tolist()
        _, _, terminated, _, info = env.step(action)
        assert info["repaired"] != allowed
        if terminated:
            _, info = env.reset()


def test_noise_does_not_depend_on_actions():
    def demands(order):
        env = sdpgym.make("LotSizing")
        stock = [env.reset(seed=3)[0][1]] + [env.step(order)[0][1] for _ in range(6)]
        return (order - np.diff(stock)).tolist()

    assert demands(0) == demands(25)


def test_episodes_that_end_early_match_in_a_vector_env():
    problem = RandomModel(0, ending=True).build(sdpgym.Finite(6))
    native, singles = sdpgym.make_vec(problem, 8), SyncVectorEnv([lambda: sdpgym.make(problem)] * 8)
    native.action_space.seed(0)
    native.reset(seed=1), singles.reset(seed=1)
    for _ in range(50):
        actions = native.action_space.sample()
        for a, b in zip(native.step(actions)[:4], singles.step(actions)[:4], strict=True):
            np.testing.assert_array_equal(a, b)


def test_an_endless_problem_is_truncated_and_a_finite_one_terminated():
    endless, finite = sdpgym.make("LostSales", cutoff=3, warmup=0), sdpgym.make("SmallInventory")
    endless.reset(seed=0), finite.reset(seed=0)
    assert [endless.step(1)[2:4] for _ in range(3)][1:] == [(False, False), (False, True)]
    assert [finite.step(1)[2:4] for _ in range(3)][1:] == [(False, False), (True, False)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        finite.step(1)


@pytest.mark.parametrize("action", [-1, 5, 1.5, np.inf])
def test_an_action_outside_the_space_raises(action):
    env = sdpgym.make("SmallInventory")
    env.reset(seed=0)
    with refused("from 0 to 4"):
        env.step(action)


def test_streams_are_splitmix64():
    assert streams.seed_key(0) == 0xE220A8397B1DCDAF  # its published first output


def test_streams_are_uniform_and_unrelated_between_seeds_episodes_and_periods():
    keys = streams.seed_key(streams.episode_seeds("test", 0, 20_000))
    draws = np.vstack(
        [
            streams.batch_uniforms(
                streams.episode_key(keys, np.full(len(keys), n, np.uint64)), t, 2
            )
            for n in range(3)
            for t in range(3)
        ]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    table = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]]))
    assert abs(table - np.eye(len(table))).max() < 5 / len(keys) ** 0.5


def test_purposes_and_seeds_share_no_episode():
    blocks = [
        streams.episode_seeds(purpose, seed, 100)
        for purpose in ("test", "tuning", "training")
        for seed in (0, 1, 2**30 - 1)
    ]
    assert len(np.unique(blocks)) == 900
