"""The `sdpgym` command."""

import sys
from collections.abc import Sequence

import typer

from sdpgym.cli import leaderboards, models, policies
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import printable

__all__ = ["main"]

app = typer.Typer(
    help="The reinforcement-learning benchmark in which the optimum is known.",
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command("list")(models.list_problems)
app.command()(policies.solve)
app.command("evaluate")(policies.evaluate_stored)
app.command()(leaderboards.bench)
app.command()(leaderboards.report)
app.command()(models.convert)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one line and exit code 2."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    try:
        code = app(given or ["--help"], prog_name="sdpgym", standalone_mode=False)
    except SdpgymError as error:
        code = _complain(str(error))
    except Exception as error:
        # Typer's usage errors, whose class moves between its versions.
        if not hasattr(error, "format_message"):
            raise
        code = _complain(f"{error.format_message()} See --help.")
    sys.exit(code or 0)


def _complain(message: str) -> int:
    print("error:", printable(" ".join(message.split())), file=sys.stderr)
    return 2
