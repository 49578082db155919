import numpy as np
import pytest

import sdpgym
from graph_support import reservoir
from sdpgym_agents import DQN, PPO, SAC, MaskablePPO, Myopic, Random, RecurrentPPO
from sdpgym_agents.rl.scaling import Scaler
from support import RandomModel, refused


@pytest.mark.parametrize("kind", [PPO, MaskablePPO])
def test_it_learns_small_inventory(kind):
    problem = sdpgym.problem("SmallInventory")
    agent = kind(problem).learn(steps=100_000)
    assert (agent.result.stopped_by, agent.result.env_steps) == ("steps", 25 * 4096)
    table = sdpgym.compare(problem, {"learner": agent, "random": Random(problem)}, 4000)
    assert table.rows[0].agent == "learner"
    assert table.rows[0].mean < 1.03 * 16.25


@pytest.mark.parametrize(("kind", "steps"), [(PPO, 40_000), (SAC, 25_000)])
def test_it_learns_to_save_water(kind, steps):
    problem = reservoir()
    agents = {"learner": kind(problem).learn(steps=steps), "myopic": Myopic(problem)}
    gain = sdpgym.compare(problem, agents).difference("myopic", "learner")
    assert gain.mean > gain.ci


def test_dqn_learns_when_to_attend():
    problem = sdpgym.problem("Cheese", weeks=4)
    assert sdpgym.evaluate(problem, DQN(problem).learn(steps=20_000), 4000).mean > 0.9 * 7.7822


def test_memory_beats_any_policy_of_the_last_sound():
    problem = sdpgym.problem("Tiger", observation="raw")
    # Without memory, the best is to open after one sound: 1 + 0.95 * (15 - 8.5) = 7.175.
    assert sdpgym.evaluate(problem, RecurrentPPO(problem).learn(iterations=10), 3000).mean < 0


def test_masks_are_kept_at_evaluation():
    problem = sdpgym.problem("BowserFuel", bowser_capacity=99)
    assert sdpgym.evaluate(problem, MaskablePPO(problem).learn(iterations=1), 50).repairs == 0


def test_a_seed_fixes_the_result_and_spares_the_users_streams():
    import torch

    problem = sdpgym.problem("LotSizing")

    def history(seed):
        return [entry.value for entry in PPO(problem, seed=seed).learn(iterations=2).result.history]

    before = torch.get_rng_state()
    assert history(1) == history(1) != history(2)
    assert torch.equal(before, torch.get_rng_state())


def test_the_learner_gets_the_problems_discount():
    agent = PPO(RandomModel(0).build(sdpgym.Discounted(0.7)))
    assert agent._session.model.gamma == 0.7


def test_the_scaler_equals_whole_sample_statistics():
    rows = np.random.default_rng(0).integers(0, 3, (60, 2)).astype(np.float32)
    scaler = Scaler(sdpgym.problem("SmallInventory"))
    for part in np.split(rows, [5, 30]):
        scaler.update(part)
    expected = np.hstack([(rows - rows.mean(0)) / rows.std(0), np.eye(4)[rows[:, 0].astype(int)]])
    np.testing.assert_allclose(scaler(rows), expected, atol=1e-5)


def test_a_users_own_models_are_scored_in_one_call():
    import sb3_contrib
    import stable_baselines3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = sdpgym.make("SmallInventory")
    masked = sb3_contrib.MaskablePPO("MlpPolicy", env, seed=0)
    assert sdpgym.evaluate("SmallInventory", masked, 50).repairs == 0

    scaled = VecNormalize(DummyVecEnv([lambda: env]))
    scaled.obs_rms.mean[:] = 2
    model = stable_baselines3.PPO("MlpPolicy", scaled, seed=0)
    table = sdpgym.compare(
        "SmallInventory",
        {
            "model": model,
            "by hand": lambda seen: model.predict(scaled.normalize_obs(seen), deterministic=True)[
                0
            ],
            "unscaled": lambda seen: model.predict(seen, deterministic=True)[0],
        },
        50,
    )
    assert table.difference("model", "by hand") == (0, 0) != table.difference("model", "unscaled")
    with refused("observes shape"):
        sdpgym.evaluate("BowserFuel", model)
