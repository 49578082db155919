"""The gap column: exact, else by a control variate, else paired."""

import numpy as np
import pytest

import sdpgym
from graph_support import reservoir
from sdpgym.agent.training import Result
from sdpgym.evaluation.episodes import Evaluation
from sdpgym.evaluation.gaps import Baseline, Judgement, sharpen
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.tables import leaderboard
from sdpgym_agents import DP, SDDP, Extensive, Myopic, Random
from support import refused, within_error


def test_an_optimal_policy_has_no_gap_however_its_episodes_fell():
    tiger = sdpgym.problem("Tiger")
    (row,) = sdpgym.compare(tiger, {"dp": DP(tiger).learn()}, 100).rows
    assert abs(row.mean / row.reference - 1) > 0.01
    assert (row.gap, row.gap_ci, row.gap_method, row.slack) == (0, 0, "exact", None)


def test_luck_ranks_no_policy_above_a_proven_optimum():
    problem = sdpgym.problem("LotSizing", means=[3, 6, 4], fixed_cost=5)
    policies = {"myopic": Myopic(problem), "dp": DP(problem).learn()}
    tables = [sdpgym.compare(problem, policies, 2, seed).rows for seed in range(20)]
    assert any(second.gap < 0 for _, second in tables)
    assert {first.agent for first, _ in tables} == {"dp"}


def test_judging_gives_the_exact_gap_or_else_the_control_variate():
    problem = sdpgym.problem("SmallInventory")
    planner = DP(problem).learn()
    policies = {"dp": planner, "myopic": Myopic(problem), "random": Random(problem)}
    judged = sdpgym.compare(problem, policies, 200, judge=True)
    rows = {row.agent: row for row in judged.rows}
    assert rows["myopic"].gap_method == "exact"
    assert rows["myopic"].gap == pytest.approx(sdpgym.regret(policies["myopic"], planner).gap)
    assert rows["random"].gap_method == "control variate"
    assert rows["random"].exact_gap is None
    assert all(judged.gaps(name).mean() == pytest.approx(rows[name].gap) for name in rows)
    with refused("needs a dp or sddp agent"):
        sdpgym.compare(problem, {"myopic": Myopic(problem)}, 2, judge=True)


def test_a_bound_shows_its_slack_which_holds_the_optimum():
    problem = reservoir(sdpgym.Graph.linear(4))
    optimum = Extensive(problem).learn().result.value
    early, late = (SDDP(problem, paths=1).learn(iterations=count) for count in (1, 30))
    loose, tight = (sdpgym.compare(problem, {"sddp": one}, 200).rows[0] for one in (early, late))
    assert loose.gap_method == tight.gap_method == "control variate"
    assert 0.001 < optimum / loose.reference - 1 <= loose.slack + loose.slack_ci
    assert abs(tight.slack) + tight.slack_ci < 1e-4 < tight.ci / tight.reference
    assert "slack at most" in repr(sdpgym.compare(problem, {"sddp": early}, 2))


@pytest.mark.parametrize("judged", [40, 200])
def test_paired_intervals_cover_when_the_planner_judged_only_some_of_its_episodes(judged):
    """The planner's policy is worth 101 and the other's 105. Both share most of their luck."""
    rng, bound = np.random.default_rng(0), Result(100.0, "bound", "min", 0, 0, 0, "done")
    estimates = []
    for _ in range(600):
        luck, losses = 30 * rng.normal(size=200), rng.normal(1, 2, size=200)
        own = Evaluation("min", 100 + luck + losses, np.arange(200), {}, 0, 0)
        baseline = Baseline(own, bound, Judgement(controlled=100 + losses[:judged]))
        scores = 105 + luck + 3 * rng.normal(size=(1, 200))
        found = sharpen(scores, [Judgement()], baseline)
        assert found.method == "paired"
        estimates.append(found.estimate)
    means, margins = np.array(estimates).T
    assert within_error(means, 105, errors=3)
    assert 0.92 <= np.mean(abs(means - 105) <= margins) <= 0.98
    assert margins.max() < 1.5  # the plain mean has 4.2


def test_a_table_fits_100_columns_and_keeps_its_figures_whole():
    from rich.console import Console

    figures = {"mean": 5.3102e9, "ci": 1.64e7, "gap": 26.5201, "gap_ci": 0.0851, "seeds": 5}
    spent = {"seconds": 1234.5, "env_steps": 38_116_188, "repaired": 0.99, "access": "simulator"}
    common = {"problem": "P", "sense": "min", "behind": 5.1e9, "behind_ci": 1.6e7, "episodes": 9}
    rows = [
        Row(agent=name, gap_method="control variate", published=True, **figures, **spent, **common)
        for name in ("waste-adjusted-base-stock", "a.long.package.of.mine:train" * 4)
    ]
    console = Console(width=100)
    with console.capture() as captured:
        console.print(leaderboard(rows), crop=False)
    text = captured.get()
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("5,310M ± 16M") == text.count("2,652.01 ± 8.51") == 2
    assert "waste-adjusted-base-stock *" in text
