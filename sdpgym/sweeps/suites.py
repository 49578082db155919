"""Named lists of problems, with their budgets and seeds. Changing one takes a new version."""

from dataclasses import replace
from typing import Any

from sdpgym.errors import unknown
from sdpgym.sweeps.entries import Budget, Entry, Suite
from sdpgym.sweeps.hard import HARD

RELEASED_AGENTS = frozenset(
    {
        *("dp", "dp-waning", "sddp", "policy-graph", "inf-eddp", "ce-inf-eddp", "gap-inf-eddp"),
        *("ce-inf-sddp", "eddp", "cyclic-sddp", "hddp", "extensive", "rolling-horizon"),
        *("perfect-information", "random", "myopic", "s-S", "base-stock", "capped-base-stock"),
        *(
            "constant-order",
            "greedy-dispatch",
            "ppo",
            "maskable-ppo",
            "recurrent-ppo",
            "dqn",
            "sac",
        ),
    }
)
"""Our agents at the time of the first suites and of version 1 of the result format."""


def _core(problem: str, episodes: int, steps: int, **parameters: Any) -> Entry:
    own = {"sddp": Budget(iterations=50), "policy-graph": Budget(iterations=30)}
    own |= {"perfect-information": Budget(iterations=10)}
    return Entry(
        problem, parameters, episodes, Budget(steps=steps), own, exact=problem != "Hydrothermal"
    )


def _full(problem: str, episodes: int = 1000, **parameters: Any) -> Entry:
    return Entry(problem, parameters, episodes, Budget(seconds=600, steps=1_000_000))


def _first_version(suite: Suite) -> Suite:
    """The suite on the episodes that it was published with."""
    entries = tuple(replace(entry, episode_list="v1") for entry in suite.entries)
    return replace(suite, entries=entries)


_SMALL: dict[str, Any] = {"instance": "small"}
_QUICK, _CORE, _FULL = (
    Suite(
        "quick-v1",
        (
            Entry("LotSizing", {}, 10_000, Budget(8), exact=True),
            Entry("LostSales", {}, 100, Budget(8), exact=True),
            Entry("BowserFuel", _SMALL, 10_000, Budget(8), exact=True),
            Entry("Hydrothermal", {"stages": 12}, 5000, Budget(8)),
            Entry("Cheese", {}, 2000, Budget(4), exact=True),
            Entry("Tiger", {}, 4000, Budget(4), exact=True),
        ),
        seeds=1,
    ),
    Suite(
        "core-v1",
        (
            _core("LotSizing", 5000, 500_000),
            _core("LostSales", 200, 1_000_000),
            _core("BowserFuel", 5000, 500_000, **_SMALL),
            _core("Hydrothermal", 1000, 1_000_000),
            _core("Cheese", 2000, 250_000),
            _core("Tiger", 20_000, 500_000),
            Entry(
                "Tiger",
                {"observation": "raw"},
                20_000,
                Budget(steps=60_000),
                agents=("dp", "recurrent-ppo", "ppo"),
            ),
        ),
        seeds=5,
    ),
    # At sizes at which rolling-horizon, which solves a tree at every step, can still be scored.
    Suite(
        "full-v1",
        (
            *map(_full, ["SmallInventory", "LotSizing", "BowserFuel", "BowserLocation", "Tiger"]),
            *map(_full, ["Cheese", "CheeseAdvertising", "CheeseDiscovery", "MarkovNewsvendor"]),
            _full("LostSales", 200),
            _full("Hydrothermal", 200, stages=12),
            _full("HydrothermalAR", 200, stages=12),
            _full("HydrothermalSecurity", 200, stages=3),
            _full("HydrothermalStationary", 50, discount=0.8),
            _full("Production", 200),
            _full("Portfolio", 200, assets=5),
            _full("Airline", 200, itineraries=2, dates=4),
            _full("Newsvendor", 200, discount=0.8),
            _full("RiskAverseNewsvendor", 50, discount=0.5),
            _full("Assembly", 50, discount=0.5, scenarios=3),
        ),
        seeds=5,
        everyone=True,
    ),
)
_HARDER = ("Perishable", "DualSourcing", "Serial", "Substitution", "HydrothermalCascade")
_UNSEEN = ("RandomLotSizing", "RandomBowser")
_FULL_2 = replace(
    _FULL, name="full-v2", entries=(*_FULL.entries, *(_full(p, 200) for p in _HARDER))
)


def _quick(entry: Entry, seconds: float, *agents: str) -> Entry:
    """The entry with its agents named. Learners and rules stop on time, and planners do not."""
    own = {"dp": Budget(), "sddp": Budget(iterations=100), "policy-graph": Budget(iterations=30)}
    return replace(entry, budget=Budget(seconds), own=own, agents=agents, rung=None)


_USUAL = ("dp", "myopic", "random", "ppo")
_QUICK_2 = Suite(
    "quick-v2",
    (
        _quick(Entry("LotSizing", {}, 2000, exact=True), 8, *_USUAL, "dp-waning", "s-S", "dqn"),
        _quick(Entry("LostSales", {}, 100, exact=True), 8, *_USUAL, "capped-base-stock"),
        _quick(
            Entry("BowserFuel", _SMALL, 2000, exact=True),
            8,
            *(*_USUAL, "maskable-ppo", "dp-waning", "greedy-dispatch"),
        ),
        _quick(Entry("Hydrothermal", {"stages": 12}), 8, "sddp", "myopic", "random", "ppo", "sac"),
        _quick(Entry("Cheese", {}, 2000, exact=True), 4, *_USUAL, "policy-graph", "dqn"),
        _quick(Entry("Tiger", {}, 4000, exact=True), 4, *_USUAL, "policy-graph", "dqn"),
        _quick(HARD.only(["Serial-4"]).entries[0], 8, "clark-scarf", "shang-song", "ppo"),
    ),
    seeds=1,
)
_SUITES = (
    *map(_first_version, (_QUICK, _CORE, _FULL)),
    _QUICK_2,
    _FULL_2,
    replace(_FULL_2, name="full-v3", entries=(*_FULL_2.entries, *map(_full, _UNSEEN))),
    HARD,
)


def suite(name: str) -> Suite:
    """A suite by its name, which without a version means the latest."""
    named = {key: found for found in _SUITES for key in (found.name.split("-")[0], found.name)}
    if name not in named:
        raise unknown("suite", name, named)
    return named[name]
