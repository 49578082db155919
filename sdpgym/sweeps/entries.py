"""What a suite is made of: problems, each with its episodes and its agents' budgets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

from sdpgym.errors import unknown

EpisodeList: TypeAlias = Literal["test", "v1"]
"""The test episodes of `evaluate`, or those of the first suites, which have the seeds 0, 1, ..."""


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
class Rung:
    """An entry's place among problems of one family that grow harder. Rows have the same fields."""

    ladder: str
    skill: str
    difficulty: float
    difficulty_name: str


def label_of(problem: str, parameters: Mapping[str, Any]) -> str:
    """A problem with its parameters, as `--set` would give them."""
    return " ".join([problem, *(f"{k}={v}" for k, v in parameters.items())])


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
    """Whether the reference planner judges each policy, for which every process solves the
    problem. It does so anyway where the problem is very small."""
    agents: tuple[str, ...] | None = None
    """Those that run unasked, if not the suite's usual ones."""
    episode_list: EpisodeList = "test"
    """Which episodes are scored."""
    title: str | None = None
    """A short name, which stands for the problem and its parameters."""
    rung: Rung | None = None
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """For particular agents, options that belong to their budget, such as an iteration's size."""

    @property
    def label(self) -> str:
        """The title, or else the problem with its parameters."""
        return self.title or label_of(self.problem, self.parameters)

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
    trains_unasked: bool = True
    """Whether its own agents run when none is named. If not, its published rows are shown."""

    def only(self, names: Sequence[str]) -> "Suite":
        """The suite with some of its entries, each named by its label or else by its problem."""
        chosen: set[str] = set()
        for name in names:
            labels = [entry.label for entry in self.entries if name == entry.label]
            labels = labels or [entry.label for entry in self.entries if name == entry.problem]
            if not labels:
                raise unknown(f"entry of {self.name}:", name, [e.label for e in self.entries])
            chosen.update(labels)
        return replace(self, entries=tuple(e for e in self.entries if e.label in chosen))
