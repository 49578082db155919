"""The shapes from which scenes are built, and what a scene may read of an episode."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from sdpgym.envs.frames import Drawing, Frame
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem

WIDTH, HEIGHT = 640, 320
"""A scene's size in pixels, which are its units. The origin is at the lower left."""
INK, GREY, PALE, WHITE = "#1c2430", "#7b8594", "#e8ebef", "#ffffff"
BLUE, SKY, GREEN, RED = "#2b7bba", "#9ccbee", "#3d9a5b", "#cf3f3f"
GOLD, ORANGE, WOOD, BROWN = "#f2c14e", "#ea8a2a", "#d9a566", "#8a5f34"
Point: TypeAlias = tuple[float, float] | Array
_PLACE = (0, 0.26, 1, HEIGHT / 480)
_TURN = np.linspace(0, 2 * np.pi, 32, endpoint=False)
_ROUNDING = 1e-4  # what float32 actions leave in a store that was to be emptied
_Kind = TypeVar("_Kind", bound=Problem)


class MissingFeatureError(LookupError):
    """A scene asked for a feature that the problem does not observe."""


class Moment:
    """The latest frame of an episode, with the observation's entries by name."""

    def __init__(self, problem: Problem, frames: Sequence[Frame]) -> None:
        self.frames = frames
        self.elapsed, observation, self.action, self._costs = frames[-1]
        self._seen = {
            feature.name: value if abs(value) > _ROUNDING else 0.0
            for feature, value in zip(problem.features, observation, strict=True)
        }

    def __contains__(self, name: str) -> bool:
        return name in self._seen

    def __getitem__(self, name: str) -> float:
        if name not in self._seen:
            raise MissingFeatureError(name)
        return self._seen[name]

    def vector(self, stem: str, stop: int, start: int = 0) -> Array:
        """The features `stem_k`, for k from `start` up to but not including `stop`."""
        return np.array([self[f"{stem}_{index}"] for index in range(start, stop)])

    def count(self, stem: str) -> int:
        """How many of the features `stem_0`, `stem_1`, ... there are."""
        return next(k for k in range(len(self._seen) + 1) if f"{stem}_{k}" not in self)

    def place(self, graph: PolicyGraph) -> object:
        """The second half of the node's label, as in (week, place). None once the episode ends."""
        node = int(self["node" if graph.observes_node else "period"])
        label = graph.nodes[node].label if 0 <= node < len(graph.nodes) else None
        return label[1] if isinstance(label, tuple) else None

    def cost(self, part: str) -> float:
        """One part of the last step's cost."""
        return self._costs.get(part, 0.0)

    def units(self, part: str, price: float) -> float | None:
        """The units on which the last step paid a price, or None if that cannot be told."""
        return abs(self.cost(part)) / price if price and self.action else None


