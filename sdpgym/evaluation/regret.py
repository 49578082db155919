"""Where a policy loses: the advantage of each of its decisions under a known value function.

A policy's expected advantages sum to its distance from the reference. They are 0 wherever it
agrees with the optimum, so their sum varies far less than a score does.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.episodes import batches, rollout, scored_seeds
from sdpgym.evaluation.markov import MarkovPolicy, NotMarkovError
from sdpgym.evaluation.players import Player
from sdpgym.evaluation.policies import Policy
from sdpgym.evaluation.statistics import interval
from sdpgym.evaluation.trials import trained_for
from sdpgym.evaluation.visits import VisitLog, Visits
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COSTLIEST = 10
_ROUNDING = 1e-9
_MOST_STATE_VISITS = 300_000_000  # states times periods, beyond which episodes are sampled


class Judged(NamedTuple):
    """A batch of decisions, with actions in the problem's own units."""

    losses: Array
    """The advantages, as costs."""
    actions: Array
    """What the policy did."""
    best: Array
    """What the planner would have done."""


@runtime_checkable
class Critic(Protocol):
    """A planner whose value function can judge another policy."""

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """The advantage of each of a batch of decisions.

        Args:
            step: How many decisions of the episode came before.
            states: Where the decisions were taken.
            actions: The env's actions, before any repair.
            costs: What each decision cost in its period.
            after: The states that followed.
        """


@runtime_checkable
class ExactCritic(Protocol):
    """A critic that can follow every outcome of a policy."""

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """For each step, yield the states that can be met, their probabilities, and the decisions.

        Args:
            choose: Gives the policy's actions for a period and a batch of states.
        """


@dataclass(frozen=True)
class Decision:
    """A decision by which the policy loses."""

    observation: dict[str, float]
    """What the policy saw, by feature."""
    action: list[float]
    """As it was asked for if continuous, and after any repair if discrete."""
    best: list[float]
    """What the planner would have done."""
    loss: float
    """The advantage: what the decision loses each time that it is taken."""
    regret: float
    """The loss times how often it is taken, which is its part of the whole regret."""

    def __str__(self) -> str:
        seen = ", ".join(f"{name} {value:.6g}" for name, value in self.observation.items())
        did, best = (" ".join(f"{x:.6g}" for x in action) for action in (self.action, self.best))
        return f"{self.regret:.3g}: at {seen}, chose {did} for {best}, which loses {self.loss:.4g}"


@dataclass(frozen=True, eq=False)
class Regret:
    """How much worse than the reference a policy is, as a positive amount in either sense."""

    problem: Problem = field(repr=False)
    """The planner's problem."""
    mean: float
    """The expected regret of an episode."""
    ci: float
    """The half-width of its 95% interval: 0 if it is `exact`, and NaN for a single episode."""
    exact: bool
    """Whether it is free of sampling error."""
    reference: float
    """The planner's value."""
    reference_kind: str
    """Whether that is the "optimum" or a "bound"."""
    by_period: Array = field(repr=False)
    """The regret in each period. These sum to `mean`."""
    visits: Visits = field(repr=False)
    """The decisions behind `costliest` and `plot`."""

    @property
    def gap(self) -> float | None:
        """The regret as a fraction of the reference."""
        return self.mean / abs(self.reference) if self.reference else None

    @property
    def costliest(self) -> list[Decision]:
        """The ten decisions that add the most to the regret."""
        seen, actions, best, losses, weights = self.visits
        names, parts = [feature.name for feature in self.problem.features], weights * losses
        return [
            Decision(
                dict(zip(names, seen[row].tolist(), strict=True)),
                actions[row].tolist(),
                best[row].tolist(),
                float(losses[row]),
                float(parts[row]),
            )
            for row in np.argsort(-parts, kind="stable")[:_COSTLIEST]
            if parts[row] > _ROUNDING * abs(self.reference)
        ]

    def plot(self, feature: str | None = None, part: int = 0) -> "Figure":
        """Draw the policy's actions beside the planner's, and the regret by period.

        Args:
            feature: The name of the observation's entry on the horizontal axis. By default, the
                first that is an amount.
            part: Which part of the action to draw, if it has several.
        """
        from sdpgym.evaluation.plots import side_by_side  # loads matplotlib

        planner = "optimal" if self.reference_kind == "optimum" else "the planner's"
        return side_by_side(self.problem, self.visits, self.by_period, planner, feature, part)

    def __str__(self) -> str:
        margin = ", exactly" if self.exact else f" ± {self.ci:.3g}" * (not math.isnan(self.ci))
        share = "" if self.gap is None else f" ({self.gap:.2%})"
        lines = [
            f"regret {self.mean:,.6g}{share}{margin}; {self.reference_kind} {self.reference:,.10g}"
        ]
        return "\n  ".join([*lines, *map(str, self.costliest)])


