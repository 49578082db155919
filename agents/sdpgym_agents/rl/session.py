"""A Stable-Baselines3 model with its env: all of a learner that needs torch."""

import pkgutil
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from sdpgym.model.columns import Array
from sdpgym_agents.rl.vec_env import TrainingEnv

_ACTIVATIONS = {"relu": torch.nn.ReLU, "tanh": torch.nn.Tanh}


class Session:
    """Trains in rounds, on random streams of its own.

    Stable-Baselines3 draws from the global generators. Each round swaps them for the session's
    and back, so that a seed fixes the result and the user's own streams stay as they were.

    Args:
        algorithm: The model's class, as `module:name`.
        env: Where it trains.
        seed: Seeds its weights and its random streams.
        threads: How many threads torch may use.
        settings: The keywords of the model's constructor.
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
            self.model = kind(env=env, seed=seed, device="cpu", **settings)
        self._replays = hasattr(self.model, "replay_buffer")
        self.model.set_logger(Logger(None, []))  # the default one makes a folder
        optimiser = getattr(self.model, "actor", self.model.policy).optimizer
        optimiser.register_step_post_hook(lambda *_: env.pacer.check())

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

    def train(self, steps: int, learning_rate: float, exploration: float, deadline: float) -> None:
        """Collect and fit for one round. `env.steps` counts what is played.

        Args:
            steps: About how many env steps to collect.
            learning_rate: The optimiser's step size.
            exploration: The share of random actions, which only DQN reads.
            deadline: The time of `clock.now` at which to raise `OutOfTimeError`.
        """
        self.env.pacer.deadline = deadline
        self.model.lr_schedule = lambda _: learning_rate
        self.model.exploration_schedule = lambda _: exploration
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

    def export(self) -> dict[str, Array]:
        """The network's weights, and the scale of the rewards that it was fitted to."""
        weights = self.model.policy.state_dict()
        returns = self.env.return_statistics
        arrays = {f"policy.{name}": tensor.numpy() for name, tensor in weights.items()}
        arrays["adapting"] = np.array(self.env.adapting)
        return arrays | {"returns": np.array([returns.count, returns.mean, returns.var])}

    def restore(self, arrays: dict[str, Array]) -> None:
        """The inverse of `export`."""
        policy, returns = self.model.policy, self.env.return_statistics
        policy.load_state_dict(
            {
                name: torch.tensor(arrays[f"policy.{name}"].reshape(tensor.shape))
                for name, tensor in policy.state_dict().items()
            }
        )
        returns.count, returns.mean, returns.var = arrays["returns"]
        self.env.adapting = bool(arrays.get("adapting", not self._replays))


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
