"""The suite hard-v1: ladders of problems, each of which stresses one skill."""

import math
from dataclasses import replace
from typing import Any

from sdpgym.sweeps.entries import Budget, Entry, Rung, Suite

_LEARNING = Budget(steps=1_000_000)
# Unless an entry says otherwise. Other planners, and the rules, run until they stop.
_ITERATIONS = {"dcl": 7, "hdpo": 400, "sddp": 200}
# With four reservoirs, a few large iterations give a tighter bound than many small ones.
_LARGE_BATCHES = {"sddp": {"paths": 256}}
_SIX_STAGES = {"lead_times": [1] * 6, "holding": [1, 0.85, 0.7, 0.55, 0.4, 0.25]}
# For each family: the skill, what the difficulty measures, and how many episodes are scored.
_LADDERS = {
    "LotSizing": ("long horizons", "periods", 1000),
    "LostSales": ("delayed effects", "lead time", 200),
    "Perishable": ("delayed effects", "shelf life", 200),
    "DualSourcing": ("joint actions", "lead time", 200),
    "Serial": ("joint actions", "stages", 200),
    "Substitution": ("joint actions", "shelf life", 200),
    "BowserFuel": ("routing", "fuel burnt a period", 1000),
    "Tiger": ("memory", "error", 4000),
    "HydrothermalCascade": ("continuous control", "reservoirs", 1000),
    "Hydrothermal": ("continuous control", "months", 1000),
    "RandomLotSizing": ("generalisation", "periods", 2000),
    "RandomBowser": ("generalisation", "nodes", 2000),
}


def _rung(
    problem: str, difficulty: float, parameters: dict[str, Any], exact: bool = False, **own: int
) -> Entry:
    """An entry, titled by its family and difficulty. `own` gives agents' limits in iterations."""
    skill, measure, episodes = _LADDERS[problem]
    budgets = {agent: Budget(iterations=count) for agent, count in (_ITERATIONS | own).items()}
    rung, title = Rung(problem, skill, difficulty, measure), f"{problem}-{difficulty}"
    return Entry(
        problem, parameters, episodes, _LEARNING, budgets, None, exact, title=title, rung=rung
    )


def _seasonal(periods: int) -> dict[str, Any]:
    """Lot sizing under a wave of demand. The limits are wider than an optimal policy needs."""
    means = [int(40 + 35 * math.sin(1.1 * period)) for period in range(periods)]
    return {"means": means, "fixed_cost": 200, "capacity": 400, "max_stock": 400}


HARD = Suite(
    "hard-v1",
    (
        _rung("LotSizing", 24, _seasonal(24), exact=True, dcl=8),
        _rung("LotSizing", 96, _seasonal(96), dcl=4),
        _rung("LostSales", 4, {"lead_time": 4, "max_order": 7}, exact=True),
        _rung("LostSales", 6, {"lead_time": 6, "max_order": 7}),
        _rung("LostSales", 8, {"lead_time": 8, "max_order": 7}),
        _rung("Perishable", 3, {}, exact=True),
        _rung("Perishable", 4, {"shelf_life": 4, "lead_time": 2}),
        _rung("DualSourcing", 4, {"lead_time": 4, "premium": 10}, exact=True),
        _rung("DualSourcing", 6, {"lead_time": 6, "premium": 10}),
        _rung("Serial", 2, {"lead_times": [1, 1], "holding": [1, 0.5]}, dcl=8),
        _rung("Serial", 4, {}, dcl=8),
        _rung("Serial", 6, _SIX_STAGES, dcl=8),
        _rung("Substitution", 2, {}, exact=True),
        replace(_rung("BowserFuel", 6, {"instance": 80}, exact=True), title="BowserFuel-80"),
        replace(_rung("BowserFuel", 9, {"instance": 61}, exact=True), title="BowserFuel-61"),
        _rung("Tiger", 0.15, {"observation": "raw"}, exact=True),
        _rung("Tiger", 0.3, {"observation": "raw", "error": 0.3}, exact=True),
        # These systems burn fuel in most years. The default ones cost next to nothing but in rare
        # droughts, which leaves a gap too noisy to rank by.
        _rung("HydrothermalCascade", 4, {"reservoirs": 4, "instance_seed": 2}),
        _rung("HydrothermalCascade", 16, {"reservoirs": 16, "instance_seed": 4}),
        replace(_rung("Hydrothermal", 12, {"stages": 12}, sddp=16), options=_LARGE_BATCHES),
        replace(_rung("Hydrothermal", 120, {}, sddp=16), options=_LARGE_BATCHES),
        _rung("RandomLotSizing", 12, {}, dcl=8),
        _rung("RandomBowser", 4, {"nodes": 4}, dcl=3),
        _rung("RandomBowser", 6, {}, dcl=3),
    ),
    seeds=3,
    trains_unasked=False,
)
