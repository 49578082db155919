"""Marks on rows, the episodes of stored results, and code that is edited between sweeps."""

import gzip
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sdpgym
from sdpgym.agent.training import Result
from sdpgym.evaluation.tables import board
from sdpgym.reports.aggregates import aggregates
from sdpgym.reports.texts import as_csv, as_latex, as_markdown
from sdpgym.sweeps.planning import plan
from sdpgym.sweeps.records import read_record, read_records, write_record
from sdpgym.sweeps.running import run as run_job
from sdpgym.sweeps.standings import standings
from sdpgym.sweeps.suites import Budget, Entry, Suite, suite
from sdpgym.sweeps.supervision import Children
from sdpgym.sweeps.sweep import _from_this_code, sweep
from sdpgym_agents import DP

ROOT = Path(__file__).parents[2]
AGENTS = """
import numpy as np
import sdpgym

def sample(problem, count, seed):
    envs = sdpgym.make_vec(problem, count)
    envs.reset(seed=seed)
    envs.step(np.full(count, 2))
    return lambda seen: 2

def thrifty(problem):
    return sample(problem, 100, 2**40)

def greedy(problem):
    return sample(problem, 200, 2**40)

def peeking(problem):
    return sample(problem, 3, 0)

class Idle(sdpgym.Agent):
    name, access = "idle", "samples"

    def _act(self, observations):
        return np.full(len(observations), 2)

class Quiet(Idle):
    def _learn(self, run):
        greedy(self.problem)
        run.steps += 50
        return run.finish("done")

class Boasting(Idle):
    access = "model"

    def _learn(self, run):
        return run.finish("solved", 20.0, "optimum")
"""
MODEL = """
import sdpgym
import prices

class Menu(sdpgym.DynamicProgram):
    variables = actions = (sdpgym.model.Variable("choice", 0, 3),)
    initial_state, criterion = (0,), sdpgym.Finite(1)

    def options(self, period, state):
        return (sdpgym.model.Between(0, 3),)

    def decide(self, period, state, action):
        return state, {"cost": prices.BASE + action[0]}

    def chances(self, period):
        return []

def build(stage, node):
    bought = stage.variable("bought", high=100)
    stage.require(bought >= stage.random("demand", range(100)))
    stage.cost(bought)

buying = sdpgym.PolicyGraph(build, sdpgym.Graph.linear(1))
"""
IMPORTING = """
import importlib, pathlib

def train(problem):
    action = importlib.import_module("parts.rule").ACTION + int(pathlib.Path("w.txt").read_text())
    return lambda seen: action
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "parts").mkdir()
    files = {"fair": AGENTS, "menu": MODEL, "importing": IMPORTING}
    files |= {"prices": "BASE = 10", "parts/rule": "ACTION = 1"}
    for name, text in files.items():
        (tmp_path / f"{name}.py").write_text(text)
    (tmp_path / "w.txt").write_text("0")
    yield
    for name in [*files, "parts", "parts.rule"]:
        sys.modules.pop(name, None)


def edit(name, text):
    """Keep the size and the time, as an edit within the second does for Python's own cache."""
    before = Path(name).stat()
    Path(name).write_text(text)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))


def jobs_of(agents, problem="SmallInventory", **settings):
    entry = Entry(problem, episodes=10, **settings)
    return plan(Suite("", (entry,), 1), agents, curves=False)


def test_rows_are_marked_by_what_their_envs_really_did():
    names = [
        f"fair:{name}" for name in ["thrifty", "greedy", "peeking", "Idle", "Quiet", "Boasting"]
    ]
    jobs = jobs_of(names, budget=Budget(steps=100), episode_list="v1")
    (standing,) = standings(map(run_job, jobs))
    assert {row.agent[5:]: (row.env_steps, *row.marks) for row in standing.rows} == {
        "thrifty": (100,),
        "greedy": (200, "overspent"),
        "peeking": (3, "saw test episodes"),
        "Idle": (0, "no samples"),
        "Quiet": (200, "overspent"),
        "Boasting": (0, "false claim"),
    }
    assert {row.reference for row in standing.rows} == {16.25}
    table = board(standing.rows)
    for text in as_markdown(table), as_latex([table]), as_csv(standing.rows):
        assert "It took 200 env steps, over its budget of 100." in text
    assert {one.agent: one.marks for one in aggregates([standing])}["fair:Quiet"] == ["overspent"]


