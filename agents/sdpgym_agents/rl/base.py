"""What the learners have in common."""

from abc import abstractmethod
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.lp import clock
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Average
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.rl.pacing import OutOfTimeError
from sdpgym_agents.rl.scaling import Scaler
from sdpgym_agents.rl.settings import tuned_options

_DEFAULT_STEPS = 200_000
_AVERAGE_COST_GAMMA = 0.95
_LEAST_RATE = 0.05
_LARGEST_WEIGHT = 1e9  # a few layers of larger ones overflow float32
# How far past its limit a round may run, so that a nearly finished one is not thrown away.
_GRACE_SECONDS, _GRACE_SHARE = 0.25, 0.02


class Learner(Agent):
    """A Stable-Baselines3 algorithm, fed scaled observations and rewards from training seeds.

    The learning rate falls linearly over each call's budget, which is 200,000 env steps unless
    a limit is given. An iteration is one round of collecting and fitting.

    An option left at "tuned" takes the value that tuning found for the catalogue problem of that
    name, or else the one in the class's `untuned`. The agent's `arguments` shows what it took.
    """

    access = "samples"
    untuned: ClassVar[dict[str, Any]]
    """What "tuned" stands for where tuning has found nothing better."""
    _algorithm: ClassVar[str]
    _policy: ClassVar[str] = "MlpPolicy"

    def _settle(self, **options: Any) -> dict[str, Any]:
        """The options with a value in place of each "tuned". `arguments` receives those too."""
        found = self.untuned | tuned_options(self.problem.name, self.name)
        values = {name: found[name] for name, given in options.items() if given == "tuned"}
        self.arguments = {
            name: values.get(name, given) if given == "tuned" else given
            for name, given in self.arguments.items()
        }
        return options | values

    def _begin(
        self, n_envs: int, threads: int, gamma: float | None, round_steps: int, **settings: Any
    ) -> None:
        """Build the model. `settings` are further keywords of the algorithm's constructor."""
        criterion = self.problem.criterion
        if gamma is None:
            gamma = _AVERAGE_COST_GAMMA if isinstance(criterion, Average) else criterion.discount
        self._rate, self._round_steps = settings["learning_rate"], round_steps
        self._seeds, self._threads = episode_seeds("training", self.seed, n_envs), threads
        self._settings: dict[str, Any] = settings | {"gamma": gamma, "policy": self._policy}
        self._open_session()
        if isinstance(self.problem, PolicyGraph) and not self.problem.has_integers:
            with suppress(SdpgymError):  # compiles the LP kernel, which no deadline can interrupt
                Batch(self.problem, self._seeds[:1]).step(np.zeros((1, len(self.problem.actions))))

    def _open_session(self) -> None:
        from sdpgym_agents.rl.session import Session  # loads torch
        from sdpgym_agents.rl.vec_env import TrainingEnv

        self._scaler = Scaler(self.problem)
        env = TrainingEnv(self.problem, self._seeds, self._scaler, self._settings["gamma"])
        self._session = Session(self._algorithm, env, self.seed, self._threads, self._settings)

    @classmethod
    def _needed_package(cls) -> str:
        return cls._algorithm.partition(":")[0]

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if find_spec(cls._needed_package()) is None:
            return "it needs Stable-Baselines3; install sdpgym with its rl extra"
        return cls._unsuited(problem)

    @classmethod
    @abstractmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        """Why the algorithm cannot play the problem."""

    def _learn(self, run: Run) -> Result:
        if run.unlimited:
            run.max_steps = _DEFAULT_STEPS
        try:
            while not (reason := run.exhausted()):
                self._train_one_round(run)
                scores = self._session.env.scores
                score = float(np.mean(scores)) if scores else None
                scores.clear()
                run.record(score)
        except KeyboardInterrupt:
            reason = "interrupt"
        except OutOfTimeError:
            reason = "seconds"
        result = run.finish(reason)
        if reason == "seconds" and not result.iterations:
            return result.noting(
                "The time ran out within the first round of training. Allow more seconds, or "
                "lower n_envs."
            )
        return result

    def _train_one_round(self, run: Run) -> None:
        """If the round diverges, go back to the policy from before it."""
        env, before = self._session.env, {k: array.copy() for k, array in self._export().items()}
        steps, rate = env.steps, self._rate * max(1 - run.spent, _LEAST_RATE)
        grace = max(_GRACE_SECONDS, _GRACE_SHARE * (run.max_seconds or 0))
        deadline = clock.now() + run.seconds_left + grace
        try:
            self._session.train(
                self._round_steps, rate, max(1 - 2 * run.spent, _LEAST_RATE), deadline
            )
        finally:
            run.steps += env.steps - steps
            if self._has_diverged():
                self._open_session()  # the optimiser and the replay buffer are spoilt too
                self._restore(before)
                raise SdpgymError(
                    "Training diverged, and the agent keeps its policy from before that round. "
                    "Lower learning_rate, and check that the problem's costs are finite."
                )

    def _has_diverged(self) -> bool:
        return not all(
            (abs(array) < (_LARGEST_WEIGHT if name.startswith("policy.") else np.inf)).all()
            for name, array in self._export().items()
        )

    def _interim(self, run: Run) -> Result | None:
        return run.finish("unfinished")

    def _act(self, observations: Array) -> Array:
        return self._respond(observations, None, None, True)[0]

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        return self._session.predict(
            self._scaler(observations),
            deterministic,
            state=state,
            episode_start=episode_start,
            **self._hints(observations),
        )

    def _hints(self, observations: Array) -> dict[str, Any]:
        """Further arguments for the model's `predict`."""
        return {}

    def _export(self) -> dict[str, Array]:
        return self._session.export() | self._scaler.export()

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._session.restore(arrays)
        self._scaler.restore(arrays)
