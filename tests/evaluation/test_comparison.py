import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.comparison import Comparison, Trial
from sdpgym.evaluation.episodes import Evaluation, play
from sdpgym.evaluation.statistics import interval
from sdpgym_agents import DP, Myopic, Random
from support import RandomModel, refused, rollout, within_error


def test_intervals_equal_scipys_paired_test():
    table = sdpgym.compare("LotSizing", {"a": lambda seen: 15, "b": lambda seen: 16}, 60)
    a, b = (table.trials[name][0].evaluation.scores for name in "ab")
    mean, ci = table.difference("a", "b")
    assert (mean - ci, mean + ci) == pytest.approx(stats.ttest_rel(a, b).confidence_interval())
    assert ci < interval(a).ci


def test_intervals_over_seeds_and_episodes_cover():
    rng = np.random.default_rng(0)
    tables = sum(rng.normal(size=shape) for shape in [(1500, 5, 1), (1500, 1, 20), (1500, 5, 20)])
    covered = np.mean([abs(mean) <= ci for mean, ci in map(interval, tables)])
    assert 0.93 <= covered <= 0.97


def test_scores_do_not_depend_on_the_batch_size():
    problem, seeds = sdpgym.problem("BowserFuel"), episode_seeds("test", 2, 30)
    scores = [play(problem, Random(problem), seeds, size).scores.tolist() for size in (1, 7, 30)]
    assert scores[0] == scores[1] == scores[2]


@pytest.mark.parametrize("criterion", [sdpgym.Finite(5, 0.8), sdpgym.Discounted(0.8)])
def test_episodes_that_end_early_are_scored_as_the_env_plays_them(criterion):
    problem = RandomModel(1, ending=True).build(criterion, "max")
    agent, env = DP(problem).learn(), sdpgym.make(problem)

    def policy(seen):
        return agent.predict(seen)[0]

    score = sdpgym.evaluate(problem, policy, 40, seed=7)
    assert score.scores == pytest.approx([rollout(env, policy, int(seed)) for seed in score.seeds])
    assert sum(score.parts.values()) == pytest.approx(score.mean)
    assert within_error(sdpgym.evaluate(problem, agent, 20_000).scores, agent.result.value)


@pytest.mark.parametrize("sense", ["min", "max"])
def test_the_gap_is_positive_when_worse(sense):
    problem = RandomModel(2).build(sdpgym.Finite(6), sense)
    exact = DP(problem).learn()
    best, worst = sdpgym.compare(problem, {"random": Random(problem), "dp": exact}).rows
    assert (best.agent, best.access, best.reference_kind) == ("dp", "model", "optimum")
    assert worst.gap == pytest.approx(abs((worst.mean - best.mean) / exact.result.value))
    assert (best.gap, best.gap_method, worst.gap_method) == (0, "exact", "paired")
    assert worst.behind == pytest.approx(abs(worst.mean - best.mean))


def test_a_planner_for_other_figures_is_no_reference():
    other = DP(sdpgym.problem("SmallInventory", holding=5)).learn()
    assert sdpgym.compare("SmallInventory", {"dp": other}, 10).rows[0].reference is None


def test_repairs_are_counted():
    score = sdpgym.evaluate(sdpgym.problem("SmallInventory", demand=[2]), lambda seen: 0, 10)
    assert (score.repairs, score.steps) == (30, 30)


def test_names_stay_text():
    problem = sdpgym.problem("SmallInventory")
    assert "[bold]mine[/]" in str(sdpgym.compare(problem, {"[bold]mine[/]": Myopic(problem)}, 5))


@pytest.mark.parametrize(
    ("policy", "keywords", "cause"),
    [
        (lambda seen: 1, {"episodes": 0}, "episodes"),
        (lambda seen: 1, {"seed": -1}, "seed"),
        (lambda seen: np.nan, {}, "NaN"),
        (lambda seen: (1, None), {}, "made of numbers"),
        (DP, {}, "is a class"),
        ("dp", {}, "predict method"),
        (Myopic(sdpgym.problem("LostSales")), {}, "made for LostSales"),
    ],
)
def test_misuse_is_named(policy, keywords, cause):
    with refused(cause):
        sdpgym.evaluate("SmallInventory", policy, **keywords)


def test_a_short_cut_off_has_no_reference():
    problem = RandomModel(0).build(sdpgym.Discounted(0.99, cutoff=20))
    table = sdpgym.compare(problem, {1: DP(problem).learn()}, 5)
    assert "no reference" in str(table)


@pytest.mark.parametrize(("sense", "worst"), [("min", (9 + 8 + 7 / 2) / 2.5), ("max", 2 / 2.5)])
def test_spread_quantiles_and_cvar_on_paper(sense, worst):
    score = Evaluation(sense, np.arange(10.0), np.arange(10), {}, 10, 0)
    assert (score.std**2, score.quantile(0.5)) == pytest.approx((55 / 6, 4.5))
    assert (score.cvar(0.25), score.cvar(1)) == pytest.approx((worst, 4.5))
    with refused("tail"):
        score.cvar(0)


def test_a_row_that_always_loses_is_no_tie_however_wide_its_interval():
    def trial(scores):
        return [Trial(Evaluation("min", np.array(scores), np.arange(8), {}, 8, 0), None, None)]

    scores = {"best": [0.0] * 8, "wild": [1.0] * 7 + [1e9], "even": [1.0, -1] * 3 + [1, 0]}
    rows = Comparison("min", "", {name: trial(own) for name, own in scores.items()}, None).rows
    assert [(row.agent, row.tied) for row in rows] == [("best", 1), ("even", 1), ("wild", 0)]
    assert rows[2].behind < rows[2].behind_ci
