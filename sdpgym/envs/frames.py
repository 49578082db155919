"""What an env keeps of each step to show the episode, and the users' functions that draw it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from sdpgym.checking import check_function
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem


class Frame(NamedTuple):
    """An observation, with the action and the costs that led to it."""

    elapsed: int
    observation: list[float]
    action: list[float]
    costs: dict[str, float]

    @classmethod
    def of(cls, elapsed: int, observation: Array, action: Any, costs: dict[str, float]) -> "Frame":
        """A frame that shares nothing with what the env hands out."""
        chosen = [] if action is None else np.ravel(action).tolist()
        return cls(elapsed, observation.tolist(), chosen, dict(costs))


Drawing: TypeAlias = Callable[[Any, Sequence[Frame], Any], object]
"""A function of a problem, an episode's frames so far, and the matplotlib axes to draw on."""
REGISTERED: WeakKeyDictionary[Problem | type[Problem], Drawing] = WeakKeyDictionary()


def register_picture(problem: Problem | type[Problem], draw: Drawing) -> None:
    """Give a problem its own picture in the render mode "rgb_array".

    The picture's size, its title and the chart of costs below it stay as they are.

    Args:
        problem: One problem, or a class to cover all of its instances and its subclasses.
        draw: `draw(problem, frames, axes)` draws on matplotlib axes. `frames` is the episode so
            far, the latest step last. Each has the steps `elapsed`, the `observation`, the `action`
            that was asked for, and the named `costs`. The last two are empty in the first frame.
    """
    if not issubclass(problem if isinstance(problem, type) else type(problem), Problem):
        raise SdpgymError(f"A picture is for a problem or for its class, not {problem!r:.60}.")
    check_function("draw", draw, "problem, frames, axes")
    REGISTERED[problem] = draw
