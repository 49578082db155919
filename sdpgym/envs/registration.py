"""Env ids for the catalogue, and envs for a user's own problem."""

import re
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv

from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym.problems import CATALOGUE, as_problem

_ENTRY_POINTS: dict[str, Any] = {
    "entry_point": "sdpgym.envs.env:ProblemEnv",
    "vector_entry_point": "sdpgym.envs.vector:ProblemVectorEnv",
}


def env_id(name: str) -> str:
    """The Gymnasium id of a problem."""
    return "sdpgym/" + re.sub(r"[^\w.-]", "_", name) + "-v0"


def register_catalogue() -> None:
    """Tell Gymnasium of every catalogue problem, without importing any."""
    for name in CATALOGUE:
        gymnasium.register(env_id(name), kwargs={"problem": name}, **_ENTRY_POINTS)


def _spec(problem: Problem | str) -> EnvSpec:
    if not (isinstance(problem, str) and problem in CATALOGUE):
        problem = as_problem(problem)
    name = problem if isinstance(problem, str) else problem.name
    return EnvSpec(env_id(name), kwargs={"problem": problem}, **_ENTRY_POINTS)


def make(problem: Problem | str, **keywords: Any) -> gymnasium.Env[Array, Any]:
    """`gymnasium.make` for any problem, registered or not.

    Args:
        problem: A problem, a catalogue name, or a model file.
        **keywords: Those of `gymnasium.make`, such as `render_mode` and `max_episode_steps`, and
            with a catalogue name the problem's parameters.
    """
    return gymnasium.make(_spec(problem), **keywords)


def make_vec(
    problem: Problem | str, num_envs: int = 1, **keywords: Any
) -> VectorEnv[Array, Any, Array]:
    """`gymnasium.make_vec` for any problem, registered or not.

    Args:
        problem: A problem, a catalogue name, or a model file.
        num_envs: How many episodes are played at once.
        **keywords: Those of `gymnasium.make_vec`, `render_mode`, `max_episode_steps`,
            `autoreset_mode`, and with a catalogue name the problem's parameters.
    """
    return gymnasium.make_vec(_spec(problem), num_envs, **keywords)
