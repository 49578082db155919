"""Gap against difficulty, with a panel for each ladder of a suite."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import imread, imsave
from scipy.optimize import isotonic_regression

from sdpgym.evaluation.rows import Row
from sdpgym.model.columns import Array
from sdpgym.reports.contenders import Contender
from sdpgym.reports.overview import Overview
from sdpgym.reports.plotting import GREY, LINES, MARKERS, SHAPES, Picture, gap_scale, png, short

_COLUMNS = 3
_SIZE, _PLACE = (4.2, 3.1), (0.16, 0.145, 0.47, 0.695)
_NAME_HEIGHT = 0.06  # as a share of the axes
_CAPTION = (
    "Gap against difficulty on each ladder, with 95% intervals. The scale is linear up to 1% and "
    f"logarithmic beyond. {SHAPES}"
)


def ladders(overview: Overview, colours: dict[str, Any]) -> Picture | None:
    """The panels of all ladders, or None if no problem is on one."""
    panels = []
    for ladder, rungs in rungs_by_ladder(overview).items():
        figure = Figure(figsize=_SIZE)
        draw_ladder(figure, overview, rungs, colours)
        panels.append((f"Gap against difficulty on {short(ladder)}", png(figure, 110)))
    if not panels:
        return None
    heads = (standing.rows[0] for standing in overview.problems)
    shaded = any(head.ladder is not None and head.slack is not None for head in heads)
    caption = _CAPTION + " The grey band is the slack of a bound." * shaded
    return Picture("ladders", caption, _tiled([data for _, data in panels]), panels)


def rungs_by_ladder(overview: Overview) -> dict[str, list[int]]:
    """For each ladder, the places of its rungs among the overview's problems, the easiest first."""
    heads = [standing.rows[0] for standing in overview.problems]
    found: dict[str, list[int]] = {head.ladder: [] for head in heads if head.ladder is not None}
    for index in sorted(range(len(heads)), key=lambda index: heads[index].difficulty or 0):
        if (ladder := heads[index].ladder) is not None:
            found[ladder].append(index)
    return found


def draw_ladder(
    figure: Figure, overview: Overview, rungs: Sequence[int], colours: dict[str, Any]
) -> None:
    """Draw one ladder's panel, with a line for each contender."""
    axes = figure.add_axes(_PLACE)
    heads = [overview.problems[index].rows[0] for index in rungs]
    places = np.arange(len(rungs))
    ends = []
    for contender in overview.contenders:
        rows = [overview.rows[index].get(contender) for index in rungs]
        gaps, margins = (_in_per_cent(rows, field) for field in ("gap", "gap_ci"))
        if np.isnan(gaps).all():
            continue
        own, access = overview.is_own(contender), overview.access[contender] or ""
        colour = "black" if own else colours[contender.agent]
        axes.errorbar(
            places,
            gaps,
            np.nan_to_num(margins),
            color=colour,
            marker=MARKERS.get(access, "x"),
            linestyle=LINES.get(access, ":"),
            markersize=6 if own else 4,
            linewidth=2.2 if own else 1.2,
            elinewidth=0.8,
            zorder=4 if own else 3,
        )
        last = int(np.flatnonzero(~np.isnan(gaps))[-1])
        ends.append((contender, colour, last, gaps[last]))
    axes.bar(places, np.nan_to_num(_in_per_cent(heads, "slack")).clip(min=0), 1, color="0.85")
    gap_scale(axes, 10)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1.5 * min([0, *_lowest(axes)]) - 0.5))
    axes.set(xlim=(-0.3, len(rungs) - 0.7), ylabel="gap %")
    axes.set_xticks(places, ["" if h.difficulty is None else f"{h.difficulty:,.6g}" for h in heads])
    axes.set_xlabel(short(heads[0].difficulty_name or ""))
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    figure.text(_PLACE[0], 0.94, short(heads[0].ladder or "", 34), size=11, weight="bold")
    figure.text(_PLACE[0], 0.88, short(heads[0].skill or ""), size=9, color=GREY)
    _name_lines(axes, overview, ends)


def _lowest(axes: Axes) -> list[float]:
    """The least gap of each line, so that a wide interval does not stretch the axis below 0."""
    return [float(np.nanmin(np.array(line.get_ydata(), float))) for line in axes.lines]


def _in_per_cent(rows: Sequence[Row | None], field: str) -> Array:
    return np.asarray(100 * np.array([row and getattr(row, field) for row in rows], float))


def _name_lines(
    axes: Axes, overview: Overview, ends: Sequence[tuple[Contender, Any, int, float]]
) -> None:
    """Write each agent's name beside the end of its line, as near as the other names allow."""
    if not ends:
        return
    ends = sorted(ends, key=lambda end: end[3])
    to_axes = axes.transData + axes.transAxes.inverted()
    wanted = to_axes.transform([end[2:] for end in ends])[:, 1]
    pitch = min(_NAME_HEIGHT, 1.3 / len(ends))
    # Less the room for those below it, each name's height must not fall from one to the next.
    below = pitch * np.arange(len(ends))
    heights = isotonic_regression(wanted - below).x.clip(-0.15, 1.15 - below[-1]) + below
    for (contender, colour, rung, gap), height in zip(ends, heights, strict=True):
        leader = {"arrowstyle": "-", "color": colour, "alpha": 0.35, "linewidth": 0.6}
        axes.annotate(
            short(overview.name(contender), 21),
            (rung, gap),
            (1.06, height),
            textcoords="axes fraction",
            va="center",
            size=8.5 * pitch / _NAME_HEIGHT,
            color=colour,
            weight="bold" if overview.is_own(contender) else "normal",
            arrowprops=leader | {"relpos": (0, 0.5), "patchA": None, "shrinkB": 5},
        )


def _tiled(files: Sequence[bytes]) -> bytes:
    """Pictures of one size, in rows, as one picture."""
    tiles = [imread(io.BytesIO(data)) for data in files]
    columns = math.ceil(len(tiles) / math.ceil(len(tiles) / _COLUMNS))
    tiles += [np.ones_like(tiles[0])] * (-len(tiles) % columns)
    rows = [np.hstack(tiles[first : first + columns]) for first in range(0, len(tiles), columns)]
    whole = io.BytesIO()
    imsave(whole, np.vstack(rows), format="png", metadata={"Software": None})  # type: ignore[dict-item]
    return whole.getvalue()