@pytest.mark.parametrize(
    ("budget", "seconds", "iterations", "over"),
    [
        (Budget(seconds=2), 2.9, 1, False),
        (Budget(seconds=2), 3.1, 1, True),
        (Budget(seconds=100), 104, 1, False),
        (Budget(seconds=100), 106, 1, True),
        (Budget(iterations=5), 1, 5, False),
        (Budget(iterations=5), 1, 6, True),
    ],
)
def test_time_and_iterations_may_not_be_overspent(budget, seconds, iterations, over):
    record = run_job(jobs_of(["myopic"], budget=budget)[-1])
    result = Result(None, "estimate", "min", seconds, iterations, 0, "done")
    assert standings([replace(record, result=result)])[0].rows[0].marks == ("overspent",) * over


def test_named_problems_play_the_episodes_of_evaluate():
    (record,) = map(run_job, jobs_of(["dp"]))
    problem = sdpgym.problem("SmallInventory")
    assert record.scores == sdpgym.evaluate(problem, DP(problem).learn(), 10).scores.tolist()


def test_a_published_run_keeps_its_key_and_its_episodes():
    core = suite("core-v1")
    (job,) = plan(replace(core, entries=core.entries[:1]), ["dp"], curves=False)
    published = read_record(job.path(Path(__file__).parent / "fixtures"))
    assert run_job(replace(job, exact=False)).scores == pytest.approx(published.scores)
    names = "quick-v1", "core-v1", "full-v1"
    assert {entry.episode_list for name in names for entry in suite(name).entries} == {"v1"}


def test_results_on_different_episodes_are_never_paired():
    old = read_records([ROOT / "tests/formats/stored"])
    new = read_records([Path(__file__).parent / "stored"])
    assert (
        json.loads(gzip.decompress(next(Path(__file__).parent.glob("stored/*")).read_bytes()))[
            "version"
        ]
        == 2
    )
    found = standings(old + new)
    assert [[(row.problem, row.agent, row.reference) for row in s.rows] for s in found] == [
        [("SmallInventory (v1 episodes)", "dp", 16.25)],
        [("SmallInventory (test episodes)", "myopic", 16.25)],
    ]
    both = [*old, replace(new[0], job=replace(new[0].job, agent="dp"))]
    assert [len(one.problems) for one in aggregates(standings(both))] == [1]


def test_a_rerun_answers_for_the_code_and_files_as_they_are_now():
    def means():
        sys.modules.pop("menu", None), sys.modules.pop("prices", None)
        notices, jobs = [], jobs_of(["dp", "importing:train"], "menu:Menu")
        records = sweep(jobs, Path("out"), 1, None, None, notices.append)
        return [np.mean(record.scores) for record in records], sum("trained" in n for n in notices)

    assert means() == ([10, 11], 2)
    assert means() == ([10, 11], 0)
    earlier = read_records(["out"])
    edit("parts/rule.py", "ACTION = 2")
    assert means() == ([10, 12], 1)
    for record in earlier:
        write_record("before", record)
    (merged,) = standings(read_records(["before", "out"]))
    assert [row.mean for row in merged.rows] == [10, 11, 12]
    stale = next(record for record in earlier if record.job.code)
    assert "another version of the module parts.rule" in _from_this_code(stale).message
    edit("w.txt", "1")
    assert means() == ([10, 13], 1)
    edit("prices.py", "BASE = 20")
    assert means() == ([20, 23], 2)


def test_a_workers_children_do_not_carry_code_from_one_sweep_to_the_next():
    children, job = Children(), jobs_of(["importing:train"], "menu:Menu")[-1]
    try:
        assert children.run(job, 120, "first").scores[0] == 11
        edit("parts/rule.py", "ACTION = 2")
        assert children.run(job, 120, "second").scores[0] == 12
        assert "not the one" in children.run(replace(job, code="other"), 120, "second").message
    finally:
        children.close()


@pytest.mark.parametrize("episode_list", ["v1", "test"])
def test_perfect_information_bounds_the_very_episodes_that_are_scored(episode_list):
    _, *jobs = jobs_of(["perfect-information", "myopic"], "menu:buying", episode_list=episode_list)
    foresight, myopic = (run_job(job).scores for job in jobs)
    assert foresight == pytest.approx(myopic, abs=1e-3)  # with one stage, nothing is left to know
    assert len(set(foresight)) > 5
