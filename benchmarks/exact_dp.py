"""The time and memory of exact dynamic programming, model building included."""

import statistics
import time
from collections.abc import Callable

import numpy as np
from scipy import sparse, stats

import sdpgym
from common import in_new_process, peak_megabytes, print_table
from sdpgym_agents import DP


def solve_all(name: str, cases: list[dict]) -> tuple[str, str]:
    began = time.perf_counter()
    for parameters in cases:
        assert DP(sdpgym.problem(name, **parameters)).learn().result.kind == "optimum"
    return f"{time.perf_counter() - began:.1f}", f"{peak_megabytes():.0f}"


def ours() -> float:
    return DP(sdpgym.problem("LotSizing")).learn().result.value


def with_quantecon() -> float:
    """The same problem in QuantEcon's sparse form, on jsdp's narrower range of stock."""
    from quantecon.markov import DiscreteDP

    stock = np.arange(-50, 151)
    states, targets = np.triu_indices(len(stock))
    ordering = 300.0 * (targets > states)
    demand = np.arange(60)
    after = stock[:, None] - demand
    rows, columns = np.indices(after.shape)[0].ravel(), (after - stock[0]).clip(min=0).ravel()
    values = np.zeros(len(stock))
    for mean in reversed([10, 20, 15, 20, 15, 10]):
        odds = stats.poisson.pmf(demand, mean)
        costs = np.maximum(after, -10 * after) @ odds
        moves = sparse.csr_matrix((np.tile(odds, len(stock)), (rows, columns)))
        model = DiscreteDP(-ordering - costs[targets], moves[targets], 1 - 1e-12, states, targets)
        values = model.bellman_operator(values)
    return -values[-stock[0]]


def seconds(solve: Callable[[], float]) -> float:
    began = time.perf_counter()
    solve()
    return time.perf_counter() - began


def main() -> None:
    bed = [{"instance": number} for number in range(108)]
    runs = {f"{name}, all 108": (name, bed) for name in ("BowserFuel", "BowserLocation")}
    for instance in "small", "large":
        runs[f"BowserFuel, {instance}"] = "BowserFuel", [{"instance": instance}]
    for demand in "poisson", "geometric":
        for penalty in 4, 19:
            case = {"lead_time": 4, "demand": demand, "penalty": penalty}
            runs[f"LostSales, lead time 4, {demand}, penalty {penalty}"] = "LostSales", [case]
    rows = ((label, *in_new_process(solve_all, *run)) for label, run in runs.items())
    print_table(["problem", "seconds", "peak MB"], rows)

    solvers = {"sdpgym": ours, "QuantEcon DiscreteDP": with_quantecon}
    values = [solve() for solve in solvers.values()]  # also lets QuantEcon compile
    times = zip(*([*map(seconds, solvers.values())] for _ in range(15)), strict=True)
    rows = (
        (label, f"{value:.7f}", f"{1000 * statistics.median(taken):.1f}")
        for label, value, taken in zip(solvers, values, times, strict=True)
    )
    print_table(["LotSizing", "value", "milliseconds, median of 15"], rows)


if __name__ == "__main__":
    main()
