"""dp and dp-waning when they are stopped, and dp with its tables in a directory."""

import errno
import itertools
import json
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import sdpgym
import sdpgym_agents
from dp_support import Workshop, streamed
from sdpgym import Average, Discounted, Finite
from sdpgym.errors import TooLargeError
from sdpgym.lp import clock
from sdpgym.model import Between, Chance, Variable, minimum, where
from sdpgym_agents import DP, WaningDP
from sdpgym_agents.dp.streamed import directory
from support import refused

CRITERIA = [Finite(4), Discounted(0.8), Average(30, 5)]


class Timed(Workshop):
    """Each call of the model takes a tenth of a second on a clock of its own."""

    def __init__(self, seed, criterion, monkeypatch):
        super().__init__(seed, criterion)
        self.calls = calls = itertools.count()
        now = [0.0]
        monkeypatch.setattr(Timed, "tick", lambda _: now.__setitem__(0, next(calls) / 10), False)
        monkeypatch.setattr(clock, "now", lambda: now[0])

    def decide(self, period, state, action):
        self.tick()
        return super().decide(period, state, action)

    def wear(self, values, outcome):
        self.tick()
        return super().wear(values, outcome)


def holds(result, optimum, sign=1):
    return -1e-9 <= sign * (optimum - result.value) <= result.error + 1e-9


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_streamed_solve_stops_in_time_in_every_phase(criterion, monkeypatch):
    problem = Workshop(1, criterion)
    exact, kinds = DP(problem).learn(), set()
    timed = Timed(1, criterion, monkeypatch)
    whole = streamed(timed, threads=1).learn().result.seconds
    for share in 0.05, 0.6, 0.8, 0.95:
        agent = streamed(timed, threads=1).learn(seconds=share * whole)
        result = agent.result
        assert result.stopped_by == "seconds"
        assert result.seconds <= share * whole + 1
        kinds.add(result.kind)
        if result.kind == "bound":
            assert holds(result, exact.result.value, problem.sign)
            if not isinstance(criterion, Average):  # the policy so far is within the bounds too
                earned = exact.result.value + problem.sign * sdpgym.regret(agent, exact).mean
                assert holds(result, earned, problem.sign)
        else:
            assert result.value is None
        assert agent.learn().result.value == pytest.approx(exact.result.value, rel=1e-8)
    assert kinds == {"estimate", "bound"}


@pytest.mark.parametrize(
    ("kind", "criterion"), [(DP, Finite(40)), (DP, Discounted(0.8)), (WaningDP, Finite(40))]
)
def test_listing_states_stops_in_time(kind, criterion, monkeypatch):
    problem = Timed(0, criterion, monkeypatch)
    agent = kind(problem).learn(seconds=0.3)
    assert (agent.result.value, agent.result.stopped_by) == (None, "seconds")
    assert agent.result.seconds <= 0.6
    assert "myopic" in agent.result.note or "cut short" in agent.result.note
    agent.predict(sdpgym.make(problem).reset(seed=0)[0])
    assert agent.learn().result.value == pytest.approx(kind(problem).learn().result.value)


@pytest.mark.parametrize("make", [DP, streamed])
@pytest.mark.parametrize(("criterion", "call"), [(Finite(4), 1), (Finite(4), 6), (Average(), 2)])
def test_an_error_loses_no_policy(make, criterion, call, tmp_path):
    problem, calls = Workshop(0, criterion), itertools.count(1)
    optimum, agent = DP(problem).learn().result.value, make(problem)
    with pytest.raises(ZeroDivisionError):
        agent.learn(progress=lambda _: 1 / (call - next(calls)))
    assert agent.result.kind == ("estimate" if call == 1 else "bound")
    assert call == 1 or holds(agent.result, optimum)
    agent.save(tmp_path / "policy.zip")
    loaded = sdpgym_agents.load(tmp_path / "policy.zip", problem)
    assert loaded.action(problem.initial_state) == agent.action(problem.initial_state)
    if problem.horizon:
        with refused("stopped before it had values for period 0"):
            loaded.value(problem.initial_state)
    for going_on in agent, loaded:
        assert going_on.learn().result.value == pytest.approx(optimum, rel=1e-8)


def test_a_refused_model_leaves_no_policy():
    agent = DP(sdpgym.problem("LostSales", lead_time=3), memory_limit=1e-5)
    with pytest.raises(TooLargeError, match=r"[\d,]+ states.*option directory"):
        agent.learn()
    assert not agent.trained


@pytest.mark.parametrize("make", [DP, streamed])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_bounds_close_in(make, criterion):
    result = make(Workshop(2, criterion)).learn().result
    shown = [progress for progress in result.history if progress.value is not None]
    assert len(shown) > 1
    assert all(holds(progress, result.value) for progress in shown)
    assert all(a.error >= b.error for a, b in itertools.pairwise(shown))


class Chain(sdpgym.DynamicProgram):
    """A walk to the end of a line, where each period costs 1, with a chance of starting again."""

    actions = (Variable("nothing", 0, 0),)
    initial_state = (0,)

    def __init__(self, length, criterion, restart=0.0):
        self.variables = (Variable("place", 0, length + 9),)
        self.end, self.criterion, self.restart, self.calls = length - 1, criterion, restart, [0]

    def options(self, period, state):
        return (Between(0, 0),)

    def decide(self, period, state, action):
        self.calls[0] += 1
        return (minimum(state[0] + 1, self.end),), {"cost": 1.0 * (state[0] == self.end)}

    def chances(self, period):
        law = {0: 1 - self.restart, 1: self.restart}
        return [Chance(law, lambda place, again: ((where(again > 0, 0, place[0]),), {}), on=(0,))]


