"""Many episodes of a problem as a native Gymnasium vector env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sdpgym.checking import PositiveCount, check
from sdpgym.envs import rendering
from sdpgym.envs.batch import Batch
from sdpgym.envs.env import METADATA, prepare
from sdpgym.envs.meter import METER
from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem


class ProblemVectorEnv(VectorEnv[Array, Any, Array]):
    """Plays the same episodes as a `SyncVectorEnv` of single envs, on arrays.

    `info["action_mask"]` has a row for each env, with the masks of the action's parts end to end.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        problem: Problem | str,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.problem = prepare(problem, render_mode, parameters)
        self.num_envs = num_envs = check("num_envs", num_envs, PositiveCount)
        self.render_mode = render_mode
        self.single_observation_space = observation_space(self.problem)
        self.single_action_space = action_codec(self.problem).space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._limit = check("max_episode_steps", max_episode_steps, PositiveCount | None)
        self._batch: Batch | None = None
        self._done = np.zeros(num_envs, bool)
        self._frames: list[list[rendering.Frame]] = [[] for _ in range(num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin new episodes: in every env, or in those that `options["reset_mask"]` marks.

        One seed gives env i the seed `seed + i`.
        """
        which = self._marked(options or {})
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise SdpgymError(f"There are {len(seed)} seeds for {self.num_envs} envs.")
        if self._batch is None:
            seeds = self.np_random.integers(2**63, size=self.num_envs, dtype=np.uint64)
            self._batch = Batch(self.problem, seeds, self._limit)
        for row, own in enumerate(() if seed is None else seed):
            if own is not None and which[row]:
                self._batch.reseed(row, int(own))
                METER.seeded(own)
        self._batch.restart(which)
        self._done &= ~which
        observations = self._batch.observe()
        if self.render_mode:
            self._record(np.flatnonzero(which), observations, None, {})
        return observations, self._masks(which)

    def _marked(self, options: dict[str, Any]) -> Array:
        for key in options.keys() - {"reset_mask"}:
            raise unknown("reset option", key, ["reset_mask"])
        which = np.array(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool or not which.any():
            raise SdpgymError(f"reset_mask needs {self.num_envs} bools, at least one of them True.")
        return which

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one period. An env that has just ended restarts instead, ignoring its action."""
        batch, done = self._started(), self._done
        playing = ~done
        info: dict[str, Any] = {}
        if playing.any():
            rewards, costs, repaired, terminated, truncated = batch.step(actions, playing)
            METER.steps += int(np.count_nonzero(playing))
            costs |= {f"_{name}": playing.copy() for name in costs}
            info = {"costs": costs, "_costs": playing.copy()}
            info |= {"repaired": repaired, "_repaired": playing}
        else:
            rewards, terminated, truncated = np.zeros(self.num_envs), playing, playing.copy()
        if done.any():
            batch.restart(done)
        self._done = terminated | truncated
        observations = batch.observe()
        if self.render_mode:
            self._record(np.arange(self.num_envs), observations, actions, info.get("costs", {}))
        info |= self._masks(np.ones(self.num_envs, bool))
        return observations, rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """The current masks as bools, a row for each env."""
        if self.problem.continuous:
            raise SdpgymError(f"{self.problem.name} has continuous actions, which have no mask.")
        return self._started().masks().astype(bool)

    def _masks(self, which: Array) -> dict[str, Any]:
        if self.problem.continuous:
            return {}
        return {"action_mask": self._started().masks(), "_action_mask": which}

    def _started(self) -> Batch:
        if self._batch is None:
            raise ResetNeeded("No episode is under way. Call reset() first.")
        return self._batch

    def _record(
        self, rows: Array, observations: Array, actions: Any, costs: dict[str, Array]
    ) -> None:
        for row in rows:
            elapsed = int(self._started().elapsed[row])
            if elapsed == 0:
                self._frames[row] = [rendering.Frame.of(0, observations[row], None, {})]
            else:
                paid = {name: costs[name][row] for name in self.problem.parts}
                frame = rendering.Frame.of(elapsed, observations[row], actions[row], paid)
                self._frames[row].append(frame)
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """Each env's episode so far, as `render_mode` asks."""
        return tuple(rendering.render(self.problem, f, self.render_mode) for f in self._frames)
