"""The agents that solve a tree: their values, their limits, and what they keep."""

import itertools
import threading
import time

import highspy
import numpy as np
import pytest

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.solver import Solver
from sdpgym_agents import Extensive, PerfectInformation, RollingHorizon, load
from sdpgym_agents.lookahead import extensive

DEMANDS, PRICES = [[1], [0, 2], [0, 1, 3]], [2, 5, 3]


def store():
    """Whole units are bought to meet each demand, and holding one costs 1."""

    def build(stage, node):
        stock, bought = stage.state("stock", initial=0), stage.variable("bought", integer=True)
        demand = stage.random("demand", DEMANDS[node])
        stage.require(stock.outgoing == stock.incoming + bought - demand)
        stage.cost(PRICES[node] * bought + stock.outgoing)

    return PolicyGraph(build, Graph.linear(3))


def by_recursion(demands, node=0, stock=0):
    if node == 3:
        return 0
    return np.mean(
        [
            min(
                PRICES[node] * (left + demand - stock)
                + left
                + by_recursion(demands, node + 1, left)
                for left in range(max(stock - demand, 0), 6)
            )
            for demand in demands[node]
        ]
    )


def fail(progress):
    raise ZeroDivisionError


@pytest.mark.parametrize("seconds", [None, 600])
def test_extensive_against_recursion(seconds):
    result = Extensive(store()).learn(seconds=seconds).result
    assert (result.value, result.kind) == (pytest.approx(by_recursion(DEMANDS)), "optimum")


def test_extensive_does_not_wait_for_a_step_that_has_no_clock(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(extensive, "_optimum", lambda *_: released.wait(60))
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=100).__next__)
    with pytest.raises(sdpgym.TooLargeError, match="more than 5 seconds"):
        Extensive(store()).learn(seconds=5)
    released.set()


def test_extensive_keeps_its_optimum_after_an_error():
    agent = Extensive(store())
    with pytest.raises(ZeroDivisionError):
        agent.learn(progress=fail)
    assert agent.result.value == pytest.approx(by_recursion(DEMANDS))


def test_rolling_horizon_solves_nothing_in_learn(monkeypatch):
    monkeypatch.setattr(Solver, "solve", fail)
    assert RollingHorizon(store()).learn(seconds=1e-6).result.stopped_by == "nothing to learn"


def test_perfect_information_stops_inside_a_batch_and_goes_on_later(monkeypatch):
    problem = store()
    whole = PerfectInformation(problem, episodes=12).learn().scores
    known = [by_recursion([[d] for d in path]) for path in itertools.product(*DEMANDS)]
    assert all(np.isclose(score, known).any() for score in whole)

    agent, now = PerfectInformation(problem, episodes=12), [0.0]
    with monkeypatch.context() as patch:
        patch.setattr(time, "perf_counter", lambda: now[0])
        run = highspy.Highs.run
        patch.setattr(highspy.Highs, "run", lambda self: (now.append(now.pop() + 100), run(self)))
        assert agent.learn(seconds=350).result.stopped_by == "seconds"
    assert len(agent.scores) == 4
    assert agent.learn().scores == pytest.approx(whole)


def test_perfect_information_keeps_its_episodes(tmp_path):
    problem = store()
    agent = PerfectInformation(problem, episodes=12)
    agent.seeds = np.arange(12, dtype=np.uint64)
    with pytest.raises(ZeroDivisionError):
        agent.learn(progress=fail)
    agent.save(tmp_path / "bound.zip")
    again = load(tmp_path / "bound.zip", problem)
    assert (len(again.scores), again.seeds.tolist()) == (10, list(range(12)))
    assert again.learn().scores == pytest.approx(agent.learn().scores)
