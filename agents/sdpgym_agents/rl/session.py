"""A Stable-Baselines3 model with its env: all of a learner that needs torch."""

import pkgutil
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import set_random_seed

from sdpgym.model.columns import Array
from sdpgym_agents.rl.amounts import choose_amounts_in_order
from sdpgym_agents.rl.training_env import TrainingEnv

_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}
_LEAST_EPSILON = 0.05
_ADAMS_STATE = ("step", "exp_avg", "exp_avg_sq")


class Session:
    """Trains in rounds, on random streams of its own.

    Stable-Baselines3 draws from the global generators. Each round swaps them for the session's
    and back, so that a seed fixes the result and the user's own streams stay as they were.

    Args:
        algorithm: The model's class, as `module:name`.
        env: Where it trains.
        seed: Seeds its weights and its random streams.
        threads: How many threads torch may use.
        settings: The keywords of the model's constructor, and perhaps `ordered_actions`.
    """

    def __init__(
        self, algorithm: str, env: TrainingEnv, seed: int, threads: int, settings: dict[str, Any]
    ) -> None:
        self.env = env
        self._threads = threads
        self._streams = _streams()
        with self._own_globals():
            kind = pkgutil.resolve_name(algorithm)
            settings = settings | {"policy_kwargs": _network(settings["policy_kwargs"])}
            ordered = settings.pop("ordered_actions", False)
            self.model = kind(env=env, seed=seed, device="cpu", **settings)
            self._actions = choose_amounts_in_order(self.model, env.problem) if ordered else None
        self._replays = hasattr(self.model, "replay_buffer")
        self.model.set_logger(Logger(None, []))  # the default one makes a folder
        self._optimisers = _optimisers(self.model)
        self._optimisers["policy"].register_step_post_hook(lambda *_: env.pacer.check())

    @contextmanager
    def _own_globals(self) -> Iterator[None]:
        outside, threads = _streams(), torch.get_num_threads()
        validating = torch.distributions.Distribution._validate_args
        _set_streams(self._streams)
        torch.set_num_threads(self._threads)
        torch.distributions.Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            self._streams = _streams()
            _set_streams(outside)
            torch.set_num_threads(threads)
            torch.distributions.Distribution.set_default_validate_args(validating)

    def train(self, steps: int, learning_rate: float, spent: float, deadline: float) -> None:
        """Collect and fit for one round. `env.steps` counts what is played.

        Args:
            steps: About how many env steps to collect.
            learning_rate: The optimiser's step size.
            spent: The share of the budget that is used, with which exploration falls.
            deadline: The time of `clock.now` at which to raise `OutOfTimeError`.
        """
        self.env.pacer.deadline = deadline
        self.model.lr_schedule = lambda _: learning_rate
        self.model.exploration_schedule = lambda _: max(1 - 2 * spent, _LEAST_EPSILON)  # for DQN
        if self._actions:
            self._actions.narrow(spent)
        try:
            if self._replays and self.env.adapting:
                self.env.calibrate()
            with self._own_globals():
                self.model.learn(steps, reset_num_timesteps=False, log_interval=None)
        except BaseException:
            self.model._last_obs = None  # a step may be half played, so begin new episodes
            raise

    def predict(self, inputs: Array, deterministic: bool, **keywords: Any) -> tuple[Array, Any]:
        """The model's `predict`. Only sampling needs the session's streams."""
        if deterministic:
            return self.model.predict(inputs, deterministic=True, **keywords)  # type: ignore[no-any-return]
        with self._own_globals():
            return self.model.predict(inputs, deterministic=False, **keywords)  # type: ignore[no-any-return]

    def statistics(self) -> dict[str, float]:
        """What the algorithm noted in its last fit, under Stable-Baselines3's names."""
        return {name: float(value) for name, value in self.model.logger.name_to_value.items()}

    def go_on_after(self, steps: int) -> None:
        """Take up training that has played `steps` env steps, without repeating its draws."""
        self.env.go_on_after(steps)
        with self._own_globals():
            set_random_seed((self.model.seed + steps) % 2**32)

    def export(self) -> dict[str, Array]:
        """The weights, the optimisers' state, and the scale of the rewards that were fitted."""
        returns = self.env.return_statistics
        arrays = {name: tensor.detach().numpy() for name, tensor in self._weights().items()}
        for name, optimiser in self._optimisers.items():
            for index, state in optimiser.state_dict()["state"].items():
                arrays |= {f"optimiser.{name}.{index}.{k}": state[k].numpy() for k in _ADAMS_STATE}
        return arrays | {
            "adapting": np.array(self.env.adapting),
            "returns": np.array([returns.count, returns.mean, returns.var]),
            "mean_reward": np.array(self.env.mean_reward),
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        """The inverse of `export`. Without the optimisers' state, they start afresh."""
        for name, tensor in self._weights().items():
            if name in arrays or name.startswith("policy."):
                tensor.detach().copy_(_like(tensor, arrays[name]))
        for name, optimiser in self._optimisers.items():
            _restore_adam(optimiser, arrays, f"optimiser.{name}")
        returns = self.env.return_statistics
        returns.count, returns.mean, returns.var = arrays["returns"]
        self.env.mean_reward = float(arrays.get("mean_reward", 0.0))
        self.env.adapting = bool(arrays.get("adapting", not self._replays))

    def _weights(self) -> dict[str, torch.Tensor]:
        """All that the optimisers change, as views."""
        weights = {f"policy.{name}": one for name, one in self.model.policy.state_dict().items()}
        if "entropy" in self._optimisers:
            weights["log_ent_coef"] = self.model.log_ent_coef
        return weights


def _optimisers(model: Any) -> dict[str, torch.optim.Optimizer]:
    """SAC has three, and the other algorithms one."""
    if not hasattr(model, "actor"):
        return {"policy": model.policy.optimizer}
    return {
        "policy": model.actor.optimizer,
        "critic": model.critic.optimizer,
        "entropy": model.ent_coef_optimizer,
    }


def _restore_adam(optimiser: torch.optim.Optimizer, arrays: dict[str, Array], prefix: str) -> None:
    """Fused Adam trusts the shapes of its state, so each array is held to its weight's."""
    optimiser.state.clear()
    for index, weight in enumerate(optimiser.param_groups[0]["params"]):
        names = {key: f"{prefix}.{index}.{key}" for key in _ADAMS_STATE}
        if arrays.keys().isdisjoint(names.values()):
            continue
        state = {
            key: _like(torch.zeros(()) if key == "step" else weight, arrays[name])
            for key, name in names.items()
        }
        finite = all(tensor.isfinite().all() for tensor in state.values())
        if not finite or state["step"] < 0 or (state["exp_avg_sq"] < 0).any():
            raise ValueError("Adam cannot be in this state")
        optimiser.state[weight] = state


def _like(tensor: torch.Tensor, array: Array) -> torch.Tensor:
    return torch.tensor(array.reshape(tensor.shape), dtype=tensor.dtype).contiguous()


def _network(given: dict[str, Any]) -> dict[str, Any]:
    """With networks this small, a step of Adam costs a fifth of training unless it is fused."""
    network = given | {"optimizer_kwargs": {"eps": 1e-5, "fused": True}}
    if "activation_fn" in given:
        network["activation_fn"] = _ACTIVATIONS[given["activation_fn"]]
    return network


def _streams() -> tuple[Any, Any, Any]:
    return random.getstate(), np.random.get_state(), torch.get_rng_state()  # noqa: NPY002


def _set_streams(streams: tuple[Any, Any, Any]) -> None:
    random.setstate(streams[0])
    np.random.set_state(streams[1])  # noqa: NPY002
    torch.set_rng_state(streams[2])
