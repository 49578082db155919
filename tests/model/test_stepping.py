"""A policy graph's env gives the same episodes by one compiled call as in parts."""

import copy

import numba
import numpy as np
import pytest

import sdpgym
from graph_support import RandomGraph, reservoir
from sdpgym.envs import streams
from sdpgym.model.graph import stepping
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.simulator import GraphSimulator
from sdpgym.model.graph.stepping import CompiledStep
from support import refused, rollout


def hidden_regime(most=4):
    """Two models that differ in their edges and their outcomes, on a graph that stops at random."""

    def build(stage, node):
        stock = stage.state("stock", initial=1, high=most)
        chances = sdpgym.ByModel({"low": [0.6, 0.3, 0.1], "high": [0.1, 0.2, 0.7]})
        demand = stage.random("demand", np.array([0, 1, 2]) + 10 * node, chances)
        bought = stage.variable("bought", low=None)
        stage.require(stock.outgoing == stock.incoming + bought - demand)
        stage.cost((1 + node) * bought)

    onward = sdpgym.ByModel({"low": {0: 0.7, 1: 0.2}, "high": {0: 0.1, 1: 0.5}})
    graph = sdpgym.Graph({0: 1}, {0: onward, 1: {0: 0.8}})
    return sdpgym.PolicyGraph(build, graph, models={"low": 0.25, "high": 0.75})


PROBLEMS = {
    "markov": lambda: RandomGraph(3).problem(),
    "hidden": hidden_regime,
    "hydrothermal": lambda: sdpgym.problem("Hydrothermal", stages=3, outcomes=5),
    "open range": lambda: hidden_regime(np.inf),
}


@pytest.fixture(autouse=True)
def compiled(monkeypatch):
    monkeypatch.setattr(CompiledStep, "patience", 0)


def episodes(problem, count, steps=6):
    envs = sdpgym.make_vec(problem, count)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, len(problem.actions)))
    columns = [envs.reset(seed=0)[0]]
    for action in actions:
        *results, info = envs.step(np.tile(action, (count, 1)))
        columns += [*results, info.get("repaired", np.zeros(count))]
    return np.column_stack(columns)


@pytest.mark.parametrize("name", PROBLEMS)
def test_one_call_gives_the_same_bits_as_the_parts(name, monkeypatch):
    calls, play = [], CompiledStep.play
    monkeypatch.setattr(CompiledStep, "play", lambda *given: calls.append(1) or play(*given))
    whole = episodes(PROBLEMS[name](), 30)
    assert len(calls) >= 4
    monkeypatch.setattr(GraphSimulator, "_compiled_step", lambda *_: None)
    assert np.array_equal(whole, episodes(PROBLEMS[name](), 30))


def test_neither_threads_nor_the_batch_nor_a_copy_change_an_episode(monkeypatch):
    problem = PROBLEMS["hydrothermal"]()
    alone = episodes(problem, 50)
    monkeypatch.setattr(stepping, "_LEAST_SHARE", 7)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    assert np.array_equal(alone, episodes(problem, 50))
    assert np.array_equal(alone[:1], episodes(copy.deepcopy(problem), 1))


def test_what_the_kernel_leaves_unsolved_is_solved_in_parts(monkeypatch):
    expected, play = episodes(hidden_regime(), 20), CompiledStep.play

    def failing(self, records, inputs):
        before = records.copy()
        play(self, records, inputs)
        records[::2], records[::2, -1] = before[::2], np.nan
        return 1

    monkeypatch.setattr(CompiledStep, "play", failing)
    assert np.array_equal(expected, episodes(hidden_regime(), 20))


def test_an_infeasible_stage_is_reported():
    problem = reservoir(spill=False)
    with refused("infeasible|no feasible"):
        episodes(problem, 20)
    with refused("infeasible|no feasible"):
        [rollout(sdpgym.make(problem), lambda _: np.ones(1), seed) for seed in range(20)]


def test_sampling_follows_the_probabilities_and_bayes_rule():
    sampler = (problem := hidden_regime()).sampler
    levels = (np.arange(20) + 0.5) / 20  # a grid on which each probability is met exactly
    noise = np.array(np.meshgrid(levels, levels, levels)).reshape(3, -1)
    here = sampler.start(noise)
    here = here._replace(beliefs=np.tile([0.25, 0.75], (8000, 1)))
    after = sampler.advance(problem.nodes[0].transitions, 0, here, here.states, noise, True)
    assert np.mean(after.nodes == END) == pytest.approx(0.25 * 0.1 + 0.75 * 0.4)
    met = (after.nodes == 1) & (after.randoms[:, 0] == 12)
    joint = np.array([0.25 * 0.2 * 0.1, 0.75 * 0.5 * 0.7])
    assert met.mean() == pytest.approx(joint.sum())
    assert after.beliefs[met] == pytest.approx(np.tile(joint / joint.sum(), (met.sum(), 1)))


@pytest.mark.parametrize("last", [5, 20, 300])
def test_noise_made_in_blocks_is_the_same(last):
    key = 2**64 - 12345
    stream = streams.EpisodeStream(key, 3, last)
    assert all(stream.at(k) == streams.uniforms(key, k, 3) for k in range(last + 5))
