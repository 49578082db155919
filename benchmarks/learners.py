"""The gap and the speed of a learner with its defaults, on problems whose action is amounts.

A gap is the exact regret against `dp`, and for Serial is paired with the optimal policy on 200
test episodes.

    python benchmarks/learners.py [--agent ppo] [--seeds 0 1 2] [--steps 1000000] [LABEL]...
"""

import argparse
import time
from collections.abc import Iterator

import sdpgym
from common import print_table
from sdpgym.agent.registry import agent_class
from sdpgym_agents import DP, ClarkScarf
from tune_learners import SEASONAL

CASES = {  # tuning sees the first four
    "seasonal": ("LotSizing", SEASONAL),
    "lot-sizing": ("LotSizing", {}),
    "dual-sourcing": ("DualSourcing", {"lead_time": 4, "premium": 10}),
    "lost-sales": ("LostSales", {}),
    "serial": ("Serial", {}),
    "perishable": ("Perishable", {}),
    "substitution": ("Substitution", {}),
    "random-lot-sizing": ("RandomLotSizing", {}),
}


def gap(agent: sdpgym.Agent, planner: sdpgym.Agent) -> float:
    if isinstance(planner, DP):
        return sdpgym.regret(agent, planner).gap
    table = sdpgym.compare(agent.problem, {"learner": agent, "optimal": planner}, 200)
    return table.difference("learner", "optimal").mean / planner.result.value


def rows(labels: list[str], learner: str, seeds: list[int], steps: int) -> Iterator[list[str]]:
    for label in labels:
        name, parameters = CASES[label]
        problem, kind = sdpgym.problem(name, **parameters), agent_class(learner)
        if kind.objection(problem) is None:
            planner = (ClarkScarf if name == "Serial" else DP)(problem).learn()
            agents, began = [kind(problem, seed=seed) for seed in seeds], time.process_time()
            played = sum(agent.learn(steps=steps).result.env_steps for agent in agents)
            speed = played / (time.process_time() - began)
            gaps = ", ".join(f"{100 * gap(agent, planner):.2f}" for agent in agents)
            yield [label, learner, gaps, f"{speed:,.0f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", nargs="*", default=[*CASES], help=", ".join(CASES))
    parser.add_argument("--agent", default="ppo")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--steps", type=int, default=1_000_000)
    given = parser.parse_args()
    headings = ["problem", "learner", "gap of each seed, %", "env steps a CPU second"]
    print_table(headings, rows(given.labels, given.agent, given.seeds, given.steps))
