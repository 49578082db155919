"""Plots of one policy: its training, and its decisions."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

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


def quantile_bands(panels: Mapping[str, Array], levels: Sequence[float]) -> Figure:
    """A panel for each quantity, with bands between its quantiles in each step.

    Args:
        panels: By its title, each quantity's values, of shape (episodes, steps). NaN is left out.
        levels: The quantiles' levels, in rising order.
    """
    columns = min(len(panels), 2 if len(panels) <= 4 else 3)
    rows, bands = -(-len(panels) // columns), len(levels) // 2
    figure = Figure(figsize=(2.4 + 3.6 * columns, 1.2 + 2.4 * rows), layout="constrained")
    for place, (title, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        known, steps = ~np.isnan(values).all(axis=0), values.shape[1]
        lines = np.full((len(levels), steps), np.nan)
        lines[:, known] = np.nanquantile(values[:, known], levels, axis=0)
        # Each step is drawn a unit wide, so that one between two gaps still shows.
        edges = np.repeat(np.arange(steps + 1) - 0.5, 2)[1:-1]
        lines = np.repeat(lines, 2, axis=1)
        for k in range(bands):
            label = f"{100 * levels[k]:g}% to {100 * levels[-1 - k]:g}%"
            shade = colormaps["Blues"](0.2 + 0.3 * k / max(bands - 1, 1))
            axes.fill_between(edges, lines[k], lines[-1 - k], color=shade, label=label)
        if len(levels) % 2:
            label = "median" if levels[bands] == 0.5 else f"{100 * levels[bands]:g}%"
            axes.plot(edges, lines[bands], color="navy", label=label)
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="step", xlim=(-0.5, steps - 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
