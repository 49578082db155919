"""The classic inventory rules: their tuned levels, costs and gaps, beside the published ones."""

import itertools
import math
import time
from collections.abc import Iterator

import sdpgym
from common import print_table
from sdpgym.agent.registry import agent_class
from sdpgym_agents import DP, ClarkScarf, ShangSong
from sdpgym_agents.heuristics.serial import echelon_recursion

WAVE = [int(40 + 35 * math.sin(1.1 * period)) for period in range(24)]
GAPS = [  # a problem, and each rule's published gap in percent
    (
        "LotSizing",
        {"means": WAVE, "fixed_cost": 200},
        {"s-S": "0", "base-stock": "", "constant-order": ""},
    ),
    (
        "LostSales",
        {"penalty": 14, "fixed_cost": 5},
        {"s-S": "1.4", "s-nQ": "0.8", "capped-s-S": "0.3"},
    ),
    ("Perishable", {}, {"base-stock": "5.8", "bsp-low-ew": ""}),
    ("Perishable", {"issuing": "lifo"}, {"base-stock": "11.9", "bsp-low-ew": ""}),
    ("Perishable", {"lead_time": 0}, {"base-stock": "4.4"}),
    ("Perishable", {"lead_time": 0, "issuing": "lifo"}, {"base-stock": "21.1"}),
    ("Substitution", {}, {"waste-adjusted-base-stock": "0.7"}),
]
DUAL_RULES = {
    "dual-index": "0.11-0.49",
    "capped-dual-index": "0-0.11",
    "tailored-base-surge": "0-0.99",
}
STEEP = [5.5, 5.25, 2.75, 0.25]
SERIAL = [  # with Shang and Song's optimum
    ({}, "12.688"),
    ({"penalty": 99}, "16.206"),
    ({"holding": STEEP}, "53.008"),
    ({"holding": STEEP, "penalty": 99}, "74.564"),
]
LONG = [  # demand, penalty, lead time, and the published costs of capped and plain base stock
    ("poisson", 4, 6, "5.04", "5.51"),
    ("poisson", 4, 8, "5.19", "5.72"),
    ("poisson", 4, 10, "5.27", "5.87"),
    ("poisson", 19, 10, "10.66", "11.47"),
    ("geometric", 4, 10, "10.98", "12.30"),
    ("geometric", 19, 10, "25.98", "27.80"),
]


def label(name: str, parameters: dict) -> str:
    shown = (f"{key}={'wave' if value is WAVE else value}" for key, value in parameters.items())
    return " ".join([name, *shown])


def exact_loss(rule: sdpgym.Agent, best: DP) -> float:
    regret = sdpgym.regret(rule, best)
    assert regret.exact
    return regret.mean


def gaps() -> Iterator[list]:
    for name, parameters, rules in GAPS:
        problem = sdpgym.problem(name, **parameters)
        best = DP(problem).learn()
        for rule_name, published in rules.items():
            began = time.process_time()
            rule = agent_class(rule_name)(problem).learn()
            seconds, loss = time.process_time() - began, exact_loss(rule, best)
            levels = ", ".join(f"{key} {values[0]}" for key, values in rule.levels.items())
            yield [
                label(name, parameters),
                rule_name,
                "by period" if problem.horizon else levels,
                f"{best.result.value + problem.sign * loss:.4f}",
                f"{100 * loss / best.result.value:.2f}",
                published,
                f"{seconds:.1f}",
            ]


def dual_sourcing() -> Iterator[list]:
    """Gaps with unit_cost=100, as published, and without the 200 that it adds to every policy."""
    for lead_time, premium in itertools.product([2, 3, 4], [5, 10]):
        problem = sdpgym.problem("DualSourcing", lead_time=lead_time, premium=premium)
        best = DP(problem).learn()
        optimum = best.result.value
        losses = (exact_loss(agent_class(name)(problem).learn(), best) for name in DUAL_RULES)
        cells = (f"{100 * x / (optimum + 200):.2f} ({100 * x / optimum:.1f})" for x in losses)
        yield [lead_time, premium, f"{optimum:.4f}", *cells]
    yield ["published", "", "", *DUAL_RULES.values()]


def serial() -> Iterator[list]:
    for parameters, published in SERIAL:
        problem = sdpgym.problem("Serial", **parameters)
        best = ClarkScarf(problem).learn()
        levels, cost = echelon_recursion(problem, ShangSong(problem).levels["S"])
        optimum, name = best.result.value, label("Serial", parameters)
        gap = f"{100 * (cost / optimum - 1):.2f}"
        yield [name, f"{optimum:.4f}", published, best.levels["S"], levels, gap]


def long_lead_times() -> Iterator[list]:
    for demand, penalty, lead_time, *published in LONG:
        problem = sdpgym.problem("LostSales", demand=demand, penalty=penalty, lead_time=lead_time)
        cells = [demand, penalty, lead_time]
        for name, theirs in zip(["capped-base-stock", "base-stock"], published, strict=True):
            score = sdpgym.evaluate(problem, agent_class(name)(problem).learn(), 2000)
            cells += [f"{score.mean:.3f} ± {score.ci:.3f}", theirs]
        yield cells


if __name__ == "__main__":
    print_table(["problem", "rule", "levels", "value", "gap %", "published", "CPU s"], gaps())
    print_table(["lead time", "premium", "optimum", *DUAL_RULES], dual_sourcing())
    print_table(
        ["problem", "clark-scarf", "published", "its levels", "shang-song's", "gap %"], serial()
    )
    print_table(
        [
            "demand",
            "penalty",
            "lead time",
            "capped-base-stock",
            "published",
            "base-stock",
            "published",
        ],
        long_lead_times(),
    )
