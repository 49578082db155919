"""The learners as agents."""

from abc import abstractmethod
from importlib.util import find_spec
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import Count, Discount, NonNegative, Positive, PositiveCount, Seed, checked
from sdpgym.envs.batch import action_masks
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array, select
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import not_discrete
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
            self._algorithm, env, self.seed, threads, settings | {"gamma": gamma}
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
                run.steps += self._session.train(self._round_steps, rate)
                run.record(float(np.mean(scores)) if scores else None)
                scores.clear()
                if reason := run.exhausted():
                    return run.finish(reason)
        except KeyboardInterrupt:
            return run.finish("interrupt")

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


class PPO(Learner):
    """Proximal policy optimisation. Options keep the names that Stable-Baselines3 gives them.

    `gamma` is by default the problem's discount, or 0.95 under the average criterion.
    """

    name = "ppo"
    _algorithm = "stable_baselines3:PPO"

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 128,
        n_steps: Annotated[PositiveCount, Field(ge=2)] = 16,
        minibatches: PositiveCount = 4,
        n_epochs: PositiveCount = 4,
        learning_rate: Positive = 3e-3,
        gamma: Discount | None = None,
        gae_lambda: Annotated[NonNegative, Field(le=1)] = 0.9,
        clip_range: Positive = 0.2,
        ent_coef: NonNegative = 0.01,
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            n_envs,
            threads,
            gamma,
            n_envs * n_steps,
            n_steps=n_steps,
            batch_size=max(n_envs * n_steps // minibatches, 2),
            n_epochs=n_epochs,
            learning_rate=learning_rate,
            gae_lambda=gae_lambda,
            clip_range=clip_range,
            ent_coef=ent_coef,
            policy_kwargs={"net_arch": list(net_arch)},
        )

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None


class MaskablePPO(PPO):
    """PPO that chooses only among the values that the action mask allows."""

    name = "maskable-ppo"
    _algorithm = "sb3_contrib:MaskablePPO"
    problem: DynamicProgram

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return not_discrete(problem)

    def _hints(self, observations: Array) -> dict[str, Any]:
        problem = self.problem
        periods, states = problem.read(observations)
        masks = np.ones((len(observations), sum(part.size for part in problem.actions)), bool)
        for period in set(periods.tolist()) - {problem.horizon}:
            rows = periods == period
            masks[rows] = action_masks(problem, period, select(states, rows))
        return {"action_masks": masks}


class SAC(Learner):
    """Soft actor-critic. Options keep the names that Stable-Baselines3 gives them.

    The replay buffer is not stored with a policy.
    """

    name = "sac"
    _algorithm = "stable_baselines3:SAC"

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 32,
        gradient_steps: PositiveCount = 1,
        batch_size: PositiveCount = 256,
        buffer_size: PositiveCount = 200_000,
        learning_starts: Count = 2048,
        learning_rate: Positive = 3e-3,
        gamma: Discount | None = None,
        tau: Discount = 0.05,
        initial_ent_coef: Positive = 0.01,
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            n_envs,
            threads,
            gamma,
            16 * n_envs,
            gradient_steps=gradient_steps,
            batch_size=batch_size,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            learning_rate=learning_rate,
            tau=tau,
            ent_coef=f"auto_{initial_ent_coef}",
            policy_kwargs={"net_arch": list(net_arch)},
        )

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None if problem.continuous else "it needs continuous actions"
