"""What makes the learners sound: ordered amounts, episodes out of step, resuming, and curves."""

import io
import itertools
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import logistic
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sdpgym
from graph_support import reservoir
from sdpgym.model.problem import Variable
from sdpgym_agents import DP, DQN, PPO, SAC, MaskablePPO, RecurrentPPO, load
from sdpgym_agents.rl import base, curves
from sdpgym_agents.rl.amounts import LATE, AmountDistribution
from sdpgym_agents.rl.scaling import Scaler
from sdpgym_agents.rl.training_env import TrainingEnv
from support import refused

STORED = Path(__file__).parents[1] / "formats/stored"
PARTS = [Variable("few", 0, 2), Variable("label", 0, 1, categorical=True), Variable("many", 0, 8)]
ACTIONS = torch.tensor([*itertools.product(range(3), range(2), range(9))])


def distribution(outputs, rows, masks=None, parts=PARTS):
    found = AmountDistribution(parts, LATE)
    found.narrow(0.1)
    found.proba_distribution(outputs.expand(rows, -1))
    found.apply_masking(None if masks is None else np.tile(masks, (rows, 1)))
    return found


@pytest.mark.parametrize("seed", range(6))
def test_amounts_are_drawn_with_the_stated_probabilities_and_within_the_masks(seed):
    torch.manual_seed(seed)
    outputs, (low, high) = torch.randn(1, 6), sorted(torch.randint(9, (2,)).tolist())
    masks = np.array([1, 1, 1, 1, seed % 4 == 1, *(low <= k <= high for k in range(9))], bool)
    masks = masks if seed % 2 else None
    allowed = (
        ACTIONS if masks is None else ACTIONS[masks[ACTIONS.numpy() + np.array([0, 3, 5])].all(1)]
    )
    chances = distribution(outputs, len(allowed), masks).log_prob(allowed).exp()
    drawn = distribution(outputs, 20_000, masks).sample()
    shares = (drawn[:, None] == allowed).all(dim=2).double().mean(dim=0)
    assert (chances.sum(), shares.sum()) == pytest.approx((1, 1), abs=1e-4)
    np.testing.assert_allclose(shares, chances, atol=4 * 0.5 / 20_000**0.5)
    assert (distribution(outputs, 1, masks).mode() == allowed).all(dim=1).any()


def test_an_amount_is_a_rounded_logistic_or_else_the_least():
    found = distribution(torch.tensor([[0.2, 0.5]]), 3, parts=PARTS[:1])
    centre, least, scale = found._centres[0].item(), found._least[0].item(), found._scale.item()
    rounded = np.diff([0, *logistic.cdf([0.5, 1.5], centre, scale), 1])
    chances = (1 - least) * rounded + [least, 0, 0]
    np.testing.assert_allclose(found.log_prob(torch.arange(3)).exp(), chances, atol=1e-6)
    np.testing.assert_allclose(found.entropy(), -chances @ np.log(chances), atol=1e-5)


def test_it_soon_learns_wide_orders_over_a_long_horizon():
    means = [40, 71, 68, 34, 6, 15] * 3
    problem = sdpgym.problem("LotSizing", means=means, fixed_cost=200, capacity=300, max_stock=300)
    assert sdpgym.regret(PPO(problem).learn(steps=200_000), DP(problem).learn()).gap < 0.1


def test_a_mask_with_gaps_is_kept_by_ordered_amounts():
    agent = MaskablePPO(sdpgym.problem("LotSizing"), n_envs=4).learn(iterations=1)
    assert agent.arguments["ordered_actions"]
    masks = np.isin(np.arange(agent.problem.actions[0].size), [0, 150])
    for deterministic in True, False:
        actions, _ = agent.predict([[0, 0]] * 50, deterministic=deterministic, action_masks=masks)
        assert masks[actions].all()


