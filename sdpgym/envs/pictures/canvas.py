"""A whole picture: a title, the problem's scene, and the costs of the episode so far."""

import warnings
from collections.abc import Sequence

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from sdpgym.envs.frames import REGISTERED, Drawing, Frame
from sdpgym.envs.pictures import applications, bowser, cheese, history, hydro, inventory, tiger
from sdpgym.envs.pictures.sketch import INK, MissingFeatureError, amount, shortened
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem

_SCENES: dict[object, Drawing] = {
    kind: scene
    for family in (applications, bowser, cheese, hydro, inventory, tiger)
    for kind, scene in family.SCENES.items()
}
# A user's style could hide the text, and a name is never a formula.
_STYLE = ["default", {"text.parse_math": False, "font.size": 9, "axes.edgecolor": "0.6"}]
_SCENE_PLACE = (0.115, 0.33, 0.685, 0.58)
_COSTS_PLACE = (0.115, 0.085, 0.685, 0.155)


def picture(problem: Problem, frames: Sequence[Frame]) -> Array:
    """The episode so far, as 480 by 640 RGB pixels."""
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(6.4, 4.8), dpi=100)
        canvas = FigureCanvasAgg(figure)
        figure.text(0.5, 0.96, _title(problem, frames), size=11, ha="center", va="center", c=INK)
        _draw_scene(problem, frames, figure.add_axes(_SCENE_PLACE))
        history.draw_costs(problem, frames, figure.add_axes(_COSTS_PLACE))
        canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[no-untyped-call]


def scene_of(problem: Problem) -> Drawing:
    """The function that draws a problem: its own, or its nearest class's, or else a chart."""
    for owner in problem, *type(problem).__mro__:
        if found := REGISTERED.get(owner) or _SCENES.get(owner):  # type: ignore[call-overload]
            return found
    return history.draw_observations


def _draw_scene(problem: Problem, frames: Sequence[Frame], axes: Axes) -> None:
    try:
        scene_of(problem)(problem, frames, axes)
    except MissingFeatureError:  # a subclass that observes other things than its parent
        history.draw_observations(problem, frames, axes)


def _title(problem: Problem, frames: Sequence[Frame]) -> str:
    total = sum(sum(frame.costs.values()) for frame in frames) * problem.sign
    kind = "cost" if problem.sense == "min" else "profit"
    figure = f"{total:z,.2f}" if abs(total) < 1e5 else amount(total)
    return f"{shortened(problem.name, 32)}, step {frames[-1].elapsed}: {kind} so far {figure}"
