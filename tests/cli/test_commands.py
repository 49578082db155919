import json
import shlex
from pathlib import Path

import pytest

from sdpgym.cli import main
from sdpgym.problems import CATALOGUE


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")

    def run(line, code=0):
        with pytest.raises(SystemExit) as exit_:
            main(shlex.split(line))
        out, err = capsys.readouterr()
        assert exit_.value.code == code, err
        return err if code else json.loads(out) if "--json" in line else out

    return run


def test_list(run):
    entries = {entry["name"]: entry for entry in run("list --json")}
    assert list(entries) == list(CATALOGUE)
    assert entries["LotSizing"]["parameters"]["fixed_cost"] == 300
    assert "s-S" in set(entries["LotSizing"]["agents"]) - set(entries["BowserFuel"]["agents"])
    assert "fixed_cost=300" in run("list")


def test_solve_save_and_evaluate(run):
    problem = "LotSizing --set truncation=0.999"
    found = run(f"solve {problem} --option method=backward --threads 2 --save a/p.zip --json")
    assert found["value"] == found["history"][-1]["value"] == pytest.approx(567.2503507)
    assert (found["kind"], found["sense"], found["stopped_by"]) == ("optimum", "min", "solved")
    score = run(f"evaluate {problem} --load a/p.zip --episodes 500 --json")
    assert abs(score["mean"] - found["value"]) < 2 * score["ci"]
    assert "0 of 6,000 actions repaired" in run(f"evaluate {problem} --load a/p.zip")
    assert "another problem" in run("evaluate LotSizing --load a/p.zip", 2)


def test_solve_labels_what_is_not_an_optimum(run):
    assert run("solve SmallInventory --agent myopic --json")["kind"] == "estimate"
    assert ", bound" in run("solve LostSales --iterations 2")


def test_sddp_is_the_planner_of_a_graph(run, tmp_path):
    found = run("solve reservoir:problem --threads 2 --plot bound.png --json")
    assert (found["agent"], found["kind"]) == ("sddp", "bound")
    assert found["value"] == pytest.approx(25_000 / 3)
    assert (tmp_path / "bound.png").read_bytes().startswith(b"\x89PNG")


def test_a_gap_that_stays_open_is_told(run):
    line = "solve Cheese --set weeks=4 --agent policy-graph --option relaxation=adaptive"
    assert "Not converged" in run(line)


def test_a_users_module(run):
    assert "cost 16.25, optimum" in run("solve small_inventory:problem")


def test_bench(run, tmp_path):
    line = "bench SmallInventory BowserFuel --agents random,base-stock --seeds 2 --episodes 50"
    rows = run(f"{line} --out results --json")
    assert [(row["problem"], row["agent"]) for row in rows] == [
        ("SmallInventory", "base-stock"),
        ("SmallInventory", "random"),
        ("BowserFuel", "random"),
    ]
    assert (rows[1]["reference"], rows[1]["reference_kind"]) == (16.25, "optimum")
    assert rows[1]["gap"] == pytest.approx(rows[1]["mean"] / 16.25 - 1)
    assert [row["seeds"] for row in rows] == [2, 2, 2]
    stored = json.loads((tmp_path / "results/leaderboard.json").read_text())
    assert (stored["version"], stored["rows"]) == (1, rows)
    assert "SmallInventory: optimum 16.25" in run(line)


def test_bench_goes_on_without_an_optimum(run):
    site = "BowserFuel --set instance=generated --set assets=20 --episodes 5"
    (row,) = run(f"bench {site} --agents greedy-dispatch --json")
    assert row["gap"] is row["reference"] is None
    assert "too large for dp" in run(f"bench {site} --agents dp", 2)


def test_every_agent_of_the_quick_suite_plays(run):
    rows = run("bench --suite quick --seconds 0.1 --episodes 4 --json")
    assert {
        "dp",
        "dp-waning",
        "s-S",
        "greedy-dispatch",
        "ppo",
        "sddp",
        "sac",
        "policy-graph",
        "dqn",
    } <= {row["agent"] for row in rows}
    assert all(row["gap"] is not None for row in rows)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve lotsizing", "Did you mean 'LotSizing'?"),
        ("solve LotSizing --agent dp-wanning", "Did you mean 'dp-waning'?"),
        ("solve LotSizing --set holdng=1", "Did you mean 'holding'?"),
        ("solve LotSizing --set holding=-1", "cannot be negative"),
        ("solve LotSizing --set holding", "KEY=VALUE"),
        ("solve LotSizing --option problem=1", "Unknown parameter"),
        ("solve LotSizing --seconds soon", "--seconds"),
        ("solve LotSizing --save .", "is a folder"),
        ("solve LotSizing --sed 1", "--sed"),
        ("solve LotSizing --agent greedy-dispatch", "does not apply"),
        ("solve nowhere:problem", "Cannot import nowhere"),
        ("solve small_inventory:problme", "Did you mean 'problem'?"),
        ("solve small_inventory:cost", "missing a required argument"),
        ("solve", "PROBLEM"),
        ("evaluate LotSizing --load absent", "Cannot read absent"),
        ("bench BowserFuel --agents dp,s-S", "does not apply"),
        ("bench --suite quik", "Did you mean 'quick'?"),
        ("bench --set holding=2", "Name a problem"),
        ("bench LotSizing --episodes 0", "episodes"),
    ],
)
def test_a_mistake_gives_one_line_and_exit_code_2(run, line, cause):
    message = run(line, 2)
    assert cause in message
    assert message.count("\n") == 1