def test_labels_and_amounts_together_keep_the_masks():
    problem = sdpgym.problem("BowserFuel", bowser_capacity=99)
    agent = MaskablePPO(problem, n_envs=8, ordered_actions=True).learn(iterations=1)
    assert sdpgym.evaluate(problem, agent, 50).repairs == 0


def training_env(problem, n_steps):
    env = TrainingEnv(problem, 12, 0, Scaler(problem), 0.9, n_steps)
    env.reset()
    return env


def test_every_round_meets_every_period_and_only_whole_episodes_are_scored():
    problem = sdpgym.problem("LotSizing", demand=[[1]] * 12)
    env, periods = training_env(problem, n_steps=4), []
    for _ in range(36):
        periods.append(env._batch.elapsed.copy())
        *_, done, infos = env.step(np.zeros(12, int))
        for row in np.flatnonzero(done):
            assert infos[row]["TimeLimit.truncated"] == (periods[-1][row] < 11)
    assert all(np.unique(periods[first : first + 4]).size == 12 for first in range(8, 36, 4))
    assert set(env.scores) == {problem.penalty * sum(range(13))}


def test_under_the_average_criterion_rewards_are_centred_and_episodes_grow():
    problem = sdpgym.problem("LostSales", demand=[2], penalty=3)
    env, ends = training_env(problem, n_steps=4), []
    for step in range(200):
        _, rewards, done, _ = env.step(np.zeros(12, int))
        ends += [step] * int(done[-1])
        assert not rewards.any()
    assert set(env.scores) == {6}
    assert len(ends) > 2
    assert (np.diff(ends, 2) > 0).all()
    replaying = training_env(problem, n_steps=None)
    assert not any(replaying.step(np.zeros(12, int))[2].any() for _ in range(200))
    assert replaying.mean_reward == 0


def trained(kind):
    problem = reservoir() if kind is SAC else sdpgym.problem("SmallInventory")
    small = {"learning_starts": 8, "batch_size": 8, "buffer_size": 99} if kind in (DQN, SAC) else {}
    return kind(problem, n_envs=4, **small).learn(iterations=1)


@pytest.mark.parametrize("kind", [PPO, MaskablePPO, RecurrentPPO, DQN, SAC])
def test_a_loaded_learner_takes_the_step_that_the_saved_one_would(kind, tmp_path):
    (agent := trained(kind)).save(tmp_path / "policy")
    twin, after = load(tmp_path / "policy", agent.problem), []
    for model in agent._session.model, twin._session.model:
        owners = [model.policy, *(getattr(model, name, None) for name in ("actor", "critic"))]
        optimisers = [getattr(owner, "optimizer", None) for owner in owners]
        after.append([])
        for optimiser in filter(None, [*optimisers, getattr(model, "ent_coef_optimizer", None)]):
            (group,) = optimiser.param_groups
            group["lr"] = 0.1
            for weight in group["params"]:
                weight.grad = torch.full_like(weight, 0.01)
            optimiser.step()
            after[-1] += [weight.detach().numpy() for weight in group["params"]]
    assert after[0]
    np.testing.assert_equal(*after)


def test_a_loaded_learner_plays_episodes_that_it_has_not_had(tmp_path):
    (agent := trained(PPO)).save(tmp_path / "policy")
    twin = load(tmp_path / "policy").learn(iterations=1)
    assert not np.isin(twin._session.env._batch._seeds, agent._session.env._batch._seeds).any()


