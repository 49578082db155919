"""The reset option `observation`: from what a user gave to the states in which episodes begin."""

from typing import Any, NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns, select
from sdpgym.model.problem import Problem, check_observed


class Starts(NamedTuple):
    """The period and the state in which each of some episodes begins."""

    periods: Array
    states: Columns


def one_start(problem: Problem, given: Any) -> Starts:
    """The start of a single env, as a batch of one."""
    return _checked(problem, _numbers(problem, given, [()])[None])


def many_starts(problem: Problem, given: Any, which: Array) -> Starts:
    """The starts of the envs that `which` marks, from one observation or from a row for each env.

    The rows of the other envs may hold any numbers.
    """
    observations, envs = _numbers(problem, given, [(), which.shape]), np.flatnonzero(which)
    if observations.ndim == 1:
        periods, states = _checked(problem, observations[None])
        return Starts(periods[0 * envs], select(states, 0 * envs))
    try:
        return _checked(problem, observations[envs])
    except SdpgymError:
        for env in envs.tolist():  # to say which it is
            _checked(problem, observations[env][None], f"the observation of env {env}")
        raise


def _numbers(problem: Problem, given: Any, batches: list[tuple[int, ...]]) -> Array:
    """The observations as float32, if their shape is one of `batches` and then the features."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.array(None)
    shapes = [(*batch, len(problem.features)) for batch in batches]
    if values.dtype.kind not in "biuf" or values.shape not in shapes:
        found = f"has shape {values.shape}" if values.dtype.kind in "biuf" else "is not"
        hint = " reset() returns (observation, info)." * (
            isinstance(given, tuple) and not values.ndim
        )
        raise SdpgymError(
            f"The option observation must be an array of numbers with shape "
            f"{' or '.join(map(str, shapes))}, but this {found}.{hint}"
        )
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _checked(problem: Problem, observations: Array, what: str = "this observation") -> Starts:
    try:
        for _, place in np.argwhere(~np.isfinite(observations))[:1]:
            raise SdpgymError(f"{problem.features[place].name} is NaN or infinite.")
        periods, states = problem.states_at(observations)
        check_observed(problem, periods, states, observations)
    except SdpgymError as error:
        raise SdpgymError(f"{problem.name} cannot start from {what}: {error}") from None
    return Starts(periods, states)
