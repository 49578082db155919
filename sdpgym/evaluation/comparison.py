"""Ranking policies that played the same episodes."""

import io
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.sources import is_ours
from sdpgym.agent.training import Result
from sdpgym.checking import check
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.gaps import Baseline, Sharpened, sharpen
from sdpgym.evaluation.judging import can_judge, judgement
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
from sdpgym.evaluation.tables import WIDTH, leaderboard, printable
from sdpgym.evaluation.trials import Trial, trained_for
from sdpgym.model.columns import Array
from sdpgym.model.problem import SIGNS, Problem, Sense
from sdpgym.problems import as_problem

_ROUNDING = 1e-9
_log = logging.getLogger("sdpgym")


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
    unranked: Sequence[Trial] = ()
    """Trials of planners that have no row, and played only for the others to be paired with."""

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

    def gaps(self, name: str) -> Array:
        """The table whose mean is a policy's gap, with shape (training seeds, episodes).

        Args:
            name: The name under which the policy was given.
        """
        if not (self.reference and self.reference.value):
            raise SdpgymError(f"{self.label} has no reference value other than 0, so no gaps.")
        value = self.reference.value
        return self.sign * (self._sharpened(name).table - value) / abs(value)

    def _sharpened(self, name: str) -> Sharpened:
        scores = self.scores(name)
        if self.refuting:  # the planner's values are in doubt
            return Sharpened("plain", scores)
        return sharpen(scores, [trial.known for trial in self.trials[name]], self._baseline)

    @cached_property
    def _baseline(self) -> Baseline | None:
        """Of the planners' policies whose own worth is known, the one with the best value."""
        trials = [*self.unranked, *(trial for own in self.trials.values() for trial in own)]
        found = (
            Baseline(trial.evaluation, proof, trial.known)
            for trial in trials
            if (proof := trial.proof) and proof.kind != "estimate" and not trial.known.is_empty
        )

        def merit(one: Baseline) -> tuple[bool, float, int]:
            optimal, value = one.result.kind == "optimum", self.sign * (one.result.value or 0)
            return optimal, 0 if optimal else value, len(one.evaluation.scores)

        return max(found, key=merit, default=None)

    def _as_gap(self, score: Interval | None) -> tuple[float | None, float | None]:
        """A score and its margin, as fractions of the reference by which the score is worse."""
        if not (score and self.reference and (value := self.reference.value)):
            return None, None
        return self.sign * (score.mean - value) / abs(value) + 0.0, _known(score.ci / abs(value))

    @property
    def rows(self) -> list[Row]:
        """A row for each policy, the best first. One that saw the future comes last, unranked."""

        def rank(name: str) -> tuple[bool, bool, float]:
            first = self.trials[name][0]
            proven = first.is_optimal and not self.refuting  # so luck puts no row above it
            mean = self._sharpened(name).estimate.mean
            return first.access == "future", not proven, self.sign * mean

        ranked = sorted(self.trials, key=rank)
        return [self._marked(name, self._row(name, ranked[0])) for name in ranked]

    @cached_property
    def optimal_scores(self) -> Array | None:
        """The scores of a policy that sdpgym proved optimal, if one played."""
        trials = [*self.unranked, *(first for first, *_ in self.trials.values())]
        found = (trial.evaluation.scores for trial in trials if trial.is_optimal)
        return max(found, key=len, default=None)

    @cached_property
    def refuting(self) -> list[str]:
        """The policies that beat the reference beyond doubt, by their scores or by a proof."""
        if (reference := self.reference) is None:
            return []
        # A wrong reference can be beaten by an optimal policy too, so only a true one is paired.
        proofs = {name: [t.proof for t in own if t.proof] for name, own in self.trials.items()}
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
        sharpened = self._sharpened(name)
        gap, gap_ci = self._as_gap(sharpened.estimate)
        exact = sharpened.method == "exact"
        results = [trial.result for trial in trials if trial.result]
        ranked = trials[0].access != "future"
        return replace(
            self.blank_row(name),
            mean=score.mean,
            ci=_known(score.ci),
            std=_known(float(np.mean([trial.evaluation.std for trial in trials]))),
            cvar=float(np.mean([trial.evaluation.cvar() for trial in trials])),
            gap=gap,
            gap_ci=gap_ci,
            gap_method=None if gap is None else sharpened.method,
            exact_gap=gap if exact else None,
            exact_gap_ci=gap_ci if exact and len(trials) > 1 else None,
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
        loose = self.reference and self.reference.kind == "bound" and self._baseline
        slack, slack_ci = self._as_gap(loose.own.estimate if loose else None)
        return Row(
            problem=self.label,
            agent=str(name),
            sense=self.sense,
            reference=self.reference.value if self.reference else None,
            reference_kind=self.reference.kind if self.reference else None,
            reference_claimed_by=self.claimant,
            reference_beaten=bool(self.refuting),
            slack=slack,
            slack_ci=slack_ci,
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
        Console(file=text, width=WIDTH, force_jupyter=False).print(leaderboard(self.rows))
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
    judge: bool = False,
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
        judge: Whether the `dp` or `sddp` agent that gives the reference judges every policy by its
            value function, as `regret` does. That gives the sharpest gaps, but calls the policies
            again, also on states that they did not meet. Without it, that agent judges only its
            own policy, and the other gaps are paired with that policy's scores.

    Returns:
        The leaderboard. Print it, or read its `rows`.
    """
    found = as_problem(problem)
    if not (isinstance(policies, Mapping) and policies):
        raise SdpgymError('Give the policies by name, as in {"mine": policy}.')
    check("judge", judge, bool)
    agents = {name: declared(policy).agent for name, policy in policies.items()}
    chosen = None if reference is None else _given_reference(found, reference, agents)
    trials = {name: [Trial.of(found, policy, episodes, seed)] for name, policy in policies.items()}
    chosen = chosen or best_reference(
        Reference(trial.result, str(name) if trial.claimed else None)
        for name, (trial,) in trials.items()
        if trial.result and is_reference(found, trial.result)
    )
    result, claimant = chosen or (None, None)
    critic = _critic(found, result, agents)
    if judge and critic is None:
        raise SdpgymError(
            "judge=True needs a dp or sddp agent among the policies, whose result is the reference."
        )
    for name, (trial,) in trials.items():
        if critic and (judge or agents[name] is critic) and trial.needs_judging:
            verdict = judgement(policies[name], critic, trial.evaluation.seeds)
            trials[name] = [trial._replace(judgement=verdict)]
    table = Comparison(found.sense, found.name, trials, result, claimant, is_noiseless(found))
    if result and table.refuting:
        _log.warning(
            "%s beats the reference beyond doubt, so the %s %.10g and the gaps to it are suspect.",
            *(printable(str(table.refuting[0])), result.kind, result.value),
        )
    return table


def _critic(
    problem: Problem, reference: Result | None, agents: Mapping[str, Agent | None]
) -> Agent | None:
    """The agent whose result is the reference, if it has a value function to judge by."""
    for agent in agents.values():
        if agent and agent.result is reference and can_judge(problem, agent):
            return agent
    return None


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
