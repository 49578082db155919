"""The MSPPy paper's applications and the lattice paper's comparison, on the true processes.

Name the parts to run, or none for all: lattice, series, chain, methods, security, portfolio
and airline.
"""

import logging
import sys
import time
from collections.abc import Iterator

import sdpgym
from common import in_new_process, peak_megabytes, print_table, reference_data
from sdpgym_agents import SDDP, PolicyGraphSDDP
from sdpgym_agents.risk import Mean, MeanAVaR
from sdpgym_agents.scenarios import Discretisation, Lattice

logging.disable()


def hydrothermal(name: str = "HydrothermalAR", **parameters: int) -> sdpgym.PolicyGraph:
    return sdpgym.problem(name, data=reference_data("hydrothermal"), **parameters)


def build_lattice(quantiser: str) -> list[str]:
    process = hydrothermal(stages=2).process
    Lattice.of(process, 2, quantiser=quantiser)  # compiles
    began = time.perf_counter()
    built = Lattice.of(process, 120, 100, 100_000, quantiser)
    seconds = time.perf_counter() - began
    return [quantiser, f"{seconds:.1f}", f"{peak_megabytes():.0f}", f"{built.distance:,.0f}"]


def lattice() -> None:
    rows = (in_new_process(build_lattice, quantiser) for quantiser in ("k-means", "competitive"))
    print_table(["100 nodes, 120 stages, 100,000 paths", "seconds", "peak MB", "distance"], rows)


def plan(settings: dict, seconds: float, threads: int) -> None:
    agent = SDDP(hydrothermal(), threads=threads, discretisation=settings).learn(seconds=seconds)
    score, result = sdpgym.evaluate(agent.problem, agent, 10_000), agent.result
    figures = [f"{result.value / 1e6:.1f}M", f"{score.mean / 1e6:.1f}M ± {score.ci / 1e6:.1f}M"]
    row = [settings["method"], f"{result.seconds:.0f}", *figures, f"{peak_megabytes():.0f}"]
    print_table(["HydrothermalAR", "seconds", "bound of the model", "true cost", "peak MB"], [row])


def series() -> None:
    plan({"method": "time-series", "samples": 100}, 90, threads=2)


def chain() -> None:
    plan({"method": "lattice", "nodes": 100, "paths": 100_000}, 280, threads=1)


def methods() -> None:
    """As in the lattice paper: 10 nodes from 1,000 scenarios a stage, half mean and half CVaR."""

    def rows(demand: str) -> Iterator[list[str]]:
        problem, agents, built = sdpgym.problem("Production", demand=demand), {}, {}
        for quantiser in "k-means", "competitive", "robust", "voronoi":
            Lattice.of(problem.process, 2, quantiser=quantiser)  # compiles
            form = Discretisation(problem, method="lattice", paths=1000, quantiser=quantiser)
            began = time.perf_counter()
            built[quantiser] = form.lattice.distance, time.perf_counter() - began
            risk = MeanAVaR(tail=0.05, avar_weight=0.5)
            agents[quantiser] = SDDP(problem, risk=risk, discretisation=form).learn(iterations=20)
        table = sdpgym.compare(problem, agents, 3000)
        for row in table.rows:
            distance, seconds = built[row.agent]
            figures = f"{row.mean:,.0f} ± {row.ci:.0f}", f"{row.behind:.1f} ± {row.behind_ci:.1f}"
            yield [demand, row.agent, f"{1000 * seconds:.0f}", f"{distance:.2f}", *figures]

    headings = ["demand", "method", "build, ms", "distance", "true profit", "behind best, paired"]
    print_table(
        headings, (row for demand in ("ar", "arma", "brownian", "normal") for row in rows(demand))
    )


def security() -> None:
    def row(cuts: str) -> list[object]:
        problem = hydrothermal("HydrothermalSecurity", stages=3)
        agent = PolicyGraphSDDP(problem, integer_cuts=cuts, paths=1, discretisation={"samples": 10})
        result, score = agent.learn(seconds=30).result, sdpgym.evaluate(problem, agent, 200)
        true = f"{score.mean:,.0f} ± {score.ci:,.0f}"
        return [cuts, result.iterations, f"{result.value:,.0f}", f"{result.gap:.1%}", true]

    headings = ["cuts", "iterations", "bound of the model", "its gap", "true cost"]
    print_table(headings, map(row, ("benders", "strengthened", "lagrangian")))


def portfolio() -> None:
    problem = sdpgym.problem("Portfolio", data=reference_data("portfolio"))
    form = Discretisation(problem, nodes=10, samples=40)

    def row(weight: float) -> list[object]:
        risk = MeanAVaR(tail=0.25, avar_weight=weight) if weight else Mean()
        agent = SDDP(problem, risk=risk, paths=1, discretisation=form).learn(seconds=30)
        score = sdpgym.evaluate(problem, agent, 500)
        returns = f"{score.mean - 100:.2f} ± {score.ci:.2f}"
        return [weight, returns, f"{score.std:.2f}", f"{100 - score.quantile(0.05):.2f}"]

    print_table(
        ["weight of AVaR", "true return, %", "deviation", "5% VaR"], map(row, (0, 0.25, 0.5, 0.75))
    )


def airline() -> None:
    problem = sdpgym.problem("Airline", data=reference_data("airline"))
    settings = {"nodes": 10, "paths": 10_000}
    agent = PolicyGraphSDDP(
        problem, integer_cuts="benders", relax_after=0, episodes=2, discretisation=settings
    )
    result, score = agent.learn(seconds=90).result, sdpgym.evaluate(problem, agent, 100)
    figures = [f"{value:,.0f}" for value in (result.value, score.mean, score.ci)]
    print_table(["bound of the model", "true revenue", "±"], [figures])


if __name__ == "__main__":
    parts = lattice, series, chain, methods, security, portfolio, airline
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            in_new_process(part) if part in (series, chain) else part()
