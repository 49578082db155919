"""The base class of agents."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self

import numpy as np

from sdpgym.agent.training import Result, Run, Watcher
from sdpgym.checking import Seed, check
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import PathLike
from sdpgym.formats.policies import Manifest, write_policy
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym.problems import in_catalogue


class Agent(ABC):
    """A way to find a policy for a problem, and the policy that it found.

    A subclass writes `_act`, and as needed `objection`, `_learn`, `_export` and `_restore`.
    """

    name: ClassVar[str]
    access: ClassVar[Literal["model", "samples", "nothing", "future"]] = "model"
    """What the agent is given to learn from. One that sees the future is a bound with `scores`."""
    strength: ClassVar[int] = 0
    """Above 0 for a planner that can give a reference value. The highest is the default."""
    seeded: ClassVar[bool] = True
    """Whether another seed can give another policy."""
    needs_training: ClassVar[bool] = True
    arguments: Mapping[str, Any] = MappingProxyType({})
    """The constructor's keywords, which a stored policy keeps."""

    def __init__(self, problem: Problem, *, seed: int = 0) -> None:
        if not isinstance(problem, Problem):
            raise SdpgymError(
                f"{self.name} takes a problem, not {type(problem).__name__}. "
                "Use sdpgym.problem(name), or env.unwrapped.problem."
            )
        problem.check()
        if reason := self.objection(problem):
            raise SdpgymError(f"{self.name} does not apply to {problem.name}: {reason}.")
        self.problem = problem
        self.seed: int = check("seed", seed, Seed)
        self._result: Result | None = None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why the agent does not apply to the problem, or None if it does."""
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        """Whether a benchmark runs the agent unasked, given that it applies."""
        return True

    @property
    def result(self) -> Result:
        """What training found."""
        if self._result is None and not self.needs_training:
            self.learn()
        if self._result is None:
            raise SdpgymError(f"{self.name} has not been trained. Call learn() first.")
        return self._result

    def learn(
        self,
        *,
        seconds: float | None = None,
        iterations: int | None = None,
        steps: int | None = None,
        progress: Watcher | bool = False,
    ) -> Self:
        """Train until done, or until the first limit. `steps` counts env steps.

        `progress=True` shows a live display. A function is called after each iteration instead.
        """
        if progress is True:
            from sdpgym.agent.display import TerminalDisplay  # loads rich

            with TerminalDisplay().task(f"{self.problem.name}: {self.name}", seconds) as watcher:
                return self.learn(
                    seconds=seconds, iterations=iterations, steps=steps, progress=watcher
                )
        run = Run(self.problem.sense, self._result, seconds, iterations, steps, progress or None)
        self._result = self._learn(run)
        return self

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The action for an observation, or for each of a batch, as in Stable-Baselines3."""
        self.result  # noqa: B018  # raises if untrained
        observations, single = self._observations(observation)
        if self.problem.needs_memory and self.access == "model":
            state = self.problem.recall(observations, state)
            actions = self._act(state)
        else:
            actions, state = self._respond(observations, state, episode_start, deterministic)
        return (actions[0] if single else actions), state

    def save(self, path: PathLike) -> None:
        """Store the policy. `sdpgym_agents.load` opens it."""
        problem = self.problem
        manifest = Manifest(
            agent=self.name,
            options={**self.arguments, "seed": self.seed},
            problem=problem.name,
            parameters=problem.parameters if in_catalogue(problem) else None,
            fingerprint=problem.fingerprint,
            result=asdict(self.result),
        )
        write_policy(path, manifest, self._export())

    def _observations(self, observation: Any) -> tuple[Array, bool]:
        width = len(self.problem.features)
        try:
            given = np.asarray(observation, dtype=np.float32)
        except (TypeError, ValueError):
            hint = " reset() returns (observation, info)." if isinstance(observation, tuple) else ""
            raise SdpgymError(f"An observation is an array of {width} numbers.{hint}") from None
        if given.ndim not in (1, 2) or given.shape[-1] != width or not given.size:
            raise SdpgymError(
                f"An observation of {self.problem.name} has shape ({width},), or (n, {width}) "
                f"for a batch, but this has shape {given.shape}."
            )
        if not np.isfinite(given).all():
            raise SdpgymError("The observation holds NaN or infinity.")
        return np.atleast_2d(given), given.ndim == 1

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        """`_act` for an agent that remembers or randomises."""
        return self._act(observations), None

    @abstractmethod
    def _act(self, observations: Array) -> Array:
        """The action for each row."""

    def _learn(self, run: Run) -> Result:
        return run.finish("nothing to learn")

    def _export(self) -> dict[str, Array]:
        """All that `_restore` needs."""
        return {}

    def _restore(self, arrays: dict[str, Array]) -> None:  # noqa: B027  # optional
        """Take up a stored policy, on an agent made with the stored options."""
