"""The reference scores by which Minari normalises a dataset's returns."""

import numpy as np
import pytest

import sdpgym
from sdpgym_agents import DP, Myopic, Random
from support import RandomModel, refused


@pytest.fixture
def normalised(tmp_path, monkeypatch):
    """Write a dataset, open it again, and normalise some mean returns."""
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def scores(problem, policy, returns, **keywords):
        sdpgym.write_dataset(problem, policy, "test/scores-v0", episodes=2, **keywords)
        return minari.get_normalized_score(minari.load_dataset("test/scores-v0"), np.array(returns))

    return scores


def test_the_optimum_is_1_and_random_play_0_whoever_wrote_the_dataset(normalised):
    model = RandomModel(0)
    problem, best = model.build(sdpgym.Finite(3), "max"), model.brute_force(3, 1, max)(0, 0)
    returns = [sdpgym.evaluate(problem, Random(problem)).mean, best]
    assert normalised(problem, lambda seen: 0, returns) == pytest.approx([0, 1])


def test_an_expert_can_be_named(normalised):
    problem = sdpgym.problem("LotSizing")
    returns = [-sdpgym.evaluate(problem, kind(problem)).mean for kind in (Random, Myopic)]
    assert normalised(problem, Random(problem), returns, expert=Myopic(problem)) == pytest.approx(
        [0, 1]
    )


def test_returns_are_not_discounted(normalised):
    problem = sdpgym.dynamic_program(
        initial_state=0,
        actions=lambda t, s: [0, 1],
        noise=[0],
        transition=lambda t, s, a, w: 0,
        cost=lambda t, s, a, w: 1 + a,
        criterion=sdpgym.Discounted(0.5, cutoff=10),
    )
    assert normalised(problem, DP(problem).learn(), [-15, -10]) == pytest.approx([0, 1], abs=0.05)
    with refused("Malformed"):
        sdpgym.write_dataset(problem, Random(problem), "no version")
