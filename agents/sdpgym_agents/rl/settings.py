"""The values behind a learner's options whose default is "tuned"."""

import functools
import json
import os
from importlib import resources
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field

from sdpgym.model.criteria import Average
from sdpgym.model.problem import Problem

Tuned: TypeAlias = Literal["tuned"]
Folder: TypeAlias = Annotated[
    str,
    Field(pattern=r"^[^\x00]+$"),
    BeforeValidator(lambda given: os.fspath(given) if isinstance(given, os.PathLike) else given),
]


@functools.cache
def _table() -> dict[str, dict[str, dict[str, Any]]]:
    text = resources.files(__package__).joinpath("tuned.json").read_text(encoding="utf-8")
    table: dict[str, dict[str, dict[str, Any]]] = json.loads(text)
    return table


def kind_of(problem: Problem) -> str:
    """The kind of problem, by its action and its criterion. Learners are tuned once for each."""
    if problem.continuous:
        return "continuous actions"
    if any(part.categorical for part in problem.actions):
        return "actions with labels"
    return "amounts, average" if isinstance(problem.criterion, Average) else "amounts, total"


def tuned_options(problem: Problem, learner: str) -> dict[str, Any]:
    """What benchmarks/tune_learners.py found best for the problem's name, or else for its kind."""
    table = _table()
    return table.get(problem.name, table.get(kind_of(problem), {})).get(learner, {})
