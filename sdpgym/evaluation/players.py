"""One way to ask any policy for actions: our agents, Stable-Baselines3 models, functions."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.envs.batch import action_masks
from sdpgym.envs.env import ProblemEnv
from sdpgym.envs.spaces import action_codec
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.inspection import Snapshot, is_pure
from sdpgym.evaluation.policies import Policy, Predictor, declared
from sdpgym.evaluation.trained_models import check_model, normaliser_of, trained_on
from sdpgym.evaluation.transfer import transfer
from sdpgym.model.columns import Array, Columns
from sdpgym.model.problem import Problem

_log = logging.getLogger("sdpgym")
_COMPARED_DECISIONS = 20_000  # in the search for memory that outlasts an episode


class Observable(Protocol):
    """What a player is shown: a `Batch` of episodes, or `ListedStates`."""

    def observe(self) -> Array:
        """The observations, a row for each."""

    def masks(self) -> Array:
        """The action masks, a row for each."""


class ListedStates(NamedTuple):
    """States of one period that are listed, not reached by playing."""

    problem: Problem
    period: int
    states: Columns

    def observe(self) -> Array:
        """The observations, a row for each state."""
        return self.problem.observe(self.period, self.states)

    def masks(self) -> Array:
        """The action masks, a row for each state."""
        return action_masks(self.problem, self.period, self.states)


class Player:
    """Asks a policy for the actions of one batch of episodes at a time.

    Args:
        problem: The problem that is played.
        policy: Any policy. One that cannot play the problem is refused here.
    """

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self.problem, self.declared = problem, declared(policy)
        self._policy, agent = self.declared.policy, self.declared.agent
        self._predicts = isinstance(self._policy, Predictor)
        self._source = agent.problem if agent else trained_on(self._policy) or problem
        with self._naming_the_source():
            self._transfer = transfer(self._source, problem)
        if not agent:
            check_model(self._source, self._policy)
        self._codec, self._normaliser = action_codec(self._source), normaliser_of(self._policy)
        self._keywords = _keywords(self._policy) if self._predicts else set()
        self._one_by_one = not (self._predicts or self.declared.takes_batches)
        self.plays_in_turn = self._one_by_one and not is_pure(self._policy)
        """Whether it is a function that may keep state, which must finish each episode first."""
        self.begin(np.arange(1))

    def begin(self, numbers: Array) -> None:
        """Start a new batch of episodes, which have these numbers in the whole evaluation."""
        agent = self.declared.agent
        self.memory = agent._first_memory(numbers) if agent else None
        """The state that `predict` last returned."""
        self.cut_back = np.zeros(len(numbers), bool)
        """Which of the last actions lay outside this problem's range, being made for another."""
        self._seen: Array | None = None

    def act(self, batch: Observable, playing: Array) -> Any:
        """An action for every row of the batch, of which the marked ones are still playing."""
        seen = batch.observe()
        if self._one_by_one:
            return np.array([*map(self._call, seen[playing])])[np.cumsum(playing) - 1]
        starting = self._seen is None
        if self._seen is not None:  # an ended episode's last observation calls for no action
            seen[~playing] = self._seen[~playing]
        self._seen = seen.copy()
        if self._transfer is None:
            return self._ask(seen, starting, batch.masks)
        with self._naming_the_source():
            own = self._transfer.observations(seen)
            masks = batch.masks if self._same_actions else lambda: self._source_masks(own)
            chosen = self._codec.many(self._ask(own, starting, masks), len(seen))
            actions, cut = self._transfer.actions(chosen, self._seen)
        self.cut_back = cut & playing
        return actions

    def play_in_turn(self, seeds: Array) -> Array:
        """A function's actions in a plain loop over episodes, of shape (periods, episodes, ...)."""
        env, length = ProblemEnv(self.problem), self.problem.criterion.length
        before, episodes = Snapshot(self._policy), []
        answers: dict[int, bytes] = {}  # by a hash of all that the episode has shown so far
        consistent = True
        for seed in seeds.tolist():
            actions: list[Array] = []
            observation, history, ended = env.reset(seed=seed)[0], 0, False
            while not ended and len(actions) < length:
                history = hash((history, observation.tobytes()))
                actions.append(np.array(action := self._call(observation)))
                if len(answers) < _COMPARED_DECISIONS:
                    answer = actions[-1].astype(float).tobytes()
                    consistent &= answers.setdefault(history, answer) == answer
                observation, _, ended, _, _ = env.step(action)
            episodes.append(np.array(actions))
        if not (consistent or self.declared.samples or before.drew) and before.remembered:
            _log.warning(
                "The function's memory outlasts an episode: it acted differently after the same "
                "observations, so its score depends on the order of the episodes. Let it clear its "
                "memory at an episode's first observation, or give it a predict method, which is "
                "passed episode_start."
            )
        table = np.zeros((max(map(len, episodes)), len(episodes), *self._codec.shape))
        for number, played in enumerate(episodes):
            table[: len(played), number] = played
        return table

    @property
    def _same_actions(self) -> bool:
        own, played = (
            (problem.actions, getattr(problem, "action_labels", None))
            for problem in (self._source, self.problem)
        )
        return own == played

    def _source_masks(self, observations: Array) -> Array:
        periods, states = self._source.read(observations)  # type: ignore[attr-defined]
        return action_masks(self._source, int(periods.max()), states)

    @contextmanager
    def _naming_the_source(self) -> Iterator[None]:
        try:
            yield
        except SdpgymError as error:
            alike = self._source is self.problem or (
                self._source.fingerprint == self.problem.fingerprint
            )
            if alike:
                raise
            name = getattr(self._policy, "name", "The model")
            raise SdpgymError(
                f"{name} was made for {self._source!r:.200}, and cannot play this other problem, "
                f"{self.problem!r:.200}. {error} Train it on a problem that covers this one."
            ) from error

    def _call(self, observation: Array) -> Any:
        """A function's action for one observation."""
        try:
            action = self._policy(observation)
            self._codec.one(action)  # so that a fault is told of one action, not of the batch
        except Exception as error:
            pair = np.array([observation] * (2 + (len(observation) == 2)))
            if _succeeds(lambda: self._codec.many(self._policy(pair), len(pair))):
                raise SdpgymError(
                    "The function takes a batch of observations, but was given one observation. "
                    "Say so by passing sdpgym.batched(function)."
                ) from error
            error.add_note(f"The policy was called with one observation, {observation!r}.")
            raise
        return action

    def _ask(self, observations: Array, starting: bool, masks: Callable[[], Array]) -> Any:
        """The actions of a policy that takes batches."""
        count, width = observations.shape
        # Code that was written for one observation could unpack a square batch without an error.
        square = count == width and not self.declared.agent
        rows = np.arange(count + square) % count
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        offered: dict[str, Any] = {
            "state": self.memory,
            "episode_start": np.full(len(rows), starting),
            "deterministic": not self.declared.samples,
        }
        if "action_masks" in self._keywords:
            offered["action_masks"] = masks().astype(bool)[rows]
        keywords = {name: offered[name] for name in self._keywords}
        if self.declared.agent:
            actions, self.memory = self._answer(observations, keywords)
            return actions
        try:
            actions, self.memory = self._answer(observations[rows], keywords)
            self._codec.many(actions, len(rows))
        except Exception as error:
            self._refuse_if_for_one(observations[0], keywords, error)
            error.add_note(f"The policy was called with a batch of shape {(len(rows), width)}.")
            raise
        return np.asarray(actions)[:count]

    def _answer(self, observations: Array, keywords: dict[str, Any]) -> tuple[Any, Any]:
        if not self._predicts:
            return self._policy(observations), None
        answer = self._policy.predict(observations, **keywords)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise SdpgymError("predict must return (actions, state), as in Stable-Baselines3.")
        return answer

    def _refuse_if_for_one(
        self, observation: Array, keywords: dict[str, Any], error: Exception
    ) -> None:
        by_row = ("episode_start", "action_masks")
        alone = {name: value[0] if name in by_row else value for name, value in keywords.items()}
        if _succeeds(lambda: self._codec.one(self._answer(observation, alone)[0])):
            remedy = (
                "Pass lambda observation: policy.predict(observation)[0]"
                if self._predicts
                else "Leave out sdpgym.batched"
            )
            raise SdpgymError(
                "The policy takes one observation, but was given a batch with a row for each "
                f"episode. {remedy}, or write it for a batch."
            ) from error


def _keywords(policy: Predictor) -> set[str]:
    """Those of Stable-Baselines3's arguments that a `predict` method is to be given."""
    parameters = inspect.signature(policy.predict).parameters
    wanted = {"state", "episode_start", "deterministic", "action_masks"} & parameters.keys()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        wanted |= {"state", "episode_start", "deterministic"}
    if getattr(type(policy), "predict", None) is Agent.predict:  # it works out its own masks
        wanted.discard("action_masks")
    return wanted


def _succeeds(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except Exception:
        return False
    return True
