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
from sdpgym.envs.env import METADATA, check_options, prepare, step_limit
from sdpgym.envs.frames import Frame
from sdpgym.envs.meter import METER
from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.envs.starts import many_starts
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
        autoreset_mode: An `AutoresetMode` or its value. With "NextStep", an env restarts in the
            step after its end. With "SameStep" it restarts at once, and `info` holds its
            `final_obs` and `final_info`. With "Disabled" it waits for `reset`.
        **parameters: The parameters of a catalogue problem.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        problem: Problem | str,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **parameters: Any,
    ) -> None:
        modes = {mode.value: mode for mode in AutoresetMode}
        if (named := str(getattr(autoreset_mode, "value", autoreset_mode))) not in modes:
            raise unknown("autoreset_mode", autoreset_mode, modes)
        self.autoreset_mode = modes[named]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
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
            options: May hold `reset_mask`, with a bool for each env, and `observation`, from which
                the new episodes go on: one for all, or a row for each env. If one is not valid,
                it is refused, and every env stays as it was.
        """
        options = {} if options is None else options
        check_options(options, ["reset_mask", "observation"])
        which, starts = self._marked(options), None
        if "observation" in options:
            starts = many_starts(self.problem, options["observation"], which)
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
        self._batch.restart(which, starts)
        self._done &= ~which
        observations = self._batch.observe()
        if self.render_mode:
            self._record(which, observations)
        return observations, self._masks(which)

    def _marked(self, options: dict[str, Any]) -> Array:
        which = np.array(options.get("reset_mask", np.ones(self.num_envs, bool)))
        if which.shape != (self.num_envs,) or which.dtype != bool or not which.any():
            raise SdpgymError(f"reset_mask needs {self.num_envs} bools, at least one of them True.")
        return which

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Play one period, and restart the envs that have ended as `autoreset_mode` says.

        Args:
            actions: An action for each env. Under "NextStep", that of an env which restarts is
                ignored, and may be anything.
        """
        batch, done = self._started(), self._done
        playing, waiting = ~done, done.any()
        if waiting and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"Env {done.argmax()} has ended. Call reset() with the option reset_mask first."
            )
        info: dict[str, Any] = {}
        if playing.any():
            if waiting:
                actions = _without_ignored(actions, done, batch.codec.shape)
            rewards, costs, repaired, terminated, truncated = batch.step(actions, playing)
            METER.steps += int(np.count_nonzero(playing))
            costs |= {f"_{name}": playing.copy() for name in costs}
            info = {"costs": costs, "_costs": playing.copy()}
            info |= {"repaired": repaired, "_repaired": playing}
        else:
            rewards, terminated, truncated = np.zeros(self.num_envs), playing, playing.copy()
        if waiting:
            batch.restart(done)
        self._done = terminated | truncated
        observations = batch.observe()
        if self.render_mode:
            self._record(done, observations, actions, info.get("costs"))
        info |= self._masks(np.ones(self.num_envs, bool))
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._done.any():
            observations, info = self._restart_at_once(observations, info)
        return observations, rewards, terminated, truncated, info

    def _restart_at_once(self, last: Array, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        """Restart the envs that have just ended, and move what they returned into `info`."""
        batch, ended = self._started(), self._done
        final = np.full(self.num_envs, None, object)
        final[ended] = np.fromiter(iter(last[ended]), object)
        finals = {"final_obs": final, "final_info": _only(info, ended)}
        batch.restart(ended)
        self._done = np.zeros(self.num_envs, bool)
        observations = batch.observe()
        if self.render_mode:
            self._record(ended, observations)
        info = {} if ended.all() else _only(info, ~ended)
        info |= finals | {f"_{name}": ended.copy() for name in finals}
        return observations, info | self._masks(np.ones(self.num_envs, bool))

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
        self,
        begun: Array,
        observations: Array,
        actions: Any = None,
        costs: dict[str, Array] | None = None,
    ) -> None:
        """Begin the frames of the envs that `begun` marks. With `costs`, add one to the others'."""
        for row, elapsed in enumerate(self._started().elapsed.tolist()):
            if begun[row]:
                self._frames[row] = [Frame.of(elapsed, observations[row], None, {})]
            elif costs:
                paid = {name: costs[name][row] for name in self.problem.parts}
                self._frames[row].append(Frame.of(elapsed, observations[row], actions[row], paid))
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """Each env's episode so far, as `render_mode` asks."""
        return tuple(rendering.render(self.problem, f, self.render_mode) for f in self._frames)


def _only(info: dict[str, Any], rows: Array) -> dict[str, Any]:
    """A vector env's `info` with the entries of some envs, and zeros or False for the others."""
    kept: dict[str, Any] = {}
    for name, entry in info.items():
        if isinstance(entry, dict):
            kept[name] = _only(entry, rows)
        else:
            kept[name] = entry.copy()
            kept[name][~rows] = 0
    return kept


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