def regret(
    policy: Policy, planner: Agent, episodes: int = 1000, seed: int = 0, exact: bool = True
) -> Regret:
    """Judge a policy on a planner's problem, by that planner's value function.

    Args:
        policy: As `evaluate` takes it.
        planner: A trained `dp` agent, whose reference is the optimum, or an `sddp` agent, whose
            reference is its bound.
        episodes: How many test episodes to play, where the regret is estimated.
        seed: Chooses those episodes.
        exact: Whether to weigh every state that the policy can reach by its probability. That
            needs `dp`, a policy that neither remembers nor randomises, and not too many such
            states. Otherwise the regret is estimated, and the result's `exact` is False.

    Returns:
        The policy's expected distance from the reference, by period and by decision.
    """
    if not (isinstance(planner, Agent) and isinstance(planner, Critic)):
        raise SdpgymError("The second argument is a trained dp or sddp agent, for its values.")
    problem, result = planner.problem, planner.result
    if (
        result.kind == "estimate"
        or result.risk_adjusted
        or (isinstance(planner, ExactCritic) and result.kind != "optimum")
    ):
        raise SdpgymError(
            f"{planner.name} has no reference for a mean here. Regret needs dp run to its optimum, "
            "or a risk-neutral bound on a graph with finite noise."
        )
    if not trained_for(problem, planner):
        raise SdpgymError(
            f"{planner.name} was trained on another problem: {problem.name}'s code or figures "
            "have changed since. Solve it again."
        )
    player, seeds, log = Player(problem, policy), scored_seeds(episodes, seed), VisitLog()
    by_period, margin = _enumerated(player, planner, log) if exact else None, 0.0
    if not (exact := by_period is not None):
        log = VisitLog()
        by_period, by_episode = _sampled(player, planner, seeds, log)
        margin = interval(by_episode).ci
    assert by_period is not None
    figures = float(by_period.sum()), margin, exact, result.value or 0.0, result.kind
    return Regret(problem, *figures, by_period, log.merged())


def exact_regret(policy: Policy, planner: Agent) -> float | None:
    """The exact regret alone, or None where it would have to be sampled."""
    if planner.result.kind != "optimum":
        return None
    by_period = _enumerated(Player(planner.problem, policy), planner, None)
    return None if by_period is None else float(by_period.sum())


def episode_regrets(policy: Policy, planner: Critic, problem: Problem, seeds: Array) -> Array:
    """The sum of the advantages along each of some episodes, whose expectation is the regret."""
    return _sampled(Player(problem, policy), planner, seeds, None)[1]


def _enumerated(player: Player, planner: Agent, log: VisitLog | None) -> Array | None:
    """Each period's exact regret, or None if the policy or the model's size rules that out."""
    if not isinstance(planner, ExactCritic):
        return None
    problem, by_period, work = player.problem, [], 0
    held: Visits | None = None  # an endless horizon meets the same states again and again
    previous = None
    try:
        choose = MarkovPolicy(player)
        for step, (states, probabilities, judged) in enumerate(planner.follow(choose)):
            work += len(probabilities)
            ahead = 0 if problem.horizon else problem.criterion.length - step - 1
            if work + ahead * len(probabilities) > _MOST_STATE_VISITS:
                return None
            weights = problem.criterion.weight(step) * probabilities
            by_period.append(weights @ judged.losses)
            if log and held and states is previous and not problem.horizon:
                held = held._replace(weights=held.weights + weights)
            elif log:
                if held:
                    log.add(held)
                seen, previous = problem.observe(step if problem.horizon else 0, states), states
                held = Visits(seen, judged.actions, judged.best, judged.losses, weights)
        choose.confirm()
    except (NotMarkovError, TooLargeError):
        return None
    if log and held:
        log.add(held)
    return np.array(by_period)


def _sampled(
    player: Player, critic: Critic, seeds: Array, log: VisitLog | None
) -> tuple[Array, Array]:
    """The regret of test episodes: its mean in each period, and its total in each episode."""
    problem = player.problem
    by_period: dict[int, float] = defaultdict(float)
    by_episode = np.zeros(len(seeds))
    for some in batches(player, len(seeds)):
        for step, playing, before, chosen, outcome, batch in rollout(
            player, seeds[some], some.start
        ):
            states, after = select(before, playing), select(batch.state, playing)
            actions = select(batch.codec.many(chosen, batch.size), playing)
            judged = critic.judge(step, states, actions, -outcome.rewards[playing], after)
            weight = problem.criterion.weight(step)
            by_episode[some][playing] += weight * judged.losses
            weights = np.full(len(judged.losses), weight / len(seeds))
            by_period[step] += weights @ judged.losses
            if log:
                seen = problem.observe(step if problem.horizon else 0, states)
                log.add(Visits(seen, judged.actions, judged.best, judged.losses, weights))
    return np.array([*by_period.values()]), by_episode
