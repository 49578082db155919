"""The experiments of Ju and Lan, and the comparison behind the default on a cyclic graph.

python benchmarks/infinite_horizon.py [closed-form] [gaps] [speed] [default] [costs] [assembly]
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sdpgym
import sdpgym_agents as agents
from common import in_new_process, peak_megabytes, print_table

PICTURE = Path(__file__).parents[1] / "docs" / "infinite-horizon.png"
METHODS = {
    "inf-eddp": agents.InfEDDP,
    "ce-inf-eddp": agents.CEInfEDDP,
    "ce-inf-eddp, case 2": partial(agents.CEInfEDDP, case=2),
    "gap-inf-eddp": agents.GapInfEDDP,
    "ce-inf-sddp": agents.CEInfSDDP,
}
BASELINES = {"eddp": agents.EDDP, "cyclic-sddp": agents.CyclicSDDP}
EXPERIMENTS = [
    ("Newsvendor", 0.9906, 1000),
    ("RiskAverseNewsvendor", 0.8, 1000),
    ("HydrothermalStationary", 0.8, 1000),
    ("HydrothermalStationary", 0.9906, 2000),
]


def sample_optimum(demands: np.ndarray, discount: float, stock: float) -> float:
    """A base stock's cost, by following the stock's distribution until it is down at the level."""
    level = np.sort(demands)[int(len(demands) * (2.8 - 2 * (1 / discount - 1)) / 3)]

    def period(stocks: np.ndarray) -> np.ndarray:
        return 0.2 * stocks.clip(0) - 2.8 * stocks.clip(max=0) + 2 * (level - stocks).clip(0)

    total, weight = period(np.array(stock - 5.5)), discount
    stocks = np.array([max(stock - 5.5, level)])
    while stocks.max() > level + 1e-9:
        left = (stocks[:, None] - demands).ravel()
        total, weight = total + weight * period(left).mean(), weight * discount
        stocks = np.sort(np.maximum(left, level))
        stocks = stocks.reshape(min(len(stocks), len(demands) ** 2), -1).mean(axis=1)
    return float(total + weight / (1 - discount) * period(level - demands).mean())


def until(sign: float, target: float, progress: object) -> None:
    if sign * progress.value >= sign * target:
        raise KeyboardInterrupt


def closed_form() -> None:
    def row(name: str) -> list[str]:
        cells = [name]
        for discount, stock in cases:
            problem = sdpgym.problem("Newsvendor", discount=discount, initial_stock=stock)
            agent = METHODS[name](problem)
            demands = agent.discretisation.graph.nodes[1].outcomes[:, 0]
            optimum = sample_optimum(demands, discount, stock)
            agent.learn(seconds=30, progress=partial(until, 1, 0.999 * optimum))
            began, high = time.perf_counter(), agent.bracket().high
            seconds = time.perf_counter() - began
            cells.append(f"{agent.result.seconds:.1f} + {seconds:.1f} s, {high / optimum - 1:.3%}")
        return cells

    cases = [(0.8, 0), (0.8, 100), (0.9906, 0), (0.9906, 100)]
    print_table(["method", *(f"{d}, from {s}" for d, s in cases)], map(row, METHODS))


def gaps() -> None:
    figure = Figure(figsize=(13, 6), layout="constrained")
    grid, cells = figure.subplots(2, len(EXPERIMENTS)), {name: [] for name in METHODS | BASELINES}
    for (name, discount, most), (upper, lower) in zip(EXPERIMENTS, grid.T, strict=True):
        problem = sdpgym.problem(name, discount=discount)
        for method, kind in (METHODS | BASELINES).items():
            agent, marks = kind(problem), []
            for count in np.diff([0, most // 16, most // 4, most // 2, most]).tolist():
                result = agent.learn(iterations=count).result
                width = result.error if result.error is not None else np.ptp(bracket_of(agent))
                marks.append([result.iterations, result.seconds, width / (result.value + width)])
            counts, seconds, shares = np.transpose(marks)
            upper.loglog(counts, shares.clip(1e-6), ".-", label=method)
            lower.loglog(seconds, shares.clip(1e-6), ".-")
            cells[method].append(f"{shares[-1]:.3%} in {seconds[-1]:.1f} s")
        for axes in upper, lower:
            axes.xaxis.set_minor_formatter("")
        upper.set(title=f"{name}, {discount}", xlabel="subproblems")
        lower.set(xlabel="seconds")
    for axes in grid[:, 0]:
        axes.set_ylabel("gap, as a share of the upper bound")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(PICTURE, dpi=80)
    headings = [f"{name}, {discount}, {most:,}" for name, discount, most in EXPERIMENTS]
    print_table(["method", *headings], ([name, *row] for name, row in cells.items()))


def bracket_of(agent: agents.SDDP) -> tuple[float, float]:
    found = agent.bracket()
    return found.low, found.high


def timed(name: str, options: dict) -> list[str]:
    agent = METHODS[name](sdpgym.problem("HydrothermalStationary"), **options)
    began = time.perf_counter()
    result = agent.learn(iterations=2000).result
    seconds, gap = (
        time.perf_counter() - began,
        f"{result.error / result.value:.1%}" if options else "",
    )
    label = f"{name}, {options['bracket']['points']:,} points" if options else name
    return [label, f"{seconds:.1f}", f"{peak_megabytes():.0f}", f"{result.value / 1e6:.1f}M", gap]


def speed() -> None:
    runs = [("ce-inf-eddp", {}), ("ce-inf-sddp", {})]
    runs += [("gap-inf-eddp", {"bracket": {"points": points}}) for points in (200, 1000)]
    rows = (in_new_process(timed, *run) for run in runs)
    print_table(["2,000 iterations", "seconds", "peak MB", "bound", "gap"], rows)


def default() -> None:
    def rows() -> Iterator[list[str]]:
        for name, parameters in [
            ("Newsvendor", {}),
            ("HydrothermalStationary", {"discount": 0.8}),
            ("HydrothermalStationary", {}),
            ("HydrothermalStationary", {"periodic": True}),
        ]:
            problem, cells = sdpgym.problem(name, **parameters), []
            for kind in kinds:
                if kind.objection(problem):
                    cells.append("")
                    continue
                # The sample of a discretisation goes by the seed, so each seed is its own model.
                bounds = [kind(problem, seed=s).learn(seconds=2).result.value for s in range(2)]
                cells.append(", ".join(f"{bound:.4g}" for bound in bounds))
            yield [repr(problem), *cells]

    kinds = agents.SDDP, agents.CEInfEDDP, agents.CEInfSDDP
    print_table(["bound after 2 s, two seeds", *(kind.name for kind in kinds)], rows())


def costs() -> None:
    def rows() -> Iterator[list[str]]:
        for name, iterations, others in [
            ("Newsvendor", 1000, {}),
            ("HydrothermalStationary", 2000, {"outcomes": 5000, "instance_seed": 1}),
        ]:
            problem = sdpgym.problem(name)
            trained = {
                m: (METHODS | BASELINES)[m](problem).learn(iterations=iterations) for m in names
            }
            inside = [agent.estimate(50) for agent in trained.values()]
            yield [f"{name}, in sample", *(f"{e.mean:.5g} ± {e.ci:.2g}" for e in inside)]
            outside = sdpgym.compare(sdpgym.problem(name, **others), trained, 30)
            mean = next(row.mean for row in outside.rows if row.agent == names[1])
            behind = ["{:+.3g} ± {:.2g}".format(*outside.difference(m, names[1])) for m in names]
            yield [f"{name}, out of sample", behind[0], f"{mean:.5g}", *behind[2:]]

    names = ["cyclic-sddp", "ce-inf-eddp", "gap-inf-eddp", "ce-inf-sddp"]
    print_table(["cost", *names], rows())


def assembly() -> None:
    def row(discount: float, iterations: int, episodes: int) -> list[object]:
        problem = sdpgym.problem("Assembly", discount=discount)
        kinds = {name: partial(agents.HDDP, exploration=name) for name in explorations}
        kinds |= {"exact": agents.CEInfEDDP, "myopic": agents.Myopic}
        trained = {name: kind(problem).learn(iterations=iterations) for name, kind in kinds.items()}
        found = sdpgym.compare(problem, trained, episodes)
        mean = next(row.mean for row in found.rows if row.agent == "exact")
        others = ("{:+.3g} ± {:.2g}".format(*found.difference(n, "exact")) for n in names)
        return [discount, iterations, f"{mean:.5g}", *others]

    explorations = ["cyclic-sddp", "inf-eddp", "ce-inf-eddp"]
    names = ["myopic", *explorations]
    headings = ["discount", "iterations", "exact stages", "myopic"]
    rows = (row(*case) for case in [(0.8, 60, 30), (0.9906, 200, 4)])
    print_table([*headings, *(f"hddp as {name}" for name in explorations)], rows)


if __name__ == "__main__":
    parts = closed_form, gaps, speed, default, costs, assembly
    for part in parts:
        if not sys.argv[1:] or part.__name__.replace("_", "-") in sys.argv[1:]:
            part()
