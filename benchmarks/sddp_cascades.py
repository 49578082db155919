"""SDDP on HydrothermalCascade by size: against cobre, and on two threads against one.

    python benchmarks/sddp_cascades.py --cobre PYTHON [--reservoirs 4 40 160] [--seeds 3]

PYTHON is an interpreter that has cobre, as cobre_case.py describes. For each seed, cobre trains for
a minute, and then sdpgym until it has cobre's last bound. Both times include setting up the solver.
"""

import argparse
import json
import multiprocessing
import subprocess
import tempfile
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

import sdpgym
from common import in_new_process, peak_megabytes, print_table
from sdpgym_agents import SDDP

COBRE_SECONDS = 60


def cascade(reservoirs: int) -> sdpgym.Problem:
    return sdpgym.problem("HydrothermalCascade", reservoirs=reservoirs)


def by_cobre(python: str, reservoirs: int, seed: int) -> tuple[float, float]:
    """The seconds after which cobre first had its last bound, and that bound."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "system.npz"), **asdict(cascade(reservoirs).system))
        arguments = Path(__file__).with_name("cobre_case.py"), path, COBRE_SECONDS, 2, seed
        done = subprocess.run([python, *map(str, arguments)], capture_output=True, check=True)
    history = json.loads(done.stdout.splitlines()[-1])
    return max(history, key=lambda point: point[1])


def by_sdpgym(reservoirs: int, seed: int, target: float) -> tuple[float, float, float]:
    """The seconds to the target, the longest wait for progress, and the peak memory."""
    SDDP(cascade(4)).learn(iterations=1)  # loads the compiled code
    problem, began = cascade(reservoirs), time.perf_counter()
    rules = [lambda training: "target" if training.value >= target else None]
    result = SDDP(problem, seed=seed, threads=2, stopping=rules).learn(seconds=COBRE_SECONDS).result
    seconds = time.perf_counter() - began if result.value >= target else np.inf
    return seconds, np.diff([0, *(p.seconds for p in result.history)]).max(), peak_megabytes()


def against_cobre(python: str, reservoirs: int, seeds: int) -> list[str]:
    runs = []
    for seed in range(seeds):
        theirs, bound = by_cobre(python, reservoirs, seed)
        ours, wait, megabytes = in_new_process(by_sdpgym, reservoirs, seed, bound)
        runs.append([bound, theirs, ours, theirs / ours, wait, megabytes])
    columns = zip([",.0f", ".1f", ".2f", ".1f", ".2f", ".0f"], np.transpose(runs), strict=True)
    return [str(reservoirs), *(format(median(column), style) for style, column in columns)]


def timed(problem: sdpgym.Problem, threads: int, iterations: int, seed: int) -> float:
    SDDP(problem, threads=threads).learn(iterations=1)
    return SDDP(problem, threads=threads, seed=seed).learn(iterations=iterations).result.seconds


def _timed_anew(make, *arguments) -> float:
    return timed(make(), *arguments)


def thread_gain(make, iterations: int, seeds: int) -> list[str]:
    """The same iterations on one thread, on two, and in each of two processes at once."""
    runs = []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for seed in range(seeds):
            one, two = (timed(make(), threads, iterations, seed) for threads in (1, 2))
            pair = pool.starmap(_timed_anew, [(make, 1, iterations, seed)] * 2, chunksize=1)
            runs.append([one, two, one / two, 2 * one / np.mean(pair)])
    return [f"{median(column):.2f}" for column in np.transpose(runs)]


THREAD_HEADINGS = ["seconds, one thread", "two threads", "gain", "gain of two processes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cobre", help="without it, only the threads are measured")
    parser.add_argument("--reservoirs", type=int, nargs="+", default=[4, 40, 160])
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    if given.cobre:
        headings = ["reservoirs", "cobre's bound", "cobre, seconds", "sdpgym", "times as fast"]
        rows = (against_cobre(given.cobre, size, given.seeds) for size in given.reservoirs)
        print_table([*headings, "longest iteration, s", "peak MB"], rows)
    size = max(given.reservoirs)
    row = [str(size), *thread_gain(partial(cascade, size), 40, given.seeds)]
    print_table(["reservoirs", *THREAD_HEADINGS], [row])


if __name__ == "__main__":
    main()
