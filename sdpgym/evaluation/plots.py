"""Plots of one policy: its training, and its decisions."""

import numpy as np
from matplotlib.figure import Figure

from sdpgym.agent.training import Result
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.visits import Visits
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem

_MOST_POINTS = 4000


def convergence(title: str, result: Result) -> Figure:
    """Plot the value that training had reached against its time."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    points = [entry for entry in result.history if entry.value is not None]
    axes.plot([entry.seconds for entry in points], [entry.value or 0 for entry in points], ".-")
    measure = "cost" if result.sense == "min" else "profit"
    axes.set(xlabel="seconds", ylabel=f"{measure} ({result.kind})", xlim=0)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    return figure


def side_by_side(
    problem: Problem, visits: Visits, by_period: Array, planner: str, feature: str | None, part: int
) -> Figure:
    """Three panels: a policy's actions, the planner's in the same states, and the regret by period.

    Args:
        problem: The problem, for its names.
        visits: The decisions.
        by_period: The regret in each period.
        planner: The title of the second panel.
        feature: The observation's entry on the horizontal axis.
        part: The part of the action on the vertical axis.
    """
    seen, actions, best, _, weights = visits
    names = [one.name for one in problem.features]
    amounts = [one.name for one in problem.features if not one.categorical] or names
    if (feature := feature or amounts[0]) not in names:
        raise unknown("feature", feature, names)
    if part not in range(actions.shape[1]):
        raise SdpgymError(f"part is from 0 to {actions.shape[1] - 1}, not {part!r}.")
    rows = np.argsort(-weights, kind="stable")[:_MOST_POINTS]
    rows = rows[weights[rows] >= 1e-5 * weights.max()]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    own, optimal, periods = figure.subplots(1, 3)
    optimal.sharey(own)
    for axes, chosen, title in (own, actions, "the policy"), (optimal, best, planner):
        dots = axes.scatter(
            seen[rows, names.index(feature)],
            chosen[rows, part],
            6 + 30 * (weights[rows] / weights.max()) ** 0.5 * (len(rows) < _MOST_POINTS),
            seen[rows, 0] if problem.horizon else "C0",
            linewidths=0,
        )
        axes.set_title(title)
        axes.set_xlabel(feature, parse_math=False)
    own.set_ylabel(problem.actions[part].name, parse_math=False)
    if problem.horizon:
        figure.colorbar(dots, ax=optimal, label="period")
    periods.stairs(by_period, np.arange(len(by_period) + 1) - 0.5, fill=True)
    periods.set(title=f"regret {by_period.sum():,.4g}", xlabel="period")
    return figure
