"""The results that ship with sdpgym, and the commands that use and check them."""

import gzip
import json
import shlex
from dataclasses import replace
from pathlib import Path

import pytest

from sdpgym.sweeps import published
from sdpgym.sweeps.planning import plan
from sdpgym.sweeps.published import FOLDER, published_records, read_published, shipped_runs
from sdpgym.sweeps.records import read_record, read_records
from sdpgym.sweeps.standings import standings
from sdpgym.sweeps.suites import suite
from sdpgym.sweeps.verification import compared
from support import refused

STORED = Path(__file__).parent / "fixtures"
MINE = """
def train(problem, seed, steps):
    assert steps > 1000
    return lambda seen: 4
"""


@pytest.fixture(scope="module")
def hard():
    return {one.comparison.label: one.rows for one in standings(published_records("hard"))}


def test_every_entry_of_the_hard_suite_has_a_proven_reference(hard):
    assert [*hard] == [entry.label for entry in suite("hard-v1").entries]
    for rows in hard.values():
        assert (rows[0].slack is not None) == (rows[0].reference_kind == "bound")
        assert (rows[0].reference_beaten, rows[0].reference_claimed_by) == (False, None)
        assert all(row.published and row.ladder and row.gap_method != "plain" for row in rows)
    assert sum(path.stat().st_size for path in FOLDER.iterdir()) < 2e6


@pytest.mark.parametrize(
    ("entry", "optimum", "digits"),
    [
        ("LostSales-4", 4.73, 2),  # Zipkin (2008)
        ("LostSales-6", 4.872515, 6),  # DynaPlex
        ("Perishable-3", 23.258, 3),  # Temizoz et al. (2025)
        ("Serial-4", 12.688, 3),  # Shang and Song (2003)
        ("Substitution-2", 4.503, 3),  # Hendrix et al. (2019)
    ],
)
def test_shipped_optima_are_those_that_others_found(hard, entry, optimum, digits):
    assert round(hard[entry][0].reference, digits) == optimum


def test_the_core_suite_measures_hydrothermal_from_the_hard_suites_bound(hard):
    core = {one.comparison.label: one.rows[0] for one in standings(published_records("core-v1"))}
    own, converged = core["Hydrothermal"], hard["Hydrothermal-120"][0]
    assert (own.reference, own.slack) == (converged.reference, converged.slack)
    assert own.slack + own.slack_ci < 0.01


@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.name)
def test_shipped_runs_are_jobs_of_their_suite_as_it_stands(path):
    """A change to a problem, a budget or a count of episodes would strand the published rows."""
    runs = read_published(path)
    agents = sorted({record.job.agent for record in runs})
    jobs = {job.key for job in plan(suite(path.name.split(".")[0]), agents, curves=False)}
    assert {replace(record.job, ranked=True).key for record in runs} <= jobs


def test_only_the_named_agent_is_trained_and_it_is_ranked_among_published_rows(run, hard):
    Path("hard_mine.py").write_text(MINE)
    line = "bench --suite hard --only LostSales-8 --agents hard_mine:train --seeds 1 --out runs"
    rows = run(f"{line} --json")
    assert [record.job.agent for record in read_records(["runs"])] == ["hard_mine:train"]
    (mine,) = (row for row in rows if not row["published"])
    assert {row["agent"] for row in rows if row["published"]} == {
        row.agent for row in hard["LostSales-8"]
    }
    gaps = [row["gap"] for row in rows]
    assert (gaps[0], gaps[1:]) == (0, sorted(gaps[1:]))
    assert (mine["gap_method"], mine["command"], mine["difficulty"]) == ("paired", None, 8)
    assert 0.02 < mine["gap"] < 0.15
    assert mine["gap_ci"] < 0.01
    text = run(f"{line} --steps 2000")
    assert "dp *" in text
    assert "yours had others" in text
    assert max(map(len, text.splitlines())) <= 100


def test_the_hard_suite_trains_nothing_unasked(run):
    rows = run("bench --suite hard --only Tiger --json")
    assert {(row["problem"], row["published"]) for row in rows} == {
        ("Tiger-0.15", True),
        ("Tiger-0.3", True),
    }
    assert "only the agents that you name" in run("bench --suite hard --seconds 1", 2)
    assert "Did you mean 'Tiger-0.3'?" in run("bench --suite hard --only Tiger-0.33", 2)
    assert "--only picks entries" in run("bench Tiger --only Tiger", 2)


def test_a_rows_command_makes_it_again_and_a_wrong_figure_is_caught(run, hard, monkeypatch):
    (row,) = (row for row in hard["BowserFuel-80"] if row.agent == "greedy-dispatch")
    line = shlex.join([*shlex.split(row.command)[1:], "--out", "again"])
    assert [check["verdict"] for check in run(f"{line} --json")] == ["same"]
    wrong = [replace(r, regret=r.regret and 0.99 * r.regret) for r in shipped_runs("hard")]
    monkeypatch.setattr(published, "_shipped", lambda: wrong)
    run(line, 1)
    assert "published agent" in run("verify --suite hard --agents nobody", 2)


def test_another_machine_is_allowed_only_the_spread_of_the_seeds():
    runs = [
        r for r in shipped_runs("hard") if (r.job.label, r.job.agent) == ("LostSales-4", "random")
    ]
    first, elsewhere = runs[0], replace(runs[1], machine="another")
    assert compared(first, runs[1]).verdict == "differs"
    assert compared(first, elsewhere).verdict == "within noise"
    far = replace(elsewhere, scores=[1.1 * score for score in elsewhere.scores])
    assert compared(first, far).verdict == "differs"
    assert compared(first, replace(first, status="failed")).verdict == "failed"


def test_stored_versions_are_read_and_no_result_file_can_pass_for_published(tmp_path):
    (shipped,) = read_published(STORED / "published-1.json.gz")
    assert (shipped.published, shipped.result.value) == (True, 16.25)
    record = read_record(STORED / "3.result.json.gz")
    assert (len(record.controlled), record.job.rung.difficulty) == (10, 3)
    stored = json.loads(gzip.decompress((STORED / "3.result.json.gz").read_bytes()))
    forged = tmp_path / "forged.json"
    forged.write_text(json.dumps(stored | {"published": True}))
    assert not read_record(forged).published
    forged.write_text(json.dumps(stored | {"controlled": [1] * 11}))
    with refused("more scores than episodes"):
        read_record(forged)
