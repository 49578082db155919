import numpy as np
import pytest

import sdpgym
from sdpgym.model.processes import PeriodicVAR
from sdpgym.problems.hydrothermal.folder import read_system
from sdpgym_agents import SDDP, Myopic, PerfectInformation, PolicyGraphSDDP
from sdpgym_agents.risk import AVaR
from support import refused, within_error


def test_the_inflow_process_follows_its_formula(reference_data):
    problem = sdpgym.problem("HydrothermalAR", data=reference_data / "hydrothermal", stages=3)
    level, gamma, sigma = (
        np.loadtxt(reference_data / f"hydrothermal/{name}.csv", delimiter=",", skiprows=1)[:, 1:]
        for name in ("exp_mu", "gamma", "sigma_1")
    )
    envs = sdpgym.make_vec(problem, 6000)
    before = envs.reset(seed=0)[0][:, 5:]
    after = envs.step(np.zeros((6000, 4)))[0][:, 5:]
    noise = np.log(after / (level[1] * (1 - gamma[1] + gamma[1] * before / level[0])))
    assert all(within_error(column, 0) for column in noise.T)
    np.testing.assert_allclose(np.cov(noise.T), sigma, rtol=0.08, atol=0.005)


def test_the_built_in_process_is_the_fit_of_the_record(reference_data):
    system = read_system(reference_data / "hydrothermal")
    fitted, built_in = (
        PeriodicVAR.fit(system.record, system.first_inflow),
        sdpgym.problem("HydrothermalAR", stages=2).process,
    )
    for name in "level", "gamma", "covariance":
        np.testing.assert_allclose(getattr(built_in, name), getattr(fitted, name), atol=1e-6)


def test_low_storage_calls_for_thermal_output():
    def thermal_cost(name, **parameters):
        env = sdpgym.make(name, stages=2, **parameters)
        env.reset(seed=0)
        return env.step(np.full(4, 0.3))[4]["costs"]["thermal"]

    free = thermal_cost("HydrothermalAR")
    assert thermal_cost("HydrothermalSecurity", storage_share=0) == pytest.approx(free)
    fleets = sdpgym.problem("HydrothermalAR", stages=1).system.thermal
    flat_out = sum(fleet[:, 1] @ fleet[:, 2] for fleet in fleets)
    assert thermal_cost("HydrothermalSecurity", storage_share=1, thermal_share=1) == pytest.approx(
        flat_out
    )


def test_a_day_of_production_on_paper_and_the_gain_from_storing():
    problem = sdpgym.problem("Production", goods=2)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    seen, _, _, _, info = env.step(problem.encode_action([10, 15, 4, 12]))  # demand is 10
    assert (seen[1:3].tolist(), info["repaired"]) == (pytest.approx([6, 5], abs=1e-4), True)
    assert info["costs"] == pytest.approx(
        {"production": 2700, "sales": -1800, "holding": 195}, rel=1e-5
    )
    problem = sdpgym.problem("Production", demand="normal", mean=18, goods=2)
    agents = {"sddp": SDDP(problem).learn(iterations=10), "myopic": Myopic(problem)}
    gain = sdpgym.compare(problem, agents, 500).difference("sddp", "myopic")
    assert gain.mean > gain.ci


def test_a_week_of_trading_on_paper():
    problem = sdpgym.problem("Portfolio", assets=1, stages=2)
    env = sdpgym.make(problem)
    env.reset(seed=0)
    (_, held, cash, market, _, own), *_ = env.step(problem.encode_action(50))
    assert (held, cash) == pytest.approx((50, 49.95), rel=1e-5)
    beta = np.random.RandomState(0).uniform(size=2)[1] + 0.5
    wealth = 50 * (1.0005 + beta * (market - 0.0005) + own) + 49.95 * 1.0005
    assert env.step(problem.encode_action(0))[1] == pytest.approx(wealth, rel=1e-5)


def test_a_very_averse_investor_stays_in_the_bank():
    problem = sdpgym.problem("Portfolio", assets=4, stages=4)
    settings = {"nodes": 4, "samples": 10}
    averse, neutral = (
        sdpgym.evaluate(
            problem, SDDP(problem, risk=risk, discretisation=settings).learn(iterations=8), 500
        )
        for risk in (AVaR(tail=0.1), "mean")
    )
    assert averse.scores == pytest.approx(100 * 1.0005**3)
    assert neutral.mean - neutral.ci > averse.mean


def test_airline_requests_are_a_gamma_mixture_of_poissons(reference_data):
    process = sdpgym.problem("Airline", data=reference_data / "airline", itineraries=1).process
    paths = process.paths(14, 20_000)
    totals, scale = paths[:, -1, 6], 1.5 * 0.9  # AH, B1: k = 3, theta = 1.5
    np.testing.assert_array_equal(totals, paths[:, :, 0].sum(axis=1))
    assert within_error(totals, 3 * scale)
    assert within_error((totals - 3 * scale) ** 2, 3 * scale * (1 + scale))


def test_bookings_cancel_by_rounding_and_fit_the_cabins():
    problem = sdpgym.problem("Airline", itineraries=1, dates=4, economy_seats=30, business_seats=3)
    envs = sdpgym.make_vec(problem, 10)
    envs.reset(seed=0)
    for _ in range(4):
        seen = envs.step(np.full((10, 6), 0.6))[0]
    booked, cancelled = seen[:, 1:7], seen[:, 7:13]
    np.testing.assert_array_equal(cancelled, (booked + 5) // 10)
    assert ((booked - cancelled)[:, 2:].sum(axis=1) == 30).all()
    assert ((booked - cancelled)[:, :2].sum(axis=1) <= 3).all()


def test_protecting_seats_lies_between_myopia_and_foresight():
    problem = sdpgym.problem("Airline", itineraries=1, dates=6, economy_seats=30)
    agent = PolicyGraphSDDP(problem, integer_cuts="benders", relax_after=0, episodes=2)
    agents = {"planner": agent.learn(iterations=15), "myopic": Myopic(problem)}
    table = sdpgym.compare(
        problem, agents | {"bound": PerfectInformation(problem, episodes=20).learn()}, 20
    )
    gain = table.difference("planner", "myopic")
    assert gain.mean > gain.ci
    assert table.difference("bound", "planner").mean > 0


@pytest.mark.parametrize("name", ["Portfolio", "Airline", "HydrothermalAR"])
def test_a_missing_table_is_named(name, tmp_path):
    with refused("Cannot read .*csv"):
        sdpgym.problem(name, data=tmp_path)
