"""The options that tuning found, which stand in for a learner's defaults."""

import functools
import json
from importlib import resources
from typing import Any, cast

from sdpgym.checking import Init


@functools.cache
def _table() -> dict[str, dict[str, dict[str, Any]]]:
    text = resources.files(__package__).joinpath("tuned.json").read_text(encoding="utf-8")
    table: dict[str, dict[str, dict[str, Any]]] = json.loads(text)
    return table


def tuned(init: Init) -> Init:
    """Give a learner's `__init__` the options found for its problem. The caller's own come first.

    benchmarks/tune_learners.py writes the table.
    """

    @functools.wraps(init)
    def wrapper(self: Any, problem: Any, **given: Any) -> None:
        found = _table().get(getattr(problem, "name", ""), {}).get(self.name, {})
        init(self, problem, **found | given)

    return cast(Init, wrapper)
