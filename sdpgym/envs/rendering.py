"""Showing an episode as text or as a picture."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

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


def render(problem: Problem, frames: Sequence[Frame], mode: str | None) -> str | Array | None:
    """The episode so far in one of Gymnasium's render modes. "human" prints the text."""
    if mode is None:
        return None
    if not frames:
        raise ResetNeeded("There is nothing to show yet. Call reset() first.")
    if mode == "rgb_array":
        from sdpgym.envs.pictures import picture  # loads matplotlib

        return picture(problem, frames)
    if mode == "ansi":
        return _text(problem, frames[-1])
    print(_text(problem, frames[-1]))
    return None


def _text(problem: Problem, frame: Frame) -> str:
    lines = [f"{problem.name}, step {frame.elapsed}"]
    if frame.action:
        lines.append(_line("asked", (part.name for part in problem.actions), frame.action))
        lines.append(_line("paid", frame.costs, frame.costs.values()))
    lines.append(_line("now", (feature.name for feature in problem.features), frame.observation))
    return "\n".join(lines)


def _line(heading: str, names: Iterable[str], values: Iterable[float]) -> str:
    entries = (f"{name} {value:.6g}" for name, value in zip(names, values, strict=True))
    return f"  {heading:<6} {', '.join(entries)}"
