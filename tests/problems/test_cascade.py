import numpy as np
import pytest
from scipy.optimize import linprog

import sdpgym
from sdpgym.problems.hydrothermal.cascade import SEA
from sdpgym_agents import Extensive
from support import refused


def cascade(**parameters):
    return sdpgym.problem("HydrothermalCascade", **parameters)


def optimum(system):  # noqa: C901
    """The extensive form, written entry by entry from the figures."""
    columns, rows = [], []
    stages, outcomes, reservoirs = system.inflow_noise.shape

    def column(cost, high=None):
        columns.append((cost, (0, high)))
        return len(columns) - 1

    def branch(t, outcome, before, weight):
        volumes = [column(0, size) for size in system.storage]
        water = [{volume: 1} for volume in volumes]
        power = [
            {column(weight * system.deficit_price): 1, column(weight * system.excess_price): -1}
            for _ in system.load
        ]
        for i in range(reservoirs):
            turbined = column(weight * system.turbine_price, system.turbine_capacity[i])
            power[system.bus[i]][turbined] = system.productivity[i]
            for outlet in turbined, column(weight * system.spill_price):
                water[i][outlet] = 1
                if system.downstream[i] != SEA:
                    water[system.downstream[i]][outlet] = -1
        for k, bus in enumerate(system.plant_bus):
            power[bus][column(weight * system.plant_price[k], system.plant_capacity[k])] = 1
        for a, b in system.lines:
            for origin, target in (a, b), (b, a):
                sent = column(weight * system.exchange_price, system.line_capacity)
                power[origin][sent], power[target][sent] = -1, 1
        noise = system.inflow_noise[t, outcome]
        for i, inflow in enumerate(system.inflow_mean[t] + system.inflow_deviation[t] * noise):
            if before:
                rows.append((water[i] | {before[i]: -1}, inflow))
            else:
                rows.append((water[i], inflow + system.initial_storage[i]))
        rows.extend(zip(power, system.load, strict=True))
        for following in range(outcomes if t + 1 < stages else 0):
            branch(t + 1, following, volumes, weight / outcomes)

    for outcome in range(outcomes):
        branch(0, outcome, None, 1 / outcomes)
    matrix = np.zeros((len(rows), len(columns)))
    for row, (entries, _) in zip(matrix, rows, strict=True):
        row[list(entries)] = list(entries.values())
    costs, bounds = zip(*columns, strict=True)
    return linprog(costs, A_eq=matrix, b_eq=[right for _, right in rows], bounds=bounds).fun


@pytest.mark.parametrize("reservoirs", [1, 6, 17, 26])
def test_the_optimum_is_that_of_the_figures(reservoirs):
    problem = cascade(reservoirs=reservoirs, stages=3, outcomes=2, instance_seed=reservoirs)
    assert Extensive(problem).learn().result.value == pytest.approx(optimum(problem.system), 1e-7)


def test_the_env_lets_a_planner_earn_the_optimum():
    problem = cascade(reservoirs=16, outcomes=1)
    score = sdpgym.evaluate(problem, Extensive(problem).learn(), episodes=2)
    assert score.mean == pytest.approx(optimum(problem.system), 1e-4)


@pytest.mark.parametrize(("reservoirs", "buses", "lines"), [(5, 1, 0), (16, 2, 1), (40, 5, 5)])
def test_the_system_grows_with_the_reservoirs(reservoirs, buses, lines):
    problem = cascade(reservoirs=reservoirs, stages=2)
    system = problem.system
    assert (len(system.load), len(system.lines)) == (buses, lines)
    assert system.downstream[:4].tolist() == [1, 2, 3, SEA]
    assert system.downstream[-1] == SEA
    assert system.inflows(1).min() > 0
    assert problem.decode_action(np.ones(reservoirs)) == pytest.approx(system.storage)


def test_only_the_seed_changes_the_plants():
    loads = [
        cascade(**parameters).system.load
        for parameters in ({"stages": 1}, {"stages": 2, "outcomes": 3}, {"instance_seed": 1})
    ]
    assert loads[0] == loads[1] != loads[2]


def test_too_many_inflows_are_refused():
    with refused("Lower one of them"):
        cascade(reservoirs=1000, outcomes=10**6)
