import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from sdpgym.agent.training import Result
from sdpgym.cli import main
from sdpgym.reports.aggregates import THRESHOLDS, aggregates, interquartile_mean, summarise
from sdpgym.sweeps.records import Job, Mark, Record, read_records, write_record
from sdpgym.sweeps.standings import standings
from sdpgym.sweeps.suites import Budget

NAME = '=<img src=x onerror="document.title=1">|$\\frac_&'
NOISE = np.random.default_rng(0).normal(size=(5, 40))


def record(problem, agent, seed, scores, steps=100):
    job = Job(problem, {}, problem, "min", agent, seed, Budget(steps=steps), 40)
    if scores is None:
        return Record(job, "timed out", "<b>slow</b>")
    exact = agent == "dp"
    result = Result(
        10 if exact else None, "optimum" if exact else "estimate", "min", 1 + seed, 1, 9, ""
    )
    curve = [] if exact else [Mark(3, 0.5, 30), Mark(9, 1, scores.mean())]
    access = "model" if exact else "samples"
    return Record(job, "done", None, access, {}, result, exact, scores.tolist(), curve=curve)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two machines' results. `twin` is as good as dp, and the others are 20% and 900% worse."""
    root, base = tmp_path_factory.mktemp("report"), 10 + NOISE[0] - NOISE[0].mean()
    for problem in "P", NAME:
        records = [record(problem, "dp", 0, base), record(problem, "slow", 0, None)]
        records += [record(problem, "twin", 0, base + (NOISE[1] - NOISE[1].mean()) + 0.01)]
        records += [record(problem, NAME, seed, base + 2 + (seed - 1) / 10) for seed in range(3)]
        records += [record(problem, "far", seed, base + 90, 100 * (1 + seed)) for seed in range(2)]
        for index, one in enumerate(records):
            write_record(root / "ab"[index % 2], one)
        write_record(root / "b", records[0])
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["report", str(root / "a"), str(root / "b"), "--out", str(root)])
    return root


def test_the_merged_rows(folder):
    with (folder / "report.csv").open() as file:
        rows = {row["agent"]: row for row in csv.DictReader(file) if row["problem"] == "P"}
    assert [name[:8] for name in rows] == ["dp", "twin", "'=<img s", "far (100", "far (200", "slow"]
    assert [row["tied"] for row in rows.values()] == ["True"] * 2 + ["False"] * 4
    mine = rows[f"'{NAME}"]
    assert (float(mine["gap"]), mine["seeds"]) == (pytest.approx(0.2), "3")
    assert float(mine["behind_ci"]) == pytest.approx(stats.t.ppf(0.975, 2) * 0.1 / 3**0.5)
    assert (rows["slow"]["status"], rows["slow"]["mean"]) == ("timed out", "")


def test_names_stay_text_in_markdown_and_latex(folder):
    from markdown_it import MarkdownIt

    page = MarkdownIt().enable("table").render((folder / "report.md").read_text())
    assert NAME in map(html.unescape, re.findall(r"<td>(.*?)</td>", page))
    assert "<b>" not in page
    latex = (folder / "report.tex").read_text()
    assert r"\textbar{}\$\textbackslash{}frac\_\& &" in latex
    assert latex.count(r"\begin{table}") == latex.count(r"\end{table}") == 3


@pytest.mark.parametrize("place", ["formats/stored", "sweeps/stored"])
def test_results_of_earlier_versions_give_a_report(place, tmp_path):
    stored = Path(__file__).parents[1] / place
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["report", str(stored), "--out", str(tmp_path), "--no-published"])
    with (tmp_path / "report.csv").open() as file:
        means = sorted(float(row["mean"]) for row in csv.DictReader(file))
    assert means == pytest.approx(sorted(np.mean(one.scores) for one in read_records([stored])))


def test_the_page_in_a_browser(folder, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not browser:
        assert not os.environ.get("SDPGYM_REQUIRE_BROWSER"), "Chromium is not on the PATH"
        pytest.skip("Chromium is not on the PATH")
    page = (folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    probe = """<script>addEventListener("load", () => {
      const table = document.querySelector("table.board"), seen = {title: document.title};
      const names = () => [...table.tBodies[0].rows].map((row) => row.textContent.slice(0, 2));
      const gap = [...table.querySelectorAll("button")].find((b) => b.textContent == "gap %");
      seen.name = table.tBodies[0].rows[2].cells[0].textContent;
      seen.colours = [0, 1].map((k) => getComputedStyle(table.tBodies[0].rows[k]).backgroundColor);
      gap.click(); seen.up = names(); gap.click(); seen.down = names();
      seen.pictures = [...document.images].map((image) => image.naturalWidth > 0);
      seen.heat = document.querySelector("#gaps tbody td").getAttribute("title");
      document.body.style.width = "320px";
      seen.overflow = document.body.scrollWidth - document.body.clientWidth;
      document.body.textContent = JSON.stringify(seen);
    })</script>"""
    (tmp_path / "page.html").write_text(page + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "page.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    seen = json.loads(html.unescape(re.search(r"<body[^>]*>(.*)</body>", dom)[1]))
    assert (seen["title"], seen["name"], seen["pictures"]) == (
        "sdpgym leaderboard",
        NAME,
        [True] * 4,
    )
    assert seen["up"] == ["dp", "tw", "=<", "fa", "fa", "sl"]
    assert seen["down"] == ["fa", "fa", "=<", "tw", "dp", "sl"]
    assert len(set(seen["colours"])) == 2
    assert seen["heat"].startswith(f"{NAME} on {NAME}: 20.00 ± ")
    assert seen["overflow"] == 0  # on a phone, only the tables and the plots scroll sideways


def test_the_interquartile_mean_equals_scipys_and_weighs_problems_alike():
    assert interquartile_mean(NOISE, np.full(40, 1 / 40)) == pytest.approx(
        stats.trim_mean(NOISE, 0.25, axis=1)
    )
    iqm, profile = summarise([np.full((1, 2), 0.5), np.full((4, 2), 0.0)], 10)
    assert iqm.tolist() == pytest.approx([0.25] * 3)
    assert profile[0] == pytest.approx(np.where(THRESHOLDS >= 0.5, 1, 0.5))


@pytest.mark.parametrize(("of_seeds", "of_episodes"), [(1, 0), (0, 1)])
def test_the_aggregate_covers_seeds_as_well_as_episodes(of_seeds, of_episodes):
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        tables = of_seeds * rng.normal(size=(2, 5, 1)) + of_episodes * rng.normal(size=(2, 1, 30))
        _, low, high = summarise(tables, 100)[0]
        covered.append(low <= 0 <= high)
    assert 0.87 <= np.mean(covered) < 1


def test_an_optimal_policy_has_no_gap_across_problems_whatever_its_luck():
    lucky = 9 + NOISE[0]
    records = [record("P", "dp", 0, lucky), record("P", "mine", 0, lucky + 1)]
    found = {one.agent: one.iqm.tolist() for one in aggregates(standings(records))}
    assert found == {"dp": [0, 0, 0], "mine": pytest.approx([0.1] * 3)}
