import math
import time

import numpy as np
import pytest

import sdpgym
from graph_support import reservoir
from sdpgym.agent.registry import agent_class
from sdpgym.checking import defaults
from sdpgym_agents import DQN, PPO, SAC, MaskablePPO, Myopic, Random, RecurrentPPO, load
from sdpgym_agents.rl import settings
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
    with refused("cannot play this other problem"):
        sdpgym.evaluate("BowserFuel", model)


def test_tuned_stands_for_the_value_of_the_problem_or_its_kind_or_else_the_general_one(monkeypatch):
    def taken(name, **given):
        agent = DQN(sdpgym.problem(name), **given)
        model = agent._session.model
        assert agent.arguments["batch_size"] == model.batch_size
        assert "tuned" not in agent.arguments.values()
        return model.batch_size, model.gamma

    table = {
        "amounts, average": {"dqn": {"batch_size": 5, "gamma": 0.9}},
        "Perishable": {"dqn": {"batch_size": 6}},
    }
    monkeypatch.setattr(settings, "_table", lambda: table)
    assert taken("LostSales") == (5, 0.9)
    assert taken("Perishable") == (6, 0.95)
    assert taken("LostSales", batch_size=8, gamma=None) == (8, 0.95)
    assert taken("SmallInventory") == (DQN.untuned["batch_size"], 1)


def test_every_tuned_value_belongs_to_an_option_that_says_so():
    for learners in settings._table().values():
        for name, found in learners.items():
            kind = agent_class(name)
            marked = {option for option, value in defaults(kind).items() if value == "tuned"}
            assert found.keys() <= marked == kind.untuned.keys()


@pytest.fixture
def clock(monkeypatch):
    """A clock that stands still, but for the seconds that a test appends."""
    spent = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: math.fsum(spent))
    return spent


def slowed(problem, clock, seconds, first_period=0):
    """Make each env's step take this long, from some period on."""

    def step(period, state, *others):
        clock.append(seconds * len(state[0]) * (period >= first_period))
        return type(problem).step(problem, period, state, *others)

    problem.step = step
    problem._can_change = lambda: False  # or the fingerprint would play it too
    return problem


@pytest.mark.parametrize("kind", [PPO, MaskablePPO, RecurrentPPO, DQN, SAC])
def test_seconds_are_kept_on_a_slow_env(kind, clock):
    problem = reservoir() if kind is SAC else sdpgym.problem("SmallInventory")
    agent = kind(slowed(problem, clock, 0.02, first_period=1))
    result = agent.learn(seconds=2).result
    assert 2 <= result.seconds <= 2.5
    assert (result.stopped_by, result.iterations) == ("seconds", 0)
    assert result.env_steps == agent.arguments["n_envs"] + round(result.seconds / 0.02)
    assert "first round" in result.note
    assert agent.learn(iterations=1).result.iterations == 1


def test_seconds_are_kept_while_fitting(clock):
    agent = PPO(sdpgym.problem("SmallInventory"), n_envs=2, n_epochs=1000)
    agent._session.model.policy.optimizer.register_step_pre_hook(lambda *_: clock.append(0.1))
    assert 1 <= agent.learn(seconds=1).result.seconds <= 1.5


def test_slices_of_a_step_train_the_same_policy(clock):
    whole = PPO(sdpgym.problem("Tiger"), n_envs=32).learn(iterations=2)
    sliced = PPO(slowed(sdpgym.problem("Tiger"), clock, 0.02), n_envs=32)
    sliced.learn(iterations=2, seconds=1e18)
    assert len(clock) > 2 * 8 * 32 / 5
    for name, array in whole._export().items():
        np.testing.assert_allclose(sliced._export()[name], array, atol=1e-6)


@pytest.mark.parametrize("fault", [ZeroDivisionError, sdpgym.SdpgymError])
def test_an_env_that_fails_or_gives_nan_leaves_the_policy_so_far(fault, tmp_path):
    def decide(*arguments):
        after, _ = type(problem).decide(problem, *arguments)
        return after, {"ordering": 1 / 0 if fault is ZeroDivisionError else np.nan}

    problem = sdpgym.problem("SmallInventory")
    agent = PPO(problem, n_envs=4).learn(iterations=1)
    weights = {k: array.copy() for k, array in agent._export().items() if k.startswith("policy")}
    problem.decide = decide
    with pytest.raises(fault):
        agent.learn(iterations=1)
    del problem.decide
    agent.save(tmp_path / "policy")
    for one in load(tmp_path / "policy"), agent:
        assert (one.result.stopped_by, one.result.iterations) == ("error", 1)
        np.testing.assert_equal({name: one._export()[name] for name in weights}, weights)
        assert one.learn(iterations=1).result.iterations == 2
