"""The base class of agents."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pydantic

from sdpgym.agent.checkpoints import Checkpointer
from sdpgym.agent.masks import nearest_allowed, read_masks
from sdpgym.agent.training import Result, Run, Watcher
from sdpgym.checking import NonNegative, Seed, check, defaults, plain
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import PathLike, check_writable
from sdpgym.formats.policies import Manifest, is_trained_on, read_policy, write_policy
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym.problems import origin

_log = logging.getLogger("sdpgym")
_CUT_SHORT = ("unfinished", "interrupt", "error")


class Agent(ABC):
    """A way to find a policy for a problem, and the policy that it found.

    A subclass writes `_act`, and as needed `objection`, `_learn`, `_interim`, `_export` and
    `_restore`.

    Args:
        problem: The problem to find a policy for.
        seed: Seeds whatever training draws at random.
    """

    name: ClassVar[str]
    access: ClassVar[Literal["model", "simulator", "samples", "nothing", "future"]] = "model"
    """What the agent is given to learn from. A "simulator" can be set to any state, and "samples"
    are episodes from their start. One that sees the future is a bound with `scores`."""
    strength: ClassVar[int] = 0
    """Above 0 for a planner that can give a reference value. The highest is the default."""
    seeded: ClassVar[bool] = True
    """Whether another seed can give another policy."""
    needs_training: ClassVar[bool] = True
    arguments: Mapping[str, Any] = MappingProxyType({})
    """The constructor's keywords, which a stored policy keeps."""
    _trained_fingerprint: str | None = None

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
        self._run: Run | None = None

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        """Why the agent does not apply to the problem, or None if it does.

        Args:
            problem: The problem that the agent might be given.
        """
        return None

    @classmethod
    def _needed_package(cls) -> str | None:
        """The optional package without which the agent applies to no problem."""
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        """Whether a benchmark runs the agent unasked, given that it applies.

        Args:
            problem: A problem to which the agent applies.
        """
        return True

    @property
    def trained(self) -> bool:
        """Whether it has a result, and so can act."""
        return bool(self._result or (self._run and self._interim(self._run)))

    @property
    def problem_fingerprint(self) -> str:
        """The fingerprint that the problem had when training began."""
        return self._trained_fingerprint or self.problem.fingerprint

    @property
    def result(self) -> Result:
        """What training found. During `learn`, what it has found so far, if the agent can tell."""
        if self._run and (interim := self._interim(self._run)):
            return interim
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
        checkpoint: PathLike | None = None,
        checkpoint_seconds: float = 10,
    ) -> Self:
        """Train until done, or until the first limit is reached. Another call trains further.

        If an error ends training, it is raised, and the agent keeps the policy that it has so far.

        Args:
            seconds: The most time that this call may take.
            iterations: The most iterations in this call.
            steps: The most env steps in this call.
            progress: True shows a live display. A function is called after each iteration
                instead, with the `seconds`, `iterations`, `value` and `error` so far. SDDP also
                calls it every two seconds within a long iteration.
            checkpoint: A file in which the policy is stored as training goes, and when it ends. A
                new agent that finds the file takes up its work, which counts towards the limits.
            checkpoint_seconds: The least time between two checkpoints.

        Returns:
            The agent itself.
        """
        if self._result is None:
            self._note_fingerprint()
        self._prepare()
        with ExitStack() as stack:
            if progress is True:
                from sdpgym.agent.display import TerminalDisplay  # loads rich

                title = f"{self.problem.name}: {self.name}"
                progress = stack.enter_context(TerminalDisplay().task(title, seconds))
            run = Run(
                self.problem.sense, self._result, seconds, iterations, steps, progress or None
            )
            if checkpoint is not None:
                if self._resume(run, checkpoint):
                    return self
                interval = check("checkpoint_seconds", checkpoint_seconds, NonNegative)
                run.at_rest = Checkpointer(partial(self._save_interim, run, checkpoint), interval)
            self._run = run
            try:
                self._result = self._learn(run)
            except BaseException as error:
                self._keep_progress(run, error, checkpoint)
                raise
            finally:
                self._run = None
        if checkpoint is not None:
            self.save(checkpoint)
        return self

    def _note_fingerprint(self) -> None:
        """Take the fingerprint now, if a later change to a global could alter it."""
        if self.problem._can_change():
            with suppress(RecursionError, ValueError):  # circular data, which only `save` minds
                self._trained_fingerprint = self.problem.fingerprint

    def _keep_progress(self, run: Run, error: BaseException, checkpoint: PathLike | None) -> None:
        """Keep the policy of a run that `error` ended. No failure here may hide that error."""
        self._run = None
        try:
            if (result := self._interim(run) or self._result_if_acting(run)) is None:
                return
            if isinstance(error, KeyboardInterrupt):
                self._result = replace(result, stopped_by="interrupt")
            else:
                cause = f"Training was ended by {type(error).__name__}."
                self._result = replace(result, stopped_by="error").noting(cause)
            if checkpoint is not None:
                self.save(checkpoint)
                _log.warning("The policy so far is stored in %s.", checkpoint)
        except Exception as failure:
            _log.warning("The policy so far could not be stored: %s", failure)

    def _result_if_acting(self, run: Run) -> Result | None:
        """The result so far of an agent without `_interim`, if it has iterated and can act."""
        if type(self)._interim is not Agent._interim or not run.iterations:
            return None
        earlier, self._result = self._result, run.finish("unfinished")
        try:
            self.predict(Batch(self.problem, episode_seeds("training", self.seed, 1)).observe())
        except Exception:
            self._result = earlier
            return None
        return self._result

    def _resume(self, run: Run, path: PathLike) -> bool:
        """Restore the checkpoint if there is one, and say whether that leaves nothing to do."""
        check_writable(path)
        if self._result is not None or not Path(path).expanduser().exists():
            return False
        stored, arrays = read_policy(path)
        any_threads = {"threads": 1}
        usual = defaults(type(self))  # for options that are newer than the file
        own = self.name, usual | plain(self._options()) | any_threads
        same_agent = (stored.agent, usual | stored.options | any_threads) == own
        if not (same_agent and is_trained_on(stored, self.problem, path)):
            raise SdpgymError(
                f"The checkpoint {path} is of another agent, problem or options. Repeat those to "
                "resume it, or delete it to start again."
            )
        self.take_up(stored, arrays, path)
        run.resume(self.result)
        _log.warning(
            "Resuming %s after %.3g s and %d iterations.", path, run.seconds, run.iterations
        )
        return bool(run.exhausted()) and self.result.stopped_by not in _CUT_SHORT

    def _save_interim(self, run: Run, path: PathLike) -> None:
        if self._interim(run):
            self.save(path)

    def take_up(self, manifest: Manifest, arrays: dict[str, Array], source: PathLike) -> None:
        """Restore a stored policy and its result. `load` checks the file and then calls this.

        Args:
            manifest: The file's description of the agent and its training.
            arrays: The arrays that `_export` gave.
            source: The file's path, for error messages.
        """
        self._note_fingerprint()
        try:
            self._restore(arrays)
            self._result = pydantic.TypeAdapter(Result).validate_python(manifest.result)
        except SdpgymError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, RuntimeError):
            raise SdpgymError(
                f"{source} is damaged: it lacks part of a {self.name} policy."
            ) from None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, Any]:
        """The action for an observation, or for each of a batch, as in Stable-Baselines3.

        Args:
            observation: One of the env's observations, or an array with one in each row.
            state: The memory that the last call returned, or None at first.
            episode_start: For each row, whether its episode has just begun.
            deterministic: If False, a policy that is a distribution draws from it.
            action_masks: The allowed values of a discrete action, as the env's `action_masks()`
                gives them. A value that they rule out is replaced by the nearest allowed one, or
                for `maskable-ppo` by the one that it prefers. A continuous action ignores them.

        Returns:
            The action or actions, and the memory to pass to the next call.
        """
        self.result  # noqa: B018  # raises if untrained
        observations, single = self._observations(observation)
        if self.problem.needs_memory and self.access in ("model", "simulator"):
            state = self.problem.recall(observations, state)
            actions = self._act(state)
        else:
            actions, state = self._respond(observations, state, episode_start, deterministic)
        if action_masks is not None and not self.problem.continuous:
            masks = read_masks(self.problem, action_masks, len(observations))
            actions = self._within_masks(observations, actions, masks, deterministic)
        return (actions[0] if single else actions), state

    def _within_masks(
        self, observations: Array, actions: Array, masks: Array, deterministic: bool
    ) -> Array:
        """The actions to take in place of `actions`, which were chosen without the masks."""
        return nearest_allowed(self.problem, actions, masks)

    def save(self, path: PathLike) -> None:
        """Store the policy. `sdpgym_agents.load` opens it.

        Args:
            path: The file to write. One that is there is replaced only once the new one is
                complete.
        """
        manifest = Manifest(
            self.name,
            self._options(),
            *origin(self.problem),
            self.problem_fingerprint,
            asdict(self.result),
            self.problem._outline_digest,
        )
        write_policy(path, manifest, self._export())

    def _options(self) -> dict[str, Any]:
        return {**self.arguments, "seed": self.seed}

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

    def _first_memory(self, episodes: Array) -> Any:
        """The state with which `predict` begins some numbered test episodes."""
        return None

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        """`_act` for an agent that remembers or randomises."""
        return self._act(observations), None

    @abstractmethod
    def _act(self, observations: Array) -> Array:
        """The action for each row."""

    def _prepare(self) -> None:  # noqa: B027  # optional
        """Do any work for a call of `learn` that is not to count as training."""

    def _learn(self, run: Run) -> Result:
        """Train until done or until `run.exhausted()`, and return `run.finish(reason)`."""
        return run.finish("nothing to learn")

    def _interim(self, run: Run) -> Result | None:
        """The result so far, or None while the agent cannot yet act and be saved.

        Checkpoints and learning curves use it, and it is what is kept if an error ends training.
        """
        return None

    def _export(self) -> dict[str, Array]:
        """All that `_restore` needs."""
        return {}

    def _restore(self, arrays: dict[str, Array]) -> None:  # noqa: B027  # optional
        """Rebuild the policy from what `_export` gave, on an agent with the stored options."""
