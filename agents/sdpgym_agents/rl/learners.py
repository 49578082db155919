"""Each algorithm, with its options."""

from typing import Annotated, Any, ClassVar, Literal, TypeAlias

import numpy as np
from pydantic import Field

from sdpgym.agent.masks import nearest_allowed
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
from sdpgym_agents.rl.settings import Folder, Tuned

Activation: TypeAlias = Literal["relu", "tanh"]


class PPO(Learner):
    """Proximal policy optimisation. Options keep the names that Stable-Baselines3 gives them.

    An option left at "tuned" takes the value that tuning found for the problem or its kind, or
    else the one in `untuned`. The agent's `arguments` shows what it took.

    Args:
        problem: The problem to learn. Only its env is used.
        seed: Seeds the weights, the exploration and the training episodes.
        threads: How many threads torch may use.
        n_envs: How many episodes are played at once.
        n_steps: How many steps each of them takes in a round.
        minibatches: Into how many batches a round's steps are split for fitting.
        n_epochs: How many times a round's steps are fitted.
        learning_rate: Adam's first step size, which falls linearly over each call's budget.
        gamma: The discount. None takes the problem's, or 0.95 under the average criterion.
        gae_lambda: The weight of later rewards in generalised advantage estimation.
        clip_range: How far from 1 an action's probability ratio can move and still gain.
        ent_coef: The weight of the entropy bonus.
        log_std_init: The logarithm of a continuous action's first standard deviation.
        ordered_actions: Whether the policy chooses a whole-number amount as a centre plus noise
            that narrows over each call's budget. If not, it has a softmax over the values.
        activation: The hidden layers' activation: "relu" or "tanh".
        net_arch: The width of each hidden layer.
        tensorboard_log: A folder to which `learn` writes curves for TensorBoard.
    """

    name = "ppo"
    _algorithm = "stable_baselines3:PPO"
    untuned: ClassVar[dict[str, Any]] = {
        "n_envs": 512,
        "n_steps": 8,
        "minibatches": 2,
        "n_epochs": 4,
        "learning_rate": 1e-2,
        "gamma": None,
        "gae_lambda": 0.9,
        "ent_coef": 0.01,
        "log_std_init": -1,
        "ordered_actions": False,
        "activation": "relu",
    }

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount | Tuned = "tuned",
        n_steps: Annotated[PositiveCount, Field(ge=2)] | Tuned = "tuned",
        minibatches: PositiveCount | Tuned = "tuned",
        n_epochs: PositiveCount | Tuned = "tuned",
        learning_rate: Positive | Tuned = "tuned",
        gamma: Discount | Tuned | None = "tuned",
        gae_lambda: Share | Tuned = "tuned",
        clip_range: Positive = 0.2,
        ent_coef: NonNegative | Tuned = "tuned",
        log_std_init: Real | Tuned = "tuned",
        ordered_actions: bool | Tuned = "tuned",
        activation: Activation | Tuned = "tuned",
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
        tensorboard_log: Folder | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            tensorboard_log,
            threads=threads,
            n_envs=n_envs,
            n_steps=n_steps,
            minibatches=minibatches,
            n_epochs=n_epochs,
            learning_rate=learning_rate,
            gamma=gamma,
            gae_lambda=gae_lambda,
            clip_range=clip_range,
            ent_coef=ent_coef,
            log_std_init=log_std_init,
            ordered_actions=ordered_actions,
            activation=activation,
            net_arch=list(net_arch),
        )

    def _model_settings(self, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        round_steps = options["n_envs"] * options["n_steps"]
        network = {"net_arch": options.pop("net_arch"), "activation_fn": options.pop("activation")}
        spread = {"log_std_init": options.pop("log_std_init")}
        return round_steps, {
            "batch_size": max(round_steps // options.pop("minibatches"), 2),
            "policy_kwargs": network | spread if self.problem.continuous else network,
        }

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None


class MaskablePPO(PPO):
    """PPO that chooses only among the values that the action mask allows. See `PPO`."""

    name = "maskable-ppo"
    _algorithm = "sb3_contrib:MaskablePPO"
    problem: DynamicProgram

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return not_discrete(problem)

    def _masks(self, observations: Array) -> Array:
        problem = self.problem
        periods, states = problem.read(observations)
        masks = np.ones((len(observations), sum(part.size for part in problem.actions)), bool)
        for period in set(periods.tolist()) - {problem.horizon}:
            rows = periods == period
            masks[rows] = action_masks(problem, period, select(states, rows))
        return masks

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        return self._preferred(observations, self._masks(observations), deterministic), None

    def _within_masks(
        self, observations: Array, actions: Array, masks: Array, deterministic: bool
    ) -> Array:
        return self._preferred(observations, masks, deterministic)

    def _preferred(self, observations: Array, masks: Array, deterministic: bool) -> Array:
        inputs = self._scaler(observations)
        chosen = self._session.predict(inputs, deterministic, action_masks=masks.copy())[0]
        firsts = np.cumsum([0, *(part.size for part in self.problem.actions[:-1])])
        allowed = np.take_along_axis(masks, firsts + chosen.reshape(len(masks), -1), axis=1)
        # An amount can lie in a gap between allowed values.
        return chosen if allowed.all() else nearest_allowed(self.problem, chosen, masks)


class RecurrentPPO(Learner):
    """PPO with an LSTM, for problems whose observation is not all that matters.

    Pass the state that `predict` returns back to it, and mark each `episode_start`.
    An option left at "tuned" is settled as for `PPO`.

    Args:
        problem: The problem to learn. Only its env is used.
        seed: Seeds the weights, the exploration and the training episodes.
        threads: How many threads torch may use.
        n_envs: How many episodes are played at once.
        n_steps: How many steps each of them takes in a round.
        n_epochs: How many times a round's steps are fitted.
        learning_rate: Adam's first step size, which falls linearly over each call's budget.
        gamma: The discount. None takes the problem's, or 0.95 under the average criterion.
        gae_lambda: The weight of later rewards in generalised advantage estimation.
        ent_coef: The weight of the entropy bonus.
        lstm_hidden_size: The width of the LSTM.
        tensorboard_log: A folder to which `learn` writes curves for TensorBoard.
    """

    name = "recurrent-ppo"
    _algorithm = "sb3_contrib:RecurrentPPO"
    _policy = "MlpLstmPolicy"
    untuned: ClassVar[dict[str, Any]] = {"n_envs": 256, "learning_rate": 3e-2, "ent_coef": 0.01}

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount | Tuned = "tuned",
        n_steps: Annotated[PositiveCount, Field(ge=2)] = 8,
        n_epochs: PositiveCount = 4,
        learning_rate: Positive | Tuned = "tuned",
        gamma: Discount | None = None,
        gae_lambda: Share = 0.9,
        ent_coef: NonNegative | Tuned = "tuned",
        lstm_hidden_size: PositiveCount = 16,
        tensorboard_log: Folder | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            tensorboard_log,
            threads=threads,
            n_envs=n_envs,
            n_steps=n_steps,
            n_epochs=n_epochs,
            learning_rate=learning_rate,
            gamma=gamma,
            gae_lambda=gae_lambda,
            ent_coef=ent_coef,
            lstm_hidden_size=lstm_hidden_size,
        )

    def _model_settings(self, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        round_steps = options["n_envs"] * options["n_steps"]
        network = {"net_arch": [], "lstm_hidden_size": options.pop("lstm_hidden_size")}
        return round_steps, {"batch_size": round_steps, "policy_kwargs": network}

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return problem.needs_memory


class DQN(Learner):
    """Deep Q-learning. Options keep the names that Stable-Baselines3 gives them.

    The share of random actions falls from all to 5% over the first half of each call's budget.
    An option left at "tuned" is settled as for `PPO`.

    Args:
        problem: The problem to learn. Only its env is used.
        seed: Seeds the weights, the exploration and the training episodes.
        threads: How many threads torch may use.
        n_envs: How many episodes are played at once.
        gradient_steps: How many batches are fitted after each step of all the envs.
        batch_size: How many transitions a batch has.
        buffer_size: How many transitions the replay buffer holds.
        learning_starts: How many env steps are collected before the first fit.
        learning_rate: Adam's first step size, which falls linearly over each call's budget.
        gamma: The discount. None takes the problem's, or 0.95 under the average criterion.
        target_update_interval: How many env steps pass between copies to the target network.
        net_arch: The width of each hidden layer.
        tensorboard_log: A folder to which `learn` writes curves for TensorBoard.
    """

    name = "dqn"
    _algorithm = "stable_baselines3:DQN"
    untuned: ClassVar[dict[str, Any]] = {
        "batch_size": 256,
        "learning_rate": 3e-3,
        "gamma": None,
        "target_update_interval": 2048,
    }

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        n_envs: PositiveCount = 128,
        gradient_steps: PositiveCount = 1,
        batch_size: PositiveCount | Tuned = "tuned",
        buffer_size: PositiveCount = 200_000,
        learning_starts: Count = 1024,
        learning_rate: Positive | Tuned = "tuned",
        gamma: Discount | Tuned | None = "tuned",
        target_update_interval: PositiveCount | Tuned = "tuned",
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
        tensorboard_log: Folder | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            tensorboard_log,
            threads=threads,
            n_envs=n_envs,
            gradient_steps=gradient_steps,
            batch_size=batch_size,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            learning_rate=learning_rate,
            gamma=gamma,
            target_update_interval=target_update_interval,
            net_arch=list(net_arch),
        )

    def _model_settings(self, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        network = {"net_arch": options.pop("net_arch")}
        return 16 * options["n_envs"], {"train_freq": 1, "policy_kwargs": network}

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        single = len(problem.actions) == 1 and not problem.continuous
        return None if single else "it needs an action that is one whole number"


class SAC(Learner):
    """Soft actor-critic. Options keep the names that Stable-Baselines3 gives them.

    The replay buffer is not stored with a policy.
    An option left at "tuned" is settled as for `PPO`.

    Args:
        problem: The problem to learn. Only its env is used.
        seed: Seeds the weights, the exploration and the training episodes.
        threads: How many threads torch may use.
        n_envs: How many episodes are played at once.
        gradient_steps: How many batches are fitted after each step of all the envs.
        batch_size: How many transitions a batch has.
        buffer_size: How many transitions the replay buffer holds.
        learning_starts: How many env steps are collected before the first fit.
        learning_rate: Adam's first step size, which falls linearly over each call's budget.
        gamma: The discount. None takes the problem's, or 0.95 under the average criterion.
        tau: The share by which the target networks move towards the critics after each fit.
        initial_ent_coef: The first weight of the entropy bonus, which is then learnt.
        net_arch: The width of each hidden layer.
        tensorboard_log: A folder to which `learn` writes curves for TensorBoard.
    """

    name = "sac"
    _algorithm = "stable_baselines3:SAC"
    untuned: ClassVar[dict[str, Any]] = {
        "learning_rate": 3e-3,
        "gamma": None,
        "tau": 0.05,
        "initial_ent_coef": 0.01,
    }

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
        learning_rate: Positive | Tuned = "tuned",
        gamma: Discount | Tuned | None = "tuned",
        tau: Discount | Tuned = "tuned",
        initial_ent_coef: Positive | Tuned = "tuned",
        net_arch: list[PositiveCount] = [64, 64],  # noqa: B006  # never changed
        tensorboard_log: Folder | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        self._begin(
            tensorboard_log,
            threads=threads,
            n_envs=n_envs,
            gradient_steps=gradient_steps,
            batch_size=batch_size,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            learning_rate=learning_rate,
            gamma=gamma,
            tau=tau,
            initial_ent_coef=initial_ent_coef,
            net_arch=list(net_arch),
        )

    def _model_settings(self, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        return 16 * options["n_envs"], {
            "ent_coef": f"auto_{options.pop('initial_ent_coef')}",
            "policy_kwargs": {"net_arch": options.pop("net_arch")},
        }

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return None if problem.continuous else "it needs continuous actions"
