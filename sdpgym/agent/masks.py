"""Action masks that a caller hands to `predict`."""

from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.options import Menu
from sdpgym.model.problem import Problem


def read_masks(problem: Problem, given: Any, count: int) -> Array:
    """The masks as bools, in a row for each observation with the action's parts end to end.

    Args:
        problem: Whose actions are masked.
        given: Such rows, one row for all, or the tuple in a single env's `info`.
        count: How many observations there are.
    """
    width = sum(part.size for part in problem.actions)
    try:
        rows = np.hstack(given) if isinstance(given, tuple) and count == 1 else given
        masks = np.asarray(rows, bool)
    except (TypeError, ValueError):
        masks = np.zeros(0, bool)
    if masks.shape not in ((width,), (count, width)):
        raise SdpgymError(
            f"action_masks must have shape ({width},) or ({count}, {width}), as the env's "
            "action_masks() gives it."
        )
    masks = np.broadcast_to(masks, (count, width))
    for part, mask in zip(problem.actions, _by_part(problem, masks), strict=True):
        if not mask.any(axis=1).all():
            raise SdpgymError(f"action_masks allows no value of {part.name}.")
    return masks


def nearest_allowed(problem: Problem, actions: Array, masks: Array) -> Array:
    """The actions, with each value that the masks rule out moved to the nearest allowed one."""
    rows, columns = np.arange(len(actions)), np.reshape(actions, (len(actions), -1)).astype(int).T
    moved = [
        Menu(mask).repairs[rows, values]
        for mask, values in zip(_by_part(problem, masks), columns, strict=True)
    ]
    return np.column_stack(moved).reshape(np.shape(actions))


def _by_part(problem: Problem, masks: Array) -> list[Array]:
    return np.split(masks, np.cumsum([part.size for part in problem.actions])[:-1], axis=1)
