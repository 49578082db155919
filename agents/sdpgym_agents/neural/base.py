"""The base class of the agents that train a network on a problem's own dynamics."""

from abc import abstractmethod
from importlib.util import find_spec
from typing import Annotated, ClassVar, TypeAlias

import numpy as np
from pydantic import Field

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import PositiveCount
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.lp import clock
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym_agents.neural.network import ReluNetwork
from sdpgym_agents.neural.simulation import (
    Chooser,
    CountingSimulator,
    LimitReachedError,
    best_constant,
    episode_costs,
    tuning_weights,
)

Widths: TypeAlias = Annotated[
    list[Annotated[PositiveCount, Field(le=4096)]], Field(min_length=1, max_length=16)
]
_FEWEST_EPISODES, _MOST_EPISODES, _FEWEST_STEPS = 16, 2**15, 100_000


class NetworkAgent(Agent):
    """Trains a network from the best constant action, and acts by the best that it has had.

    Training goes on from the latest network. The best is judged on tuning episodes, and the
    result's value is its mean score on those.
    """

    _default_iterations: ClassVar[int]
    """How long `learn` trains if it is given no limit."""

    def _begin(self, threads: int) -> None:
        """End the constructor, with a policy that asks for 0 in every state."""
        self._threads = threads
        self._best = self._latest = self._constant(np.zeros(len(self.problem.actions), int))
        self._first_action: Array | None = None
        self._best_cost: float | None = None
        self._judged_on = 0  # how many tuning episodes are behind that cost

    @classmethod
    def _needed_package(cls) -> str:
        return "torch"

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if find_spec(cls._needed_package()) is None:
            return "it needs PyTorch; install sdpgym with its rl extra"
        return cls._unsuited(problem)

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return False  # a budget that suits the other agents is mostly too short for these

    @classmethod
    @abstractmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        """Why the method does not apply to the problem."""

    @abstractmethod
    def _constant(self, action: Array) -> ReluNetwork:
        """The network that asks for one action in every state."""

    @abstractmethod
    def _chooser(self, network: ReluNetwork, simulator: CountingSimulator) -> Chooser:
        """A network's policy, for the simulator's states."""

    @abstractmethod
    def _train(self, simulator: CountingSimulator, first_action: Array) -> str:
        """Improve `_latest` and `_judge` it until a limit is near, and return that limit's name."""

    def _learn(self, run: Run) -> Result:
        with clock.stopped():
            from sdpgym_agents.neural.descent import torch_settings  # loads torch

        if run.unlimited:
            run.max_iterations = self._default_iterations
        simulator = CountingSimulator(self.problem, run)
        try:
            if self._first_action is None:
                action = best_constant(simulator, self.seed)
                self._best = self._latest = self._constant(action)
                self._first_action = action
            with torch_settings(self._threads):
                reason = self._train(simulator, self._first_action)
        except KeyboardInterrupt:
            reason = "interrupt"
        except LimitReachedError as limit:
            reason = str(limit)
        result = run.finish(reason, self._value)
        if reason in ("seconds", "steps") and self._best_cost is None:
            return result.noting(
                f"The {reason} ran out before a trained network was judged, so the policy asks "
                f"for one action in every state. Allow more {reason}."
            )
        return result

    def _advance(self, network: ReluNetwork) -> None:
        """Make a network the latest, unless training has diverged."""
        if not network.is_finite():
            raise SdpgymError(
                "Training diverged, and the agent keeps its best policy so far. Lower "
                "learning_rate, and check that the problem's costs are finite."
            )
        self._latest = network

    def _judge(self, simulator: CountingSimulator, steps: int) -> None:
        """Play the latest and the best network on the same tuning episodes, and keep the better.

        Args:
            simulator: Plays them.
            steps: About how many env steps each is to take, if the limits leave room for them.
        """
        weights, run = tuning_weights(self.problem), simulator.run
        steps = int(min(max(steps, _FEWEST_STEPS), _steps_left(run) / 2.5))

        def cost(network: ReluNetwork, episodes: int) -> float:
            seeds = episode_seeds("tuning", self.seed, episodes)
            choose = self._chooser(network, simulator)
            return float(episode_costs(simulator, choose, seeds, weights).mean())

        episodes = min(max(steps // len(weights), _FEWEST_EPISODES), _MOST_EPISODES)
        before, latest = run.steps, cost(self._latest, episodes)
        taken = run.steps - before
        if 4 * taken < min(steps, episodes * len(weights)):  # they end early, so more are played
            episodes = min(episodes * steps // taken, _MOST_EPISODES)
            latest = cost(self._latest, episodes)
        best = self._best_cost
        if best is None or episodes != self._judged_on:
            best = cost(self._best, episodes)
        if latest <= best:
            self._best, best = self._latest, latest
        self._best_cost, self._judged_on = best, episodes

    @property
    def _value(self) -> float | None:
        return None if self._best_cost is None else self.problem.sign * self._best_cost

    def _interim(self, run: Run) -> Result | None:
        return run.finish("unfinished", self._value)

    def _export(self) -> dict[str, Array]:
        arrays = self._best.export("best") | self._latest.export("latest")
        if self._first_action is not None:
            arrays["first_action"] = self._first_action
        if self._best_cost is not None:
            arrays |= {"cost": np.array(self._best_cost), "episodes": np.array(self._judged_on)}
        return arrays

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._best = self._best.restored("best", arrays)
        self._latest = self._latest.restored("latest", arrays)
        if "first_action" in arrays:
            action = arrays["first_action"].reshape(len(self.problem.actions))
            self._first_action = action.astype(np.int64, casting="safe")
        if "cost" in arrays:
            self._best_cost, self._judged_on = float(arrays["cost"]), int(arrays["episodes"])


def _steps_left(run: Run) -> float:
    """How many more env steps the limits allow, at the pace so far."""
    in_time = run.seconds_left * (run.steps + 1) / max(run.seconds, 1e-9)
    return max(min(in_time, run.max_steps - run.steps if run.max_steps else in_time), 0)


def nearest_limit(run: Run) -> tuple[float, str]:
    """The larger of the shares of its seconds and of its steps that a run has used, and which."""
    seconds = run.seconds / run.max_seconds if run.max_seconds else 0.0
    return max((seconds, "seconds"), (run.steps / run.max_steps if run.max_steps else 0.0, "steps"))
