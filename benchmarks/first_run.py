"""How long examples/reservoir.py takes with an empty cache of compiled code, and with a full one.

Each figure is the median of its runs, from the start of Python to its end.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from common import print_table

ROOT, RUNS = Path(__file__).parents[1], 3


def run(script: str, **variables: str) -> tuple[float, float, str]:
    """The seconds on the clock and on the processor, and all that a script prints."""
    began, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, ROOT / script]
    shown = subprocess.check_output(command, env=os.environ | variables, stderr=subprocess.STDOUT)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.perf_counter() - began, sum(after[:2]) - sum(before[:2]), shown.decode()


def main() -> None:
    run(".ci/compile.py")
    with tempfile.TemporaryDirectory() as folder:
        caches = {"full": {}, "empty": {"NUMBA_CACHE_DIR": folder}}
        runs = {
            name: [run("examples/reservoir.py", **variables) for _ in range(RUNS)]
            for name, variables in caches.items()
        }
    rows = []
    for name, found in runs.items():
        wall, processor, shown = zip(*found, strict=True)
        same = "yes" if set(shown) == {runs["full"][0][2]} else "no"
        rows.append([name, f"{np.median(wall):.1f}", f"{np.median(processor):.1f}", same])
    print_table(["cache", "seconds", "processor seconds", "same output"], rows)


if __name__ == "__main__":
    main()
