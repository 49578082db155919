"""A batch of training episodes as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv

from sdpgym.envs.batch import Batch
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.rl.pacing import Pacer
from sdpgym_agents.rl.scaling import CLIP, Scaler

_MOST_CALIBRATION_STEPS = 200
_REMEMBERED_STEPS = 100  # an untrained policy's costs can be a hundred times a good one's


class TrainingEnv(VecEnv):
    """Hands the learner scaled observations and rewards, and keeps the raw scores.

    Rewards are divided by the running size of the discounted return, and never clipped, which
    would change the optimal policy.

    Args:
        problem: The problem to play.
        seeds: The env seed of each episode in the batch.
        scaler: Turns observations into the network's inputs. Play updates its statistics.
        gamma: The learner's discount.
    """

    def __init__(self, problem: Problem, seeds: Array, scaler: Scaler, gamma: float) -> None:
        self._batch = Batch(problem, seeds)
        self._scaler, self._gamma = scaler, gamma
        self._actions: Any = None
        self._returns, self._totals = np.zeros((2, len(seeds)))
        self._weights = np.array([*map(problem.criterion.weight, range(problem.criterion.length))])
        self.return_statistics = RunningMeanStd()
        self.adapting = True
        """Whether the scaling follows what is seen."""
        self.scores: list[float] = []
        """The scores of the episodes that have ended since the list was cleared."""
        self.steps = 0
        """How many env steps have been played."""
        self.pacer = Pacer(len(seeds), isinstance(problem, PolicyGraph) and problem.has_integers)
        inputs = spaces.Box(-CLIP, CLIP, (scaler.size,), np.float32)
        super().__init__(len(seeds), inputs, self._batch.codec.space())

    def calibrate(self) -> None:
        """Fix the scaling from random play.

        A replay buffer keeps scaled values, so for it the scaling must not drift.
        """
        space = self.action_space  # which the learner has seeded
        self.reset()
        steps = min(self._batch.problem.criterion.length, _MOST_CALIBRATION_STEPS)
        for _ in range(steps):
            self.step(np.array([space.sample() for _ in range(self.num_envs)]))
        self.adapting = False
        self.scores.clear()

    def reset(self) -> Array:
        self._batch.restart()
        self._returns[:] = self._totals[:] = 0
        return self._observe()

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch = self._batch
        rewards, terminated, truncated = self._play()
        self._totals += self._weights[batch.elapsed - 1] * rewards
        self._returns = self._gamma * self._returns + rewards
        if self.adapting:
            statistics = self.return_statistics
            statistics.count = min(statistics.count, _REMEMBERED_STEPS * self.num_envs)
            statistics.update(self._returns)
        done = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if done.any():
            last = self._scaler(batch.observe())
            for row in np.flatnonzero(done):
                infos[row]["terminal_observation"] = last[row]
                infos[row]["TimeLimit.truncated"] = not terminated[row]
            self.scores.extend(-batch.problem.sign * self._totals[done])
            self._returns[done] = self._totals[done] = 0
            batch.restart(done)
        size = np.sqrt(self.return_statistics.var + self.return_statistics.mean**2 / 100 + 1e-12)
        return self._observe(), (rewards / size).astype(np.float32), done, infos

    def _play(self) -> list[Array]:
        """Step every env, a slice at a time. Gives the rewards, terminations and truncations."""
        batch, total = self._batch, None
        for which in self.pacer.slices(int(batch.elapsed[0]) if batch.problem.horizon else 0):
            rewards, _, _, terminated, truncated = batch.step(self._actions, which)
            self.steps += self.num_envs if which is None else int(which.sum())
            played = [rewards, terminated, truncated]  # zero or False outside the slice
            total = [*map(np.add, total, played)] if total else played
        return total or []

    def _observe(self) -> Array:
        observations = self._batch.observe()
        if self.adapting:
            self._scaler.update(observations)
        return self._scaler(observations)

    def env_method(self, method_name: str, *args: Any, **keywords: Any) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(method_name)
        return list(self._batch.masks().astype(bool))

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in ("action_masks", "render_mode")

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        if attr_name != "render_mode":
            raise AttributeError(attr_name)
        return [None] * self.num_envs

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(attr_name)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        """There is nothing to release."""
