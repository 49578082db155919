"""Exact optima of the harder and the larger problems, with their time and peak memory.

    python benchmarks/large_dp.py [GROUP ...] [--dynaplex PYTHON]

Each case is solved in a process of its own, whose whole life is timed, imports included. A value
that differs from its reference in the digits given ends the run.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import sdpgym
from common import peak_megabytes, print_table
from sdpgym.agent.registry import strongest_planner
from sdpgym_agents.dp.limits import Deadline
from sdpgym_agents.dp.streamed.workers import load_kernels

STEEP = {"holding": [5.5, 5.25, 2.75, 0.25]}
LEAD_TIME_6 = "LostSales", {"lead_time": 6, "max_order": 7}, 4.8725
# A problem, its parameters, and its optimum by a separate computation, if there is one.
GROUPS = {
    "optima": [
        ("Perishable", {}, 23.2582),
        ("Perishable", {"issuing": "lifo"}, 75.8469),
        ("Perishable", {"lead_time": 0}, 13.2095),
        ("Perishable", {"lead_time": 0, "issuing": "lifo"}, 50.2482),
        ("DualSourcing", {}, 16.7698),
        ("DualSourcing", {"premium": 10}, 19.7333),
        ("DualSourcing", {"premium": 20}, 23.0714),
        ("Serial", {}, 12.6879),
        ("Serial", {"penalty": 99}, 16.2055),
        ("Serial", STEEP, 53.0076),
        ("Serial", STEEP | {"penalty": 99}, 74.5636),
        ("Substitution", {}, 4.5032),
        ("Substitution", {"means": [7, 3], "max_orders": [14, 6]}, 4.5226),
        ("LostSales", {"penalty": 14, "fixed_cost": 5}, 11.4631),
        ("LostSales", {"penalty": 14, "fixed_cost": 5, "max_stock": 21}, 11.5571),
        ("LostSales", {"penalty": 4, "fixed_cost": 5}, 8.4868),
        ("LostSales", {"penalty": 39, "fixed_cost": 100}, 35.5484),
        ("LostSales", {"lead_time": 5, "max_order": 7}, 4.8139),
        LEAD_TIME_6,
        ("LostSales", {"lead_time": 6, "max_order": 8, "penalty": 9}, 7.2290),
    ],
    "substitution": [
        ("Substitution", {"shelf_life": 3, "means": [7, 3], "max_orders": [20, 4]}, 4.8294)
    ],
    "bowser": [("BowserFuel", {"instance": "example"}, None)],
    "chain": [("chain", {"length": 20_000}, round(0.9999**19_999 / 0.0001, 4))],
    "wide": [
        ("DualSourcing", {"lead_time": 6}, None),
        ("Perishable", {"shelf_life": 4, "lead_time": 2}, None),
        ("Perishable", {"shelf_life": 5, "lead_time": 2}, None),
    ],
    "lead-time-7": [("LostSales", {"lead_time": 7, "max_order": 7}, None)],
    "lead-time-8": [("LostSales", {"lead_time": 8, "max_order": 7}, None)],
}
DYNAPLEX = """
import json, resource
from dynaplex import DiscreteDist, ExactSolver
from dynaplex.models.lost_sales import LostSalesMDP

