"""Functions with memory, random policies, batches, and models that were trained behind wrappers."""

import copy
import itertools
import math
import random

import numpy as np
import pytest

import sdpgym
from sdpgym.evaluation import regret as regret_module
from sdpgym.evaluation import visits
from sdpgym.evaluation.inspection import is_pure
from sdpgym_agents import DP
from support import refused, rollout, within_error

PROBLEM = sdpgym.problem("SmallInventory")
LAST = {"stock": 0}
LEVELS = np.array([3, 3, 2])
SHORT = False


def order_up_to(seen):
    return max(LEVELS[int(seen[0])] - int(seen[1]), 0)


def by_global_dict(seen):
    previous, LAST["stock"] = LAST["stock"] * (seen[0] > 0), seen[1]
    return 3 if previous > seen[1] else 2


def by_global_name(seen):
    global SHORT
    was_short, SHORT = SHORT and seen[0] > 0, seen[1] < 2
    return 3 if was_short else 2


def by_closure():
    total = 0

    def act(seen):
        nonlocal total
        total = seen[1] + total * (seen[0] > 0)
        return 1 + int(total) % 3

    return act


def by_default_argument(seen, history=[]):  # noqa: B006
    history.append(seen[1])
    return 3 if seen[0] and history[-2] > 1 else 2


class ByAttribute:
    def __call__(self, seen):
        return self.update(*seen)

    def update(self, period, stock):
        self.lowest = min(stock, self.lowest) if period else stock
        return 1 if self.lowest else 3


REMEMBERING = [by_global_dict, by_global_name, by_closure(), by_default_argument, ByAttribute()]


@pytest.fixture(scope="module")
def planner():
    return DP(PROBLEM).learn()


@pytest.mark.parametrize("policy", REMEMBERING)
def test_a_function_with_memory_scores_as_in_a_plain_loop(policy, planner, caplog):
    score, env = sdpgym.evaluate(PROBLEM, policy, 200), sdpgym.make(PROBLEM)
    assert score.scores.tolist() == [rollout(env, policy, seed) for seed in score.seeds.tolist()]
    lost = sdpgym.regret(policy, planner, 200)
    assert not lost.exact
    assert abs(lost.mean - (score.mean - 16.25)) < 2 * (lost.ci + score.ci)
    assert not caplog.messages


def test_only_functions_that_evidently_keep_nothing_share_a_batch():
    rng, turns, table = np.random.default_rng(0), itertools.count(), np.zeros(1)

    def through_an_alias(seen):
        alias = table
        alias += 1

    assert all(map(is_pure, [order_up_to, lambda seen: math.floor(np.where(seen[1], 1, 2))]))
    doubtful = [lambda seen: next(turns), lambda seen: rng.integers(3), through_an_alias]
    doubtful += [lambda seen: np.random.randint(3), lambda seen: by_global_name(seen)]  # noqa: NPY002
    assert not any(map(is_pure, [*REMEMBERING, *doubtful]))


def test_memory_that_outlasts_an_episode_is_pointed_out(caplog):
    turns = itertools.count()
    sdpgym.evaluate(PROBLEM, lambda seen: min(next(turns), 3), 5)
    assert "memory outlasts an episode" in caplog.text


def test_a_function_that_very_rarely_explores_has_no_exact_regret(planner):
    own, legacy = np.random.default_rng(0), np.random.RandomState(0)
    for draw in own.random, legacy.rand, random.Random(0).random, random.random, np.random.rand:
        rare = lambda seen, draw=draw: 0 if draw() < 1e-12 else order_up_to(seen)  # noqa: E731
        assert not sdpgym.regret(rare, planner, 5).exact
    calls = itertools.count()
    unseen = random.SystemRandom()  # which has no state to watch
    assert not sdpgym.regret(lambda seen: unseen.randrange(4), planner, 5).exact
    assert not sdpgym.regret(lambda seen: 2 + (next(calls) > 1e9), planner, 5).exact
    assert sdpgym.regret(order_up_to, planner).exact


class Coin:
    """Orders 3 with probability 0.6, and otherwise 1."""

    rng = np.random.default_rng(0)

    def predict(self, observations, deterministic=False):
        likely = deterministic | (self.rng.random(len(observations)) < 0.6)
        return np.where(likely, 3, 1), None


def test_a_stochastic_policy_is_scored_by_its_draws_only_when_declared():
    problem = sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda period, state: range(4),
        noise=[0],
        transition=lambda period, state, action, outcome: 0,
        cost=lambda period, state, action, outcome: 10 * (3 - action),
        criterion=sdpgym.Finite(1),
    )
    table = sdpgym.compare(problem, {"mode": Coin(), "draws": sdpgym.stochastic(Coin())}, 2000)
    assert table.scores("mode").mean() == 0
    assert within_error(table.scores("draws")[0], 0.4 * 20)
    lost = sdpgym.regret(sdpgym.stochastic(Coin()), DP(problem).learn(), 2000)
    assert not lost.exact
    assert abs(lost.mean - 8) < 2 * lost.ci


