"""The plots that follow a report's tables: training time, learning curves and profiles."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sdpgym.reports.aggregates import THRESHOLDS, Aggregate
from sdpgym.reports.plotting import LINES, MARKERS, SHAPES, Picture, gap_scale, png, short
from sdpgym.sweeps.standings import Standing

_COLUMNS = 4
_LEAST_SECONDS = 0.01


def pictures(
    standings: Sequence[Standing], summaries: Sequence[Aggregate], colours: dict[str, Any]
) -> list[Picture]:
    """The plots for which there is anything to show."""
    drawn = _figures(standings, summaries, colours)
    return [Picture(name, caption, png(figure)) for name, caption, figure in drawn]


def _figures(
    standings: Sequence[Standing], summaries: Sequence[Aggregate], colours: dict[str, Any]
) -> Iterator[tuple[str, str, Figure]]:
    if gapped := [s for s in standings if any(row.gap is not None for row in s.rows)]:
        figure = _panels(gapped, colours, _compute)
        yield "compute", f"Gap against training time. {SHAPES}", figure
    if curved := [
        s for s in standings if any(r.curve[1:] for own in s.records.values() for r in own)
    ]:
        for unit in "steps", "seconds":
            figure = _panels(curved, colours, lambda a, s, c, u=unit: _curves(a, s, c, u))
            caption = (
                f"Learning curves against {unit}: the mean and the range of the seeds. Where there "
                "is no exact gap, a point is of a few hundred episodes."
            )
            yield f"curves-{unit}", caption, figure
    if summaries:
        caption = (
            "Performance profiles, with 95% bands. Solid lines had samples, dash-dotted ones a "
            "simulator, and dashed ones the model."
        )
        yield "profiles", caption, _profiles(summaries, colours)


def _panels(standings: Sequence[Standing], colours: dict[str, Any], draw: Any) -> Figure:
    columns, rows = min(len(standings), _COLUMNS), math.ceil(len(standings) / _COLUMNS)
    figure = Figure(figsize=(max(3.2 * columns, 6.4), 2.8 * rows + 0.7), layout="constrained")
    handles: dict[str, Any] = {}
    for index, standing in enumerate(standings):
        axes = figure.add_subplot(rows, columns, index + 1)
        handles |= draw(axes, standing, colours)
        axes.set_title(short(standing.comparison.label), fontsize=10)
        axes.grid(alpha=0.3)
    _legend(figure, handles, 2 * max(columns, 2) - 1)
    return figure


def _legend(figure: Figure, handles: dict[str, Any], columns: int) -> None:
    place: Any = "outside lower center"
    names = [f" {short(name)}" for name in handles]  # matplotlib hides one that starts with _
    figure.legend([*handles.values()], names, loc=place, ncols=columns, fontsize=9, frameon=False)


def _gap_axis(axes: Axes, standing: Standing, handles: dict[str, Any]) -> None:
    reference = standing.comparison.reference
    assert reference is not None
    handles["optimum or bound"] = gap_scale(axes)
    doubt = "suspect " if standing.comparison.refuting else ""
    claim = "claimed " if standing.comparison.claimant else ""
    axes.set_ylabel(f"% from the {doubt}{claim}{reference.kind}")


def _log_axis(axes: Axes, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    low, high = np.log10(axes.get_xlim())
    if np.floor(high) - np.ceil(low) < 1:  # fewer than two ticks would have a label
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if "steps" in label else "{x:,.10g}")
    axes.xaxis.set_minor_formatter("")


def _compute(axes: Axes, standing: Standing, colours: dict[str, Any]) -> dict[str, Any]:
    handles = {}
    for row in standing.rows:
        if row.gap is not None and row.behind is not None:
            handles[row.agent] = axes.errorbar(
                max(row.seconds or 0, _LEAST_SECONDS),
                100 * row.gap,
                100 * (row.gap_ci or 0),
                fmt=MARKERS.get(row.access or "", "x"),
                color=colours[row.agent],
            )[0]
    _gap_axis(axes, standing, handles)
    _log_axis(axes, "seconds of training")
    return handles


def _curves(axes: Axes, standing: Standing, colours: dict[str, Any], unit: str) -> dict[str, Any]:
    handles, comparison = {}, standing.comparison
    reference = comparison.reference.value if comparison.reference else None
    for agent, records in standing.records.items():
        curves = [
            np.array([[max(getattr(m, unit), 1e-3), m.score] for m in r.curve]).T
            for r in records
            if len(r.curve) > 1
        ]
        if not curves:
            continue
        places = np.mean([c[0, -min(c.shape[1] for c in curves) :] for c in curves], axis=0)
        scores = np.array([curve[1, -len(places) :] for curve in curves])
        if reference:
            scores = 100 * comparison.sign * (scores - reference) / abs(reference)
        (handles[agent],) = axes.plot(places, scores.mean(axis=0), ".-", color=colours[agent])
        axes.fill_between(
            places, scores.min(axis=0), scores.max(axis=0), color=colours[agent], alpha=0.15
        )
    if reference:
        _gap_axis(axes, standing, handles)
    else:
        axes.set_ylabel("cost" if comparison.sign > 0 else "profit")
    _log_axis(axes, "env steps" if unit == "steps" else "seconds of training")
    return handles


def _profiles(summaries: Sequence[Aggregate], colours: dict[str, Any]) -> Figure:
    figure, handles = Figure(figsize=(9, 5), layout="constrained"), {}
    axes = figure.subplots()
    for one in summaries:
        share, low, high = one.profile
        style, colour = LINES.get(one.access or "", ":"), colours[one.agent]
        (handles[f"{one.label} ({len(one.problems)})"],) = axes.plot(
            100 * THRESHOLDS, share, style, color=colour
        )
        axes.fill_between(100 * THRESHOLDS, low, high, color=colour, alpha=0.08, linewidth=0)
    _log_axis(axes, "gap %")
    axes.set(
        ylabel="share of runs within that gap",
        title="Each agent on its own problems, counted in brackets",
    )
    axes.grid(alpha=0.3)
    _legend(figure, handles, 5)
    return figure
