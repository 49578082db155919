"""The gaps of dcl and hdpo, with their default options and seed 0, after some CPU seconds.

Name the tables to print, out of lost-sales, longer and others. By default all are printed.
"""

import sys
import time
from collections.abc import Iterator
from unittest import mock

import sdpgym
from common import print_table
from sdpgym.lp import clock
from sdpgym_agents import DCL, DP, HDPO, ClarkScarf

LOST_SALES = [  # demand, penalty and lead time, from Zipkin's (2008) instances
    ("poisson", 4, 2),
    ("poisson", 4, 3),
    ("poisson", 4, 4),
    ("poisson", 39, 3),
    ("geometric", 39, 2),
    ("geometric", 9, 3),
    ("geometric", 19, 4),
]
LONGER = [("poisson", 4, 4), ("geometric", 19, 4)]
OTHERS = [
    ("Perishable", {"issuing": "lifo"}),
    ("DualSourcing", {"lead_time": 3, "premium": 20}),
    ("Serial", {"lead_times": [2, 1, 1], "holding": [3, 2, 0.5], "penalty": 30}),
    ("LostSales", {"penalty": 14, "fixed_cost": 5}),
    ("LotSizing", {}),
    ("BowserLocation", {}),
    ("Cheese", {}),
]


def gap(kind: type[sdpgym.Agent], best: sdpgym.Agent, seconds: float) -> str:
    """In percent. It is exact unless it has an interval."""
    problem, optimum = best.problem, best.result.value
    if kind.objection(problem):
        return "does not apply"
    with mock.patch.object(clock, "now", time.process_time):  # so that other jobs do not count
        agent = kind(problem).learn(seconds=seconds)
    if isinstance(best, DP):
        regret = sdpgym.regret(agent, best)
        loss, margin = regret.mean, regret.ci
    else:
        score = sdpgym.evaluate(problem, agent, 1000)
        loss, margin = problem.sign * (score.mean - optimum), score.ci
    percent = 100 / abs(optimum)
    return f"{loss * percent:.3f}" + f" ± {margin * percent:.3f}" * bool(margin)


def lost_sales(instances: list[tuple], budgets: list[tuple]) -> Iterator[list]:
    for demand, penalty, lead_time in instances:
        problem = sdpgym.problem("LostSales", demand=demand, penalty=penalty, lead_time=lead_time)
        best = DP(problem).learn()
        gaps = (gap(kind, best, seconds) for kind, seconds in budgets)
        yield [demand, penalty, lead_time, f"{best.result.value:.4f}", *gaps]


def others() -> Iterator[list]:
    for name, parameters in OTHERS:
        problem = sdpgym.problem(name, **parameters)
        best = (ClarkScarf if name == "Serial" else DP)(problem).learn()
        yield [repr(problem), f"{best.result.value:.4f}", gap(DCL, best, 20), gap(HDPO, best, 10)]


if __name__ == "__main__":
    HDPO(sdpgym.problem("LostSales")).learn(iterations=1)  # loads torch before any clock runs
    instance, short = ["demand", "penalty", "lead time", "optimum"], ["dcl, 20 s", "hdpo, 10 s"]
    tables = {
        "lost-sales": ([*instance, *short], lost_sales(LOST_SALES, [(DCL, 20), (HDPO, 10)])),
        "longer": ([*instance, "dcl, 120 s"], lost_sales(LONGER, [(DCL, 120)])),
        "others": (["problem", "optimum", *short], others()),
    }
    for table in sys.argv[1:] or tables:
        print_table(*tables[table])