def for_a_batch(observations):
    return (LEVELS[observations[:, 0].astype(int)] - observations[:, 1]).clip(min=0)


@pytest.mark.parametrize("episodes", [1, 2, 50])
def test_a_batch_function_scores_as_its_twin_once_declared(episodes, planner):
    policies = {"one": order_up_to, "many": sdpgym.batched(for_a_batch)}
    table = sdpgym.compare(PROBLEM, policies, episodes)
    assert table.scores("one").tolist() == table.scores("many").tolist()
    one, many = (sdpgym.regret(policy, planner) for policy in policies.values())
    assert (many.exact, many.mean) == (True, one.mean)
    with refused("sdpgym.batched"):
        sdpgym.evaluate(PROBLEM, for_a_batch, episodes)


@pytest.mark.parametrize("episodes", [1, 2, 3])
def test_code_for_one_observation_is_never_scored_on_a_batch(episodes):
    class Single:
        def predict(self, observation):
            return np.where(observation[1] < 2, 3, 0), None

    for policy in Single(), sdpgym.batched(lambda seen: np.where(seen[1] < 2, 3, 0)):
        with refused("takes one observation"):
            sdpgym.evaluate(PROBLEM, policy, episodes)


def test_a_policys_own_error_comes_through_with_what_it_was_given():
    with pytest.raises(KeyError, match="called with one observation"):
        sdpgym.evaluate(PROBLEM, lambda seen: {}["mine"])


def test_one_episode_has_a_score_and_no_interval(planner):
    score = sdpgym.evaluate(PROBLEM, order_up_to, 1)
    assert score.mean == rollout(sdpgym.make(PROBLEM), order_up_to, int(score.seeds[0]))
    assert np.isnan(
        [score.ci, score.std, sdpgym.regret(order_up_to, planner, 1, 0, False).ci]
    ).all()
    table = sdpgym.compare(PROBLEM, {"dp": planner, "most": lambda seen: 4}, 1)
    assert [(row.ci, row.std, row.gap_ci) for row in table.rows] == [
        (None, None, 0),  # the optimal policy's gap is exact
        (None, None, None),
    ]
    assert "nan" not in f"{table} {score}"


def test_test_episodes_are_not_those_of_any_seed_that_is_typed_or_drawn():
    seeds = [sdpgym.evaluate(PROBLEM, order_up_to, 3, seed).seeds for seed in (0, 1, 2**30 - 1)]
    assert np.min(seeds) > 2**63 + 2**62


def test_regret_keeps_to_its_limits_and_stays_true(monkeypatch):
    problem = sdpgym.problem("LostSales", cutoff=200)
    planner, policy = DP(problem).learn(), sdpgym.batched(lambda seen: 0 * seen[:, 0] + 4)
    whole = sdpgym.regret(policy, planner)
    monkeypatch.setattr(visits, "_MOST_KEPT", 20)
    monkeypatch.setattr(visits, "_MOST_WAITING", 100)
    small = sdpgym.regret(policy, planner)
    assert len(small.visits.weights) <= 140
    assert (small.mean, small.costliest[0].observation) == (
        whole.mean,
        whole.costliest[0].observation,
    )
    assert whole.visits.weights @ whole.visits.losses == pytest.approx(whole.mean)
    monkeypatch.setattr(regret_module, "_MOST_STATE_VISITS", 1000)
    sampled = sdpgym.regret(policy, planner, 10)
    assert not sampled.exact
    assert abs(sampled.mean - whole.mean) < 2 * sampled.ci


@pytest.mark.parametrize("algorithm", ["A2C", "DQN"])
def test_a_model_is_scored_with_its_normalisation_or_not_at_all(algorithm, tmp_path):
    import stable_baselines3
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    kind = getattr(stable_baselines3, algorithm)
    settings = {"policy_kwargs": {"net_arch": [4]}, "seed": 0, "device": "cpu"}
    settings |= {"buffer_size": 50} if algorithm == "DQN" else {}

    def envs():
        return DummyVecEnv([lambda: sdpgym.make(PROBLEM)] * 2)

    def reloaded(model):
        model.save(tmp_path / "model.zip")
        return kind.load(tmp_path / "model.zip", device="cpu")

    def scores(policy):
        return sdpgym.evaluate(PROBLEM, policy, 5).scores.tolist()

    for unscaled in envs(), VecNormalize(envs(), norm_obs=False):
        model = kind("MlpPolicy", unscaled, **settings).learn(20)
        assert scores(reloaded(model)) == scores(model)
    scaling = VecNormalize(envs())
    model = kind("MlpPolicy", scaling, **settings).learn(20)
    right, again = (
        scores(lambda seen: model.predict(scaling.normalize_obs(seen), deterministic=True)[0]),
        reloaded(model),
    )
    assert scores(model) == right
    with refused("normalised observations"):
        scores(again)
    again.set_env(restored := VecNormalize(envs()))
    with refused("normalised observations"):
        scores(again)
    restored.obs_rms = copy.deepcopy(scaling.obs_rms)
    assert scores(again) == right
