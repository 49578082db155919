"""The package as a whole: its layers, its wheel, and its documentation."""

import doctest
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from sdpgym.cli import main
from sdpgym.problems import CATALOGUE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def python(*arguments, cwd=ROOT):
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_imports_point_one_way():
    lint = "from importlinter.cli import lint_imports_command as run; run(['--no-cache'])"
    assert "0 broken" in python("-c", lint)


def test_importing_is_light_and_envs_need_no_import():
    code = """
import sys, gymnasium
gymnasium.make("sdpgym:sdpgym/LotSizing-v0").reset()
import sdpgym_agents
print({"torch", "numba", "matplotlib"} & set(sys.modules))
"""
    assert python("-c", code).strip() == "set()"


def test_the_wheel_works_elsewhere_without_the_rl_extra(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    (tmp_path / "libraries").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("torch", "stable_baselines3", "sb3_contrib", "sdpgym")):
            (tmp_path / "libraries" / entry.name).symlink_to(entry)
    code = f"""
import sys
sys.path += ["site", "libraries"]  # -S has left out site-packages
import sdpgym.cli, sdpgym_agents
assert sdpgym.__file__.startswith({str(tmp_path)!r})
from sdpgym.sweeps.published import shipped_runs
assert shipped_runs("hard")
print(sdpgym_agents.PPO.objection(sdpgym.problem("LotSizing")))
sdpgym.cli.main(["bench", "BowserFuel", "--episodes", "10"])
"""
    out = python("-S", "-c", code, cwd=tmp_path)
    assert "rl extra" in out
    assert "optimum 1,970.19991" in out
    assert "ppo" not in out


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_run(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_pages_run_and_their_links_hold(page, tmp_path, monkeypatch, capsys):
    """Python blocks run in order, and so do the lines of `console` blocks.

    An `output` block is what the block before it prints, with `...` for any text.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    text, names = page.read_text(), {"__name__": "page"}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        printed = capsys.readouterr().out
        if language == "output":
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(block, printed, flags), printed
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
        for line in re.findall(r"^\$ sdpgym (.*)", block, re.MULTILINE):
            with pytest.raises(SystemExit, match=r"^0$"):
                main(shlex.split(line, comments=True))
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_generated_pages_are_current_and_list_every_env():
    pages = runpy.run_path(str(ROOT / "docs/generate.py"))["pages"]()
    assert {path: path.read_text(encoding="utf-8") for path in pages} == pages
    assert all(f"\n## {name}\n" in "".join(pages.values()) for name in CATALOGUE)


def test_no_picture_outlives_its_env():
    assert {path.stem for path in ROOT.glob("docs/pictures/*")} == set(CATALOGUE)


def test_the_site_follows_links_out_of_the_manual_and_lists_every_page():
    """`make site` checks the whole build."""
    hooks = runpy.run_path(str(ROOT / "docs/site/hooks.py"))
    page = "[a](../../examples/reservoir.py) [b](../../README.md#limits) [c](../cli.md) `f[0](x)`"
    assert hooks["relinked"](page, "docs/guides/new.md", ROOT) == (
        "[a](../repository/examples/reservoir.py.md) [b](../index.md#limits) [c](../cli.md) "
        "`f[0](x)`",
        {"examples/reservoir.py", "README.md"},
    )
    with pytest.raises(Exception, match="which the repository lacks"):
        hooks["relinked"]("[a](../gone.py)", "docs/new.md", ROOT)
    nav = [{"A": ["*.md", {"B": "b.md"}]}, {"C": ["in/*.md"]}]
    assert hooks["expanded"](nav, ["a.md", "b.md", "in/c.md"]) == [
        {"A": ["a.md", {"B": "b.md"}]},
        {"C": ["in/c.md"]},
    ]


def test_a_plug_in_is_found_solved_stored_and_loaded(tmp_path):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    points = "[sdpgym.agents]\nbest-constant = own_agent:BestConstant\n"
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(points)
    shutil.copy(ROOT / "examples/own_agent.py", tmp_path)
    code = """
from sdpgym.cli import app
app("solve SmallInventory --agent best-constant --save p".split(), standalone_mode=False)
app("evaluate SmallInventory --load p".split(), standalone_mode=False)
"""
    out = python("-c", code, cwd=tmp_path)
    assert "SmallInventory, best-constant: mean cost" in out
