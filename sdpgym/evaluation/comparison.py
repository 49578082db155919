"""Ranking policies that played the same episodes."""

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.episodes import Evaluation, evaluate
from sdpgym.evaluation.policies import Policy
from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.statistics import Interval, interval
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Discounted
from sdpgym.model.problem import SIGNS, Problem, Sense
from sdpgym.problems import as_problem

_MOST_WEIGHT_CUT_OFF = 1e-4
_ROUNDING = 1e-9


@runtime_checkable
class Foreseeing(Protocol):
    """A bound that is worked out for each episode, and is not a policy."""

    @property
    def scores(self) -> Array:
        """The scores of the first test episodes."""


class Trial(NamedTuple):
    """One policy's evaluation, and for one of our agents, what it had and spent."""

    evaluation: Evaluation
    access: str | None
    result: Result | None

    @classmethod
    def of(cls, problem: Problem, policy: Policy, episodes: int, seed: int) -> "Trial":
        """Evaluate the policy. One that sees the future has its scores already."""
        if isinstance(policy, Foreseeing) and isinstance(policy, Agent):
            if (policy.seed, policy.problem.fingerprint) != (seed, problem.fingerprint):
                raise SdpgymError(f"{policy.name} must be made with this problem and seed={seed}.")
            result, scores = policy.result, policy.scores[:episodes]
            seeds = episode_seeds("test", seed, len(scores))
            return cls(Evaluation(problem.sense, scores, seeds, {}, 0, 0), policy.access, result)
        evaluation = evaluate(problem, policy, episodes, seed)
        if isinstance(policy, Agent):
            return cls(evaluation, policy.access, policy.result)
        return cls(evaluation, None, None)


def best_reference(problem: Problem, results: Iterable[Result]) -> Result | None:
    """The optimum if a result has it, else the tightest bound.

    There is none if episodes are cut off so early that their scores leave out part of the value.
    """
    if isinstance(problem.criterion, Discounted) and (
        problem.criterion.weight(problem.criterion.length) > _MOST_WEIGHT_CUT_OFF
    ):
        return None
    return tightest(r for r in results if r.kind != "estimate" and not r.risk_adjusted)


def tightest(references: Iterable[Result]) -> Result | None:
    """The optimum if one is among them, else the bound that is nearest to it."""

    def tightness(result: Result) -> tuple[bool, float]:
        return result.kind == "optimum", SIGNS[result.sense] * (result.value or 0)

    return max(references, key=tightness, default=None)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Policies on the same episodes of one problem. Print it for a leaderboard."""

    sense: Sense
    label: str
    trials: Mapping[str, Sequence[Trial]]
    """For each policy's name, a trial for each training seed."""
    reference: Result | None

    @property
    def sign(self) -> float:
        """The factor that turns a score into a cost."""
        return SIGNS[self.sense]

    def difference(self, first: str, second: str) -> Interval:
        """The first policy's score minus the second's, with a paired interval."""
        a, b = self.scores(first), self.scores(second)
        shared = min(a.shape[1], b.shape[1])
        return Interval(0.0, 0.0) if first == second else interval(a[:, :shared], b[:, :shared])

    def scores(self, name: str) -> Array:
        """A policy's scores, with shape (training seeds, episodes)."""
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
        return [self._row(name, ranked[0]) for name in ranked]

    def _tied(self, name: str, leader: str, behind: Interval) -> bool:
        """A few vast losses widen an interval to hold 0, so a row that always loses is no tie."""
        own, best = (self.sign * self.scores(one) for one in (name, leader))
        shared = min(own.shape[1], best.shape[1])
        rounding = _ROUNDING * abs(best.mean())
        always = (own.min(axis=0)[:shared] > best.max(axis=0)[:shared] + rounding).all()
        return bool(abs(behind.mean) <= behind.ci + rounding and not (always and shared > 5))

    def _row(self, name: str, leader: str) -> Row:
        trials, sign = self.trials[name], self.sign
        score, behind = interval(self.scores(name)), self.difference(name, leader)
        reference = self.reference.value if self.reference else None
        results = [trial.result for trial in trials if trial.result]
        ranked = trials[0].access != "future"
        return Row(
            problem=self.label,
            agent=str(name),
            sense=self.sense,
            mean=score.mean,
            ci=score.ci,
            std=float(np.mean([trial.evaluation.std for trial in trials])),
            cvar=float(np.mean([trial.evaluation.cvar() for trial in trials])),
            reference=reference,
            reference_kind=self.reference.kind if self.reference else None,
            gap=sign * (score.mean - reference) / abs(reference) if reference else None,
            gap_ci=score.ci / abs(reference) if reference else None,
            behind=sign * behind.mean + 0.0 if ranked else None,
            behind_ci=behind.ci if ranked else None,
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

    def __repr__(self) -> str:
        from rich.console import Console

        from sdpgym.evaluation.tables import leaderboard

        text = io.StringIO()
        Console(file=text, width=200, force_jupyter=False).print(leaderboard(self.rows))
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def compare(
    problem: Problem | str,
    policies: Mapping[str, Policy],
    episodes: int = 1000,
    seed: int = 0,
    reference: Result | None = None,
) -> Comparison:
    """Score named policies on the same episodes.

    Gaps are measured from `reference`, a planner's result. By default that is the optimum or the
    tightest bound found by an agent among `policies` that was trained on this very problem.
    """
    found = as_problem(problem)
    if not (isinstance(policies, Mapping) and policies):
        raise SdpgymError('Give the policies by name, as in {"mine": policy}.')
    if not isinstance(reference, Result | None):
        raise SdpgymError("reference is a planner's result, as in DP(problem).learn().result.")
    if reference and reference.sense != found.sense:
        raise SdpgymError("The reference is another problem's: one minimises and one maximises.")
    if reference and reference.risk_adjusted:
        raise SdpgymError("A risk-adjusted value is no reference for a mean.")
    trials = {name: [Trial.of(found, policy, episodes, seed)] for name, policy in policies.items()}
    own = (
        policy.result
        for policy in policies.values()
        if isinstance(policy, Agent) and policy.problem.fingerprint == found.fingerprint
    )
    return Comparison(found.sense, found.name, trials, reference or best_reference(found, own))
