"""Named lists of problems, with their budgets."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sdpgym.errors import unknown


@dataclass(frozen=True)
class Entry:
    """One problem of a benchmark."""

    problem: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    seconds: float = 20
    """The most that each agent may train for."""
    episodes: int = 1000

    @property
    def label(self) -> str:
        """The problem with its parameters, as `--set` would give them."""
        return " ".join([self.problem, *(f"{k}={v}" for k, v in self.parameters.items())])


SUITES = {
    "quick": (
        Entry("LotSizing", seconds=8, episodes=10_000),
        Entry("LostSales", seconds=5, episodes=100),
        Entry("BowserFuel", {"instance": "small"}, seconds=5, episodes=10_000),
        Entry("Hydrothermal", {"stages": 12}, seconds=6, episodes=5000),
        Entry("Cheese", seconds=4, episodes=2000),
        Entry("Tiger", seconds=4, episodes=4000),
    ),
}


def suite(name: str) -> tuple[Entry, ...]:
    """The entries of a suite."""
    if name not in SUITES:
        raise unknown("suite", name, SUITES)
    return SUITES[name]
