import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from sdpgym.agent.registry import agent_classes
from sdpgym.problems import CATALOGUE
from sdpgym.sweeps.planning import plan
from sdpgym.sweeps.records import read_records
from sdpgym.sweeps.running import run as run_job
from sdpgym.sweeps.standings import standings
from sdpgym.sweeps.suites import Budget, Entry, Suite, suite

AGENTS = '''
import os, pathlib, time

def fixed(problem, seed):
    print("a print must spoil nothing")
    return lambda seen: 2 + seed

def raises(problem):
    raise KeyError("mine")

def dies(problem):
    os._exit(3)

def hangs(problem):
    time.sleep(1000)

def unlucky(problem, seed):
    return fixed(problem, seed) if seed else raises(problem)

def waits(problem, seed):
    """Until the test, which is told the worker's process, opens the gate."""
    pathlib.Path(f"started-{os.getppid()}-{os.getpid()}").touch()
    while seed == 1 and not pathlib.Path("gate").exists():
        time.sleep(0.02)
    return fixed(problem, seed)
'''
LINE = "bench SmallInventory --agents mine:waits,base-stock --seeds 2 --iterations 2 --json"


@pytest.fixture(autouse=True)
def mine(tmp_path):
    sys.modules.pop("mine", None)
    (tmp_path / "mine.py").write_text(AGENTS)


def start(*words, cwd):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([sys.executable, "-m", *words], cwd=cwd, **streams)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def figures(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


def test_failing_and_hanging_agents_are_marked_and_the_rest_go_on(run):
    agents = "mine:raises,mine:dies,mine:unlucky,myopic"
    rows = run(f"bench SmallInventory --agents {agents} --seeds 2 --episodes 9 --workers 1 --json")
    marks = {row["agent"]: (row["status"], row["message"], row["mean"] is None) for row in rows}
    assert marks == {
        "myopic": ("done", None, False),
        "mine:unlucky": ("1 of 2 seeds failed", "KeyError: 'mine'", False),
        "mine:raises": ("failed", "KeyError: 'mine'", True),
        "mine:dies": ("failed", "Its process died with code 3.", True),
    }
    assert "Stopped after 1 s" in run("bench SmallInventory --agents mine:hangs --timeout 1", 2)


def test_a_killed_sweep_resumes_and_a_cluster_that_loses_a_worker_agrees(run, tmp_path):
    from distributed import Client, LocalCluster

    def started():
        return {tuple(map(int, path.name.split("-")[1:])) for path in tmp_path.glob("started-*")}

    with start("sdpgym", *f"{LINE} --out here --workers 1".split(), cwd=tmp_path) as sweep:
        wait_for(lambda: len([*tmp_path.glob("here/runs/*.gz")]) == 2)
        sweep.kill()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("here/runs/*.gz")}
    for marker in tmp_path.glob("started-*"):
        marker.unlink()

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **local) as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        flags = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        flags += " --no-nanny --no-dashboard --nthreads 1"
        words = ["distributed.cli.dask_worker", address, *flags.split()]
        with start(*words, cwd=tmp_path) as first, start(*words, cwd=tmp_path) as second:
            try:
                client.wait_for_workers(2, timeout=120)
                line = LINE.replace("mine:waits,base-stock", "base-stock,mine:waits")
                with start(
                    "sdpgym", *line.split(), "--out", "there", "--scheduler", address, cwd=tmp_path
                ) as sweep:
                    wait_for(lambda: len([*tmp_path.glob("there/runs/*.gz")]) >= 3)
                    busy = wait_for(
                        lambda: [w for w, tasks in client.processing().items() if tasks]
                    )
                    pids = client.run(os.getpid)
                    os.kill(pids[busy[0]], signal.SIGKILL)
                    (tmp_path / "gate").touch()
                    remote = json.loads(sweep.communicate(timeout=120)[0])
            finally:
                first.kill(), second.kill()
    assert {worker for worker, _ in started()} <= {first.pid, second.pid}

    resumed = run(f"{LINE} --out here")
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    assert figures(resumed) == figures(remote)
    assert [row["status"] for row in remote] == ["done"] * 2
    assert len(read_records(["here", "there"])) == 5


def test_a_record_tells_how_it_was_made_and_a_curve_changes_no_number():
    entry = Entry("SmallInventory", {}, 10, Budget(steps=16_000), exact=True)
    reference, job = plan(Suite("mine-v1", (entry,), 1), ["ppo"], curves=True)
    record, plain = run_job(job), run_job(replace(job, curve=False))
    assert record.scores == plain.scores
    assert [mark.steps for mark in record.curve] == [4096, 8192, 16_384]
    assert record.curve[-1].score == pytest.approx(16.25 + record.regret)
    assert (record.options["n_envs"], record.job.suite, record.access) == (
        256,
        "mine-v1",
        "samples",
    )
    assert {"sdpgym", "torch"} <= record.versions.keys()
    ((row,),) = (standing.rows for standing in standings([run_job(reference), record]))
    assert (row.reference, row.exact_gap) == (16.25, pytest.approx(record.regret / 16.25))
    assert "another problem" in run_job(replace(job, fingerprint="other")).message


def test_the_suites_are_what_their_versions_fix():
    assert {entry.problem for entry in suite("full").entries} == set(CATALOGUE)
    assert suite("full").everyone
    jobs = plan(suite("core-v1"), None, curves=False)
    assert not any(job.budget.seconds for job in jobs)
    assert {job.seed for job in jobs} == set(range(5))
    learners = {kind.name for kind in agent_classes() if kind.access == "samples"}
    assert learners <= {job.agent for job in jobs}


def test_an_edited_agent_is_a_new_job(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    one = Suite("", (Entry("SmallInventory"),), 1)
    before = [job.key for job in plan(one, ["mine:fixed"], False)]
    (tmp_path / "mine.py").write_text(AGENTS + "# changed")
    after = [job.key for job in plan(one, ["mine:fixed"], False)]
    assert [a == b for a, b in zip(before, after, strict=True)] == [True, False]
