"""The rules of the harder inventory problems, and Clark and Scarf's optimum."""

import numpy as np
import pytest

import sdpgym
import sdpgym_agents as agents
from sdpgym.agent.registry import strongest_planner
from sdpgym.problems.serial import Serial
from sdpgym_agents import DP, ClarkScarf, ShangSong
from sdpgym_agents.heuristics.serial import echelon_recursion
from support import refused, within_error

FIXED_COST = "LostSales", {"penalty": 14, "fixed_cost": 5}
STEEP = [5.5, 5.25, 2.75, 0.25]


def with_levels(kind, problem, *levels):
    agent = kind(problem, sample_steps=1).learn(steps=1)
    agent._restore({"levels": np.array(levels)})
    return agent


@pytest.mark.parametrize(
    ("kind", "name", "parameters", "levels", "state", "action"),
    [
        (agents.BatchReorderPoint, *FIXED_COST, (17, 7), [3, 0], 21),
        (agents.BatchReorderPoint, *FIXED_COST, (17, 7), [10, 7], 7),
        (agents.BatchReorderPoint, *FIXED_COST, (17, 7), [11, 7], 0),
        (agents.CappedReorderPoint, *FIXED_COST, (17, 23, 7), [3, 0], 7),
        (agents.CappedReorderPoint, *FIXED_COST, (17, 23, 7), [10, 7], 6),
        # 9 - (1 - 5 / 13) * 8 = 4.08, and 2 of the oldest 6 outlast a mean demand of 4.
        (agents.BSPLowEW, "Perishable", {}, (9, 14, 13), [6, 1, 1], 6),
        (agents.BSPLowEW, "Perishable", {}, (9, 14, 13), [0, 9, 4], 1),
        (agents.BSPLowEW, "Perishable", {"issuing": "lifo"}, (9, 14, 13), [6, 1, 1], 8),
        (agents.BSPLowEW, "Perishable", {"lead_time": 0}, (9, 14, 13), [7, 1], 4),
        # One unit perishes in the first period and three in the second.
        (agents.BSPLowEW, "Perishable", {"lead_time": 2}, (0, 16, 9), [5, 7, 1, 2], 5),
        (agents.DualIndex, "DualSourcing", {}, (4, 9), [-1, 2], [3, 5]),
        (agents.CappedDualIndex, "DualSourcing", {}, (4, 9, 2), [5, 0], [2, 0]),
        (agents.TailoredBaseSurge, "DualSourcing", {}, (4, 1), [3, 1], [1, 1]),
        (agents.WasteAdjustedBaseStock, "Substitution", {}, (13, 12), [7, 2, 8, 4], [6, 0]),
    ],
)
def test_orders_on_paper(kind, name, parameters, levels, state, action):
    agent = with_levels(kind, sdpgym.problem(name, **parameters), *levels)
    assert agent.predict(state)[0].tolist() == action


@pytest.mark.parametrize(
    ("kind", "name", "parameters", "levels", "percent"),
    [
        (agents.ReorderPoint, *FIXED_COST, [17, 23], 1.4),
        (agents.BatchReorderPoint, *FIXED_COST, [17, 7], 0.8),
        (agents.CappedReorderPoint, *FIXED_COST, [17, 23, 7], 0.3),
        (agents.BaseStock, "Perishable", {}, [12], 5.8),
        (agents.DualIndex, "DualSourcing", {"unit_cost": 100}, [4, 7], 0.1),
    ],
)
def test_tuning_gives_the_published_gaps(kind, name, parameters, levels, percent):
    problem = sdpgym.problem(name, cutoff=150, warmup=50, **parameters)
    agent, best = kind(problem, sample_steps=10_000).learn(), DP(problem).learn()
    assert [level for (level,) in agent.levels.values()] == levels
    assert round(100 * sdpgym.regret(agent, best).mean / best.result.value, 1) == percent


def test_the_substitution_rule_earns_the_published_profit():
    problem = sdpgym.problem("Substitution", cutoff=220, warmup=20)
    agent = with_levels(agents.WasteAdjustedBaseStock, problem, 13, 12)
    assert within_error(sdpgym.evaluate(problem, agent, 1000).scores, 4.471)


