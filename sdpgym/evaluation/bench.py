"""Training agents on a problem and ranking them."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from sdpgym.agent.base import Agent
from sdpgym.agent.registry import strongest_planner
from sdpgym.agent.training import Result, Watcher
from sdpgym.errors import TooLargeError
from sdpgym.evaluation.comparison import Comparison, Trial, best_reference
from sdpgym.evaluation.suites import Entry
from sdpgym.model.problem import Problem


class Display(Protocol):
    """Where a benchmark tells of its progress."""

    def task(self, title: str, seconds: float | None) -> AbstractContextManager[Watcher]:
        """Show a piece of work while it lasts."""

    def notice(self, text: str) -> None:
        """Show one line."""


def bench(
    problem: Problem,
    entry: Entry,
    agents: Sequence[type[Agent]],
    seeds: int,
    display: Display,
    required: bool = False,
) -> Comparison:
    """Train each agent with each seed, and score all on the same episodes.

    An agent for which the problem is too large is left out with a notice, unless `required`.
    The strongest planner is run for its reference value even if it is not to be ranked.
    """

    def attempt(kind: type[Agent], seed: int, use: Callable[[Agent], None]) -> None:
        title = f"{entry.label}: {kind.name}" + (f", seed {seed}" if seeds > 1 else "")
        try:
            with display.task(title, entry.seconds) as watcher:
                agent = kind(problem, seed=seed).learn(seconds=entry.seconds, progress=watcher)
                if agent.result.stopped_by == "interrupt":
                    raise KeyboardInterrupt
                use(agent)
                results.append(agent.result)
        except TooLargeError as error:
            if required and kind in agents:
                raise
            display.notice(f"{title} is left out. {error}")

    def score(agent: Agent) -> None:
        trial = Trial.of(problem, agent, entry.episodes, seed=0)
        trials.setdefault(agent.name, []).append(trial)

    trials: dict[str, list[Trial]] = {}
    results: list[Result] = []
    planner = strongest_planner(problem)
    if planner and planner not in agents:
        attempt(planner, 0, lambda agent: None)
    for kind in agents:
        for seed in range(seeds if kind.seeded else 1):
            attempt(kind, seed, score)
    return Comparison(problem, entry.label, trials, best_reference(problem, results))
