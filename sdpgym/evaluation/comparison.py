"""Ranking policies that played the same episodes."""

import io
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.sources import is_ours
from sdpgym.agent.training import Result
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.episodes import Evaluation, play, scored_seeds
from sdpgym.evaluation.policies import Policy, declared
from sdpgym.evaluation.references import (
    Reference,
    beats,
    best_reference,
    contradicts,
    is_noiseless,
    is_reference,
)
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.statistics import Interval, interval
from sdpgym.evaluation.tables import leaderboard, printable
from sdpgym.model.columns import Array
from sdpgym.model.problem import SIGNS, Problem, Sense
from sdpgym.problems import as_problem

_ROUNDING = 1e-9
_log = logging.getLogger("sdpgym")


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


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on the same episodes of one problem. Print it for a leaderboard."""

    sense: Sense
    """Whether the scores are costs ("min") or profits ("max")."""
    label: str
    """The problem's name in the heading."""
    trials: Mapping[str, Sequence[Trial]]
    """For each policy's name, a trial for each training seed."""
    reference: Result | None
    """The optimum or bound from which gaps are measured."""
    claimant: str | None = None
    """The agent on whose word the reference rests, unless sdpgym proved it or the user gave it."""
    noiseless: bool = False
    """Whether the problem has no randomness, so that one episode can refute a reference."""

    @property
    def sign(self) -> float:
        """The factor that turns a score into a cost."""
        return SIGNS[self.sense]

    def difference(self, first: str, second: str) -> Interval:
        """One policy's mean score minus another's, with a 95% interval that is paired by episode.

        Args:
            first: The name of the policy whose score is added.
            second: The name of the policy whose score is subtracted.
        """
        a, b = self.scores(first), self.scores(second)
        shared = min(a.shape[1], b.shape[1])
        return Interval(0.0, 0.0) if first == second else interval(a[:, :shared], b[:, :shared])

    def scores(self, name: str) -> Array:
        """A policy's scores, with shape (training seeds, episodes).

        Args:
            name: The name under which the policy was given.
        """
        if name not in self.trials:
            raise unknown("policy", name, self.trials)
        return np.array([trial.evaluation.scores for trial in self.trials[name]])

    @property
    def rows(self) -> list[Row]:
        """A row for each policy, the best first. One that saw the future comes last, unranked."""

        def rank(name: str) -> tuple[bool, float]:
            unranked = self.trials[name][0].access == "future"
            return unranked, self.sign * self.scores(name).mean()

        ranked = sorted(self.trials, key=rank)
        return [self._marked(name, self._row(name, ranked[0])) for name in ranked]

    @cached_property
    def optimal_scores(self) -> Array | None:
        """The scores of a policy that sdpgym proved optimal, if one played."""
        found = (
            first.evaluation.scores
            for first, *_ in self.trials.values()
            if first.result and first.result.kind == "optimum"
            if not (first.claimed or first.result.risk_adjusted or first.access == "future")
        )
        return max(found, key=len, default=None)

    @cached_property
    def refuting(self) -> list[str]:
        """The policies that beat the reference beyond doubt, by their scores or by a proof."""
        if (reference := self.reference) is None:
            return []
        # A wrong reference can be beaten by an optimal policy too, so only a true one is paired.
        proofs = {
            name: [t.result for t in own if t.result and not (t.claimed or t.result.risk_adjusted)]
            for name, own in self.trials.items()
        }
        disproving = [
            name
            for name, results in proofs.items()
            if any(r.kind == "optimum" and _better(r, reference) for r in results)
        ]
        optimal = None if disproving else self.optimal_scores
        return [
            name
            for name, (first, *_) in self.trials.items()
            if first.access != "future"
            if name in disproving or beats(self.scores(name), reference, self.noiseless, optimal)
        ]

    def _tied(self, name: str, leader: str, behind: Interval) -> bool:
        """A few vast losses widen an interval to hold 0, so a row that always loses is no tie."""
        own, best = (self.sign * self.scores(one) for one in (name, leader))
        shared = min(own.shape[1], best.shape[1])
        rounding = _ROUNDING * abs(best.mean())
        always = (own.min(axis=0)[:shared] > best.max(axis=0)[:shared] + rounding).all()
        margin = (_known(behind.ci) or 0) + rounding
        return bool(abs(behind.mean) <= margin and not (always and shared > 5))

    def _row(self, name: str, leader: str) -> Row:
        trials, sign = self.trials[name], self.sign
        score, behind = interval(self.scores(name)), self.difference(name, leader)
        reference = self.reference.value if self.reference else None
        results = [trial.result for trial in trials if trial.result]
        ranked = trials[0].access != "future"
        return replace(
            self.blank_row(name),
            mean=score.mean,
            ci=_known(score.ci),
            std=_known(float(np.mean([trial.evaluation.std for trial in trials]))),
            cvar=float(np.mean([trial.evaluation.cvar() for trial in trials])),
            gap=sign * (score.mean - reference) / abs(reference) if reference else None,
            gap_ci=_known(score.ci / abs(reference)) if reference else None,
            behind=sign * behind.mean + 0.0 if ranked else None,
            behind_ci=_known(behind.ci) if ranked else None,
            tied=ranked and self._tied(name, leader, behind),
            access=trials[0].access,
            seconds=sum(r.seconds for r in results) / len(results) if results else None,
            env_steps=sum(r.env_steps for r in results) // len(results) if results else None,
            repaired=float(
                np.mean([t.evaluation.repairs / (t.evaluation.steps or 1) for t in trials])
            ),
            episodes=len(trials[0].evaluation.scores),
            seeds=len(trials),
        )

    def blank_row(self, name: str) -> Row:
        """A row with the problem and its reference, and no figures of its own.

        Args:
            name: The row's agent.
        """
        return Row(
            problem=self.label,
            agent=str(name),
            sense=self.sense,
            reference=self.reference.value if self.reference else None,
            reference_kind=self.reference.kind if self.reference else None,
            reference_claimed_by=self.claimant,
            reference_beaten=bool(self.refuting),
        )

    def _marked(self, name: str, row: Row) -> Row:
        """The row with a mark for each thing about it that a reader should not take on trust."""
        trials, reference = self.trials[name], self.reference
        if any(t.access == "samples" and t.result and not t.result.env_steps for t in trials):
            row = row.marked("no samples", "It claims to learn from samples, but took no env step.")
        if reference is None:
            return row
        stated = f"{reference.kind} {reference.value:,.10g}"
        if name in self.refuting:
            cause = "" if self.noiseless else ", unless a rare and costly outcome has not come up"
            row = row.marked(
                "beats reference", f"It beats the {stated} beyond doubt, so that is wrong{cause}."
            )
        claims = [t.result for t in trials if t.claimed and t.result and not self.claimant]
        if false := next((claim for claim in claims if contradicts(claim, reference)), None):
            claim = f"{false.kind} {false.value:,.10g}"
            row = row.marked("false claim", f"It claims the {claim}, against the {stated}.")
        return row

    def __repr__(self) -> str:
        from rich.console import Console

        text = io.StringIO()
        Console(file=text, width=200, force_jupyter=False).print(leaderboard(self.rows))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _known(figure: float) -> float | None:
    return None if math.isnan(figure) else figure


