"""The digest of a problem's name, spaces, criterion and data, which leaves out its code."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields, is_dataclass
from pathlib import PurePath
from typing import Any

import numpy as np

from sdpgym.checking import plain
from sdpgym.model.noise import Distribution, is_scipy


def outline_digest(problem: Any) -> str:
    """The digest of a problem's shape and of its `identity()`."""
    shape = [[v.name, float(v.low), float(v.high)] for v in problem.features + problem.actions]
    facts = [problem.name, problem.sense, asdict(problem.criterion), shape, problem.identity()]
    text = json.dumps(_with_text_keys(facts), sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()


def quantiles(law: Any) -> Any:
    """A scipy distribution, as its values at 999 cumulative probabilities."""
    return (law.ppf if hasattr(law, "ppf") else law.icdf)(np.linspace(0.001, 0.999, 999))


def _with_text_keys(value: Any) -> Any:
    """The value with every mapping's keys as text, which JSON can sort."""
    if isinstance(value, Mapping):
        return {k if isinstance(k, str) else repr(k): _with_text_keys(v) for k, v in value.items()}
    return [*map(_with_text_keys, value)] if isinstance(value, list | tuple) else value


def _as_json(value: Any) -> object:
    if is_dataclass(value) and not isinstance(value, type):
        slots = {field.name: getattr(value, field.name, None) for field in fields(value)}
        return _with_text_keys(getattr(value, "__dict__", slots))
    if isinstance(value, set | frozenset | range | PurePath):
        return sorted(map(repr, value)) if isinstance(value, set | frozenset) else repr(value)
    if isinstance(value, Distribution):
        return [repr(value.values), value.probabilities]
    if is_scipy(value):
        with suppress(TypeError, ValueError):  # a family without parameters, or an array of them
            return quantiles(value)
    if isinstance(value, np.generic):
        return plain(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # Single precision, so that a last-bit difference between machines changes nothing.
        with np.errstate(over="ignore"):
            rounded = value.astype("<f4" if value.dtype.kind == "f" else "<i8") + 0
        return hashlib.sha256(rounded.tobytes()).hexdigest()
    return type(value).__name__
