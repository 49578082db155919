"""How an SDDP iteration grows with stages, outcomes and reservoirs, and where HiGHS takes over."""

from dataclasses import replace

import numpy as np

import sdpgym
from common import in_new_process, peak_megabytes, print_table
from sdpgym.problems.hydrothermal.planning import operate
from sdpgym.problems.hydrothermal.system import System, brazil
from sdpgym_agents import SDDP


def joined(copies: int, outcomes: int) -> System:
    """Copies of the built-in system with their own inflows and prices, their hubs in a ring."""
    one, rng = brazil(outcomes, 0), np.random.default_rng(0)
    order = np.arange(5 * copies).reshape(copies, 5)
    order = np.r_[order[:, :4].ravel(), order[:, 4]]
    ring = np.roll(np.eye(copies), 1, axis=1) * (copies > 1)
    exchange = np.kron(np.eye(copies), one.exchange) + np.kron(ring, np.diag([0, 0, 0, 0, 3000]))
    tiled = ("storage", "initial_storage", "first_inflow", "hydro_capacity", "demand")
    return replace(
        one,
        **{name: np.tile(getattr(one, name), copies) for name in tiled},
        thermal=[fleet * [1, 1, rng.uniform(0.8, 1.2)] for fleet in list(one.thermal) * copies],
        exchange=exchange[order][:, order],
        exchange_cost=np.full(exchange.shape, 0.001),
        inflows=np.concatenate([brazil(outcomes, seed).inflows for seed in range(copies)], axis=2),
    )


def iteration(stages: int, outcomes: int, reservoirs: int, backend: str, paths: int) -> list[float]:
    """The mean seconds of the fourth and fifth iterations, and the peak memory."""
    system = joined(reservoirs // 4, outcomes)

    def build(stage, period):
        inflows = system.inflows[period % 12] if period else system.first_inflow[None]
        operate(stage, system, period % 12, stage.random("inflow", inflows), 0.001)

    graph = sdpgym.PolicyGraph(build, sdpgym.Graph.linear(stages))
    history = SDDP(graph, backend=backend, paths=paths).learn(iterations=5).result.history
    return [(history[4].seconds - history[2].seconds) / 2, peak_megabytes()]


def main() -> None:
    sizes = (12, 100, 4), (120, 100, 4), (12, 1000, 4), (12, 100, 40)
    rows = ([*size, *in_new_process(iteration, *size, "auto", 16)] for size in sizes)
    rows = ([*row[:3], f"{row[3]:.2f}", f"{row[4]:.0f}"] for row in rows)
    print_table(["stages", "outcomes", "reservoirs", "seconds an iteration", "peak MB"], rows)

    def both(reservoirs: int) -> list[object]:
        times = [iteration(3, 20, reservoirs, backend, 2)[0] for backend in ("kernel", "highs")]
        return [reservoirs, reservoirs * 13 // 4, *(f"{seconds:.3f}" for seconds in times)]

    headings = ["reservoirs", "rows and states", "kernel, seconds an iteration", "HiGHS"]
    print_table(headings, map(both, (4, 40, 80, 160)))


if __name__ == "__main__":
    main()
