"""SDDP on small stages: the MSPPy paper's 120-month problem, and a ring of 52 weeks.

python benchmarks/sddp_speed.py [bound] [threads] [gap] [ring]
"""

import logging
import math
import statistics
import sys

import numpy as np

import sdpgym
from common import in_new_process, peak_megabytes, print_table, reference_data
from sddp_cascades import THREAD_HEADINGS, thread_gain
from sdpgym_agents import SDDP, CEInfSDDP

TARGET, SEEDS = 294.4e6, range(3)
logging.disable()


def brazil() -> sdpgym.Problem:
    return sdpgym.problem("Hydrothermal", data=reference_data("hydrothermal"), preset="msppy")


def seconds_to(target: float, agents) -> list[str]:
    """The median and the range of the times that agents take, which are made from a rule."""
    rules = [lambda training: "target" if training.value >= target else None]
    results = [agent.learn(seconds=120).result for agent in agents(rules)]
    times = [r.seconds if r.stopped_by == "target" else math.inf for r in results]
    return [f"{statistics.median(times):.2f}", f"{min(times):.2f} to {max(times):.2f}"]


def to_target(threads: int) -> list[str]:
    graph = brazil()
    times = seconds_to(
        TARGET, lambda rules: (SDDP(graph, seed=s, threads=threads, stopping=rules) for s in SEEDS)
    )
    return [*times, f"{peak_megabytes():.0f}"]


def bound() -> None:
    rows = ([f"sdpgym, threads={n}", *in_new_process(to_target, n)] for n in (1, 2))
    published = ["MSPPy, 3 processes (published)", "200", "", ""]
    print_table(["solver", "seconds to 294.4M", "range", "peak MB"], [*rows, published])


def threads() -> None:
    print_table(THREAD_HEADINGS, [thread_gain(brazil, 20, len(SEEDS))])


def after(seconds: float, seed: int) -> list[float]:
    agent = SDDP(brazil(), seed=seed, threads=2).learn(seconds=seconds)
    peak, estimate = peak_megabytes(), agent.estimate(episodes=1000)
    return [estimate.bound / 1e6, estimate.mean / 1e6, estimate.ci / 1e6, estimate.gap, peak]


def gap() -> None:
    median = np.median([in_new_process(after, 20, seed) for seed in SEEDS], axis=0)
    row = "20|{:.1f}M|{:.1f}M ± {:.2f}M|{:.2%}|{:.0f}".format(*median).split("|")
    print_table(["seconds", "bound", "cost", "gap, at 95%", "peak MB"], [row])


def ring() -> None:
    """One reservoir at 5% interest a year. Value iteration on whole volumes gives the optimum."""
    prices = (10 + 8 * np.cos(np.linspace(0, 2 * np.pi, 52, endpoint=False))).round()
    inflows, discount = np.array([0, 2, 4]), 0.999

    def build(stage, week):
        volume, hydro = stage.state("volume", initial=10, high=40), stage.variable("hydro", high=4)
        stage.require(volume.outgoing + hydro <= volume.incoming + stage.random("inflow", inflows))
        stage.cost(prices[week] * (4 - hydro))

    kept = np.subtract.outer(np.add.outer(np.arange(41), inflows), np.arange(5))
    values = np.zeros(41)
    for week in range(52 * 400 - 1, -1, -1):
        costs = prices[week % 52] * (4 - np.arange(5)) + discount * values[kept.clip(0, 40)]
        values = costs.min(axis=2, where=kept >= 0, initial=np.inf).mean(axis=1)
    graph = sdpgym.PolicyGraph(build, sdpgym.Graph.cyclic(52, discount))
    times = seconds_to(
        0.99 * values[10], lambda rules: (CEInfSDDP(graph, seed=s, stopping=rules) for s in SEEDS)
    )
    print_table(["optimum", "seconds to within 1%", "range"], [[f"{values[10]:,.1f}", *times]])


if __name__ == "__main__":
    for part in bound, threads, gap, ring:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
