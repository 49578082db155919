"""The values behind a learner's options whose default is "tuned"."""

import functools
import json
from importlib import resources
from typing import Any, Literal, TypeAlias

Tuned: TypeAlias = Literal["tuned"]


@functools.cache
def _table() -> dict[str, dict[str, dict[str, Any]]]:
    text = resources.files(__package__).joinpath("tuned.json").read_text(encoding="utf-8")
    table: dict[str, dict[str, dict[str, Any]]] = json.loads(text)
    return table


def tuned_options(problem: str, learner: str) -> dict[str, Any]:
    """The options that benchmarks/tune_learners.py found best, by the two names. Often none."""
    return _table().get(problem, {}).get(learner, {})
