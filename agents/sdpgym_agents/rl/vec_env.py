"""Many episodes of a problem as a Stable-Baselines3 `VecEnv`, stepped on arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium.error import ResetNeeded
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from sdpgym.checking import Seed, check
from sdpgym.envs.batch import Batch
from sdpgym.envs.env import check_options
from sdpgym.envs.meter import METER
from sdpgym.envs.spaces import observation_space
from sdpgym.envs.starts import many_starts
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem

Infos: TypeAlias = list[dict[str, Any]]


class ProblemVecEnv(VecEnv):
    """What `make_vec_env` returns. Its observations and rewards are those of the single env.

    Args:
        problem: The problem to play.
        n_envs: How many episodes are played at once.
        seed: Chooses a list of training episodes.
        limit: The step at which an episode is truncated, in place of the criterion's cut-off.
    """

    def __init__(self, problem: Problem, n_envs: int, seed: int, limit: int | None = None) -> None:
        self.problem = problem
        self._batch = Batch(problem, episode_seeds("training", seed, n_envs), limit)
        self._actions: Any = None
        self._started = False
        super().__init__(n_envs, observation_space(problem), self._batch.codec.space())
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """From the next `reset`, play the training episodes of this seed, and return their seeds.

        A model passes on its own seed, which is commonly 0. Env seeds that small are scored.
        """
        chosen = np.random.default_rng().integers(2**20) if seed is None else seed
        seeds = episode_seeds("training", check("seed", chosen, Seed), self.num_envs)
        self._seeds = [int(one) for one in seeds]
        return self._seeds

    def reset(self) -> Array:
        """Begin a new episode in every env, from any `observation` that `set_options` gave it."""
        options = self._options
        self._reset_options()  # so that a refused one does not spoil the next call
        which, starts = np.array([bool(own) for own in options]), None
        if len(options) != self.num_envs:
            raise SdpgymError(f"There are {len(options)} sets of options for {self.num_envs} envs.")
        if which.any():
            for own in options:
                check_options(own, ["observation"])
            blank = np.zeros(len(self.problem.features))
            rows = [own.get("observation", blank) for own in options]
            starts = many_starts(self.problem, rows, which)
        for row, seed in enumerate(self._seeds):
            if seed is not None:
                self._batch.reseed(row, seed)
        self._reset_seeds()
        if starts:
            self._batch.restart(which, starts)
        if not which.all():
            self._batch.restart(~which)
        self._started = True
        return self._observe()

    def step_async(self, actions: Array) -> None:
        if not self._started:
            raise ResetNeeded("No episode is under way. Call reset() first.")
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, Infos]:
        rewards, costs, repaired, terminated, truncated = self._batch.step(self._actions)
        METER.steps += self.num_envs
        rows = zip(repaired.tolist(), *(part.tolist() for part in costs.values()), strict=True)
        infos: Infos = [
            {"costs": dict(zip(costs, paid, strict=True)), "repaired": moved}
            for moved, *paid in rows
        ]
        if (done := terminated | truncated).any():
            last = self._batch.observe()
            for row in np.flatnonzero(done).tolist():
                infos[row]["terminal_observation"] = last[row]
                infos[row]["TimeLimit.truncated"] = not terminated[row]
            self._batch.restart(done)
        return self._observe(), rewards.astype(np.float32), done, infos

    def _observe(self) -> Array:
        return self._batch.observe()

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        """Each env's `action_masks`, which is the only method that they have."""
        if method_name != "action_masks" or self.problem.continuous:
            raise AttributeError(f"The envs of {self.problem.name} have no method {method_name}.")
        masks = self._batch.masks().astype(bool)
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def has_attr(self, attr_name: str) -> bool:
        if attr_name == "action_masks":
            return not self.problem.continuous
        return super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each env's `problem`, or its `render_mode`, which is None."""
        shared = {"problem": self.problem, "render_mode": None}
        if attr_name not in shared:
            raise AttributeError(f"The envs have no attribute {attr_name}, only {[*shared]}.")
        return [shared[attr_name] for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Cannot set {attr_name}: make new envs with other parameters.")

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""
