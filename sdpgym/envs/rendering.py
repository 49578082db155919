"""Showing an episode as text or as a picture."""

from collections.abc import Iterable, Sequence

from gymnasium.error import ResetNeeded

from sdpgym.envs.frames import Frame
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem


def render(problem: Problem, frames: Sequence[Frame], mode: str | None) -> str | Array | None:
    """The episode so far in one of Gymnasium's render modes. "human" prints the text."""
    if mode is None:
        return None
    if not frames:
        raise ResetNeeded("There is nothing to show yet. Call reset() first.")
    if mode == "rgb_array":
        from sdpgym.envs.pictures.canvas import picture  # loads matplotlib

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
    entries = (f"{name} {value + 0.0:.6g}" for name, value in zip(names, values, strict=True))
    return f"  {heading:<6} {', '.join(entries)}"