def changed(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in (members | {name: content(members[name])}).items():
            if data is not None:
                archive.writestr(member, data)


@pytest.mark.parametrize("damage", [None, np.ones(3), np.nan, -1.0])
def test_a_damaged_optimiser_is_refused(damage, tmp_path):
    def content(data):
        array, file = np.load(io.BytesIO(data)), io.BytesIO()
        np.save(file, damage if np.ndim(damage) else np.full_like(array, damage or 0))
        return None if damage is None else file.getvalue()

    trained(PPO).save(tmp_path / "policy")
    changed(tmp_path / "policy", "optimiser.policy.0.exp_avg_sq.npy", content)
    with refused("damaged"):
        load(tmp_path / "policy")


def test_a_released_checkpoint_goes_on_with_its_own_network_and_options(tmp_path):
    (path := tmp_path / "checkpoint").write_bytes((STORED / "policy-1-ppo.zip").read_bytes())
    problem = sdpgym.problem("SmallInventory")
    other = PPO(problem, n_envs=9, net_arch=[4])
    usual = dict(other.arguments)
    with refused("another agent, problem or options"):
        other.learn(iterations=4, checkpoint=path)
    assert other.arguments == usual
    for iterations in 4, 5:
        agent = PPO(problem, n_envs=8, net_arch=[4]).learn(iterations=iterations, checkpoint=path)
        assert (agent.result.iterations, agent.result.env_steps) == (iterations, 64 * iterations)
        assert (agent.arguments["ordered_actions"], agent.arguments["n_steps"]) == (False, 8)


def logged(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def test_tensorboard_gets_the_exact_gap_and_changes_nothing(tmp_path):
    problem, small = sdpgym.problem("SmallInventory"), {"n_envs": 4, "n_steps": 4}
    agent = PPO(problem, tensorboard_log=tmp_path / "runs", **small).learn(iterations=3)
    np.testing.assert_equal(agent._export(), PPO(problem, **small).learn(iterations=3)._export())
    found, regret = logged(tmp_path / "runs/ppo-seed0_1"), sdpgym.regret(agent, DP(problem).learn())
    assert found["exact/gap_percent"][48] == pytest.approx(100 * regret.mean / 16.25)
    assert [*found["rollout/score"].values()] == [p.value for p in agent.result.history]
    assert [*found["train/value_loss"]] == [16, 32, 48]

    agent.save(tmp_path / "policy")
    agent.learn(iterations=2)  # as if it were killed after its checkpoint
    twin = load(tmp_path / "policy")
    assert twin.tensorboard_log is None
    twin.tensorboard_log = tmp_path / "runs"
    twin.learn(iterations=1)
    PPO(problem, tensorboard_log=tmp_path / "runs", **small).learn(iterations=1)
    steps = {run.name: [*logged(run)["rollout/score"]] for run in (tmp_path / "runs").iterdir()}
    assert steps == {"ppo-seed0_1": [16, 32, 48, 64], "ppo-seed0_2": [16]}


def test_tensorboard_does_without_a_gap_where_dp_gives_none(tmp_path, monkeypatch, caplog):
    PPO(reservoir(), n_envs=2, tensorboard_log=tmp_path).learn(iterations=1)
    assert not caplog.text
    monkeypatch.setattr(curves, "_MOST_SOLVING_SECONDS", 1e-9)
    PPO(sdpgym.problem("LostSales"), n_envs=2, tensorboard_log=tmp_path).learn(iterations=1)
    assert "no exact gap" in caplog.text
    for run in "ppo-seed0_1", "ppo-seed0_2":
        assert {tag.split("/")[0] for tag in logged(tmp_path / run)} == {"rollout", "train"}


def test_a_bad_tensorboard_log_is_refused(tmp_path, monkeypatch):
    problem = sdpgym.problem("SmallInventory")
    (tmp_path / "file").touch()
    with refused("tensorboard_log"):
        PPO(problem, tensorboard_log=True)
    with refused("Cannot write to the tensorboard_log"):
        PPO(problem, tensorboard_log=tmp_path / "file").learn(iterations=1)

    def naming_a_folder(data):
        manifest = json.loads(data)
        manifest["options"]["tensorboard_log"] = str(tmp_path)
        return json.dumps(manifest)

    trained(PPO).save(tmp_path / "policy")
    changed(tmp_path / "policy", "manifest.json", naming_a_folder)
    with refused("damaged"):
        load(tmp_path / "policy")
    agent = PPO(problem, tensorboard_log=tmp_path)
    monkeypatch.setattr(base, "find_spec", lambda name: None)
    with refused("tensorboard extra"):
        agent.learn(iterations=1)