@pytest.mark.parametrize(
    ("criterion", "restart", "value"),
    [(Discounted(0.9999), 0, 0.9999**19_999 / 0.0001), (Average(), 1e-4, 0.9999**19_999)],
)
def test_a_long_chain_takes_few_calls_and_iterations(criterion, restart, value):
    problem = Chain(20_000, criterion, restart)
    agent = DP(problem).learn()
    assert (agent.result.kind, agent.result.value) == ("optimum", pytest.approx(value, rel=1e-8))
    assert agent.result.iterations < 5
    assert problem.calls[0] < 200
    assert len(agent.policy()) == 20_000


def test_a_long_chain_may_fail_on_states_that_it_never_meets():
    class Fragile(Chain):
        def decide(self, period, state, action):
            assert np.all(state[0] <= self.end)
            return super().decide(period, state, action)

    assert DP(Fragile(90, Discounted(0.9))).learn().result.value == pytest.approx(0.9**89 * 10)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("criterion", [Finite(4), Average()])
def test_a_killed_solve_resumes_from_its_directory(criterion, tmp_path, monkeypatch):
    problem, copies = Timed(0, criterion, monkeypatch), []

    def copy(_):  # what a kill would leave, with the scratch files and without any tidying
        copies.append(shutil.copytree(tmp_path / "tables", tmp_path / str(len(copies))))

    whole = DP(problem, directory=tmp_path / "tables").learn(progress=copy).result
    assert whole.value == pytest.approx(DP(problem).learn().result.value, rel=1e-8)
    resumed = [DP(problem, directory=copies[index]).learn().result for index in (0, -3, -1)]
    assert [result.value for result in resumed] == pytest.approx([whole.value] * 3, rel=1e-8)
    assert whole.seconds > resumed[0].seconds > resumed[2].seconds
    assert len(files(copies[0])) == len(files(tmp_path / "tables"))


def test_a_directory_lifts_the_memory_limit_from_the_model(tmp_path):
    problem = sdpgym.problem("LostSales", lead_time=3, max_order=7)
    with pytest.raises(TooLargeError):
        DP(problem, memory_limit=5e-5).learn()
    agent = DP(problem, memory_limit=0.0005, directory=tmp_path / "tables").learn(iterations=2)
    assert holds(agent.result, 4.59872)
    assert agent.learn().result.value == pytest.approx(4.59872, abs=1e-5)
    agent.save(tmp_path / "policy.zip")
    shutil.rmtree(tmp_path / "tables")
    loaded = sdpgym_agents.load(tmp_path / "policy.zip").learn()
    assert loaded.action((0, 0, 0)) == agent.action((0, 0, 0)) > 0
    assert not (tmp_path / "tables").exists()


def test_another_models_tables_are_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    DP(sdpgym.problem("SmallInventory"), directory=tmp_path).learn()
    before = files(tmp_path)
    for parameters, options in ({"holding": 2}, {}), ({}, {"method": "backward"}):
        with refused(r"holds the tables of another model or method \(SmallInventory\(\)\)"):
            DP(
                sdpgym.problem("SmallInventory", **parameters), directory=tmp_path, **options
            ).learn()
    assert files(tmp_path) == before
    assert before["notes.txt"] == b"mine"


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="room is taken in another way")
def test_a_full_disk_destroys_nothing(tmp_path, monkeypatch):
    problem = sdpgym.problem("LostSales")
    agent = DP(problem, directory=tmp_path).learn(iterations=2)
    before, action = files(tmp_path), agent.action((0, 0))

    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "posix_fallocate", full)
        with refused("Cannot keep tables in .*No space left.*Make room"):
            agent.learn()
    assert (files(tmp_path), agent.action((0, 0))) == (before, action)
    assert agent.learn().result.value == pytest.approx(DP(problem).learn().result.value)


def test_a_model_too_large_for_the_disk_is_refused_before_it_is_listed(tmp_path, monkeypatch):
    monkeypatch.setattr(directory.shutil, "disk_usage", lambda _: SimpleNamespace(free=1e9))
    with pytest.raises(TooLargeError, match=r"[\d,]{10,} states.* has 1 GB free.*classic rule"):
        DP(sdpgym.problem("LostSales", lead_time=10, max_order=7), directory=tmp_path).learn()
    assert not files(tmp_path)


def test_a_directory_that_cannot_serve_is_named(tmp_path):
    problem, tables = sdpgym.problem("SmallInventory"), tmp_path / "tables"

    def solve_again(_):
        with refused("Another solve is using"):
            DP(problem, directory=tables).learn()

    DP(problem, directory=tables).learn(progress=solve_again)
    index = tables / "sdpgym-tables.json"
    with refused("Cannot keep tables in"):
        DP(problem, directory=index).learn()
    contents = json.loads(index.read_text())
    values = tables / contents["arrays"]["values_1"]["file"]
    for path, data, cause in [
        (values, bytes(values.stat().st_size), "damaged"),
        (values, b"", "damaged"),
        (index, b"{", "damaged"),
        (index, json.dumps(contents | {"facts": {}}).encode(), "damaged"),
        (index, json.dumps(contents | {"version": 2}).encode(), "Upgrade"),
    ]:
        path.write_bytes(data)
        with refused(cause):
            DP(problem, directory=tables).learn()


@pytest.mark.parametrize("name", ["policy-1-dp-packed.zip", "tables-1"])
def test_stored_tables_still_open(name, tmp_path):
    stored, problem = (
        Path(__file__).parents[1] / "formats/stored" / name,
        sdpgym.problem("LostSales"),
    )
    if stored.is_dir():
        agent = DP(problem, directory=shutil.copytree(stored, tmp_path / name)).learn()
        assert agent.result.iterations == 1
    else:
        agent = sdpgym_agents.load(stored)
    assert agent.policy() == DP(problem).learn().policy()
