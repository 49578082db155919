"""A report's plots."""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sdpgym.evaluation.tables import printable
from sdpgym.reports.aggregates import THRESHOLDS, Aggregate
from sdpgym.sweeps.standings import Standing

_COLUMNS = 4
_MARKERS = {"model": "s", "samples": "o"}
_LINES = {"model": "--", "samples": "-"}
_LEAST_SECONDS = 0.01


class Picture(NamedTuple):
    """A plot as a PNG file."""

    name: str
    caption: str
    data: bytes


def pictures(standings: Sequence[Standing], summaries: Sequence[Aggregate]) -> list[Picture]:
    """The plots for which there is anything to show."""
    agents = sorted({row.agent for s in standings for row in s.rows} | {s.agent for s in summaries})
    samplers = {row.agent for s in standings for row in s.rows if row.access == "samples"}
    agents.sort(key=lambda agent: agent not in samplers)  # learners get the strongest colours
    palette = matplotlib.colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])
    colours = {agent: palette[index % 20] for index, agent in enumerate(agents)}
    # A name is text: never a formula, and no fault if the font lacks one of its letters.
    with (
        matplotlib.rc_context({"text.parse_math": False}),
        warnings.catch_warnings(action="ignore"),
    ):
        drawn = [*_figures(standings, summaries, colours)]
        return [Picture(name, caption, _png(figure)) for name, caption, figure in drawn]


def _figures(
    standings: Sequence[Standing], summaries: Sequence[Aggregate], colours: dict[str, Any]
) -> Iterator[tuple[str, str, Figure]]:
    if gapped := [s for s in standings if any(row.gap is not None for row in s.rows)]:
        figure = _panels(gapped, colours, _compute)
        yield (
            "compute",
            "Gap against training time. Squares had the model, circles samples.",
            figure,
        )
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
        caption = "Performance profiles, with 95% bands. Dashed agents had the model."
        yield "profiles", caption, _profiles(summaries, colours)


def _panels(standings: Sequence[Standing], colours: dict[str, Any], draw: Any) -> Figure:
    columns, rows = min(len(standings), _COLUMNS), math.ceil(len(standings) / _COLUMNS)
    figure = Figure(figsize=(max(3.2 * columns, 6.4), 2.8 * rows + 0.7), layout="constrained")
    handles: dict[str, Any] = {}
    for index, standing in enumerate(standings):
        axes = figure.add_subplot(rows, columns, index + 1)
        handles |= draw(axes, standing, colours)
        axes.set_title(_short(standing.comparison.label), fontsize=10)
        axes.grid(alpha=0.3)
    _legend(figure, handles, 2 * max(columns, 2) - 1)
    return figure


def _legend(figure: Figure, handles: dict[str, Any], columns: int) -> None:
    place: Any = "outside lower center"
    names = [f" {_short(name)}" for name in handles]  # matplotlib hides one that starts with _
    figure.legend([*handles.values()], names, loc=place, ncols=columns, fontsize=9, frameon=False)


def _short(name: str) -> str:
    text = printable(name)
    return text if len(text) <= 40 else f"…{text[-39:]}"


def _gap_axis(axes: Axes, standing: Standing, handles: dict[str, Any]) -> None:
    reference = standing.comparison.reference
    assert reference is not None
    handles["optimum or bound"] = axes.axhline(0, color="black", linewidth=1)
    axes.set_yscale("symlog", linthresh=1, linscale=0.7)
    axes.set_ylim(1.5 * min(axes.dataLim.y0, 0) - 0.2, 2 * max(axes.dataLim.y1, 1))
    axes.yaxis.set_major_formatter("{x:g}")
    doubt = "suspect " if standing.comparison.refuting else ""
    claim = "claimed " if standing.comparison.claimant else ""
    axes.set_ylabel(f"% from the {doubt}{claim}{reference.kind}")


def _log_axis(axes: Axes, label: str) -> None:
    axes.set(xscale="log", xlabel=label)
    axes.xaxis.set_major_formatter(EngFormatter(sep="") if "steps" in label else "{x:,.10g}")
    axes.xaxis.set_minor_formatter("")


def _compute(axes: Axes, standing: Standing, colours: dict[str, Any]) -> dict[str, Any]:
    handles = {}
    for row in standing.rows:
        if row.gap is not None and row.behind is not None:
            gap, ci = (
                (row.gap, row.gap_ci)
                if row.exact_gap is None
                else (row.exact_gap, row.exact_gap_ci)
            )
            handles[row.agent] = axes.errorbar(
                max(row.seconds or 0, _LEAST_SECONDS),
                100 * gap,
                100 * (ci or 0),
                fmt=_MARKERS.get(row.access or "", "x"),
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
    for agent, access, problems, _, (share, low, high), _ in summaries:
        style, colour = _LINES.get(access or "", ":"), colours[agent]
        (handles[f"{agent} ({len(problems)})"],) = axes.plot(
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


def _png(figure: Figure) -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=90, metadata={"Software": None})
    return data.getvalue()
