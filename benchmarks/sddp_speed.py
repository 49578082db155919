"""SDDP on the MSPPy paper's 120-month problem: time to its bound, and the gap after a minute."""

import logging
import statistics
from collections.abc import Iterator

import sdpgym
from common import in_new_process, peak_megabytes, print_table, reference_data
from sdpgym_agents import SDDP

TARGET = 294.4e6
logging.disable()


def problem() -> sdpgym.Problem:
    return sdpgym.problem("Hydrothermal", data=reference_data("hydrothermal"), preset="msppy")


def stop_at_target(progress) -> None:
    if progress.value >= TARGET:
        raise KeyboardInterrupt


def to_target(threads: int) -> list[str]:
    graph = problem()
    agents = (SDDP(graph, seed=seed, threads=threads) for seed in range(5))
    times = [agent.learn(seconds=600, progress=stop_at_target).result.seconds for agent in agents]
    spread = f"{min(times):.1f} to {max(times):.1f}"
    return [f"{statistics.median(times):.1f}", spread, f"{peak_megabytes():.0f}"]


def back_ends() -> Iterator[list[str]]:
    """The same work on each: a third iteration, of two trial points a stage."""
    graph = problem()
    for backend in "kernel", "highs":
        history = SDDP(graph, backend=backend, paths=2).learn(iterations=3).result.history
        yield [backend, f"{history[2].seconds - history[1].seconds:.2f}"]


def after_a_minute() -> list[str]:
    agent = SDDP(problem(), threads=2).learn(seconds=60)
    peak, estimate = peak_megabytes(), agent.estimate(episodes=1000)
    plain = sdpgym.evaluate(agent.problem, agent, episodes=1000)
    return [
        f"{estimate.bound / 1e6:.1f}M",
        f"{estimate.mean / 1e6:.1f}M ± {estimate.ci / 1e6:.2f}M",
        f"{plain.mean / 1e6:.1f}M ± {plain.ci / 1e6:.1f}M",
        f"{estimate.gap:.2%}",
        f"{peak:.0f}",
    ]


def main() -> None:
    rows = ([f"sdpgym, threads={n}", *in_new_process(to_target, n)] for n in (1, 2))
    published = ["MSPPy, 3 processes (published)", "200", "", ""]
    print_table(
        ["solver", "seconds to 294.4M, median of 5", "range", "peak MB"], [*rows, published]
    )
    print_table(["back end", "seconds an iteration"], back_ends())
    headings = ["bound", "cost, cuts as control variate", "cost in the env", "gap, at 95%"]
    print_table([*headings, "peak MB"], [in_new_process(after_a_minute)])


if __name__ == "__main__":
    main()