def test_a_profit_is_tuned_upwards():
    """With a shelf life of 1 and free goods, the most is the best."""
    given = {"shelf_life": 1, "unit_costs": [0, 0], "max_orders": [2, 3], "cutoff": 20, "warmup": 1}
    problem = sdpgym.problem("Substitution", **given)
    agent = agents.WasteAdjustedBaseStock(problem, sample_steps=200).learn()
    assert agent.predict([2, 3])[0].tolist() == [2, 3]
    assert 4 < agent.result.history[-1].value < 5


def test_the_fixed_cost_rules_are_recommended_only_for_one():
    problems = sdpgym.problem("LostSales", fixed_cost=1), sdpgym.problem("LostSales")
    assert [agents.BatchReorderPoint.recommended(problem) for problem in problems] == [True, False]
    with refused("dual-index does not apply to LostSales: it is a rule for DualSourcing"):
        agents.DualIndex(problems[0])


@pytest.mark.parametrize(
    ("parameters", "optimum", "levels"),
    [
        ({}, 12.6879, [8, 13, 18, 22]),
        ({"penalty": 99}, 16.2055, None),
        ({"holding": STEEP}, 53.0076, [9, 10, 13, 19]),
        ({"holding": STEEP, "penalty": 99}, 74.5636, None),
    ],
)
def test_clark_scarf_has_shang_and_songs_optima(parameters, optimum, levels):
    problem = sdpgym.problem("Serial", **parameters)
    agent = strongest_planner(problem)(problem).learn()
    assert (agent.name, agent.result.kind) == ("clark-scarf", "optimum")
    assert agent.result.value == pytest.approx(optimum, abs=5e-5)
    assert levels in (None, agent.levels["S"])
    _, cost = echelon_recursion(problem, ShangSong(problem).levels["S"])
    assert 1 <= cost / agent.result.value < 1.005


@pytest.mark.parametrize(
    "parameters",
    [
        {"lead_times": [1], "holding": [1]},
        {"lead_times": [3], "holding": [2]},
        {"lead_times": [1, 1], "holding": [2, 0.5]},
        {"lead_times": [2, 1], "holding": [1, 0.7]},
        {"lead_times": [1, 2], "holding": [1, 1.5]},
        {"lead_times": [1, 1], "holding": [1, 0]},
        {"lead_times": [1, 1], "holding": [0, 0]},
        {"lead_times": [1, 1, 1], "holding": [3, 2, 1], "demand": [0, 1]},
        {"lead_times": [1, 1], "holding": [2, 1], "penalty": 0},
        {"lead_times": [1, 1], "holding": [2, 1], "demand": [1], "max_order": 2},
        {"lead_times": [1, 1], "holding": [2, 1], "max_order": 1},
    ],
    ids=str,
)
def test_clark_scarf_agrees_with_dp(parameters):
    small = {"demand": {0: 0.65, 1: 0.3, 2: 0.05}, "penalty": 19, "cutoff": 8, "warmup": 0}
    problem = sdpgym.problem("Serial", **small | parameters)
    ours = ClarkScarf(problem).learn().result
    listed = DP(problem, method="value-iteration").learn().result
    assert ours.kind == listed.kind == "optimum"
    assert ours.value == pytest.approx(listed.value, abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [
        (ClarkScarf, {"lead_times": [2, 1, 3], "holding": [3, 1, 2], "demand": "geometric"}),
        (ClarkScarf, {"max_order": 5}),
        (ClarkScarf, {"demand": [3]}),
        (ShangSong, {"holding": STEEP}),
    ],
)
def test_the_levels_cost_in_the_env_what_the_recursion_says(kind, parameters):
    problem = sdpgym.problem("Serial", cutoff=300, **parameters)
    agent = kind(problem).learn()
    score = sdpgym.evaluate(problem, agent, 400)
    assert score.repairs == 0
    assert within_error(score.scores, echelon_recursion(problem, agent.levels["S"])[1])


def test_clark_scarf_claims_no_optimum_that_it_cannot_prove():
    """With so slight a penalty, it pays to let the backlog rest at the end of its range."""
    given = {"lead_times": [2, 1], "holding": [2, 1], "demand": [0, 1], "penalty": 0.01}
    problem = sdpgym.problem("Serial", cutoff=6, warmup=0, **given)
    result = ClarkScarf(problem).learn().result
    assert result.kind == "estimate"
    assert "raise cutoff" in result.note
    assert DP(problem).learn().result.value < result.value

    class Changed(Serial):
        pass

    assert ClarkScarf(Changed()).learn().result.kind == "estimate"
    assert strongest_planner(Changed()) is DP
