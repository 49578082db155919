"""The flags that commands share, and reading KEY=VALUE pairs."""

import json
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from sdpgym.errors import SdpgymError

PROBLEM = "A catalogue name, a model file, or module:callable."
ProblemName = Annotated[str, typer.Argument(metavar="PROBLEM", help=PROBLEM)]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A problem's parameter: JSON, or a string."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Seconds = Annotated[float | None, typer.Option(help="The most time to train for.")]
Steps = Annotated[int | None, typer.Option(help="The most env steps for a learner.")]
Iterations = Annotated[int | None, typer.Option(help="The most iterations.")]


def settings(pairs: Sequence[str] | None, flag: str) -> dict[str, Any]:
    """KEY=VALUE pairs, in which a value is JSON or else a string."""
    found: dict[str, Any] = {}
    for pair in pairs or ():
        key, equals, text = pair.partition("=")
        if not (key and equals):
            raise SdpgymError(f"{flag} takes KEY=VALUE, not {pair!r}.")
        try:
            found[key] = json.loads(text)
        except (ValueError, RecursionError):
            found[key] = text
    return found
