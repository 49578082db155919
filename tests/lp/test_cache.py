"""Compiled code runs whatever the state of its cache."""

import os
import subprocess
import sys

PROBE = """
from sdpgym.lp.compiling import routine
from sdpgym.lp.interpreting import set_budget

set_budget(0)

@routine
def twice(x):
    return 2 * x
"""


def run_probe(folder):
    """Call a routine in a new process whose home is a file. Returns what it says on stderr."""
    (folder / "home").touch()
    if not (folder / "sdpgym_probe.py").exists():
        (folder / "sdpgym_probe.py").write_text(PROBE)
    env = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    command = [sys.executable, "-c", "import sdpgym_probe; print(sdpgym_probe.twice(21))"]
    env["HOME"] = str(folder / "home")
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.stdout == "42\n", done.stderr
    return done.stderr


def test_where_no_cache_folder_can_be_made(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file is in the way even of a user who may write anywhere
    assert "NUMBA_CACHE_DIR" in run_probe(tmp_path)


def test_a_damaged_cache_is_replaced(tmp_path):
    run_probe(tmp_path)
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert "Compiling" in run_probe(tmp_path)
    assert index.stat().st_size > 0
