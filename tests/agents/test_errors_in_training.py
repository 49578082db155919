"""Whatever ends `learn`, the policy so far can be used, saved and trained further."""

import numpy as np
import pytest

import sdpgym


class Counter(sdpgym.Agent):
    """A user's agent without `_interim`. After n iterations it orders n."""

    name = "counter"
    count = 0

    def _learn(self, run):
        while not (reason := run.exhausted()):
            self.count += 1
            run.record(None)
        return run.finish(reason)

    def _act(self, observations):
        return np.full(len(observations), self.count)


def failing(error, at):
    def progress(now):
        if now.iterations >= at:
            raise error

    return progress


@pytest.mark.parametrize(
    ("error", "reason"), [(OSError, "error"), (KeyboardInterrupt, "interrupt")]
)
def test_a_users_agent_keeps_its_policy(error, reason, tmp_path):
    agent = Counter(sdpgym.problem("SmallInventory"))
    with pytest.raises(error):
        agent.learn(iterations=9, progress=failing(error, 2), checkpoint=tmp_path / "c")
    assert (agent.result.stopped_by, agent.result.iterations) == (reason, 2)
    assert agent.predict([0, 1])[0] == 2
    again = Counter(agent.problem).learn(iterations=3, checkpoint=tmp_path / "c")
    assert (again.count, again.result.iterations, again.result.note) == (1, 3, None)
    assert agent.learn(iterations=1).result.iterations == 3


def test_an_agent_that_cannot_act_yet_stays_untrained():
    class Late(Counter):
        def _act(self, observations):
            return self.table[observations]

    agent = Late(sdpgym.problem("SmallInventory"))
    with pytest.raises(ZeroDivisionError):
        agent.learn(progress=failing(ZeroDivisionError, 1))
    assert not agent.trained


def test_a_checkpoint_that_fails_hides_neither_the_error_nor_the_policy(tmp_path, caplog):
    class Unsaved(Counter):
        def _export(self):
            raise OSError("no space")

    agent = Unsaved(sdpgym.problem("SmallInventory"))
    with pytest.raises(ZeroDivisionError):
        agent.learn(progress=failing(ZeroDivisionError, 1), checkpoint=tmp_path / "c")
    assert "ZeroDivisionError" in agent.result.note
    assert "no space" in caplog.text
