"""What an env keeps of each step, to show the episode."""

from typing import Any, NamedTuple

import numpy as np

from sdpgym.model.columns import Array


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
