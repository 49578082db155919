"""Each algorithm, with its options."""

from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from pydantic import Field

from sdpgym.checking import (
    Count,
    Discount,
    NonNegative,
    Positive,
    PositiveCount,
    Real,
    Seed,
    Share,
    checked,
)
from sdpgym.envs.batch import action_masks
from sdpgym.model.columns import Array, select
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import not_discrete
from sdpgym_agents.rl.base import Learner
from sdpgym_agents.rl.settings import tuned

Activation: TypeAlias = Literal["relu", "tanh"]


class PPO(Learner):
    """Proximal policy optimisation. Options keep the names that Stable-Baselines3 gives them.

    `gamma` is by default the problem's discount, or 0.95 under the average criterion.
    `log_std_init` is the first spread of a continuous action.
    """

    name = "ppo"
    _algorithm = "stable_baselines3:PPO"

    @tuned
    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 512,
        n_steps: Annotated[PositiveCount, Field(ge=2)] = 8,
        minibatches: PositiveCount = 2,
        n_epochs: PositiveCount = 4,
        learning_rate: Positive = 1e-2,
        gamma: Discount | None = None,
        gae_lambda: Share = 0.9,
        clip_range: Positive = 0.2,
        ent_coef: NonNegative = 0.01,
        log_std_init: Real = -1,
        activation: Activation = "relu",
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        spread = {"log_std_init": log_std_init} if problem.continuous else {}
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
            policy_kwargs={"net_arch": list(net_arch), "activation_fn": activation} | spread,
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

    def _within_masks(
        self, observations: Array, actions: Array, masks: Array, deterministic: bool
    ) -> Array:
        inputs = self._scaler(observations)
        return self._session.predict(inputs, deterministic, action_masks=masks.copy())[0]


class RecurrentPPO(Learner):
    """PPO with an LSTM, for problems whose observation is not all that matters.

    Pass the state that `predict` returns back to it, and mark each `episode_start`.
    """

    name = "recurrent-ppo"
    _algorithm = "sb3_contrib:RecurrentPPO"
    _policy = "MlpLstmPolicy"

    @tuned
    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 256,
        n_steps: Annotated[PositiveCount, Field(ge=2)] = 8,
        n_epochs: PositiveCount = 4,
        learning_rate: Positive = 3e-2,
        gamma: Discount | None = None,
        gae_lambda: Share = 0.9,
        ent_coef: NonNegative = 0.01,
        lstm_hidden_size: PositiveCount = 16,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            n_envs,
            threads,
            gamma,
            n_envs * n_steps,
            n_steps=n_steps,
            batch_size=n_envs * n_steps,
            n_epochs=n_epochs,
            learning_rate=learning_rate,
            gae_lambda=gae_lambda,
            ent_coef=ent_coef,
            policy_kwargs={"net_arch": [], "lstm_hidden_size": lstm_hidden_size},
        )

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return problem.needs_memory


class DQN(Learner):
    """Deep Q-learning. Options keep the names that Stable-Baselines3 gives them.

    The share of random actions falls from all to 5% over the first half of each call's budget.
    """

    name = "dqn"
    _algorithm = "stable_baselines3:DQN"

    @tuned
    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 128,
        gradient_steps: PositiveCount = 1,
        batch_size: PositiveCount = 256,
        buffer_size: PositiveCount = 200_000,
        learning_starts: Count = 1024,
        learning_rate: Positive = 3e-3,
        gamma: Discount | None = None,
        target_update_interval: PositiveCount = 2048,
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            n_envs,
            threads,
            gamma,
            16 * n_envs,
            train_freq=1,
            gradient_steps=gradient_steps,
            batch_size=batch_size,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            learning_rate=learning_rate,
            target_update_interval=target_update_interval,
            policy_kwargs={"net_arch": list(net_arch)},
        )

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        single = len(problem.actions) == 1 and not problem.continuous
        return None if single else "it needs an action that is one whole number"


class SAC(Learner):
    """Soft actor-critic. Options keep the names that Stable-Baselines3 gives them.

    The replay buffer is not stored with a policy.
    """

    name = "sac"
    _algorithm = "stable_baselines3:SAC"

    @tuned
    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 128,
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
