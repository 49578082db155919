"""Pictures of an episode: a history for any problem, and a map for the bowser."""

import functools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdpgym.envs.frames import Frame
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem
from sdpgym.problems.bowser.routing import CISTERN, Bowser

_RECENT, _LEAST_SHOWN = 120, 12
_MOST_LINES = 8


def picture(problem: Problem, frames: Sequence[Frame]) -> Array:
    """The episode so far, as 480 by 640 RGB pixels."""
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    canvas = FigureCanvasAgg(figure)
    total = sum(sum(frame.costs.values()) for frame in frames) * problem.sign + 0.0
    kind = "cost" if problem.sense == "min" else "profit"
    title = f"{problem.name}, step {frames[-1].elapsed}: {kind} so far {total:,.2f}"
    figure.suptitle(title, parse_math=False)
    _draw(problem, frames, figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


@functools.singledispatch
def _draw(problem: Problem, frames: Sequence[Frame], figure: Figure) -> None:
    frames = frames[-_RECENT:]
    steps = np.array([frame.elapsed for frame in frames])
    above, below = figure.subplots(2, sharex=True)
    figure.subplots_adjust(left=0.12, right=0.73, top=0.9)
    shown = [
        (k, f.name) for k, f in enumerate(problem.features) if f.name not in ("period", "node")
    ]
    for index, name in shown[:_MOST_LINES] or [(0, problem.features[0].name)]:
        above.plot(steps, [frame.observation[index] for frame in frames], ".-", label=name)
    rising, falling = np.zeros((2, len(frames)))
    for name in problem.parts[:_MOST_LINES]:
        paid = np.array([frame.costs.get(name, 0.0) for frame in frames])
        below.bar(steps - 0.5, paid, 0.8, np.where(paid < 0, falling, rising), label=name)
        rising, falling = rising + paid.clip(min=0), falling + paid.clip(max=0)
    for axes, label in (above, "observed"), (below, "cost"):
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", scilimits=(-3, 3))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    end = max(steps[-1], steps[0] + min(problem.criterion.length, _LEAST_SHOWN))
    below.set(xlabel="step", xlim=(steps[0] - 0.2, end + 0.2))
    below.use_sticky_edges = False
    below.xaxis.set_major_locator(MaxNLocator(integer=True))


@_draw.register
def _draw_bowser(problem: Bowser, frames: Sequence[Frame], figure: Figure) -> None:
    period, *state = (int(entry) for entry in frames[-1].observation)
    site = problem.site
    chart, gauges = figure.subplots(1, 2, width_ratios=[3, 1])
    figure.subplots_adjust(left=0.01, right=0.97, top=0.9, wspace=0.25)
    points = _draw_roads(problem, chart)
    chart.scatter(*points[state[0]], 700, "none", edgecolors="tab:red", linewidths=3, zorder=4)
    places = np.array(problem.places(min(period, site.periods - 1), state))
    for node in np.unique(places):
        label = "asset " + ", ".join(map(str, np.flatnonzero(places == node)))
        chart.text(*points[node] * 1.27, label, color="tab:green", ha="center", va="center")
    names = ["bowser", *(f"asset {asset}" for asset in range(site.assets))]
    fuel, sizes = [state[1], *problem.tanks(state)], [site.bowser_capacity, *site.tank_capacity]
    colours = ["tab:red"] + ["tab:green"] * site.assets
    full = gauges.barh(names, 1, color="0.92")
    gauges.barh(names, np.divide(fuel, np.maximum(sizes, 1)), color=colours, alpha=0.6)
    labels = [f"{level} of {size}" for level, size in zip(fuel, sizes, strict=True)]
    gauges.bar_label(full, labels, label_type="center")
    gauges.set(xticks=[], xlim=(0, 1), xlabel="fuel")
    gauges.invert_yaxis()


def _draw_roads(problem: Bowser, chart: Axes) -> Array:
    """Draw the graph on a circle, and return where its nodes lie."""
    site = problem.site
    angles = np.linspace(0, 2 * np.pi, site.nodes, endpoint=False)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    arrow = {"arrowstyle": "-|>", "color": "0.6", "shrinkA": 11, "shrinkB": 11}
    for origin, target, _ in site.arcs:
        if origin != target:
            chart.annotate("", tuple(points[target]), tuple(points[origin]), arrowprops=arrow)
    colours = ["gold" if node == CISTERN else "lightblue" for node in range(site.nodes)]
    chart.scatter(points[:, 0], points[:, 1], 380, colours, zorder=3)
    for node, (x, y) in enumerate(points):
        chart.text(x, y, str(node), ha="center", va="center", zorder=5)
    chart.set(xlim=(-1.5, 1.5), ylim=(-1.4, 1.4), aspect="equal")
    chart.set_axis_off()
    return points