class Sketch:
    """Shapes and labels. Each shape covers those before it, and labels lie above them all."""

    def __init__(self) -> None:
        self._shapes: list[tuple[Array, str, str, float]] = []
        self._labels: list[tuple[float, float, str, dict[str, Any]]] = []

    def line(self, points: Sequence[Point] | Array, colour: str = GREY, width: float = 1) -> None:
        """A line through some points."""
        self._shapes.append((np.array(points, float), "none", colour, width))

    def polygon(self, points: Sequence[Point] | Array, fill: str, edge: str = "none") -> None:
        """A filled shape."""
        self._shapes.append((np.array([*points, points[0]], float), fill, edge, 0.8))

    def box(
        self, x: float, y: float, width: float, height: float, fill: str, edge: str = "none"
    ) -> None:
        """A rectangle, from its lower left corner."""
        self.polygon([(x, y), (x + width, y), (x + width, y + height), (x, y + height)], fill, edge)

    def disc(self, x: float, y: float, radius: float, fill: str, edge: str = "none") -> None:
        """A circle, from its centre."""
        self.polygon(radius * np.column_stack([np.cos(_TURN), np.sin(_TURN)]) + (x, y), fill, edge)

    def arrow(self, start: Point, end: Point, colour: str = GREY, width: float = 1.5) -> None:
        """A straight arrow. It is left out if it is too short to have a direction."""
        tip = np.array(end, float)
        if (length := float(np.hypot(*(tip - start)))) < 1:
            return
        along = (tip - start) / length * (5 + 1.5 * width)
        across = np.array([-along[1], along[0]]) / 2
        self.line([start, tip - 0.9 * along], colour, width)
        self.polygon([tip, tip - along + across, tip - along - across], colour)

    def gauge(
        self, x: float, y: float, width: float, height: float, share: float, colour: str
    ) -> None:
        """A bar that is filled to a share from the left."""
        self.box(x, y, width, height, PALE)
        self.box(x, y, width * min(max(share, 0), 1), height, colour)

    def tank(
        self, x: float, y: float, width: float, height: float, share: float, colour: str
    ) -> None:
        """A bar that is filled to a share from below."""
        self.box(x, y, width, height, PALE)
        self.box(x, y, width, height * min(max(share, 0), 1), colour)

    def bars(
        self, x: float, y: float, width: float, heights: Array, colours: str | Sequence[str]
    ) -> None:
        """Bars side by side within a width, with their heights in pixels."""
        step = width / max(len(heights), 1)
        fills = [colours] * len(heights) if isinstance(colours, str) else colours
        for index, (height, fill) in enumerate(zip(heights, fills, strict=True)):
            self.box(x + (index + 0.1) * step, y, 0.8 * step, height, fill)
        self.line([(x, y), (x + width, y)], GREY, 0.8)

    def label(
        self,
        x: float,
        y: float,
        text: str,
        colour: str = INK,
        size: float = 9,
        align: str = "center",
        bold: bool = False,
    ) -> None:
        """Text around a point, or to one side of it. Its size is in points."""
        style = {"color": colour, "size": size, "ha": align, "weight": "bold" if bold else "normal"}
        self._labels.append((x, y, text, style))

    def note(self, x: float, y: float, text: str, align: str = "center") -> None:
        """A small grey label."""
        self.label(x, y, text, "#566070", 8, align)

    def show(self, axes: Axes) -> None:
        """Put it all on some axes, which then fill the picture's width and show no scales."""
        axes.set(position=_PLACE, xlim=(0, WIDTH), ylim=(0, HEIGHT))
        axes.set_axis_off()
        outlines, fills, edges, widths = zip(*self._shapes, strict=True)
        shapes = PolyCollection(
            outlines, closed=False, facecolors=fills, edgecolors=edges, linewidths=widths
        )
        axes.add_collection(shapes, autolim=False)
        for x, y, text, style in self._labels:
            axes.text(x, y, text, va="center_baseline" if "\n" not in text else "center", **style)


def sketched(scene: Callable[[_Kind, Moment, Sketch], None]) -> Drawing:
    """Turn a function that fills a `Sketch` into one that `register_picture` would take."""

    @functools.wraps(scene)
    def draw(problem: _Kind, frames: Sequence[Frame], axes: Axes) -> None:
        sketch = Sketch()
        scene(problem, Moment(problem, frames), sketch)
        sketch.show(axes)

    return draw


def amount(value: float) -> str:
    """A number in a few characters, such as 7, 5.5, 1,240 or 59.4k."""
    for size, suffix in (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if abs(value) >= max(size, 1e4):
            return f"{value / size:.3g}{suffix}"
    return f"{value:z,.0f}" if abs(value) >= 100 else f"{round(value, 12):z.3g}"


def share_of(part: float, whole: float) -> float:
    """A ratio that is 0 where the whole is."""
    return part / whole if whole else 0.0


def shortened(name: str, most: int) -> str:
    """A user's name on one line of at most so many characters."""
    text = " ".join(name.split())
    return text if len(text) <= most else f"{text[: most - 1]}…"
