"""Many episodes of a problem as a native Gymnasium vector env."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from sdpgym.checking import PositiveCount, check, plain
from sdpgym.envs import rendering
from sdpgym.envs.batch import Batch
from sdpgym.envs.env import METADATA, prepare, step_limit
from sdpgym.envs.frames import Frame
from sdpgym.envs.meter import METER
from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem


class ProblemVectorEnv(VectorEnv[Array, Any, Array]):
    """Plays the same episodes as a `SyncVectorEnv` of single envs, on arrays.

    `info["action_mask"]` has a row for each env, with the masks of the action's parts end to end.

    Args:
        problem: A problem, a catalogue name, or a model file.
        num_envs: How many episodes are played at once.
        max_episode_steps: The step at which an episode is truncated. Under an endless horizon it
            takes the place of the criterion's cut-off.
        render_mode: "ansi" for text, "human" to print that text, or "rgb_array" for pictures.
        **parameters: The parameters of a catalogue problem.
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
        self._limit = step_limit(max_episode_steps)
        self._batch: Batch | None = None
        self._done = np.zeros(num_envs, bool)
        self._frames: list[list[Frame]] = [[] for _ in range(num_envs)]

    @property
    def np_random(self) -> np.random.Generator:
        """Gymnasium's generator. Setting it draws all noise from then on anew, mid-episode too."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        if self._batch is not None:
            self._batch.redraw(self._random_seeds())

    def _random_seeds(self) -> Array:
        return self.np_random.integers(2**63, size=self.num_envs, dtype=np.uint64)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin new episodes: in every env, or in those that `options["reset_mask"]` marks.

        Args:
            seed: A seed or None for each env, or one seed, which gives env i the seed `seed + i`.
            options: May hold `reset_mask`, with a bool for each env.
        """
        which = self._marked(options or {})
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise SdpgymError(f"There are {len(seed)} seeds for {self.num_envs} envs.")
        if self._batch is None:
            self._batch = Batch(self.problem, self._random_seeds(), self._limit)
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
        """Play one period. An env that has just ended restarts instead, ignoring its action.

        Args:
            actions: An action for each env. One that is ignored may be anything.
        """
        batch, done = self._started(), self._done
        playing = ~done
        info: dict[str, Any] = {}
        if playing.any():
            if done.any():
                actions = _without_ignored(actions, done, batch.codec.shape)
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
                self._frames[row] = [Frame.of(0, observations[row], None, {})]
            else:
                paid = {name: costs[name][row] for name in self.problem.parts}
                frame = Frame.of(elapsed, observations[row], actions[row], paid)
                self._frames[row].append(frame)
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """Each env's episode so far, as `render_mode` asks."""
        return tuple(rendering.render(self.problem, f, self.render_mode) for f in self._frames)


def _without_ignored(actions: Any, ignored: Array, shape: tuple[int, ...]) -> Any:
    """The actions with zeros in the rows that are ignored. The codec refuses any other fault."""
    if isinstance(actions, np.ndarray) and actions.dtype.kind in "biuf":
        if actions.shape[:1] == ignored.shape:
            actions = actions.copy()
            actions[ignored] = 0
    elif isinstance(actions, Sequence | np.ndarray) and np.iterable(actions):
        rows = zip_longest(plain(actions), ignored[: len(actions)])
        actions = [np.zeros(shape, int) if skip else action for action, skip in rows]
    return actions
