"""The public way to our `VecEnv`, which loads torch only when it is called."""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from sdpgym.checking import PositiveCount, Seed, check
from sdpgym.envs.env import prepare, step_limit
from sdpgym.errors import SdpgymError
from sdpgym.model.problem import Problem

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


def make_vec_env(
    problem: Problem | str,
    n_envs: int = 1,
    *,
    seed: int = 0,
    max_episode_steps: int | None = None,
    **parameters: Any,
) -> "VecEnv":
    """A Stable-Baselines3 `VecEnv` that steps all its episodes at once, on arrays.

    Observations and rewards are those of the single env, so wrap it in `VecNormalize`. It plays
    training episodes alone, whatever seed it or a model is given.

    Args:
        problem: A problem, a catalogue name, or a model file.
        n_envs: How many episodes are played at once.
        seed: Chooses the episodes. A model that has a seed replaces it with its own.
        max_episode_steps: The step at which an episode is truncated. Under an endless horizon it
            takes the place of the criterion's cut-off.
        **parameters: The parameters of a catalogue problem.
    """
    if find_spec("stable_baselines3") is None:
        raise SdpgymError("make_vec_env needs Stable-Baselines3. Install sdpgym with its rl extra.")
    from sdpgym_agents.rl.vec_env import ProblemVecEnv  # loads torch

    return ProblemVecEnv(
        prepare(problem, None, parameters),
        check("n_envs", n_envs, PositiveCount),
        check("seed", seed, Seed),
        step_limit(max_episode_steps),
    )