problem = LostSalesMDP(leadtime=6, h=1.0, p=4.0, demand_dist=DiscreteDist.poisson(5.0))
solution = ExactSolver(problem, max_states=2**26).solve()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
print(json.dumps({"value": solution.cost, "megabytes": peak}))
"""


def chain(length: int) -> sdpgym.Problem:
    """A walk to the end of a line, where every period costs 1."""
    return sdpgym.dynamic_program(
        initial_state=1,
        actions=lambda period, place: ["walk"],
        noise=[None],
        transition=lambda period, place, action, _: place + (place < length),
        cost=lambda period, place, action, _: int(place == length),
        criterion=sdpgym.Discounted(0.9999),
    )


def solve_here(name: str, parameters: dict, options: dict) -> None:
    """Print a line for each iteration, and then the figures as JSON."""
    problem = chain(**parameters) if name == "chain" else sdpgym.problem(name, **parameters)
    agent = strongest_planner(problem)(problem, **options)
    if "directory" in options:  # mapped files count as resident, so allocations are traced too
        load_kernels(Deadline())
        tracemalloc.start()
    result = agent.learn(progress=lambda _: print(flush=True)).result
    assert result.kind == "optimum"
    figures = {"value": result.value, "iterations": result.iterations}
    figures |= {"megabytes": peak_megabytes(), "working": tracemalloc.get_traced_memory()[1] / 1e6}
    if agent.name == "dp":
        figures["states"] = sum(map(agent._solve.policy.size, agent._solve.periods))
    print(json.dumps(figures))


def command(name: str, parameters: dict, **options: object) -> list[str]:
    return [sys.executable, __file__, "--solve", json.dumps([name, parameters, options])]


def measure(arguments: list[str], expected: float | None, **environment: str) -> dict:
    began = time.perf_counter()
    output = subprocess.check_output(arguments, text=True, env=os.environ | environment)
    figures = json.loads(output.splitlines()[-1]) | {"seconds": time.perf_counter() - began}
    if expected is not None and abs(figures["value"] - expected) > 5.1e-5:
        sys.exit(f"{arguments[-1]} gave {figures['value']}, where {expected} was expected.")
    return figures


def row(label: str, figures: dict) -> list[str]:
    states = f"{figures['states']:,}" if "states" in figures else ""
    usage = f"{figures['seconds']:.1f}", f"{figures['megabytes']:,.0f}"
    return [label, states, f"{figures['value']:.6f}", *usage]


def solved(group: str) -> Iterator[list[str]]:
    for name, parameters, expected in GROUPS[group]:
        label = ", ".join([name, *(f"{key}={value}" for key, value in parameters.items())])
        yield row(label, measure(command(name, parameters), expected))


def race(python: str | None) -> Iterator[list[str]]:
    """Lead time 6 with nothing compiled beforehand, then again, and then by DynaPlex."""
    name, parameters, expected = LEAD_TIME_6
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            measure(command(name, parameters), expected, NUMBA_CACHE_DIR=cache) for _ in range(2)
        )
    yield row("lead time 6, compiling first", first)
    yield row("lead time 6, compiled", second)
    if python:
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "rival.py")
            script.write_text(DYNAPLEX)
            rival = measure([python, str(script)], None)
        ratios = (f"{rival['seconds'] / ours['seconds']:.1f}" for ours in (first, second))
        yield row(f"lead time 6, DynaPlex: {' and '.join(ratios)} times as long", rival)


def on_disk() -> Iterator[list[str]]:
    """Lead time 6 under a memory limit of 20 MB: in one go, and again with a kill halfway."""
    name, parameters, expected = LEAD_TIME_6
    with tempfile.TemporaryDirectory(dir=".") as folder:
        whole, cut = (
            command(name, parameters, memory_limit=0.02, directory=f"{folder}/{run}")
            for run in ("whole", "cut")
        )
        figures = measure(whole, expected)
        yield row(f"lead time 6 on disk, working in {figures['working']:.0f} MB", figures)
        half = figures["iterations"] // 2
        with subprocess.Popen(cut, stdout=subprocess.PIPE) as process:
            for _ in range(half):
                process.stdout.readline()
            time.sleep(0.1)  # into the midst of a sweep
            process.kill()
        assert process.returncode == -signal.SIGKILL
        resumed = measure(cut, expected)
        assert abs(resumed["value"] - figures["value"]) < 1e-8
        counts = f"{half} of {figures['iterations']} iterations: {resumed['iterations']} more"
        yield row(f"the same, resumed after a kill at {counts}", resumed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = ["race", "disk", *GROUPS]
    parser.add_argument("groups", nargs="*", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--dynaplex", metavar="PYTHON", help="a Python 3.12 with dynaplex==1.14.1")
    parser.add_argument("--solve", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.solve:
        return solve_here(*arguments.solve)
    if unknown := set(arguments.groups) - set(names):
        parser.error(f"no group is called {unknown.pop()}")
    runs = {"race": race(arguments.dynaplex), "disk": on_disk()} | {g: solved(g) for g in GROUPS}
    rows = (line for group in arguments.groups or names for line in runs[group])
    return print_table(["problem", "states", "optimum", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
