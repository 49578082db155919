"""The heat map and the ladders, on made-up runs whose gaps are known."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from sdpgym.agent.training import Result
from sdpgym.reports.aggregates import aggregates
from sdpgym.reports.contenders import Contender
from sdpgym.reports.ladders import draw_ladder, rungs_by_ladder
from sdpgym.reports.overview import Overview, brief, reference_of
from sdpgym.reports.plotting import colours_of
from sdpgym.reports.report import write_report
from sdpgym.sweeps.entries import Budget, Rung
from sdpgym.sweeps.records import Job, Record
from sdpgym.sweeps.standings import standings

LUCK = np.random.default_rng(0).normal(size=40)
HOSTILE = '"><i>$\\frac'


def run(size, agent, gap, kind="estimate", published=True, access="samples"):
    """A run on the rung `size` of one ladder, whose optimum or bound is 100."""
    rung = Rung(HOSTILE, HOSTILE, size, HOSTILE)
    job = Job(f"P{size}", {}, f"P{size}", "min", agent, 0, Budget(), 40, rung=rung)
    if gap is None:
        return Record(job, "failed", "It raised.", published=published)
    planner = kind != "estimate"
    return Record(
        job,
        "done",
        access="model" if planner else access,
        result=Result(100 if planner else None, kind, "min", 1, 1, 9, ""),
        is_reference=planner,
        scores=(100 + gap + LUCK).tolist(),
        controlled=[] if kind == "optimum" else [100.0 + gap] * 40,
        published=published,
    )


RUNS = [
    run(10, "sddp", 2, "bound"),
    run(10, "ppo", 30),
    run(10, "dqn", 8),
    run(10, "mine", None, published=False),
    run(10, "hindsight", -9, access="future"),
    run(2, "dp", 0, "optimum"),
    run(2, "ppo", 0.5),
    run(2, "dqn", 150),
    run(2, "mine", 7, published=False),
    run(2, "ppo", 3, published=False),
]


def texts(overview):
    columns = zip(*overview.cells(), strict=True)
    return {
        overview.name(contender): [cell and cell.text for cell in column]
        for contender, column in zip(overview.contenders, columns, strict=True)
    }


def test_the_heat_map_keeps_a_users_runs_apart_from_published_ones():
    overview = Overview(standings(RUNS))
    assert [*texts(overview).items()] == [
        ("mine", ["×", "7.0"]),  # noqa: RUF001
        ("ppo", [None, "3.0"]),
        ("dqn *", ["8.0", "150"]),
        ("ppo *", ["30", "0.5"]),
        ("sddp *", ["2.0", None]),
        ("dp *", [None, "0.0"]),
    ]
    assert overview.groups() == [("run here", 2), ("samples", 2), ("model", 2)]
    bands = [cell.band.label for cell in overview.cells()[1] if cell]
    assert bands == ["5 to 10%", "2 to 5%", "over 100%", "up to 1%", "up to 1%"]
    assert [*map(reference_of, overview.problems)] == ["bound, slack 2.0%", "optimum"]
    assert overview.findings() == [
        "mine, run here, is more than 5% off on 1 of 1 problem.",
        "No run of mine finished on 1 problem.",
        "ppo, run here, is more than 5% off on 0 of 1 problem.",
        "Taking the best published model-free learner on each problem, the gap is over 5% on 1 "
        "of 2 problems.",
    ]
    across = {one.label: one.iqm[0] for one in aggregates(standings(RUNS))}
    assert (across["ppo"], across["ppo *"]) == pytest.approx((0.03, (0.3 + 0.005) / 2))


def test_a_pool_shows_the_best_of_its_agents():
    published = [replace(one, published=True) for one in RUNS[:-1]]
    overview = Overview(standings(published), dict.fromkeys(["ppo", "dqn", "mine"], "best"))
    assert texts(overview)["best"] == ["8.0", "0.5"]


def test_a_ladder_rises_by_difficulty_and_shows_the_slack():
    found, figure = standings(RUNS), Figure()
    overview = Overview(found)
    draw_ladder(figure, overview, rungs_by_ladder(overview)[HOSTILE], colours_of(found))
    (axes,) = figure.axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["2", "10"]
    *lines, slack = axes.containers
    assert [bar.get_height() for bar in slack] == pytest.approx([0, 2])
    ppo = lines[overview.contenders.index(Contender("ppo", published=True))]
    assert ppo[0].get_ydata().tolist() == pytest.approx([0.5, 30])


@pytest.mark.parametrize(
    ("gap", "text"),
    [(-1e-5, "0.0"), (-0.012, "-1.2"), (0.0996, "10"), (9.99, "999"), (9.996, "1k"), (2e4, "2e6")],
)
def test_a_gap_at_a_glance(gap, text):
    assert brief(gap) == text


def test_the_answer_comes_before_the_tables_and_names_stay_text(tmp_path):
    paths = write_report([*RUNS, run(2, HOSTILE, 1, published=False)], tmp_path)
    page, markdown = (path.read_text(encoding="utf-8") for path in paths[:2])
    order = ["Gaps by agent and problem", "Gap against difficulty", "Tables"]
    assert re.findall("<h2>(.*)</h2>", page)[:3] == order
    assert re.findall("^## (.*)", markdown, re.MULTILINE)[:3] == order
    assert all((tmp_path / name).exists() for name in re.findall(r"\]\((.*?)\)", markdown))
    assert "<i>" not in page + markdown
    links = re.findall(r'<a href="#(.*?)">(.*?)</a>', page)
    assert len(links) == 2
    assert all(f'<h3 id="{anchor}">{problem}: ' in page for anchor, problem in links)


def test_a_problem_without_a_reference_has_only_its_table(tmp_path):
    paths = write_report([run(2, "ppo", 1)], tmp_path)
    assert {path.stem for path in paths} == {"report"}
    assert "Gaps by agent" not in paths[0].read_text(encoding="utf-8")
