import numpy as np
import pytest
from scipy import stats

import sdpgym
from graph_support import reservoir
from sdpgym import Graph, PolicyGraph, processes
from sdpgym_agents import (
    SDDP,
    Extensive,
    Myopic,
    PerfectInformation,
    RollingHorizon,
    load,
    statistical_bound,
)
from sdpgym_agents.scenarios import Discretisation, Lattice, quantisers
from support import refused, within_error

# Buying at 2 to sell at 5 against normal(20, 4) demand: order its 0.6 quantile.
ORDER = stats.norm.ppf(0.6, 20, 4)
PROFIT = 3 * 20 - 5 * 4 * stats.norm.pdf(stats.norm.ppf(0.6))


def newsvendor(demand, stages=2):
    """Stock bought in one stage is sold in the next, or else lost."""

    def build(stage, node):
        stock, sold = stage.state("stock", initial=0, high=60), stage.variable("sold", low=None)
        stage.require(sold <= stock.incoming, sold <= demand(stage, node))
        stage.profit(5 * sold - 2 * stock.outgoing)

    return PolicyGraph(build, Graph.linear(stages), sense="max")


def independent():
    return newsvendor(lambda stage, node: stage.random("demand", stats.norm(20, 4)) if node else 0)


def correlated(stages=4):
    process = processes.AR(20, constant=4, phi=0.8, sigma=4)
    return newsvendor(lambda stage, node: stage.process("demand", process), stages)


def test_even_samples_come_closer_to_the_closed_form():
    def error(sampling):
        forms = (
            Discretisation(independent(), seed=s, samples=32, sampling=sampling) for s in range(8)
        )
        return np.mean([abs(Extensive(form.graph).learn().result.value - PROFIT) for form in forms])

    assert max(error("latin"), error("sobol")) < error("random") / 3


def test_the_value_of_a_sample_is_never_called_a_bound():
    problem = independent()
    agent = SDDP(problem, discretisation={"samples": 400}).learn()
    assert (agent.result.kind, agent.result.value) == ("estimate", pytest.approx(PROFIT, rel=2e-3))
    assert "not the true one" in agent.result.note
    assert problem.decode_action(agent.predict([0, 0, 0])[0]) == pytest.approx(ORDER, abs=0.05)
    table = sdpgym.compare(problem, {"sddp": agent}, 5000)
    assert table.rows[0].reference is None
    assert within_error(table.trials["sddp"][0].evaluation.scores, PROFIT)


@pytest.mark.parametrize(
    ("settings", "loss"),
    [
        ({"method": "time-series", "samples": 200}, 0.003),
        ({"method": "lattice", "nodes": 30}, 0.01),
    ],
)
def test_both_forms_of_a_process_near_the_closed_form(settings, loss, tmp_path):
    """Each day is a newsvendor around the forecast, whose mean stays 20."""
    problem = correlated()
    agent = SDDP(problem, discretisation=settings).learn(iterations=15)
    assert agent.result.value == pytest.approx(3 * PROFIT, rel=0.02)

    def optimal(seen):
        return problem.encode_action((ORDER + 0.8 * (seen[2] - 20)) * (seen[0] < 3))

    agent.save(tmp_path / "policy")
    table = sdpgym.compare(
        problem, {"sddp": load(tmp_path / "policy", problem), "optimal": optimal}, 2000
    )
    behind = table.difference("optimal", "sddp")
    assert -2 * behind.ci < behind.mean < loss * 3 * PROFIT
    assert agent.discretisation.plot().axes[0].collections


def test_sddp_on_a_discretised_model_equals_its_extensive_form():
    for settings in {"method": "time-series", "samples": 3}, {"method": "lattice", "nodes": 3}:
        form = Discretisation(sdpgym.problem("HydrothermalAR", stages=3), **settings)
        agent = SDDP(form.problem, discretisation=form).learn()
        assert agent.result.value == pytest.approx(
            Extensive(form.graph).learn().result.value, rel=1e-7
        )
        assert not any(solver.fallbacks for solver in agent._policy._solvers.values())


def test_a_time_series_is_shown_as_the_process_and_its_graph_as_discretised():
    problem = sdpgym.problem("Production", demand="brownian", goods=1, stages=3)
    agent = SDDP(problem).learn(iterations=2)
    assert within_error(agent.simulate(200)["demand"][:, 2], 10)
    assert within_error(agent.discretisation.plot().axes[0].collections[2].get_offsets()[:, 1], 10)
    assert agent.discretisation.graph.name == "Production (discretised)"
    assert Discretisation(problem, nodes=10).method == "lattice"


def test_a_sampler_may_work_in_place_and_a_floor_adds_no_distance():
    def step(stage, states, uniforms):
        states += uniforms
        return states

    assert SDDP(follow(step)).learn().result.value == pytest.approx(1 + 1.5 + 2, rel=0.01)
    process = processes.AR(100, constant=20, phi=0.8)
    plain, floored = (
        Lattice.of(one, 3, paths=500).distance for one in (process, process.at_least(0))
    )
    assert floored == pytest.approx(plain)


def test_the_statistical_bound_covers_the_true_optimum():
    found = [
        statistical_bound(independent(), repeats=5, samples=6, iterations=8, seed=s)
        for s in range(12)
    ]
    assert sum(bound.value >= PROFIT for bound in found) >= 11
    assert np.mean([bound.value for bound in found]) < 1.1 * PROFIT
    with refused("lattice"):
        statistical_bound(sdpgym.problem("Production", stages=2))


