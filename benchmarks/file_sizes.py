"""Reading files of a size and of ten times that size, and the published files of unknown value."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import sdpgym
from common import in_new_process, peak_megabytes, print_table, reference_data


def lattice(folder: Path, stages: int) -> Path:
    """A store that trades on a Markov lattice of 100 nodes a stage."""
    rng, variables, constraints, nodes = np.random.default_rng(0), [], [], {}
    for t in range(stages):
        for name, cost, low in ("stock", [0], 0), ("trade", ["price"], -1):
            bounds = {"lb": [low], "ub": [1], "type": "CONTINUOUS"}
            variables.append({"name": name, "stage": t, "obj": cost, **bounds})
        terms = [("stock", t, 1), ("trade", t, -1), *[("stock", t - 1, -1)] * (t > 0)]
        lhs = [{"name": name, "stage": s, "coefficient": [c]} for name, s, c in terms]
        constraints.append({"type": "EQ", "lhs": lhs, "rhs": [0]})
        for k, odds in enumerate(rng.dirichlet(np.ones(100), 100).tolist()):
            onward = {str(100 * t + 100 + j): p for j, p in enumerate(odds) if t + 1 < stages}
            nodes[100 * t + k] = {"stage": t, "state": {"price": 1 + k}, "successors": onward}
    problem = {"maximize": False, "variables": variables, "constraints": constraints}
    (folder / "m.problem.json").write_text(json.dumps(problem))
    (folder / "m.lattice.json").write_text(json.dumps(nodes))
    return folder / "m.lattice.json"


def stoch_opt(folder: Path, stages: int) -> Path:
    sdpgym.write_model(sdpgym.problem("Hydrothermal", stages=stages), folder / "m.sof.json")
    return folder / "m.sof.json"


def history(folder: Path, rows: int) -> Path:
    demands = np.random.default_rng(0).poisson(5, rows)
    (folder / "h.csv").write_text(
        "day,demand\n" + "".join(f"{k},{d}\n" for k, d in enumerate(demands))
    )
    return folder / "h.csv"


def read(path: Path) -> list[str]:
    sdpgym.problem("LostSales")  # so that imports are not counted
    before, began = peak_megabytes(), time.perf_counter()
    sdpgym.problem("LostSales", data=path) if path.suffix == ".csv" else sdpgym.problem(path)
    seconds, memory = time.perf_counter() - began, peak_megabytes() - before
    return [f"{path.stat().st_size / 1e6:.1f}", f"{seconds:.2f}", f"{memory:.0f}"]


def sizes() -> Iterator[list[str]]:
    for label, write, size in [
        ("MSPFormat, {:,} stages of 100 nodes", lattice, 10),
        ("StochOptFormat, {:,} stages", stoch_opt, 120),
        ("demand history, {:,} rows", history, 40_000),
    ]:
        for count in size, 10 * size:
            with tempfile.TemporaryDirectory() as folder:
                path = in_new_process(write, Path(folder), count)
                yield [label.format(count), *in_new_process(read, path)]


def unknown_optima() -> Iterator[list[str]]:
    from sdpgym_agents import SDDP

    for name in "msplib_14_0_50", "msplib_17_0_100":
        agent = SDDP(sdpgym.problem(Path(reference_data("formats"), name))).learn(iterations=2)
        found = agent.estimate(10)
        figures = f"{found.bound:.6g}", f"{found.mean:.6g} ± {found.ci:.2g}", f"{found.gap:.2%}"
        yield [name, f"{agent.result.seconds:.1f}", *figures]


if __name__ == "__main__":
    print_table(["file", "MB", "seconds", "further MB of memory"], sizes())
    if "--published" in sys.argv:
        print_table(["two iterations", "seconds", "bound", "policy", "gap"], unknown_optima())
