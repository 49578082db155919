"""One episode of a problem as a Gymnasium env."""

import inspect
from collections.abc import Mapping
from types import FrameType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from sdpgym import problems
from sdpgym.checking import Limit, check, defaults
from sdpgym.envs import rendering, streams
from sdpgym.envs.frames import Frame
from sdpgym.envs.meter import METER
from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.envs.starts import Starts, one_start
from sdpgym.errors import SdpgymError, UnknownKeywordError, unknown
from sdpgym.model.columns import Array, Columns
from sdpgym.model.instances import InstanceDistribution
from sdpgym.model.options import Allowed
from sdpgym.model.problem import Problem
from sdpgym.problems import as_problem

METADATA: dict[str, Any] = {"render_modes": ["ansi", "human", "rgb_array"], "render_fps": 2}


def prepare(problem: Problem | str, render_mode: str | None, parameters: dict[str, Any]) -> Problem:
    """The problem that an env's constructor was given, built and with its arguments checked."""
    if render_mode is not None and render_mode not in METADATA["render_modes"]:
        raise unknown("render_mode", render_mode, METADATA["render_modes"])
    try:
        if isinstance(problem, str) and not problems.is_model_file(problem):
            return problems.problem(problem, **parameters)
        problem = as_problem(problem)
        if parameters:
            raise UnknownKeywordError(
                f"{problem.name} is already built, so it takes no {[*parameters]}."
            )
    except UnknownKeywordError as error:
        # Libraries that try a keyword on any env look for Python's own words in the error.
        taken = defaults(problems.problem_class(problem)) if isinstance(problem, str) else {}
        keyword = next(name for name in parameters if name not in taken)
        raise UnknownKeywordError(
            f"{error} The env got an unexpected keyword argument {keyword!r}."
        ) from None
    return problem


def step_limit(max_episode_steps: int | None) -> int | None:
    """The argument once it is checked. Gymnasium writes -1 for no limit of the caller's own."""
    given = None if max_episode_steps == -1 else max_episode_steps
    return check("max_episode_steps", given, Limit | None)  # type: ignore[no-any-return]


def check_options(options: object, known: list[str]) -> None:
    """Refuse reset options that are not a dict, or that have a key which is not known."""
    if not isinstance(options, Mapping):
        raise SdpgymError('The options of reset are a dict, as in {"observation": observation}.')
    for key in options:
        if key not in known:
            raise unknown("reset option", key, known)


def _limit_given_to_make(caller: FrameType | None) -> int | None:
    """The `max_episode_steps` of the call of `gymnasium.make` that is building an env, if any.

    Gymnasium does not pass that on. It wraps the env in a `TimeLimit`, which can shorten an
    episode, but cannot keep it going past the env's own cut-off.
    """
    if caller is None or caller.f_code is not gymnasium.make.__code__:
        return None
    names = caller.f_locals
    limit: int | None = names.get("max_episode_steps")
    return limit or getattr(names.get("env_spec"), "max_episode_steps", None)


