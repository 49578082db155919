"""A problem's Gymnasium spaces, and the checking of actions against them."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.problem import Problem


def observation_space(problem: Problem) -> spaces.Box:
    """A flat float32 box. A feature that never varies gets some width, as the checkers ask."""
    low = np.array([feature.low for feature in problem.features], np.float32)
    high = np.array([feature.high for feature in problem.features], np.float32)
    return spaces.Box(low, np.where(high > low, high, low + np.maximum(1, abs(low))))


class DiscreteActions:
    """Actions of one or several whole numbers, each counted from 0."""

    def __init__(self, problem: Problem) -> None:
        self._variables = problem.actions
        self.sizes = [variable.size for variable in problem.actions]
        self.shape = () if len(self.sizes) == 1 else (len(self.sizes),)
        self._limits = np.array(self.sizes, np.uint64)[:, None]

    def space(self) -> spaces.Space[Any]:
        """A new action space."""
        return spaces.MultiDiscrete(self.sizes) if self.shape else spaces.Discrete(self.sizes[0])

    def one(self, action: Any) -> Columns:
        """One action as columns."""
        if not self.shape:
            if type(action) in (int, np.int64) and 0 <= action < self.sizes[0]:
                return (int(action),)
        elif type(action) is np.ndarray and action.shape == self.shape and action.dtype.kind == "i":
            values: list[int] = action.tolist()
            if min(values) >= 0 and all(map(int.__lt__, values, self.sizes)):
                return values
        checked = _numbers(action, self.shape)
        return [column.item() for column in self.many(checked[None], 1)]

    def many(self, actions: Any, count: int) -> Columns:
        """A batch of actions as columns."""
        given = _numbers(actions, (count, *self.shape)).reshape(count, -1).T
        exact = given.dtype.kind != "f"
        columns = (given if exact else given.clip(-1, 2**53)).astype(np.int64, order="C")
        wrong = columns.view(np.uint64) >= self._limits  # a negative number wraps to a huge one
        if not exact:
            wrong |= columns != given
        if wrong.any():
            part, row = np.argwhere(wrong)[0]
            raise SdpgymError(
                f"The action's {self._variables[part].name} cannot be {given[part, row]}: it is "
                f"a whole number from 0 to {self.sizes[part] - 1}."
            )
        return list(columns)


class ContinuousActions:
    """Actions in [-1, 1]. A value beyond is clipped, as Gaussian policies expect."""

    def __init__(self, problem: Problem) -> None:
        self.sizes: list[int] = []
        self.shape = (len(problem.actions),)

    def space(self) -> spaces.Space[Any]:
        """A new action space."""
        return spaces.Box(-1, 1, self.shape, np.float32)

    def one(self, action: Any) -> Columns:
        """One action as a single column."""
        if type(action) is np.ndarray and action.shape == self.shape and action.dtype.kind == "f":
            for value in action.tolist():
                if not -1.0 <= value <= 1.0:
                    break
            else:
                return (action,)
        return (_numbers(action, self.shape).astype(float).clip(-1, 1),)

    def many(self, actions: Any, count: int) -> Columns:
        """A batch of actions as a single column."""
        return (_numbers(actions, (count, *self.shape)).astype(float).clip(-1, 1),)


def _numbers(action: Any, shape: tuple[int, ...]) -> Array:
    try:
        values = np.asarray(action)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise SdpgymError(f"An action is made of numbers, but this one is {action!r:.60}.")
    if values.shape != shape:
        raise SdpgymError(f"The action has shape {values.shape}; it must have shape {shape}.")
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise SdpgymError("The action holds NaN. Check the policy's inputs and weights.")
    return values


def action_codec(problem: Problem) -> DiscreteActions | ContinuousActions:
    """What makes the problem's action space and reads its actions."""
    return ContinuousActions(problem) if problem.continuous else DiscreteActions(problem)
