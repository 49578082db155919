"""The heat map of gaps as a picture, for Markdown and for papers. The page has it as a table."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from sdpgym.reports.overview import Overview, reference_of
from sdpgym.reports.plotting import GREY, INK, Picture, png, short

# In inches, which are the axes' units. The origin is the cells' upper left, and y runs down.
_HEIGHT, _NARROWEST, _WIDEST, _ALL = 0.25, 0.37, 0.75, 7.5
_LETTER = 0.072


def heat_map(overview: Overview) -> Picture:
    """A line for each problem and a column for each agent, coloured by the gap."""
    width = min(max(_ALL / len(overview.contenders), _NARROWEST), _WIDEST)
    right, bottom = width * len(overview.contenders), _HEIGHT * len(overview.problems)
    figure = Figure(figsize=(right, bottom))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, right), ylim=(bottom, 0))
    axes.set_axis_off()
    for line, own in enumerate(overview.cells()):
        for column, cell in enumerate(own):
            x, y = column * width, line * _HEIGHT
            _box(axes, x, y, width, _HEIGHT, cell.band.fill if cell else "#f8f9fa")
            if cell:
                _text(axes, x + width / 2, y + _HEIGHT / 2, cell.text, color=cell.band.ink)
    _label_agents(overview, axes, width, bottom)
    left = _label_problems(overview, axes, right)
    x = left
    for band in overview.bands():
        _box(axes, x, bottom + 0.17, 0.2, 0.18, band.fill)
        _text(axes, x + 0.24, bottom + 0.26, band.label, ha="left", color=GREY)
        x += 0.38 + _LETTER * len(band.label)
    title = "Gap in per cent from the optimum or the bound, by agent and by what it had"
    _text(axes, left, bottom + 0.55, title, ha="left", color=GREY)
    data = png(figure, 120, bbox_inches="tight", pad_inches=0.12)
    return Picture("gaps", "Blue cells are within 5% of the optimum or the bound.", data)


def _label_agents(overview: Overview, axes: Axes, width: float, bottom: float) -> None:
    for column, contender in enumerate(overview.contenders):
        weight = "bold" if overview.is_own(contender) else "normal"
        slanted = {"ha": "left", "rotation": 50, "rotation_mode": "anchor", "weight": weight}
        _text(
            axes, (column + 0.45) * width, -0.3, short(overview.name(contender), 26), 9, **slanted
        )
    x = 0.0
    for name, count in overview.groups():
        span = count * width
        _box(axes, x, -0.23, span, 0.21, "#e3e6eb")
        _text(axes, x + span / 2, -0.125, name, min(8, 110 * span / len(name)))
        axes.plot([x, x], [-0.23, bottom], color="white", linewidth=3, clip_on=False)
        x += span


def _label_problems(overview: Overview, axes: Axes, right: float) -> float:
    """Name each line and its reference, and return the left edge of the names."""
    names = [short(standing.comparison.label, 36) for standing in overview.problems]
    for line, (name, standing) in enumerate(zip(names, overview.problems, strict=True)):
        y = (line + 0.5) * _HEIGHT
        _text(axes, -0.08, y, name, 9, ha="right")
        _text(axes, right + 0.08, y, reference_of(standing), ha="left", color=GREY)
    skills = [(short(skill, 32), count) for skill, count in overview.skills()]
    left = -0.3 - _LETTER * (max(map(len, names)) + max(len(skill) for skill, _ in skills))
    y = 0.0
    for skill, count in skills if any(skill for skill, _ in skills) else []:
        axes.plot([left, right], [y, y], color="#aab1bb", linewidth=0.7, clip_on=False)
        _text(axes, left, y + _HEIGHT / 2, skill, ha="left", color=GREY, style="italic")
        y += count * _HEIGHT
    return left


def _box(axes: Axes, x: float, y: float, width: float, height: float, fill: str) -> None:
    box = Rectangle((x, y), width, height, facecolor=fill, edgecolor="white", clip_on=False)
    axes.add_artist(box)


def _text(axes: Axes, x: float, y: float, text: str, size: float = 8.5, **style: Any) -> None:
    usual: dict[str, Any] = {"size": size, "ha": "center", "va": "center", "color": INK}
    axes.text(x, y, text, **usual | style)
