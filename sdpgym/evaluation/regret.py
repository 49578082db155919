"""Where a policy loses: the advantage of each of its decisions under a known value function.

A policy's expected advantages sum to its distance from the reference. They are 0 wherever it
agrees with the optimum, so their sum varies far less than a score does.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import rollout, scored_seeds
from sdpgym.evaluation.policies import Given, Policy, check_policy, player
from sdpgym.evaluation.statistics import interval
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COSTLIEST = 10
_ROUNDING = 1e-9


class Judged(NamedTuple):
    """A batch of decisions, with actions in the problem's own units."""

    losses: Array
    """The advantages, as costs."""
    actions: Array
    best: Array


@runtime_checkable
class Critic(Protocol):
    """A planner whose value function can judge another policy."""

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """Decisions, given what each cost and where it led."""


@runtime_checkable
class Enumerating(Protocol):
    """A critic that can follow every outcome of a policy."""

    def follow(
        self, choose: Callable[[int, Columns], Columns]
    ) -> Iterator[tuple[Columns, Array, Judged]]:
        """For each step: the states that can be met, their probabilities, and the decisions."""


class Visits(NamedTuple):
    """Decisions with what was seen, a row for each."""

    observations: Array
    actions: Array
    best: Array
    losses: Array
    weights: Array
    """What a unit of each loss adds to the regret."""


@dataclass(frozen=True)
class Decision:
    """A situation in which the policy loses."""

    observation: dict[str, float]
    action: list[float]
    """As it was asked for if continuous, and after any repair if discrete."""
    best: list[float]
    loss: float
    """Each time that it happens."""
    regret: float
    """Its part of the whole."""

    def __str__(self) -> str:
        seen = ", ".join(f"{name} {value:.6g}" for name, value in self.observation.items())
        did, best = (" ".join(f"{x:.6g}" for x in action) for action in (self.action, self.best))
        return f"{self.regret:.3g}: at {seen}, chose {did} for {best}, which loses {self.loss:.4g}"


@dataclass(frozen=True, eq=False)
class Regret:
    """How much worse than the reference a policy is, as a positive amount in either sense."""

    problem: Problem = field(repr=False)
    mean: float
    ci: float
    """The half-width of its 95% interval, which is 0 if it is `exact`."""
    exact: bool
    reference: float
    reference_kind: str
    by_period: Array = field(repr=False)
    """These sum to `mean`."""
    visits: Visits = field(repr=False)

    @property
    def gap(self) -> float | None:
        """As a fraction of the reference."""
        return self.mean / abs(self.reference) if self.reference else None

    @property
    def costliest(self) -> list[Decision]:
        """The ten decisions that add the most."""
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
        """One part of the action against one feature, beside the optimal one, and the periods."""
        from sdpgym.evaluation.plots import side_by_side  # loads matplotlib

        return side_by_side(self, feature, part)

    def __str__(self) -> str:
        margin = ", exactly" if self.exact else f" ± {self.ci:.3g}"
        share = "" if self.gap is None else f" ({self.gap:.2%})"
        lines = [
            f"regret {self.mean:,.6g}{share}{margin}; {self.reference_kind} {self.reference:,.10g}"
        ]
        return "\n  ".join([*lines, *map(str, self.costliest)])


def regret(
    policy: Policy, planner: Agent, episodes: int = 1000, seed: int = 0, exact: bool = True
) -> Regret:
    """Judge a policy on a planner's problem, by that planner's value function.

    With `dp`, every state that the policy can reach is weighed by its probability. That needs a
    policy that goes by the observation alone. For one that remembers or randomises, with
    `exact=False`, and with `sddp`, whose reference is its bound, test episodes are sampled.
    """
    if not (isinstance(planner, Agent) and isinstance(planner, Critic)):
        raise SdpgymError("The second argument is a trained dp or sddp agent, for its values.")
    problem, result = planner.problem, planner.result
    if (
        result.kind == "estimate"
        or result.risk_adjusted
        or (isinstance(planner, Enumerating) and result.kind != "optimum")
    ):
        raise SdpgymError(
            f"{planner.name} has no reference for a mean here. Regret needs dp run to its optimum, "
            "or a risk-neutral bound on a graph with finite noise."
        )
    check_policy(problem, policy)
    seeds = scored_seeds(episodes, seed)
    steps = _enumerated(policy, planner) if exact else None
    totals = np.zeros(len(seeds))
    followed = _sampled(problem, policy, planner, seeds, totals) if steps is None else steps
    by_period = np.array([visit.weights @ visit.losses for visit in followed])
    figures = float(by_period.sum()), interval(totals).ci, steps is not None
    return Regret(problem, *figures, result.value or 0.0, result.kind, by_period, _merged(followed))


def exact_regret(policy: Policy, planner: Agent) -> float | None:
    """The exact regret alone, or None where it would have to be sampled."""
    steps = _enumerated(policy, planner) if planner.result.kind == "optimum" else None
    return None if steps is None else float(sum(step.weights @ step.losses for step in steps))


class _NotMarkovError(Exception):
    """The policy does not go by the observation alone."""


def _enumerated(policy: Policy, planner: Agent) -> list[Visits] | None:
    problem = planner.problem
    if not isinstance(planner, Enumerating) or problem.needs_memory:
        return None

    def choose(period: int, states: Columns) -> Columns:
        listed, count = Given(problem, period, states), len(states[0])
        answers = []
        for rows in np.arange(count), np.resize(np.arange(count)[::-1], max(count, 16)):
            ask, some = player(policy, rows), listed._replace(states=select(states, rows))
            if getattr(ask, "memory", None) is None:
                answers.append(np.array(some.codec.many(ask(some, rows >= 0), len(rows))))
            if getattr(ask, "memory", None) is not None:
                raise _NotMarkovError
        if not np.array_equal(answers[0][:, rows], answers[1]):  # asked again, in another order
            raise _NotMarkovError
        return [*answers[0]]

    found = []
    try:
        for step, (states, probabilities, (losses, actions, best)) in enumerate(
            planner.follow(choose)
        ):
            seen = problem.observe(step if problem.horizon else 0, states)
            found.append(
                Visits(seen, actions, best, losses, problem.criterion.weight(step) * probabilities)
            )
    except _NotMarkovError:
        return None
    return found


def _sampled(
    problem: Problem, policy: Policy, critic: Critic, seeds: Array, totals: Array
) -> list[Visits]:
    """Each step's visits. Each episode's regret is added to `totals`."""
    found = []
    for step, playing, before, chosen, outcome, batch in rollout(problem, policy, seeds):
        period, states = step if problem.horizon else 0, select(before, playing)
        actions = select(batch.codec.many(chosen, batch.size), playing)
        losses, asked, best = critic.judge(
            step, states, actions, -outcome.rewards[playing], select(batch.state, playing)
        )
        totals[playing] += (weight := problem.criterion.weight(step)) * losses
        weights = np.full(len(losses), weight / len(seeds))
        found.append(Visits(problem.observe(period, states), asked, best, losses, weights))
    return found


def _merged(steps: Iterable[Visits]) -> Visits:
    """The visits with each decision once. Its loss is the mean, if what was seen hides a part."""
    every = Visits(*map(np.concatenate, zip(*steps, strict=True)))
    keys = np.hstack([every.observations, every.actions, every.best])
    _, first, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(places, every.weights)
    losses = np.bincount(places, every.weights * every.losses) / np.maximum(weights, 1e-300)
    return Visits(
        every.observations[first], every.actions[first], every.best[first], losses, weights
    )
