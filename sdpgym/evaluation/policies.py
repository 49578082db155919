"""What counts as a policy, and what a user can declare about one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeAlias, runtime_checkable

from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array


@runtime_checkable
class Predictor(Protocol):
    """Anything with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, *args: Any, **keywords: Any) -> tuple[Any, Any]:
        """The actions for a batch of observations, and the policy's memory."""


Policy: TypeAlias = Predictor | Callable[[Array], Any]


@dataclass(frozen=True)
class DeclaredPolicy:
    """A policy with what `batched` and `stochastic` say about how it is to be called.

    Args:
        policy: The user's own function or model.
        takes_batches: Whether a function takes a row for each episode.
        samples: Whether its actions are drawn at random.
    """

    policy: Any
    takes_batches: bool = False
    samples: bool = False

    def __call__(self, observation: Array) -> Any:
        """The action, or for a batch the actions, so that a decorated function still works."""
        if isinstance(self.policy, Predictor):
            return self.policy.predict(observation, deterministic=not self.samples)[0]
        return self.policy(observation)

    @property
    def agent(self) -> Agent | None:
        """The policy, if it is an sdpgym agent."""
        return self.policy if isinstance(self.policy, Agent) else None


def declared(policy: object) -> DeclaredPolicy:
    """Any policy with its declarations, or an error if it is not a policy."""
    if isinstance(policy, DeclaredPolicy):
        return policy
    if isinstance(policy, type):
        raise SdpgymError(f"{policy.__name__} is a class. Make one, and call learn() on it.")
    if not (isinstance(policy, Predictor) or callable(policy)):
        raise SdpgymError(
            f"A policy has a predict method or is a function, but this is {type(policy).__name__}."
        )
    return DeclaredPolicy(policy)


def batched(function: Callable[[Array], Any]) -> DeclaredPolicy:
    """Say that a function takes a batch of observations, so that it is scored far faster.

    The result is a policy for `evaluate`, `compare`, `regret` and `bench`. It can also be used as
    a decorator.

    Args:
        function: Takes an array of shape (episodes, features), and returns an action for each
            row. While episodes are played, each keeps its row from one call to the next.
    """
    return replace(declared(function), takes_batches=True)


def stochastic(policy: Policy) -> DeclaredPolicy:
    """Say that a policy is to be scored by the actions that it samples, not by its likeliest.

    The result is a policy for `evaluate`, `compare`, `regret` and `bench`. Its regret is always
    estimated from episodes.

    Args:
        policy: An agent or a Stable-Baselines3 model, whose `predict` is then called with
            `deterministic=False`, or a function that draws random numbers. It draws from its own
            generator, so seed that for a score that can be repeated.
    """
    return replace(declared(policy), samples=True)
