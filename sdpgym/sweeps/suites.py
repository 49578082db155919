"""Named lists of problems, with their budgets and seeds. Changing one takes a new version."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from sdpgym.errors import unknown

EpisodeList: TypeAlias = Literal["test", "v1"]
"""The test episodes of `evaluate`, or those of the first suites, which have the seeds 0, 1, ..."""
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


@dataclass(frozen=True)
class Budget:
    """The limits of `learn`."""

    seconds: float | None = None
    steps: int | None = None
    iterations: int | None = None

    def __str__(self) -> str:
        limits = {"s": self.seconds, "steps": self.steps, "iterations": self.iterations}
        return ", ".join(f"{n:,.10g} {unit}" for unit, n in limits.items() if n) or "no limit"


@dataclass(frozen=True)
class Entry:
    """One problem of a benchmark."""

    problem: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    episodes: int = 1000
    budget: Budget = Budget(seconds=20)
    """For each agent. Steps are for learners alone, and take the place of their iterations."""
    own: Mapping[str, Budget] = field(default_factory=dict)
    """The budgets of particular agents."""
    steps: int | None = None
    """If given, a learner's only limit, in place of the budgets above."""
    exact: bool = False
    """Whether each policy is also evaluated exactly, for which every process solves the problem."""
    agents: tuple[str, ...] | None = None
    """Those that run unasked, if not the suite's usual ones."""
    episode_list: EpisodeList = "test"
    """Which episodes are scored."""

    def budget_of(self, agent: str, learner: bool) -> Budget:
        """The limits of one agent, by its name and by whether it learns from samples."""
        if learner and self.steps:
            return Budget(steps=self.steps)
        seconds, steps, iterations = vars(self.own.get(agent, self.budget)).values()
        return Budget(seconds, steps) if learner and steps else Budget(seconds, None, iterations)


@dataclass(frozen=True)
class Suite:
    """Entries, and how many training seeds each agent has."""

    name: str
    entries: tuple[Entry, ...]
    seeds: int
    everyone: bool = False
    """Whether every agent that applies runs, and not only those recommended for the problem."""


# The ordering rules are tuned until they stop, not for a learner's budget.
_RULES = ("s-S", "base-stock", "capped-base-stock", "constant-order")


def _core(problem: str, episodes: int, steps: int, **parameters: Any) -> Entry:
    own = {"sddp": Budget(iterations=50), "policy-graph": Budget(iterations=30)}
    own |= {"perfect-information": Budget(iterations=10)} | dict.fromkeys(_RULES, Budget())
    return Entry(
        problem, parameters, episodes, Budget(steps=steps), own, exact=problem != "Hydrothermal"
    )


def _full(problem: str, episodes: int = 1000, **parameters: Any) -> Entry:
    own = dict.fromkeys(_RULES, Budget(seconds=600))
    return Entry(problem, parameters, episodes, Budget(seconds=600, steps=1_000_000), own)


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
_SUITES = (
    *map(_first_version, (_QUICK, _CORE, _FULL)),
    replace(_FULL, name="full-v2", entries=(*_FULL.entries, *(_full(p, 200) for p in _HARDER))),
)


def suite(name: str) -> Suite:
    """A suite by its name, which without a version means the latest."""
    named = {key: found for found in _SUITES for key in (found.name.split("-")[0], found.name)}
    if name not in named:
        raise unknown("suite", name, named)
    return named[name]
