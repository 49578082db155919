"""The env in which our learners train: scaled, and with its episodes out of step."""

import math
from collections.abc import Sequence

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd

from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Average
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.rl.pacing import Pacer
from sdpgym_agents.rl.scaling import CLIP, Scaler
from sdpgym_agents.rl.vec_env import Infos, ProblemVecEnv

_MOST_CALIBRATION_STEPS = 200
_REMEMBERED_STEPS = 100  # an untrained policy's costs can be a hundred times a good one's
_CENTRING_STEPS = 20
_MOST_GROUPS = 8  # each period that is being played takes a call of the problem's `step`
_FIRST_LENGTH, _LENGTH_GAINED_A_STEP = 48, 0.05
_NEVER = 2**62


class TrainingEnv(ProblemVecEnv):
    """Hands the learner scaled observations and rewards, and keeps the raw scores.

    Rewards are divided by the running size of the discounted return, and never clipped, which
    would change the optimal policy. Under the average criterion their running mean is taken off
    first, which changes no policy's rank (reward centring, Naik et al. 2024).

    For a learner that fits each round's steps alone, some episodes are truncated early:

    - Under a finite horizon, once, so that every round has steps from all over the horizon.
    - Under the average criterion, after a number of steps that grows as training goes on. The
      stock or backlog of a poor policy would otherwise pile up for a large part of the budget.

    Args:
        problem: The problem to play.
        n_envs: How many episodes are played at once.
        seed: Chooses a list of training episodes.
        scaler: Turns observations into the network's inputs. Play updates its statistics.
        gamma: The learner's discount.
        n_steps: How many steps each env takes in a round, or None if the learner replays old ones.
    """

    def __init__(
        self,
        problem: Problem,
        n_envs: int,
        seed: int,
        scaler: Scaler,
        gamma: float,
        n_steps: int | None,
    ) -> None:
        super().__init__(problem, n_envs, seed)
        self.observation_space = spaces.Box(-CLIP, CLIP, (scaler.size,), np.float32)
        self._seed, self._scaler, self._gamma = seed, scaler, gamma
        self._returns, self._totals = np.zeros((2, n_envs))
        self._weights = np.array([*map(problem.criterion.weight, range(problem.criterion.length))])
        self._average = isinstance(problem.criterion, Average)
        self._centring = self._growing = self._average and n_steps is not None
        self._groups = 1
        if problem.horizon and n_steps:
            self._groups = min(math.ceil(problem.horizon / n_steps), _MOST_GROUPS)
        self._cuts = np.full(n_envs, _NEVER)
        self.return_statistics = RunningMeanStd()
        self.mean_reward = 0.0
        """What centring takes off each reward."""
        self.adapting = True
        """Whether the scaling follows what is seen."""
        self.scores: list[float] = []
        """Since the list was cleared: the score of each whole episode, or under the average
        criterion the mean over the envs of each period's cost or profit."""
        self.steps = 0
        """How many env steps have been played."""
        self.pacer = Pacer(n_envs, isinstance(problem, PolicyGraph) and problem.has_integers)

    def go_on_after(self, steps: int) -> None:
        """Take up training that has played `steps` env steps, with episodes that it has not had."""
        self.steps = steps
        seeds = episode_seeds("training", self._seed, self.num_envs)
        self._seeds = (seeds + np.uint64(steps % 2**31)).tolist()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Do nothing: the episodes follow from the constructor's seed."""
        return self._seeds

    def calibrate(self) -> None:
        """Fix the scaling from random play.

        A replay buffer keeps scaled values, so for it the scaling must not drift.
        """
        space = self.action_space  # which the learner has seeded
        self.reset()
        for _ in range(min(self.problem.criterion.length, _MOST_CALIBRATION_STEPS)):
            self.step(np.array([space.sample() for _ in range(self.num_envs)]))
        self.adapting = False
        self.scores.clear()

    def reset(self) -> Array:
        self._returns[:] = self._totals[:] = 0
        rows = np.arange(self.num_envs)
        if self._growing:
            self._cuts = (rows + 1) * self._longest_episode() // self.num_envs
        elif horizon := self.problem.horizon:
            group = rows % self._groups
            self._cuts = np.where(group, group * horizon // self._groups, _NEVER)
        return super().reset()

    def _longest_episode(self) -> int:
        if not self._growing:
            return _NEVER
        return _FIRST_LENGTH + int(_LENGTH_GAINED_A_STEP * self.steps / self.num_envs)

    def step_wait(self) -> tuple[Array, Array, Array, Infos]:
        batch = self._batch
        rewards, terminated, truncated = self._play()
        self._note_scores(rewards, terminated | truncated)
        scaled = self._scaled(self._centred(rewards, terminated))
        done = terminated | truncated | (batch.elapsed >= self._cuts)
        infos: Infos = [{}] * self.num_envs
        if done.any():
            rows = np.flatnonzero(done)
            for row, last in zip(rows.tolist(), self._scaler(batch.observe()[rows]), strict=True):
                cut_off = not terminated[row]
                infos[row] = {"terminal_observation": last, "TimeLimit.truncated": cut_off}
            self._returns[done] = self._totals[done] = 0
            self._cuts[done] = self._longest_episode()
            batch.restart(done)
        return self._observe(), scaled, done, infos

    def _play(self) -> list[Array]:
        """Step every env, a slice at a time. Gives the rewards, terminations and truncations."""
        batch, total = self._batch, None
        periods = tuple(batch.elapsed[: self._groups].tolist()) if self.problem.horizon else ()
        for which in self.pacer.slices(periods):
            rewards, _, _, terminated, truncated = batch.step(self._actions, which)
            self.steps += self.num_envs if which is None else int(which.sum())
            played = [rewards, terminated, truncated]  # zero or False outside the slice
            total = [*map(np.add, total, played)] if total else played
        return total or []

    def _note_scores(self, rewards: Array, ended: Array) -> None:
        if self._average:
            self.scores.append(-self.problem.sign * rewards.mean())
        else:
            self._totals += self._weights[self._batch.elapsed - 1] * rewards
            self.scores.extend(-self.problem.sign * self._totals[ended])

    def _centred(self, rewards: Array, terminated: Array) -> Array:
        self._centring &= not terminated.any()  # a shift would change what an end is worth
        if not self._centring:
            return rewards
        weight = max(self.num_envs / self.steps, 1 / _CENTRING_STEPS)
        self.mean_reward += weight * (float(rewards.mean()) - self.mean_reward)
        return rewards - self.mean_reward

    def _scaled(self, rewards: Array) -> Array:
        statistics = self.return_statistics
        self._returns = self._gamma * self._returns + rewards
        if self.adapting:
            statistics.count = min(statistics.count, _REMEMBERED_STEPS * self.num_envs)
            statistics.update(self._returns)
        size = np.sqrt(statistics.var + statistics.mean**2 / 100 + 1e-12)
        return np.asarray(rewards / size, np.float32)

    def _observe(self) -> Array:
        observations = self._batch.observe()
        if self.adapting:
            self._scaler.update(observations)
        return self._scaler(observations)
