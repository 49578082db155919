"""The `random` agent."""

from typing import Any

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.checking import Seed, checked
from sdpgym.envs import streams
from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import act_by_period, random_action


class Random(Agent):
    """Each part of the action drawn uniformly from its allowed values.

    Args:
        problem: Any problem.
        seed: Decides the draws.
    """

    name = "random"
    access = "nothing"
    needs_training = False

    @checked
    def __init__(self, problem: Problem, *, seed: Seed = 0) -> None:
        super().__init__(problem, seed=seed)
        self._rng = np.random.default_rng(seed)

    def _first_memory(self, episodes: Array) -> tuple[Array, int]:
        """A stream for each numbered episode, so that scores do not depend on batching."""
        own = streams.seed_key(int(streams.episode_seeds("training", self.seed, 1)[0]))
        return streams.episode_key(np.uint64(own), episodes.astype(np.uint64)), 0

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        if state is None:
            return self._act(observations), None
        keys, step = state
        uniforms = streams.batch_uniforms(keys, step, len(self.problem.actions))
        return self._choose(observations, uniforms), (keys, step + 1)

    def _act(self, observations: Array) -> Array:
        shape = (len(self.problem.actions), len(observations))
        return self._choose(observations, self._rng.random(shape))

    def _choose(self, observations: Array, uniforms: Array) -> Array:
        problem = self.problem
        if problem.continuous:
            return np.asarray(2 * uniforms.T - 1, np.float32)
        if not isinstance(problem, DynamicProgram):
            actions = (uniforms.T * [part.size for part in problem.actions]).astype(np.int64)
            return actions if len(problem.actions) > 1 else actions[:, 0]

        def choose(period: int, states: Columns, rows: Array) -> Columns:
            return random_action(problem, period, states, uniforms[:, rows])

        return act_by_period(problem, observations, choose)
