"""The quick ways through training: the compiled pass, workspaces, and the schedule."""

import numpy as np
import pytest

import sdpgym
from sdpgym import Graph, PolicyGraph
from sdpgym.lp.workers import LARGE_STAGE
from sdpgym_agents import SDDP, CEInfSDDP, Extensive
from sdpgym_agents.sddp.compiled.chain import ChainPass
from sdpgym_agents.sddp.plugins import forward
from support import refused


def cascade(reservoirs, stages, outcomes):
    size = {"reservoirs": reservoirs, "stages": stages, "outcomes": outcomes}
    return sdpgym.problem("HydrothermalCascade", **size)


def after(iterations):
    """A stopping rule. Unlike a limit in iterations, it lets the batches grow."""
    return lambda training: "enough" if training.iterations == iterations else None


@pytest.fixture
def passes(monkeypatch):
    """Makes every chain take the compiled pass, however small, and lists what that leaves over."""
    left, backward = [], ChainPass.backward

    def recording(*arguments):
        left.append(0)
        for points in backward(*arguments):
            left[-1] += len(points.states)
            yield points

    monkeypatch.setattr(forward, "_LEAST_SOLVES_TO_COMPILE", 0)
    monkeypatch.setattr(ChainPass, "backward", recording)
    return left


def random_chain(seed):
    """Two goods, with random prices, yields and demands, and a discount."""
    rng = np.random.default_rng(seed)

    def build(stage, node):
        stock = stage.state("stock", initial=[1, 2], high=5)
        draws = stage.random(
            "draws", rng.uniform(0.5, 2, (2 + node, 3)), rng.dirichlet([3] * (2 + node))
        )
        bought, sold = stage.variable("bought", high=2, shape=2), stage.variable("sold", shape=2)
        stage.require(stock.outgoing == draws[0] * stock.incoming / 2 + bought - sold)
        stage.require(sold.sum() <= 2 * draws[1])
        stage.profit(rng.uniform(1, 4, 2) * sold - draws[2] * bought)

    return PolicyGraph(build, Graph.linear(4, 0.9), sense=["min", "max"][seed % 2])


@pytest.mark.parametrize("seed", range(6))
def test_the_compiled_pass_reaches_the_extensive_form_from_below(seed, passes):
    problem = random_chain(seed)
    optimum = problem.sign * Extensive(problem).learn().result.value
    options = {"paths": [1, 5, 40][seed % 3], "selection": seed < 4, "stall": 60, "threads": 2}
    result = SDDP(problem, seed=seed, **options).learn(iterations=500).result
    assert len(passes) == result.iterations
    assert problem.sign * result.value == pytest.approx(optimum, abs=1e-7)


@pytest.mark.parametrize("reservoirs", [3, 24], ids=["compiled pass", "workspaces"])
def test_any_thread_count_gives_the_same_cuts(reservoirs, passes):
    problem = cascade(reservoirs, 3, 40)
    agents = [SDDP(problem, threads=n).learn(iterations=3) for n in (1, 2, 5)]
    assert bool(passes) == (agents[0]._policy.solver(1).effort < LARGE_STAGE) == (reservoirs == 3)
    for name, array in agents[0]._export().items():
        for other in agents[1:]:
            np.testing.assert_array_equal(other._export()[name], array)


def test_large_stages_reach_the_extensive_form():
    problem = cascade(22, 3, 2)
    agent = SDDP(problem, threads=2, stall=30).learn(iterations=3000)
    assert agent._policy.solver(1).effort >= LARGE_STAGE
    assert agent.result.value == pytest.approx(Extensive(problem).learn().result.value, rel=1e-7)


def test_the_compiled_pass_leaves_to_highs_what_the_kernel_cannot_solve(passes):
    """The kernel trusts no value that is 1e7 times what is typical, as the last stage's can be."""

    def build(stage, node):
        stock = stage.state("stock", initial=0, high=1)
        stage.cost(3 * stock.outgoing)
        if node:
            flood, short = stage.variable("flood"), stage.variable("short")
            small = stage.variable("small", high=1)
            stage.require(short + stock.incoming >= 1, flood == 1e9 * small)
            stage.require(small >= stage.random("storm", [0, 1]), flood + short >= 1e-3)
            stage.cost(5 * short + 1e-9 * flood)

    agent = SDDP(PolicyGraph(build, Graph.linear(2))).learn(iterations=5)
    assert agent.result.value == pytest.approx(3.5)
    assert sum(passes) > 0


def test_the_compiled_pass_reports_an_infeasible_stage(passes):
    def build(stage, node):
        stock = stage.state("stock", initial=0, high=3)
        stage.require(stock.outgoing == stock.incoming + stage.random("rain", [0, 2]))

    with refused(r"node [12] is infeasible.*stock=2.*rain=2"):
        SDDP(PolicyGraph(build, Graph.linear(3))).learn()
    assert passes


def test_a_batch_fits_the_cost_of_a_cut():
    sizes = {}
    for reservoirs in 4, 64:
        seen = sizes[reservoirs] = []
        note = [lambda training, seen=seen: seen.append(training.paths)]
        SDDP(cascade(reservoirs, 3, 20), stopping=[*note, after(13)], stall=99).learn()
    assert sizes[4][0] == 16
    assert set(sizes[64]) == {sizes[64][0]} <= {2, 3, 4}


def test_batches_open_small_where_the_compiled_pass_takes_them():
    seen = []
    rules = [lambda training: seen.append(training.paths), after(8)]
    SDDP(cascade(4, 12, 40), stopping=rules, stall=99).learn()
    assert seen[0] == 4
    assert seen == sorted(seen)
    assert seen[-1] == 16


def test_paths_of_the_iteration_before_keep_the_bound_valid_and_ignore_threads(passes, monkeypatch):
    mixed, mixed_with = [], ChainPass.mixed_with

    def recording(chain, earlier, rng):
        states = mixed_with(chain, earlier, rng)
        if earlier is not None:
            mixed.append((earlier == states[:, 1:2]).all(axis=(0, 2)).any())
        return states

    monkeypatch.setattr(ChainPass, "mixed_with", recording)
    problem = cascade(4, 5, 4)
    one, two = (
        SDDP(problem, threads=n, stopping=[after(40)], stall=99).learn().result for n in (1, 2)
    )
    assert mixed
    assert all(mixed)
    assert one.value == two.value
    optimum = Extensive(problem).learn().result.value
    assert optimum * (1 - 1e-6) <= one.value <= optimum * (1 + 1e-9)


def test_a_ring_converges_in_few_laps_of_cuts():
    """Whole volumes are optimal, so value iteration on them is exact."""
    prices, discount = [9, 7, 3, 2, 4, 8] * 4, 0.99

    def build(stage, week):
        volume, hydro = stage.state("volume", initial=3, high=6), stage.variable("hydro", high=2)
        stage.require(volume.outgoing + hydro <= volume.incoming + stage.random("rain", [0, 2]))
        stage.cost(prices[week] * (2 - hydro))

    kept, values = np.arange(7)[:, None, None] + [[0], [2]] - np.arange(3), np.zeros(7)
    for price in prices[::-1] * 100:
        costs = price * (2 - np.arange(3)) + discount * values[kept.clip(0, 6)]
        values = costs.min(axis=2, where=kept >= 0, initial=np.inf).mean(axis=1)
    # Exact backups take 460 steps to come within 1%, and cuts made going forward 24 times that.
    result = CEInfSDDP(PolicyGraph(build, Graph.cyclic(24, discount))).learn(iterations=900).result
    assert 0.99 * values[3] <= result.value <= values[3] * (1 + 1e-9)
