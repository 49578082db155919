"""What dcl and hdpo share: limits, seeds, progress, keeping the best, and storage."""

import sys

import numpy as np
import pytest

import sdpgym
from sdpgym.formats.policies import read_policy, write_policy
from sdpgym.lp import clock
from sdpgym_agents import DCL, HDPO, load
from support import refused, within_error

PROBLEM = sdpgym.problem("LostSales", cutoff=30, warmup=10)
SMALL = {DCL: {"states": 40, "rollouts": 24, "depth": 8}, HDPO: {"paths": 256, "periods": 8}}


@pytest.fixture(params=SMALL, ids=lambda kind: kind.name)
def new(request):
    def make(problem=PROBLEM, **options):
        return request.param(problem, **SMALL[request.param] | {"net_arch": [8]} | options)

    return make


def weights(agent):
    return np.concatenate([weight.ravel() for weight in agent._latest.weights])


def test_a_seed_settles_the_network_and_leaves_torch_as_it_was(new):
    import torch

    before = torch.get_rng_state(), torch.get_num_threads()
    with torch.no_grad():
        first, again, other = (weights(new(seed=s).learn(iterations=2)) for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1] == torch.get_num_threads()


def test_progress_is_told_of_each_iteration_and_a_second_call_goes_on(new):
    seen, agent = [], new()
    agent.learn(iterations=2, progress=seen.append).learn(iterations=1, progress=seen.append)
    assert [now.iterations for now in seen] == [1, 2, 3]
    assert (agent.result.stopped_by, agent.result.value) == ("iterations", seen[-1].value)


@pytest.mark.parametrize("steps", [1, 5000, 60_000])
def test_a_limit_in_steps_is_never_passed(new, steps):
    agent = new().learn(steps=steps)
    result = agent.result
    assert (result.stopped_by, result.env_steps <= steps) == ("steps", True)
    if steps == 60_000:
        assert (result.env_steps > 0.8 * steps, result.note) == (True, None)
    elif result.value is None:
        assert "Allow more steps" in result.note
    assert sdpgym.evaluate(PROBLEM, agent, 2).repairs == 0


def test_a_limit_in_seconds_leaves_time_for_judging(new, monkeypatch):
    agent = new()  # on this clock, only env steps take time
    monkeypatch.setattr(clock, "now", lambda: agent._run.steps / 50_000 if agent._run else 0.0)
    result = agent.learn(seconds=3).result
    assert (result.stopped_by, result.note) == ("seconds", None)
    assert 2 < result.seconds < 3.01


def test_the_value_is_the_policys_mean_score_in_the_problems_own_sense(new):
    problem = sdpgym.problem("Substitution", shelf_life=1, cutoff=30, warmup=10)
    agent = new(problem).learn(iterations=2)
    scores = sdpgym.evaluate(problem, agent, agent._judged_on).scores
    assert agent.result.value > 0
    assert within_error(scores, agent.result.value, errors=6)  # both means have an error


def test_a_worse_network_does_not_displace_the_best(new):
    agent = new().learn(iterations=2)
    before = sdpgym.evaluate(PROBLEM, agent, 5).scores
    agent._latest, agent._rate = agent._constant(np.array([0])), 1e-9
    assert np.array_equal(sdpgym.evaluate(PROBLEM, agent.learn(iterations=1), 5).scores, before)


def test_divergence_is_named_and_the_policy_is_kept(new):
    agent = new(learning_rate=1e38)
    with refused("diverged.*Lower learning_rate"):
        agent.learn(iterations=30)
    assert np.isfinite(sdpgym.evaluate(PROBLEM, agent, 2).mean)


@pytest.mark.parametrize("option", [{"net_arch": []}, {"learning_rate": 0}, {"threads": 0}])
def test_a_bad_option_is_named(new, option):
    with refused(next(iter(option))):
        new(**option)


@pytest.mark.parametrize(
    "damage",
    [lambda a: a[1:], lambda a: a * np.nan, lambda a: a.astype(np.int32)],
    ids=["shape", "nan", "type"],
)
def test_damaged_weights_are_refused(new, damage, tmp_path):
    new().learn(iterations=1).save(path := tmp_path / "policy.zip")
    manifest, arrays = read_policy(path)
    write_policy(path, manifest, {**arrays, "best.weight_0": damage(arrays["best.weight_0"])})
    with refused("damaged"):
        load(path)


def test_without_torch_the_error_says_what_to_install(new, tmp_path, monkeypatch):
    new().learn(iterations=1).save(tmp_path / "policy.zip")
    monkeypatch.setitem(sys.modules, "torch", None)
    for attempt in new, lambda: load(tmp_path / "policy.zip"):
        with refused("needs PyTorch; install sdpgym with its rl extra"):
            attempt()
