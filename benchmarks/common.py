"""What the benchmarks share: outside data, memory, and tables in Markdown."""

import multiprocessing
import os
import resource
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from sdpgym.sweeps.running import machine


def reference_data(name: str) -> str:
    """A folder of outside data."""
    if not (root := os.environ.get("SDPGYM_REFERENCE_DATA")):
        sys.exit(f"Set SDPGYM_REFERENCE_DATA to a folder that holds MSPPy's tables in {name}/.")
    return str(Path(root, name))


def in_new_process(function: Callable, *arguments: object) -> object:
    """Call a function where its peak memory is its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as it is measured, and then the machine."""
    for cells in headings, ["---"] * len(headings):
        print("|", " | ".join(cells), "|", flush=True)
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print(f"\n{machine()}\n")
