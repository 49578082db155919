"""One way to ask any policy for actions: our agents, Stable-Baselines3 models, functions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.envs.batch import action_masks
from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.problem import Problem


@runtime_checkable
class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[Any, Any]:
        """The actions for a batch of observations, and the policy's memory."""


class Situated(Protocol):
    """What a player is shown: a `Batch`, or `Given` states."""

    @property
    def size(self) -> int: ...

    @property
    def codec(self) -> Any: ...

    def observe(self) -> Array: ...

    def masks(self) -> Array: ...


class Given(NamedTuple):
    """States that are listed, not played, as a player is to see them."""

    problem: Problem
    period: int
    states: Columns

    @property
    def size(self) -> int:
        return len(self.states[0])

    @property
    def codec(self) -> Any:
        return action_codec(self.problem)

    def observe(self) -> Array:
        return self.problem.observe(self.period, self.states)

    def masks(self) -> Array:
        return action_masks(self.problem, self.period, self.states)


Policy: TypeAlias = Predictor | Callable[[Array], Any]
Player: TypeAlias = Callable[[Situated, Array], Any]
"""Gives an action for every row of a batch, of which the marked ones are still playing."""


def check_policy(problem: Problem, policy: object) -> None:
    """Refuse what is not a policy, or is one for another problem."""
    if isinstance(policy, type):
        raise SdpgymError(f"{policy.__name__} is a class. Make one, and call learn() on it.")
    if not (isinstance(policy, Predictor) or callable(policy)):
        raise SdpgymError(
            f"A policy has a predict method or is a function, but this is {type(policy).__name__}."
        )
    if isinstance(policy, Agent):
        names = [[v.name for v in p.features + p.actions] for p in (problem, policy.problem)]
        if names[0] != names[1]:
            raise SdpgymError(f"{policy.name} was made for {policy.problem!r}, not {problem!r}.")
    expected = observation_space(problem).shape
    shape = getattr(getattr(policy, "observation_space", None), "shape", expected)
    if shape != expected:
        raise SdpgymError(
            f"The model observes shape {shape}, but {problem.name} gives {expected}. "
            "If it was trained behind a wrapper, pass a function that applies the wrapper."
        )


def player(policy: Policy, numbers: Array) -> Player:
    """A player for one batch of episodes, which have these numbers."""
    if isinstance(policy, Predictor):
        return _Predicting(policy, numbers)

    def call_each(batch: Situated, playing: Array) -> Any:
        actions = [policy(observation) for observation in batch.observe()[playing]]
        for action in actions:
            batch.codec.one(action)  # so that a fault is told of one action, not of the batch
        return np.array(actions)[np.cumsum(playing) - 1]

    return call_each


class _Predicting:
    """Calls `predict` with whichever of Stable-Baselines3's arguments it takes."""

    def __init__(self, policy: Predictor, numbers: Array) -> None:
        self._policy = policy
        self._takes = set(inspect.signature(policy.predict).parameters)
        self.memory = policy._first_memory(numbers) if isinstance(policy, Agent) else None
        self._normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()
        self._seen: Array | None = None

    def __call__(self, batch: Situated, playing: Array) -> Any:
        observations = batch.observe()
        starting = self._seen is None
        if self._seen is not None:  # an ended episode's last observation calls for no action
            observations[~playing] = self._seen[~playing]
        self._seen = observations.copy()
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        offered = {
            "state": self.memory,
            "episode_start": np.full(batch.size, starting),
            "deterministic": True,
        }
        if "action_masks" in self._takes:
            offered["action_masks"] = batch.masks().astype(bool)
        taken = {name: value for name, value in offered.items() if name in self._takes}
        answer = self._policy.predict(observations, **taken)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise SdpgymError("predict must return (actions, state), as in Stable-Baselines3.")
        actions, self.memory = answer
        return actions
