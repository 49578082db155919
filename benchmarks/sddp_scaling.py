"""How an SDDP iteration grows with stages, outcomes and reservoirs, and what a solve costs."""

import time
from dataclasses import replace

import numpy as np

import sdpgym
from common import in_new_process, peak_megabytes, print_table
from sdpgym.lp.interpreting import set_budget
from sdpgym.lp.ordering import nearby_order
from sdpgym.lp.program import Cases, Cuts, Solutions
from sdpgym.lp.solver import Solver
from sdpgym.lp.terms import Terms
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


def solve_times(reservoirs: int, backend: str, iterations: int = 12) -> list[str]:
    """The microseconds of a warm solve in the later half of a textbook SDDP, and `effort`."""
    graph = sdpgym.problem("HydrothermalCascade", reservoirs=reservoirs)
    nodes, rng = graph.nodes, np.random.default_rng(0)
    planes = np.zeros((len(nodes), 1, reservoirs + 1, iterations))
    counts = np.zeros((len(nodes), 1), np.int64)
    stages, spent = [], []
    for node in nodes:
        kept = node.template.outgoing
        program = replace(node.template.program, linked=kept, outputs=Terms.diagonal(kept))
        solver = Solver(program, backend, graph.cost_unit)
        stages.append((solver, solver.workspace(), node.parameters(node.outcomes, 0)))

    def solve(t: int, state: np.ndarray, outcomes: np.ndarray) -> Solutions:
        solver, workspace, parameters = stages[t]
        cuts = Cuts(planes[t], counts[t], 0.0) if counts[t, 0] else None
        cases = Cases(state[None], parameters, np.array([0 * outcomes, outcomes]))
        began = time.thread_time()
        found = solver.solve(cases, cuts, workspace=workspace)
        spent.extend([(time.thread_time() - began) / len(outcomes)] * len(outcomes))
        return found

    for _ in range(iterations):
        path = [np.array(graph.initial, float)]
        for t, node in enumerate(nodes[:-1]):
            path.append(solve(t, path[-1], rng.integers(len(node.outcomes), size=1)).outputs[0])
        for t in range(len(nodes) - 1, 0, -1):
            found = solve(t, path[t], nearby_order(nodes[t].outcomes))
            slopes = found.slopes.mean(axis=0)
            planes[t - 1, 0, :, counts[t - 1, 0]] = *slopes, found.values.mean() - slopes @ path[t]
            counts[t - 1] += 1
    return [f"{1e6 * np.mean(spent[len(spent) // 2 :]):.1f}", f"{stages[1][0].effort:.1f}"]


def main() -> None:
    sizes = (12, 100, 4), (120, 100, 4), (12, 1000, 4), (12, 100, 40)
    rows = ([*size, *in_new_process(iteration, *size, "auto", 16)] for size in sizes)
    rows = ([*row[:3], f"{row[3]:.2f}", f"{row[4]:.0f}"] for row in rows)
    print_table(["stages", "outcomes", "reservoirs", "seconds an iteration", "peak MB"], rows)

    set_budget(0)
    headings = ["reservoirs", "kernel, us a solve", "estimated", "HiGHS", "estimated"]
    rows = ([n, *solve_times(n, "kernel"), *solve_times(n, "highs")] for n in (4, 40, 160, 320))
    print_table(headings, rows)


if __name__ == "__main__":
    main()
