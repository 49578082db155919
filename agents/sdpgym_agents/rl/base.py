"""What the learners have in common."""

from abc import abstractmethod
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Average
from sdpgym.model.problem import Problem
from sdpgym_agents.rl.scaling import Scaler

_DEFAULT_STEPS = 200_000
_AVERAGE_COST_GAMMA = 0.95
_LEAST_RATE = 0.05


class Learner(Agent):
    """A Stable-Baselines3 algorithm, fed scaled observations and rewards from training seeds.

    The learning rate falls linearly over each call's budget, which is 200,000 env steps unless
    a limit is given. An iteration is one round of collecting and fitting.
    """

    access = "samples"
    _algorithm: ClassVar[str]
    _policy: ClassVar[str] = "MlpPolicy"

    def _begin(
        self, envs: int, threads: int, gamma: float | None, round_steps: int, **settings: Any
    ) -> None:
        from sdpgym_agents.rl.session import Session  # loads torch
        from sdpgym_agents.rl.vec_env import TrainingEnv

        criterion = self.problem.criterion
        if gamma is None:
            gamma = _AVERAGE_COST_GAMMA if isinstance(criterion, Average) else criterion.discount
        self._scaler = Scaler(self.problem)
        self._rate, self._round_steps = settings["learning_rate"], round_steps
        seeds = episode_seeds("training", self.seed, envs)
        env = TrainingEnv(self.problem, seeds, self._scaler, gamma)
        self._session = Session(
            self._algorithm,
            env,
            self.seed,
            threads,
            settings | {"gamma": gamma, "policy": self._policy},
        )

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if find_spec(cls._algorithm.partition(":")[0]) is None:
            return "it needs Stable-Baselines3; install sdpgym with its rl extra"
        return cls._unsuited(problem)

    @classmethod
    @abstractmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        """Why the algorithm cannot play the problem."""

    def _learn(self, run: Run) -> Result:
        if run.unlimited:
            run.max_steps = _DEFAULT_STEPS
        scores = self._session.env.scores
        try:
            while True:
                rate = self._rate * max(1 - run.spent, _LEAST_RATE)
                run.steps += self._session.train(
                    self._round_steps, rate, max(1 - 2 * run.spent, _LEAST_RATE)
                )
                run.record(float(np.mean(scores)) if scores else None)
                scores.clear()
                if reason := run.exhausted():
                    return run.finish(reason)
        except KeyboardInterrupt:
            return run.finish("interrupt")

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