@pytest.mark.parametrize("quantiser", ["k-means", "competitive", "robust", "voronoi"])
def test_a_lattice_keeps_the_moments_of_an_autoregression(quantiser):
    lattice = Lattice.of(processes.AR(5, constant=1, phi=0.5), 4, nodes=60, quantiser=quantiser)
    mean, variance = 2 + 3 * 0.5**3, 1 + 0.25 + 0.25**2
    before, after = (lattice.values[stage][:, 0] for stage in (2, 3))
    odds, joint = (
        lattice.probabilities(3),
        lattice.probabilities(2)[:, None] * lattice.transitions[3],
    )
    assert odds @ after == pytest.approx(mean, abs=0.04)
    assert odds @ (after - mean) ** 2 == pytest.approx(variance, rel=0.06)
    assert (before - 2.75) @ joint @ (after - mean) == pytest.approx(0.5 * 1.25, rel=0.08)


def test_the_distance_of_two_nodes_from_a_normal():
    lattice = Lattice.of(processes.AR(0, phi=0), 3, nodes=2)
    assert lattice.distance == pytest.approx(np.sqrt(1 - 2 / np.pi), rel=0.04)


def test_an_empty_cell_is_dropped(monkeypatch):
    monkeypatch.setattr(quantisers, "k_means", lambda sample, start: np.array([[1.0], [99], [-1]]))
    lattice = Lattice.of(processes.AR(0, phi=0), 3, nodes=3, paths=500)
    assert lattice.transitions[2].sum(axis=1) == pytest.approx([1, 1])
    assert lattice.locate(1, np.array([[99.0], [-5]])).tolist() == [0, 1]


def test_the_ready_made_processes_have_their_moments():
    last = lambda process, stages: process.paths(stages, 40_000)[:, -1, 0]  # noqa: E731
    assert within_error(
        last(processes.GeometricBrownian(2, drift=0.1, volatility=0.3), 4), 2 * np.exp(0.3)
    )
    assert within_error(
        last(processes.ARMA(0, phi=0.5, theta=0.3), 15) ** 2, (1 + 0.3 + 0.09) / 0.75
    )
    garch = processes.ARGarch(0, mu=0, phi=0.5, omega=0.3, alpha_1=0.1, alpha_2=0.6)
    assert within_error(last(garch, 15) ** 2, 1 / 0.75)
    assert within_error(last(processes.AR(0, phi=0.6).at_least(0), 15), 1.25 * stats.norm.pdf(0))


def test_a_fit_recovers_a_periodic_process_despite_gaps():
    figures = {
        "level": [[10, 50], [30, 20]],
        "gamma": [[0.2, 0.8], [0.6, 0.4]],
        "covariance": [[[0.01, 0.005], [0.005, 0.02]], [[0.02, 0], [0, 0.01]]],
    }
    record = processes.PeriodicVAR([10, 50], **figures).paths(6000, 1)[0]
    record[100:130, 1] = np.nan
    fitted = processes.PeriodicVAR.fit(record, [10, 50], seasons=2)
    np.testing.assert_allclose(fitted.level, figures["level"], rtol=0.02)
    np.testing.assert_allclose(fitted.gamma, figures["gamma"], atol=0.06)
    np.testing.assert_allclose(fitted.covariance, figures["covariance"], atol=0.002)


def test_a_fan_orders_the_fractile_and_its_certainty_equivalent_the_mean():
    problem = correlated(2)
    for options, order in ({"scenarios": 200}, ORDER), ({"certainty_equivalent": True}, 20):
        actions, _ = RollingHorizon(problem, **options).predict([[0, 0, 20], [0, 0, 30]])
        assert problem.decode_action(actions).ravel() == pytest.approx([order, order + 8], abs=0.1)


def test_rolling_lies_between_myopia_and_foresight():
    problem = reservoir()
    agents = {"rolling": RollingHorizon(problem), "myopic": Myopic(problem)}
    table = sdpgym.compare(
        problem, agents | {"bound": PerfectInformation(problem, episodes=60).learn()}, 60
    )
    assert [row.agent for row in table.rows] == ["rolling", "myopic", "bound"]
    assert table.difference("rolling", "bound").mean > 0


def follow(step, graph=None):
    process = processes.MarkovProcess([1.0], step)
    return PolicyGraph(
        lambda stage, _: stage.cost(stage.process("p", process)), graph or Graph.linear(3)
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: follow(lambda t, x, u: u[:, 0]), r"shape \(3,\); it must have shape \(3, 1\)"),
        (lambda: follow(lambda t, x, u: x * [1, np.nan][t - 1]).fingerprint, "stage 2 holds NaN"),
        (lambda: follow(lambda t, x, u: u, Graph.cyclic(2, 0.5)), "linear graph"),
        (lambda: processes.Sampled(lambda u: np.ones(2)), "shape"),
        (
            lambda: SDDP(follow(lambda t, x, u: u.round())).learn(),
            "2 distinct samples, too few for 10",
        ),
        (lambda: Discretisation(follow(lambda t, x, u: u), method="time-series"), "not affine"),
        (lambda: Discretisation(independent(), method="lattice"), "no Markov process"),
        (lambda: SDDP(independent(), discretisation={"sample": 5}), "Did you mean 'samples'"),
        (lambda: SDDP(reservoir(), discretisation={"samples": 5}), "Only a policy graph with"),
        (lambda: follow(lambda x, u: x), "function of"),
        (lambda: Discretisation(independent()).plot(9), "entry cannot be 9"),
        (lambda: Discretisation(correlated(), method="time-series", nodes=5), "shape a lattice"),
        (lambda: Extensive(independent()), "continuous"),
        (lambda: processes.AR([1, 2], phi=[1, 2, 3]), "one length"),
        (lambda: processes.PeriodicVAR.fit(np.ones((12, 1)), [1]), "three pairs"),
    ],
)
def test_faults_are_named(make, cause):
    with refused(cause):
        make()