def _better(optimum: Result, reference: Result) -> bool:
    ahead = SIGNS[optimum.sense] * ((reference.value or 0) - (optimum.value or 0)) > 0
    return ahead and contradicts(reference, optimum)


def compare(
    problem: Problem | str,
    policies: Mapping[str, Policy],
    episodes: int = 1000,
    seed: int = 0,
    reference: Result | None = None,
) -> Comparison:
    """Score named policies on the same episodes.

    Args:
        problem: A problem, its env, a catalogue name or a model file.
        policies: By the name of its row, each policy as `evaluate` takes it.
        episodes: How many test episodes each policy plays.
        seed: Chooses the episodes.
        reference: A planner's result, from which gaps are measured. By default it is the optimum
            or the tightest bound that one of sdpgym's planners among `policies` proved for this
            very problem. Only if there is none does another agent's claim serve, labelled as such.

    Returns:
        The leaderboard. Print it, or read its `rows`.
    """
    found = as_problem(problem)
    if not (isinstance(policies, Mapping) and policies):
        raise SdpgymError('Give the policies by name, as in {"mine": policy}.')
    agents = {name: declared(policy).agent for name, policy in policies.items()}
    chosen = None if reference is None else _given_reference(found, reference, agents)
    trials = {name: [Trial.of(found, policy, episodes, seed)] for name, policy in policies.items()}
    chosen = chosen or best_reference(
        Reference(trial.result, str(name) if trial.claimed else None)
        for name, (trial,) in trials.items()
        if trial.result and is_reference(found, trial.result)
    )
    result, claimant = chosen or (None, None)
    table = Comparison(found.sense, found.name, trials, result, claimant, is_noiseless(found))
    if result and table.refuting:
        _log.warning(
            "%s beats the reference beyond doubt, so the %s %.10g and the gaps to it are suspect.",
            *(printable(str(table.refuting[0])), result.kind, result.value),
        )
    return table


def _given_reference(
    problem: Problem, reference: Result, agents: Mapping[str, Agent | None]
) -> Reference:
    if not isinstance(reference, Result):
        raise SdpgymError("reference is a planner's result, as in DP(problem).learn().result.")
    if reference.sense != problem.sense:
        raise SdpgymError("The reference is another problem's: one minimises and one maximises.")
    if reference.risk_adjusted:
        raise SdpgymError("A risk-adjusted value is no reference for a mean.")
    if reference.value is None:
        raise SdpgymError("The reference has no value. Give a planner's result.")
    for name, agent in agents.items():
        if agent and agent.trained and agent.result is reference:
            if not trained_for(problem, agent):
                raise SdpgymError(
                    f"The reference is the result of {name!r}, which was trained on another "
                    "problem. Solve this one, or leave the reference out."
                )
            return Reference(reference, None if is_ours(type(agent)) else str(name))
    return Reference(reference)