class ProblemEnv(gymnasium.Env[Array, Any]):
    """The env of any problem.

    `info` holds a discrete action's `action_mask`. After a step it also holds `costs`, whose parts
    sum to minus the reward, and `repaired`: whether the action had to be changed to be feasible.

    Args:
        problem: A problem, a catalogue name, or a model file.
        render_mode: "ansi" for text, "human" to print that text, or "rgb_array" for a picture.
        max_episode_steps: The step at which an episode is truncated. Under an endless horizon it
            takes the place of the criterion's cut-off.
        **parameters: The parameters of a catalogue problem.
    """

    metadata = METADATA

    def __init__(
        self,
        problem: Problem | str,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **parameters: Any,
    ) -> None:
        if max_episode_steps is None:
            max_episode_steps = _limit_given_to_make(
                getattr(inspect.currentframe(), "f_back", None)
            )
        self.problem = prepare(problem, render_mode, parameters)
        self.render_mode = render_mode
        self._codec = action_codec(self.problem)
        self.observation_space = observation_space(self.problem)
        self.action_space = self._codec.space()
        self._horizon, self._draws = self.problem.horizon, self.problem.draws
        usual = None if self._horizon else self.problem.criterion.length
        self._limit = self._cutoff = step_limit(max_episode_steps) or usual
        self._no_costs = dict.fromkeys(self.problem.parts, 0.0)
        self._seed_key: int | None = None
        self._episode = 0
        self._elapsed = 0  # under a finite horizon the period, also if the episode began later
        self._noise = streams.EpisodeStream(0, 0, 0)
        self._state: Columns = ()
        self._options: Allowed = ()
        self._playing = False
        self._frames: list[Frame] = []

    @property
    def np_random(self) -> np.random.Generator:
        """Gymnasium's generator. Setting it draws all noise from then on anew, mid-episode too."""
        return super().np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random, self._np_random_seed = generator, -1
        self._seed_key, self._episode = streams.seed_key(int(generator.integers(2**63))), 0
        self._take_next_stream()

    def _take_next_stream(self) -> None:
        """Draw all further noise from the seed's next episode."""
        key = streams.episode_key(self._seed_key, self._episode)
        self._noise = streams.EpisodeStream(key, self._draws, self._horizon or self._limit or 0)
        self._episode += 1

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin the first episode of `seed`, or without one the next episode.

        Args:
            seed: Settles the noise of this episode and of those after it.
            options: May hold `observation`, from which the episode then goes on. One that is not
                valid is refused, and the env stays as it was.
        """
        start = None
        if options is not None:
            check_options(options, ["observation"])
            start = one_start(self.problem, options["observation"]) if options else None
        if seed is not None:
            super().reset(seed=seed)
            METER.seeded(seed)
            self._seed_key, self._episode = streams.seed_key(seed), 0
        elif self._seed_key is None:
            self._seed_key = streams.seed_key(int(self.np_random.integers(2**63)))
        self._take_next_stream()
        period = int(start.periods[0]) if start else 0
        self._state = self._first_state(seed, start)
        self._elapsed, self._playing = period, True
        self._cutoff = self._limit and period + self._limit
        observation = self.problem.observe(period, self._state)
        if self.render_mode:
            self._frames = []
            self._record(observation, None, {})
        return observation, {} if self.problem.continuous else {"action_mask": self._mask()}

    def _first_state(self, seed: int | None, start: Starts | None) -> Columns:
        problem, noise = self.problem, self._noise.at(0)
        if start:
            return problem._alone(problem._with_hidden(start.states, [*np.array(noise)[:, None]]))
        if seed is not None and isinstance(problem, InstanceDistribution):
            return problem.start_in(streams.split_of_seed(int(seed)), noise)
        return problem.start(noise)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Play one period, and return Gymnasium's five values.

        Args:
            action: A member of the action space. One that is not feasible is repaired.
        """
        if not self._playing:
            raise ResetNeeded("No episode is under way. Call reset() first.")
        problem, horizon, elapsed = self.problem, self._horizon, self._elapsed + 1
        self._state, parts, repaired, ended = problem.step(
            elapsed - 1 if horizon else 0,
            self._state,
            self._codec.one(action),
            self._noise.at(elapsed),
            self._options,
        )
        self._elapsed = elapsed
        METER.steps += 1
        terminated = bool(ended) or elapsed == horizon
        self._playing = not terminated
        costs, sign, reward = self._no_costs.copy(), problem.sign, 0.0
        for name, amount in parts.items():
            costs[name] = cost = float(amount) * sign + 0.0  # never -0
            reward -= cost
        if len(costs) > len(self._no_costs):
            raise problem.undeclared(parts)
        observation = problem.observe(elapsed if horizon else 0, self._state)
        if self.render_mode:
            self._record(observation, action, costs)
        info = {"costs": costs, "repaired": bool(repaired)}
        if not problem.continuous:
            info["action_mask"] = self._mask()
        truncated = self._cutoff is not None and elapsed >= self._cutoff
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> Array:
        """The masks of the action's parts end to end, as MaskablePPO asks for them."""
        if self.problem.continuous:
            raise SdpgymError(f"{self.problem.name} has continuous actions, which have no mask.")
        return np.hstack(self._mask()).astype(bool)

    def _mask(self) -> Any:
        """Note the state's options, and give their mask as `action_space.sample` takes it."""
        sizes = self._codec.sizes
        options: Allowed = ()
        if self._playing:
            options = self.problem.options(self._elapsed if self._horizon else 0, self._state)
        self._options = options
        if len(options) == 1:
            return options[0].mask(sizes[0])
        if options:
            return tuple([option.mask(sizes[index]) for index, option in enumerate(options)])
        masks = tuple([np.ones(size, np.int8) for size in sizes])
        return masks if len(masks) > 1 else masks[0]

    def _record(self, observation: Array, action: Any, costs: dict[str, float]) -> None:
        self._frames.append(Frame.of(self._elapsed, observation, action, costs))
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        """The episode so far, as `render_mode` asks."""
        return rendering.render(self.problem, self._frames, self.render_mode)
