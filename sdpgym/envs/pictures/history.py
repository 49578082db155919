"""Charts of an episode's latest steps, which suit any problem."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from sdpgym.envs.frames import Frame
from sdpgym.envs.pictures.sketch import amount, shortened
from sdpgym.model.problem import Problem

_RECENT, _LEAST_SHOWN = 120, 12
_MOST_LINES, _MOST_PARTS = 10, 6


def draw_observations(problem: Problem, frames: Sequence[Frame], axes: Axes) -> None:
    """A line for each of the first few features. It is the scene of a problem that has no other."""
    frames = frames[-_RECENT:]
    steps = [frame.elapsed for frame in frames]
    names = [feature.name for feature in problem.features]
    shown = [k for k, name in enumerate(names) if name not in ("period", "node")] or [0]
    for index in shown[:_MOST_LINES]:
        axes.plot(steps, [frame.observation[index] for frame in frames], ".-")
    axes.ticklabel_format(axis="y", scilimits=(-3, 3))
    _finish(problem, frames, axes, "observed", [names[index] for index in shown], _MOST_LINES)


def draw_costs(problem: Problem, frames: Sequence[Frame], axes: Axes) -> None:
    """A bar for each step, stacked from the parts of its cost or of its profit."""
    frames = frames[-_RECENT:]
    ends = np.array([frame.elapsed for frame in frames])
    edges = np.column_stack([ends - 0.9, ends - 0.9, ends - 0.1, ends - 0.1])
    rising, falling = np.zeros((2, len(frames)))
    for index, name in enumerate(problem.parts):
        paid = problem.sign * np.array([frame.costs.get(name, 0.0) for frame in frames])
        base = np.where(paid < 0, falling, rising)
        heights = np.column_stack([base, base + paid, base + paid, base])
        colour = f"C{index}" if index < _MOST_PARTS else "0.7"
        bars = PolyCollection([*np.dstack([edges, heights])], facecolors=colour, linewidths=0)
        axes.add_collection(bars, autolim=False)
        rising, falling = rising + paid.clip(min=0), falling + paid.clip(max=0)
    low, high = (
        float(np.nan_to_num(end, posinf=0, neginf=0)) for end in (min(falling), max(rising))
    )
    axes.set(ylim=(1.05 * low, 1.05 * high if high > low else 1))
    axes.set_xlabel("step", labelpad=1)
    kind = "cost" if problem.sense == "min" else "profit"
    _finish(problem, frames, axes, kind, problem.parts, _MOST_PARTS)
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: amount(value)))


def _finish(
    problem: Problem,
    frames: Sequence[Frame],
    axes: Axes,
    label: str,
    names: Sequence[str],
    most: int,
) -> None:
    """Label a chart, and name its first `most` series beside it in their colours."""
    first, last = frames[0].elapsed, frames[-1].elapsed
    end = max(last, first + min(problem.criterion.length, _LEAST_SHOWN))
    axes.set(xlim=(first - 0.2, end + 0.2), ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    key = [(f"■ {shortened(name, 15)}", f"C{index}") for index, name in enumerate(names[:most])]
    key += [(f"and {len(names) - most} more", "0.45")] * (len(names) > most)
    for row, (text, colour) in enumerate(key):
        axes.annotate(
            text,
            (1, 1),
            (8, -10.5 * row),
            "axes fraction",
            "offset points",
            va="top",
            size=8,
            color=colour,
        )
