"""SDDP with its default options on many seeded hydro systems: does every run end, and soundly?

Each seed gives a system of 2 to 24 reservoirs, in its own units of volume, energy and cost. A run
passes if it raises nothing and its bound is not above the estimated cost of its policy. One line
of JSON for each run is appended to a file, and the exit status is 1 if any run failed.

    python benchmarks/sddp_soak.py --minutes 60 --output soak.jsonl
"""

import argparse
import itertools
import json
import sys
import time
import traceback
from pathlib import Path

import numpy as np

import sdpgym
from common import print_table
from sdpgym_agents import SDDP

RESERVOIRS = 2, 4, 8, 3, 12, 6, 16, 5, 24, 10, 20
# What one hm3, one MWh and one unit of money are in the model's own units.
VOLUME_UNITS = {"hm3": 1.0, "m3": 1e6, "km3": 1e-3}
ENERGY_UNITS = {"MWh": 1.0, "GWh": 1e-3, "kWh": 1e3}
COST_UNITS = {"ones": 1.0, "millions": 1e-6, "cents": 100.0, "thousands": 1e-3}
OUTCOMES = 15


class HydroSystem:
    """Rivers that branch upstream, feeding a line of buses with thermal plants and deficit tiers.

    Args:
        seed: It settles the size, the units and all the figures.
    """

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.reservoirs = n = RESERVOIRS[seed % len(RESERVOIRS)]
        self.stages = int(rng.choice([12, 24, 36]))
        tables = VOLUME_UNITS, ENERGY_UNITS, COST_UNITS
        self.units = [str(rng.choice(list(table))) for table in tables]
        self._factors = [table[name] for table, name in zip(tables, self.units, strict=True)]

        self._routing = np.zeros((n, n))  # [i, j] is 1 if reservoir j releases into reservoir i
        for upper in range(n - 1):
            if rng.random() < 0.75:
                self._routing[rng.integers(upper + 1, min(upper + 3, n)), upper] = 1
        local = rng.lognormal(np.log(250), 0.6, n)  # hm3 a month
        natural = np.linalg.solve(np.eye(n) - self._routing, local)
        self._capacity = natural * rng.choice([0.3, 1, 3, 8], n) * rng.uniform(0.7, 1.3, n)
        self._start = self._capacity * rng.uniform(0.2, 0.9, n)
        self._most_released = natural * rng.uniform(1.1, 2.2, n)
        self._yield = rng.uniform(60, 450, n)  # MWh from an hm3
        wetness = 1 + 0.6 * np.cos(np.pi * (np.arange(12)[:, None] - rng.uniform(0, 3, n)) / 6)
        shocks = rng.normal(0, 0.35, (12, OUTCOMES, 1)) + rng.normal(0, 0.2, (12, OUTCOMES, n))
        self._inflows = (local * wetness)[:, None] * np.exp(shocks - 0.08)

        buses = 1 + n // 7
        self._at_bus = np.eye(buses)[:, np.arange(n) * buses // n]
        self._demand = self._at_bus @ (natural * self._yield) * rng.uniform(1.0, 1.4, buses)
        plants = int(rng.integers(2, 8))
        self._plant_sizes = self._demand[:, None] * rng.dirichlet([3] * plants, buses) * 0.45
        self._fuel_costs = rng.uniform(15, 400, (buses, plants))
        self._deficit_costs = rng.choice([1e3, 5e3, 3e4]) * np.array([1.0, 2.5])
        # Modellers add small costs to break ties, which widens the range of costs a great deal.
        self._spill_cost, self._wear_cost = rng.choice([0, 1e-3, 0.1, 5], 2)  # for an hm3

    def graph(self) -> sdpgym.PolicyGraph:
        """The system as a policy graph of monthly stages."""
        return sdpgym.PolicyGraph(self._build, sdpgym.Graph.linear(self.stages))

    def _build(self, stage: sdpgym.Stage, month: int) -> None:
        (volume, energy, money), (buses, n) = self._factors, self._at_bus.shape
        stored = stage.state(
            "stored", initial=self._start * volume, high=self._capacity * volume, shape=n
        )
        released = stage.variable("released", high=self._most_released * volume, shape=n)
        spilled = stage.variable("spilled", shape=n)
        inflow = stage.random("inflow", self._inflows[month % 12] * volume)
        net_outflow = (np.eye(n) - self._routing) @ (released + spilled)
        stage.require(stored.outgoing + net_outflow == stored.incoming + inflow)
        stage.cost((self._spill_cost * spilled + self._wear_cost * released) * (money / volume))

        supply = (self._at_bus * self._yield * (energy / volume)) @ released
        tiers = zip([0.1 * self._demand, np.inf], self._deficit_costs, strict=True)
        sources = [*zip(self._plant_sizes.T, self._fuel_costs.T, strict=True), *tiers]
        for number, (size, price) in enumerate(sources):
            made = stage.variable(f"source_{number}", high=size * energy, shape=buses)
            stage.cost(price * (money / energy) * made)
            supply = supply + made
        if buses > 1:
            limit = 0.2 * self._demand.mean() * energy
            flow = stage.variable("flow", low=-limit, high=limit, shape=buses - 1)
            supply = supply + np.diff(np.eye(buses), axis=1) @ flow
        stage.require(supply == self._demand * energy)


def soak_run(seed: int, seconds: float, episodes: int) -> dict[str, object]:
    """Train on one system, estimate its policy's cost, and say how that went."""
    system = HydroSystem(seed)
    facts = {"seed": seed, "reservoirs": system.reservoirs, "stages": system.stages}
    facts["units"] = " ".join(system.units)
    try:
        agent = SDDP(system.graph(), seed=seed).learn(seconds=seconds)
        result, estimate = agent.result, agent.estimate(episodes=episodes)
    except Exception:
        return facts | {"verdict": "crashed", "error": traceback.format_exc()}
    # Two half-widths are four standard errors, so that chance alone fails none of many runs.
    sound = result.value <= estimate.mean + 2 * estimate.ci + 1e-9 * abs(estimate.mean)
    return facts | {
        "verdict": "passed" if sound else "bound too high",
        "kind": result.kind,
        "bound": result.value,
        "estimate": estimate.mean,
        "ci": estimate.ci,
        "skipped_cuts": result.skipped_cuts,
        "iterations": result.iterations,
        "seconds": round(result.seconds, 2),
        "stopped_by": result.stopped_by,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=60, help="no run begins after this long")
    parser.add_argument("--first-seed", type=int, default=0, help="later runs count up from it")
    parser.add_argument("--seconds", type=float, default=30, help="of training in each run")
    parser.add_argument("--episodes", type=int, default=300, help="for each estimate")
    parser.add_argument("--output", type=Path, default="soak.jsonl", help="the file to append to")
    options = parser.parse_args()

    began, runs = time.perf_counter(), []
    for seed in itertools.count(options.first_seed):
        runs.append(soak_run(seed, options.seconds, options.episodes))
        with options.output.open("a") as file:
            for target in file, sys.stdout:
                print(json.dumps(runs[-1]), file=target, flush=True)
        if (minutes := (time.perf_counter() - began) / 60) >= options.minutes:
            break
    verdicts = [run["verdict"] for run in runs]
    failures = [verdicts.count("crashed"), verdicts.count("bound too high")]
    skipped = sum(run.get("skipped_cuts", 0) for run in runs)
    print_table(
        ["minutes", "runs", "crashes", "bounds above the estimate", "skipped cuts"],
        [[f"{minutes:.0f}", len(runs), *failures, skipped]],
    )
    sys.exit(any(failures))


if __name__ == "__main__":
    main()
