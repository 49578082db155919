import json
import subprocess
import sys
from importlib.metadata import EntryPoint

import pytest

import sdpgym
from sdpgym.agent import registry
from sdpgym.cli import listing
from sdpgym.problems import CATALOGUE


def test_list(run):
    entries = {entry["name"]: entry for entry in run("list --json")}
    assert list(entries) == list(CATALOGUE)
    assert entries["LotSizing"]["parameters"]["fixed_cost"] == 300
    assert "s-S" in set(entries["LotSizing"]["agents"]) - set(entries["BowserFuel"]["agents"])


def test_the_stored_listing_is_current():
    assert listing._STORED.read_text(encoding="utf-8") == listing.fresh_text(), "Run make format."


def test_list_builds_no_problem_and_loads_no_agent():
    code = "import atexit, sys, sdpgym.cli; atexit.register(lambda: print(*sys.modules)); "
    shown = subprocess.check_output([sys.executable, "-c", code + "sdpgym.cli.main(['list'])"])
    loaded = set(shown.decode().splitlines()[-1].split())
    assert "sdpgym.cli.listing" in loaded
    assert not loaded & {*CATALOGUE.values(), "sdpgym_agents", "sdpgym.sweeps", "scipy", "highspy"}


def test_list_shows_plug_ins_and_leaves_out_learners_that_cannot_run(run, monkeypatch):
    plug_in = EntryPoint("best-constant", "own_agent:BestConstant", "sdpgym.agents")
    monkeypatch.setitem(registry.entry_points(), plug_in.name, plug_in)
    monkeypatch.setattr(listing, "find_spec", lambda name: name != "sb3_contrib")
    finite, endless = sdpgym.problem("SmallInventory"), sdpgym.problem("Tiger")
    monkeypatch.setattr(listing.problems, "problem", lambda n: endless if n == "Tiger" else finite)
    agents = {entry["name"]: entry["agents"] for entry in run("list --json")}
    for problem in finite, endless:
        names = [kind.name for kind in registry.applicable(problem)]
        assert agents[problem.name] == [n for n in names if not n.endswith("-ppo")]
    assert "best-constant" in set(agents["SmallInventory"]) - set(agents["Tiger"])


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
    rows = run(f"{line} --out results --workers 1 --json")
    assert [(row["problem"], row["agent"]) for row in rows] == [
        ("SmallInventory", "base-stock"),
        ("SmallInventory", "random"),
        ("BowserFuel", "random"),
    ]
    assert (rows[1]["reference"], rows[1]["reference_kind"]) == (16.25, "optimum")
    assert rows[1]["gap"] == pytest.approx(rows[1]["mean"] / 16.25 - 1)
    assert [row["seeds"] for row in rows] == [2, 2, 2]
    assert len([*tmp_path.glob("results/runs/*")]) == 7
    assert not [*tmp_path.glob("results/runs/BowserFuel_dp*")]  # its optimum ships
    assert "SmallInventory: optimum 16.25" in run(f"{line} --out results")


def test_bench_goes_on_without_an_optimum(run):
    site = "BowserFuel --set instance=generated --set assets=20 --episodes 5 --workers 1"
    row, refused = run(f"bench {site} --agents greedy-dispatch,dp --json")
    assert row["gap"] is row["reference"] is None
    assert (refused["status"], "too large for dp" in refused["message"]) == ("too large", True)


def test_a_model_file_from_start_to_leaderboard(run, tmp_path):
    run("convert reservoir:problem m.sof.json.gz --scenarios 2")
    run("solve m.sof.json.gz --save p.zip --write-cuts cuts.json --iterations 5")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "cuts.json",
        "m.sof.json.gz",
        "p.zip",
    ]
    found = run("solve m.sof.json.gz --read-cuts cuts.json --iterations 1 --json")
    assert (found["value"], found["kind"]) == (pytest.approx(25_000 / 3), "estimate")
    flags = "--validation r.json --regret --plot r.png --episodes 9 --json"
    assert run(f"evaluate m.sof.json.gz --load p.zip {flags}")["regret"]["mean"] < 1e-3
    assert len(json.loads((tmp_path / "r.json").read_text())["scenarios"]) == 2
    agents = "sddp,myopic,perfect-information"
    rows = run(f"bench m.sof.json.gz --agents {agents} --episodes 20 --workers 1 --json")
    assert [row["agent"] for row in rows] == ["sddp", "myopic", "perfect-information"]
    assert rows[0]["reference"] == pytest.approx(25_000 / 3)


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
        ("bench LotSizing --workers 2 --scheduler x", "not both"),
        ("bench LotSizing --agents nowhere:agent", "Cannot import nowhere"),
        ("bench absent.sof.json", "Cannot read absent.sof.json"),
        ("solve LotSizing --write-cuts c.json", "has no cuts"),
        ("convert LotSizing folder", "name a .sof.json"),
        ("convert Cheese m.sof.json", "cannot hold"),
        ("report .", "holds no results"),
    ],
)
def test_a_mistake_gives_one_line_and_exit_code_2(run, line, cause):
    message = run(line, 2)
    assert cause in message
    assert message.count("\n") == 1
