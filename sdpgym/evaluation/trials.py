"""One policy's evaluation, together with what its agent had and found."""

from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.sources import is_ours
from sdpgym.agent.training import Result
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import Evaluation, play, scored_seeds
from sdpgym.evaluation.gaps import Judgement
from sdpgym.evaluation.policies import Policy, declared
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem


@runtime_checkable
class EpisodeBound(Protocol):
    """An agent that sees the future, and so bounds each episode's score instead of acting.

    It may list the env seeds of its episodes as `seeds`. Without that, they are taken to be the
    test episodes of its `seed`.
    """

    @property
    def scores(self) -> Array:
        """The scores of its first episodes."""


class Trial(NamedTuple):
    """One policy's evaluation, and for an agent, what it had and what its training found."""

    evaluation: Evaluation
    access: str | None
    result: Result | None
    """Without its value, if the agent was trained on another problem."""
    claimed: bool = False
    """Whether that value is the word of an agent that is not one of sdpgym's."""
    judgement: Judgement = Judgement()
    """What a planner's value function says of the policy, if one was asked."""

    @property
    def proof(self) -> Result | None:
        """The result, if one of sdpgym's planners vouches for it as a figure about the mean."""
        sound = self.result and not (self.claimed or self.result.risk_adjusted)
        return self.result if sound else None

    @property
    def is_optimal(self) -> bool:
        """Whether sdpgym proved the policy optimal."""
        return bool(self.proof and self.proof.kind == "optimum" and self.access != "future")

    @property
    def needs_judging(self) -> bool:
        """Whether it is of a policy that acts, and whose expected score is not proven already."""
        return not self.is_optimal and self.access != "future"

    @property
    def known(self) -> Judgement:
        """The judgement, which for a policy that is proven optimal is the optimum itself."""
        return Judgement(self.proof.value) if self.proof and self.is_optimal else self.judgement

    @classmethod
    def of(cls, problem: Problem, policy: Policy, episodes: int, seed: int) -> "Trial":
        """Evaluate a policy on some test episodes, as `evaluate` does."""
        return cls.on(problem, policy, scored_seeds(episodes, seed))

    @classmethod
    def on(cls, problem: Problem, policy: Policy, seeds: Array) -> "Trial":
        """Evaluate a policy on the first episode of each env seed."""
        agent = declared(policy).agent
        if agent is None:
            return cls(play(problem, policy, seeds), None, None)
        if isinstance(agent, EpisodeBound):
            evaluation = _bounds(problem, agent, agent.scores, seeds)
        else:
            evaluation = play(problem, policy, seeds)
        return cls(evaluation, agent.access, result_on(problem, agent), not is_ours(type(agent)))


def trained_for(problem: Problem, agent: Agent) -> bool:
    """Whether the agent was trained on this very problem."""
    return agent.problem_fingerprint == problem.fingerprint


def result_on(problem: Problem, agent: Agent) -> Result:
    """The agent's result, without its value if that is another problem's."""
    if agent.result.value is None or trained_for(problem, agent):
        return agent.result
    return replace(agent.result, value=None, kind="estimate", error=None, gap=None)


def _bounds(problem: Problem, agent: Agent, scores: Array, seeds: Array) -> Evaluation:
    agent.result  # noqa: B018  # raises if untrained
    count = min(len(scores), len(seeds))
    own = getattr(agent, "seeds", scored_seeds(count, agent.seed))
    if not (trained_for(problem, agent) and np.array_equal(own[:count], seeds[:count])):
        raise SdpgymError(
            f"{agent.name} was solved for other episodes. It must be made with this problem and "
            "the seed of the comparison."
        )
    return Evaluation(problem.sense, scores[:count], seeds[:count], {}, 0, 0)
