"""The MSPPy paper's applications and the lattice paper's comparison, on the true processes.

Name the parts to run, or none for all: lattice, series, chain, methods, lagrangian, security,
portfolio and airline.
"""

import itertools
import logging
import sys
import time
from collections.abc import Iterator
from dataclasses import replace

import sdpgym
from common import in_new_process, peak_megabytes, print_table, reference_data
from sdpgym_agents import SDDP, PolicyGraphSDDP
from sdpgym_agents.risk import Mean, MeanAVaR
from sdpgym_agents.scenarios import Discretisation, Lattice

logging.disable()
TRAINING = ["iterations", "stopped by", "processor seconds", "bound of the model"]


class Limit:
    """A stopping rule on processor time, which other work on the machine does not use up."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._began, self._asked = seconds, time.process_time(), 0.0

    @property
    def spent(self) -> float:
        """The processor seconds since the rule was made."""
        return time.process_time() - self._began

    @property
    def left(self) -> float:
        """The processor seconds that remain."""
        return self._seconds - self.spent

    def __call__(self, training: object) -> str | None:
        """Stop unless there is time for another iteration as long as the last."""
        before, self._asked = self._asked, self.spent
        return "processor time" if 2 * self._asked - before > self._seconds else None


def trained(agent: SDDP, limit: Limit, iterations: int) -> list[object]:
    """Train, and tell the iterations, why they ended, and their processor seconds."""
    result = agent.learn(iterations=iterations).result
    return [result.iterations, result.stopped_by, f"{limit.spent:.0f}"]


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


def lagrangian() -> None:
    """The time for 30 iterations of Lagrangian cuts on HydrothermalSecurity over 3 months."""
    problem = hydrothermal("HydrothermalSecurity", stages=3)

    def row(samples: int, threads: int, iterations: int = 30) -> list[object]:
        options = {"integer_cuts": "lagrangian", "paths": 1, "stall": iterations, "episodes": 2}
        form = Discretisation(problem, samples=samples)
        agent = PolicyGraphSDDP(problem, threads=threads, discretisation=form, **options)
        history = agent.learn(iterations=iterations).result.history
        marks = [f"{history[k].value:,.0f} at {history[k].seconds:.1f} s" for k in (2, -1)]
        return [samples, threads, *marks]

    row(2, 1, iterations=3)  # loads the libraries
    rows = (row(samples, threads) for samples in (10, 100) for threads in (1, 2))
    print_table(["samples", "threads", "bound after 3 iterations", "after 30"], rows)


def security() -> None:
    """The paper's table 6 at its own sizes: 100 samples, for 15 or 60 seconds."""

    def rows(months: int, seconds: float) -> Iterator[list[object]]:
        problem = hydrothermal("HydrothermalSecurity", stages=months)
        form = Discretisation(problem, samples=100)
        form.graph  # noqa: B018  # is built before the clock starts
        for cuts in "benders", "strengthened", "lagrangian":
            limit = Limit(seconds)
            options = {"integer_cuts": cuts, "paths": 1, "episodes": 2, "stopping": limit}
            agent = PolicyGraphSDDP(problem, discretisation=form, **options)
            training = trained(agent, limit, 10_000)
            model, true = agent.estimate(200), sdpgym.evaluate(problem, agent, 3000)
            costs = [f"{cost.mean:,.0f} ± {cost.ci:,.0f}" for cost in (model, true)]
            yield [months, cuts, *training, f"{model.bound:,.0f}", f"{model.gap:.1%}", *costs]

    headings = ["months", "cuts", *TRAINING, "its gap", "cost on the model", "true cost"]
    print_table(headings, itertools.chain(rows(3, 15), rows(6, 60)))


def portfolio() -> None:
    """The paper's table 9 at its own sizes: 50 iterations of 3 paths, or as many as time allows."""
    problem, whole = sdpgym.problem("Portfolio", data=reference_data("portfolio")), Limit(620)
    form = Discretisation(problem, nodes=100, samples=100, paths=100_000)
    weights = 0, 0.75, 0.5, 0.25  # those that converge soon leave their time to the others

    def row(weight: float) -> list[object]:
        risk = MeanAVaR(tail=0.25, avar_weight=weight) if weight else Mean()
        limit = Limit(whole.left / (len(weights) - weights.index(weight)))
        agent = SDDP(problem, risk=risk, paths=3, discretisation=form, stall=2, stopping=limit)
        training = trained(agent, limit, 50)
        score = sdpgym.evaluate(problem, agent, 1000)
        returns = f"{agent.result.value - 100:.2f}", f"{score.mean - 100:.2f} ± {score.ci:.2f}"
        risks = f"{score.std:.2f}", f"{100 - score.quantile(0.05):.2f}"
        return [weight, *training, *returns, *risks]

    headings = ["weight of AVaR", *TRAINING, "true return, %", "deviation", "5% VaR"]
    print_table(headings, map(row, weights))


def airline() -> None:
    """The first row of the paper's table 11: 100 nodes, and 100 single paths with Benders cuts."""
    problem, began = sdpgym.problem("Airline", data=reference_data("airline")), time.process_time()
    form = Discretisation(problem, nodes=100, paths=150_000, quantiser="competitive")
    whole = [values.round() for values in form.lattice.values]  # as requests are
    form.lattice = replace(form.lattice, values=whole)
    built, limit = time.process_time() - began, Limit(200)
    options = {"integer_cuts": "benders", "paths": 1, "episodes": 2, "stopping": limit}
    agent = PolicyGraphSDDP(problem, discretisation=form, **options)
    training, score = trained(agent, limit, 100), sdpgym.evaluate(problem, agent, 500)
    revenues = f"{agent.result.value:,.0f}", f"{score.mean:,.0f} ± {score.ci:,.0f}"
    headings = ["seconds to build", *TRAINING, "true revenue"]
    print_table(headings, [[f"{built:.0f}", *training, *revenues]])


if __name__ == "__main__":
    parts = lattice, series, chain, methods, lagrangian, security, portfolio, airline
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            in_new_process(part) if part in (series, chain) else part()
