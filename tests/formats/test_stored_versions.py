"""Files of every released format version. They are never written again."""

import json
from pathlib import Path

import pytest

from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.episodes import play
from sdpgym.sweeps.records import read_records
from sdpgym.sweeps.standings import standings
from sdpgym_agents import load

STORED = Path(__file__).parent / "stored"
SCORES = json.loads((STORED / "scores.json").read_text())


@pytest.mark.parametrize("name", SCORES)
def test_a_stored_policy_plays_as_it_did_and_trains_on(name):
    agent = load(STORED / name)  # a network in float32 rounds differently on other processors
    score = play(agent.problem, agent, episode_seeds("v1", 0, 10))
    assert score.mean == pytest.approx(SCORES[name], rel=1e-4)
    assert agent.learn(iterations=1).result.seconds > 0


def test_a_stored_result_is_ranked_as_it_was():
    ((row,),) = (standing.rows for standing in standings(read_records([STORED])))
    assert (row.agent, row.reference, row.exact_gap, row.episodes) == ("dp", 16.25, 0, 4)
