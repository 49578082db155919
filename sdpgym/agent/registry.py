"""Finding agents, ours and others', through the entry-point group `sdpgym.agents`."""

import functools
from importlib import metadata

from sdpgym import problems
from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError, unknown
from sdpgym.formats.files import PathLike
from sdpgym.formats.limits import within_memory
from sdpgym.formats.policies import read_policy
from sdpgym.model.problem import Problem


@functools.cache
def _entry_points() -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group="sdpgym.agents")}


def agent_class(name: str) -> type[Agent]:
    """The agent installed under a name."""
    if name not in _entry_points():
        raise unknown("agent", name, _entry_points())
    found: type[Agent] = _entry_points()[name].load()
    return found


def agent_classes() -> list[type[Agent]]:
    """Every installed agent, the strongest planners first."""
    return sorted(map(agent_class, _entry_points()), key=lambda agent: -agent.strength)


def applicable(problem: Problem) -> list[type[Agent]]:
    """The agents that apply to a problem, the strongest planners first."""
    return [agent for agent in agent_classes() if agent.objection(problem) is None]


def strongest_planner(problem: Problem) -> type[Agent] | None:
    """The planner to use when none is named."""
    planners = (agent for agent in applicable(problem) if agent.strength)
    return next((agent for agent in planners if agent.recommended(problem)), None)


def load(path: PathLike, problem: Problem | None = None) -> Agent:
    """Open a stored agent. A problem that is not from the catalogue or a file is passed again."""
    manifest, arrays = read_policy(path)
    if problem is None:
        if manifest.parameters is None:
            raise SdpgymError(
                f"{path} was trained on {manifest.problem!r}, which is not in the catalogue. "
                "Pass that problem: load(path, problem)."
            )
        problem = problems.problem(manifest.problem, **manifest.parameters)
    if problem.fingerprint != manifest.fingerprint:
        settings = "" if manifest.parameters is None else f" with {manifest.parameters!r:.200}"
        raise SdpgymError(
            f"{path} was trained on another problem than {problem!r:.200}: "
            f"{manifest.problem!r}{settings}. Use that one, or train again."
        )
    if manifest.agent not in _entry_points():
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
