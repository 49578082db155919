"""Finding agents, ours and others', through the entry-point group `sdpgym.agents`."""

import functools
from importlib import metadata

from sdpgym import problems
from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError, unknown
from sdpgym.formats.files import PathLike
from sdpgym.formats.limits import within_memory
from sdpgym.formats.policies import Manifest, is_trained_on, read_policy
from sdpgym.model.problem import Problem


@functools.cache
def entry_points() -> dict[str, metadata.EntryPoint]:
    """The entry point of each installed agent, by its name. None of them is imported."""
    return {point.name: point for point in metadata.entry_points(group="sdpgym.agents")}


def agent_class(name: str) -> type[Agent]:
    """The agent installed under a name."""
    if name not in entry_points():
        raise unknown("agent", name, entry_points())
    found: type[Agent] = entry_points()[name].load()
    return found


def agent_classes() -> list[type[Agent]]:
    """Every installed agent, the strongest planners first."""
    return sorted(map(agent_class, entry_points()), key=lambda agent: -agent.strength)


def applicable(problem: Problem) -> list[type[Agent]]:
    """The agents that apply to a problem, the strongest planners first."""
    return [agent for agent in agent_classes() if agent.objection(problem) is None]


def strongest_planner(problem: Problem) -> type[Agent] | None:
    """The planner to use when none is named."""
    planners = (agent for agent in applicable(problem) if agent.strength)
    return next((agent for agent in planners if agent.recommended(problem)), None)


def load(path: PathLike, problem: Problem | None = None, *, ignore_code: bool = False) -> Agent:
    """Open a stored agent. A problem that is not from the catalogue or a file is passed again.

    Args:
        path: The file that `save` or a checkpoint wrote.
        problem: The problem that the agent was trained on. Any other is refused.
        ignore_code: Accept a problem that differs only in its code, on your word that the edit
            has not changed the dynamics.
    """
    manifest, arrays = read_policy(path)
    if problem is None:
        if manifest.parameters is None:
            raise SdpgymError(
                f"{path} was trained on {manifest.problem!r}, which is not in the catalogue. "
                "Pass that problem: load(path, problem)."
            )
        problem = problems.problem(manifest.problem, **manifest.parameters)
    _check_problem(manifest, problem, path, ignore_code)
    if manifest.agent not in entry_points():
        raise SdpgymError(
            f"Unknown agent {manifest.agent!r:.60} in {path}. Install it as a plug-in."
        )
    kind = agent_class(manifest.agent)
    if manifest.options.keys() & {"self", "problem"}:
        raise SdpgymError(f"{path} is damaged: its options are not those of {kind.name}.")
    with within_memory(path):
        agent = kind(problem, **manifest.options)
        agent.take_up(manifest, arrays, path)
    return agent


def _check_problem(manifest: Manifest, problem: Problem, path: PathLike, ignore_code: bool) -> None:
    same_outline = manifest.outline == problem._outline_digest
    if (same_outline and ignore_code) or is_trained_on(manifest, problem, path):
        return
    if same_outline:
        raise SdpgymError(
            f"{path} was trained on another problem: the code of {problem.name}, or a value that "
            "it reads, has changed. Train again, or if the dynamics are the same, use "
            "load(path, problem, ignore_code=True)."
        )
    settings = "" if manifest.parameters is None else f" with {manifest.parameters!r:.200}"
    raise SdpgymError(
        f"{path} was trained on another problem than {problem!r:.200}: "
        f"{manifest.problem!r}{settings}. Use that one, or train again."
    )
