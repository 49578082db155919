import subprocess
import sys
import time

import pytest

import sdpgym
from sdpgym.agent.training import Run
from sdpgym_agents import PPO, SDDP, load
from support import refused


def test_a_killed_run_resumes_and_spends_only_what_is_left(tmp_path):
    code = """
import sdpgym, sdpgym_agents
agent = sdpgym_agents.SDDP(sdpgym.problem("Hydrothermal", stages=5, outcomes=10), stall=10**6)
agent.learn(iterations=10**6, checkpoint="run.zip", checkpoint_seconds=0.2)
"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as child:
        while not (tmp_path / "run.zip").exists() and child.poll() is None:
            time.sleep(0.02)
        child.kill()
    last = load(tmp_path / "run.zip")
    assert last.result.stopped_by == "unfinished"
    seen, total = [], last.result.iterations + 2
    for _ in range(2):  # the second time, nothing is left
        agent = SDDP(last.problem, stall=10**6, threads=2)
        agent.learn(iterations=total, checkpoint=tmp_path / "run.zip", progress=seen.append)
        assert [progress.iterations for progress in seen] == [total - 1, total]
        assert (agent.result.kind, agent.result.value >= last.result.value) == ("bound", True)
    with refused("another agent, problem or options"):
        SDDP(last.problem, seed=1).learn(checkpoint=tmp_path / "run.zip")
    assert load(tmp_path / "run.zip").result == agent.result


def test_a_learner_resumes_with_its_weights(tmp_path):
    def crash(progress):
        if progress.iterations == 2:
            raise OSError

    def learner():
        return PPO(sdpgym.problem("SmallInventory"), n_envs=8, n_steps=8)

    with pytest.raises(OSError):  # noqa: PT011
        learner().learn(steps=640, checkpoint=tmp_path / "c", checkpoint_seconds=0, progress=crash)
    stored = load(tmp_path / "c")
    (resumed := learner())._resume(Run("min"), tmp_path / "c")
    assert all((resumed._export()[name] == array).all() for name, array in stored._export().items())
    result = learner().learn(steps=192, checkpoint=tmp_path / "c").result
    assert (stored.result.env_steps, result.env_steps, result.iterations) == (128, 192, 3)
