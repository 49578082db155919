"""Asking a policy for its action in listed states, which is sound only for a Markov policy.

A Markov policy is one whose action is settled by the current observation.
"""

import numpy as np

from sdpgym.agent.sources import is_ours
from sdpgym.envs.spaces import action_codec
from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.episodes import BATCH_SIZE, rollout
from sdpgym.evaluation.inspection import Snapshot, is_pure
from sdpgym.evaluation.players import ListedStates, Player
from sdpgym.model.columns import Array, Columns, select

_TRIED_DECISIONS = 1000
_WATCHED_DECISIONS = 40


class NotMarkovError(Exception):
    """The policy remembers or randomises."""


class MarkovPolicy:
    """A policy as a map from states to actions. It raises `NotMarkovError` if it is not one.

    Args:
        player: The policy and its problem.
    """

    def __init__(self, player: Player) -> None:
        self._player, self._codec = player, action_codec(player.problem)
        policy = player.declared.policy
        if player.declared.samples or player.problem.needs_memory:
            raise NotMarkovError
        # Our own agents show any memory or randomness in the state that `predict` returns.
        self._before = None if is_ours(type(policy)) or is_pure(policy) else Snapshot(policy)
        if self._before:
            self._try_out()

    def __call__(self, period: int, states: Columns) -> Columns:
        """The action in each state, as columns."""
        if self._before:  # ask twice about some, so that an answer cannot hang on the one before
            some = np.arange(len(states[0]))[:_TRIED_DECISIONS]
            answers = [self._ask(period, select(states, rows)) for rows in (some, some[::-1])]
            if not np.array_equal(answers[0], answers[1][:, ::-1]):
                raise NotMarkovError
        starts = range(0, len(states[0]), BATCH_SIZE)
        parts = [self._ask(period, select(states, slice(k, k + BATCH_SIZE))) for k in starts]
        return [*np.concatenate(parts, axis=1)]

    def confirm(self) -> None:
        """Raise if the policy has changed its state or drawn a random number since it came."""
        if self._before and (self._before.drew or self._before.remembered):
            raise NotMarkovError

    def _ask(self, period: int, states: Columns) -> Array:
        player, count = self._player, len(states[0])
        player.begin(np.arange(count))
        actions = player.act(ListedStates(player.problem, period, states), np.ones(count, bool))
        if player.memory is not None:
            raise NotMarkovError
        return np.array(self._codec.many(actions, count))

    def _try_out(self) -> None:
        """Play some episodes, and ask about their states again in the opposite order.

        This finds memory and randomness that lie where a `Snapshot` does not look.
        """
        problem = self._player.problem
        episodes = max(_TRIED_DECISIONS // problem.criterion.length, 2)
        seeds, met = episode_seeds("tuning", 0, episodes), []
        for step in rollout(self._player, seeds):
            rows = np.flatnonzero(step.playing)[::-1]
            actions = np.array(self._codec.many(step.actions, episodes))[:, rows]
            met.append((step.period if problem.horizon else 0, select(step.before, rows), actions))
        self.confirm()
        distinct = {
            (period, *state): None
            for period, states, _ in met
            for state in np.transpose(states).tolist()
        }
        for period, *state in [*distinct][:_WATCHED_DECISIONS]:  # a change may be undone at once
            self._ask(period, [np.array([value]) for value in state])
            self.confirm()
        for period, states, actions in reversed(met):
            if not np.array_equal(self._ask(period, states), actions):
                raise NotMarkovError
