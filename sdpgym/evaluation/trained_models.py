"""Checks that a Stable-Baselines3 model is scored on observations like those it was trained on."""

from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces

from sdpgym.envs.spaces import action_codec, observation_space
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem

_NORMALISED_LIMIT = 10  # where VecNormalize clips by default
_ROUNDING = 1e-4


def normaliser_of(model: Any) -> Any:
    """The `VecNormalize` that is attached to a model, or None."""
    return getattr(model, "get_vec_normalize_env", lambda: None)()


def trained_on(model: Any) -> Problem | None:
    """The problem of the env that is attached to a model, if the model has that env's spaces."""
    with suppress(AttributeError):
        inner = model.get_env().unwrapped
        problem = getattr(inner, "problem", None) or inner.envs[0].unwrapped.problem
        if isinstance(problem, Problem) and (model.observation_space, model.action_space) == (
            observation_space(problem),
            action_codec(problem).space(),
        ):
            return problem
    return None


def check_model(problem: Problem, model: Any) -> None:
    """Refuse a model that would misread the problem's observations, or whose actions would be.

    Args:
        problem: The problem whose observations the model is to be given.
        model: Anything with `predict`. What it does not say about itself is not checked.
    """
    expected, space = observation_space(problem), getattr(model, "observation_space", None)
    if (shape := getattr(space, "shape", expected.shape)) != expected.shape:
        raise SdpgymError(
            f"The model observes shape {shape}, but {problem.name} gives {expected.shape}. "
            "If it was trained behind a wrapper, pass a function that applies the wrapper."
        )
    if not isinstance(space, spaces.Box):
        return
    if _lost_normalisation(problem, model, space if space.is_bounded() else expected):
        raise SdpgymError(
            "The model was trained on normalised observations, but no longer has their statistics. "
            "Restore them with model.set_env(VecNormalize.load(path, envs)), or pass a function "
            "that normalises an observation and calls predict."
        )
    if isinstance(problem, PolicyGraph) and space.is_bounded():
        states = [f.name in problem.states.names for f in problem.features]
        ranges = np.array([[box.low[states], box.high[states]] for box in (space, expected)])
        if not np.allclose(*ranges):
            raise SdpgymError(
                f"The model was trained on another problem, whose states have other bounds than "
                f"{problem.name}'s, so its actions may be on another scale. Say which with "
                "model.set_env(sdpgym.make(that_problem))."
            )


def _lost_normalisation(problem: Problem, model: Any, space: spaces.Box) -> bool:
    """A saved model does not keep its wrappers, but it keeps its last observations."""
    if (normaliser := normaliser_of(model)) is not None:
        trained = getattr(model, "num_timesteps", 0) > 0
        return bool(trained and normaliser.norm_obs and normaliser.obs_rms.count < 1)
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if last is not None and not _could_be_raw(problem, last, space):
        return True
    # An on-policy model sets the second only under VecNormalize, which may have scaled the rewards
    # alone. Then the observations show it, by an entry that scaling would not have given.
    if original is None or not hasattr(model, "n_steps") or hasattr(model, "buffer_size"):
        return False
    if last is None:
        return True
    whole = (last == last.round()) & (last != 0) & (abs(last) != _NORMALISED_LIMIT)
    return not (np.array_equal(last, original) or (whole | (abs(last) > _NORMALISED_LIMIT)).any())


def _could_be_raw(problem: Problem, observations: Array, space: spaces.Box) -> bool:
    counted = problem.variables if isinstance(problem, DynamicProgram) else ()
    whole = observations[
        :, [f.categorical or any(f is v for v in counted) for f in problem.features]
    ]
    slack = _ROUNDING * (1 + abs(observations))
    inside = (observations >= space.low - slack) & (observations <= space.high + slack)
    return bool(inside.all() and (whole == whole.round()).all())
