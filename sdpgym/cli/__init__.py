"""The `sdpgym` command."""

import pkgutil
import sys
from collections.abc import Sequence

import typer

from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import printable

__all__ = ["main"]

_COMMANDS = {
    "list": "sdpgym.cli.models:list_problems",
    "solve": "sdpgym.cli.policies:solve",
    "evaluate": "sdpgym.cli.policies:evaluate_stored",
    "bench": "sdpgym.cli.leaderboards:bench",
    "report": "sdpgym.cli.leaderboards:report",
    "verify": "sdpgym.cli.leaderboards:verify",
    "convert": "sdpgym.cli.models:convert",
}


def _application(wanted: str) -> typer.Typer:
    """The command line. If `wanted` names a command, the others are not even imported."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    summary = "The reinforcement-learning benchmark in which the optimum is known."
    app.callback(help=summary)(lambda: None)
    for name in [wanted] if wanted in _COMMANDS else _COMMANDS:
        app.command(name)(pkgutil.resolve_name(_COMMANDS[name]))
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` is the command line with all its commands, built when it is asked for."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application("")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gives one line and exit code 2.

    Args:
        arguments: The words after `sdpgym`. By default, those of this process.
    """
    given = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        code = _application(given[0])(given, prog_name="sdpgym", standalone_mode=False)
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
