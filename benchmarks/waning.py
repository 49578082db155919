"""The jsdp paper's experiment with sample waning, and how the work grows with the sample.

As in the paper: 30 samples, factor 5, 500 replications, and a loss taken at the upper end of the
mean's 95% interval. The paired loss is the excess over dp on the same episodes.
"""

import time
from collections.abc import Iterator

import numpy as np

import sdpgym
from common import print_table
from sdpgym_agents import DP, GreedyDispatch, WaningDP

PUBLISHED = {"BowserFuel": (23.4, 7.65, 176, 9785), "BowserLocation": (2.90, 1.80, 23.3, 1307)}
VARIANTS = [("random", True), ("latin", True), ("random", False), ("latin", False)]


def test_bed(name: str) -> Iterator[list[str]]:
    mean, median, worst, states = PUBLISHED[name]
    yield [name, "published", f"{mean:.2f}", f"{median:.2f}", f"{worst:.1f}", "", f"{states:,}"]
    measured = {variant: [] for variant in ["dp", *VARIANTS]}
    for number in range(108):
        problem = sdpgym.problem(name, instance=number)
        exact = DP(problem).learn()
        optimum, base = exact.result.value, sdpgym.evaluate(problem, exact, 500, number)
        size = sum(len(exact.policy(period)) for period in range(problem.horizon))
        measured["dp"].append([(base.mean + base.ci) / optimum - 1, 0, size])
        for sampling, replan in VARIANTS:
            agent = WaningDP(problem, seed=number, sampling=sampling, replan=replan).learn()
            score = sdpgym.evaluate(problem, agent, 500, number)
            losses = (score.mean + score.ci) / optimum - 1, (score.mean - base.mean) / optimum
            measured[sampling, replan].append([*losses, agent.states])
    for variant, rows in measured.items():
        loss, paired, states = np.transpose(rows)
        label = variant if variant == "dp" else variant[0] + (", replanning" if variant[1] else "")
        figures = (f"{100 * x:.2f}" for x in (loss.mean(), np.median(loss)))
        yield [
            name,
            label,
            *figures,
            f"{100 * loss.max():.1f}",
            f"{100 * paired.mean():.2f}",
            f"{states.mean():,.0f}",
        ]


def large_site() -> Iterator[list[str]]:
    problem = sdpgym.problem("BowserFuel", instance="generated")
    agents = {f"dp-waning, samples={n}": WaningDP(problem, samples=n) for n in (1, 5, 30)}
    for label, agent in (agents | {"greedy-dispatch": GreedyDispatch(problem)}).items():
        agent.learn()
        began = time.perf_counter()
        score = sdpgym.evaluate(problem, agent, 100)
        played = time.perf_counter() - began
        yield [
            label,
            f"{agent.states:,}" if label in agents else "",
            f"{agent.result.seconds:.2f}",
            f"{played:.1f}",
            f"{score.mean:,.0f} ± {score.ci:.0f}",
        ]


def main() -> None:
    headings = ["mean loss %", "median", "worst", "mean paired loss %", "mean states"]
    print_table(
        ["test bed", "method", *headings], (r for name in PUBLISHED for r in test_bed(name))
    )
    headings = ["states in first plan", "seconds", "seconds for 100 episodes", "cost"]
    print_table(["generated site", *headings], large_site())


if __name__ == "__main__":
    main()
