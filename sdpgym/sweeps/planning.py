"""From entries and agents' names to jobs."""

from collections.abc import Mapping, Sequence

from sdpgym.agent.base import Agent
from sdpgym.agent.lookup import as_class, code_digest, find_agent, find_problem
from sdpgym.agent.registry import applicable
from sdpgym.agent.sources import is_ours
from sdpgym.errors import SdpgymError
from sdpgym.model.problem import Problem
from sdpgym.sweeps.entries import Entry, Suite
from sdpgym.sweeps.records import Job
from sdpgym.sweeps.suites import RELEASED_AGENTS

Agents = Mapping[str, type[Agent] | None]
"""By name, with None for a user's function."""


def plan(suite: Suite, agents: Sequence[str] | None, curves: bool) -> list[Job]:
    """List the jobs of a suite.

    Args:
        suite: The problems, budgets and seeds.
        agents: The agents to run, each on the problems to which it applies. It must apply to
            some. None stands for the suite's own.
        curves: Whether learners are also scored as they train.
    """
    named = {name: as_class(find_agent(name)) for name in agents or ()}
    problems = [find_problem(entry.problem, entry.parameters) for entry in suite.entries]
    for name, kind in named.items():
        if kind and all(kind.objection(problem) for problem in problems):
            first = problems[0]
            raise SdpgymError(f"{name} does not apply to {first.name}: {kind.objection(first)}.")
    jobs = []
    for entry, problem in zip(suite.entries, problems, strict=True):
        chosen = {name: k for name, k in named.items() if not (k and k.objection(problem))}
        if agents is None:
            chosen = dict(_unasked(suite, entry, problem))
        jobs += _jobs(suite, entry, problem, chosen, curves)
    return list({job.key: job for job in jobs}.values())


def reference_planner(problem: Problem) -> type[Agent] | None:
    """The strongest of our planners that suits a problem. A plug-in serves only if none does."""
    planners = [k for k in applicable(problem) if k.strength and k.recommended(problem)]
    return next(filter(is_ours, planners), planners[0] if planners else None)


def _unasked(suite: Suite, entry: Entry, problem: Problem) -> Agents:
    """The agents that run when none is named. A suite does not gain those that we add later."""

    def runs(kind: type[Agent]) -> bool:
        if entry.agents:
            return kind.name in entry.agents
        if entry.episode_list == "v1" and is_ours(kind) and kind.name not in RELEASED_AGENTS:
            return False
        return suite.everyone or kind.recommended(problem)

    return {kind.name: kind for kind in filter(runs, applicable(problem))}


def _jobs(suite: Suite, entry: Entry, problem: Problem, agents: Agents, curves: bool) -> list[Job]:
    """One entry's jobs. The reference planner always has one, even if it is not to be ranked."""
    about = entry.problem, dict(entry.parameters), problem.fingerprint, problem.sense

    def job(name: str, kind: type[Agent] | None, seed: int, ranked: bool) -> Job:
        budget = entry.budget_of(name, kind is None or kind.access == "samples")
        return Job(
            *about,
            name,
            seed,
            budget,
            entry.episodes,
            suite.name or None,
            entry.exact,
            curves,
            code_digest(name),
            entry.episode_list,
            ranked,
            entry.title,
            entry.rung,
            dict(entry.options.get(name, {})),
        )

    jobs = [
        job(name, kind, seed, True)
        for name, kind in agents.items()
        for seed in range(suite.seeds if kind is None or kind.seeded else 1)
    ]
    if jobs and (planner := reference_planner(problem)) and planner.name not in agents:
        jobs.insert(0, job(planner.name, planner, 0, False))
    return jobs
