"""The commands about problems: list and convert."""

import textwrap
from pathlib import Path
from typing import Annotated

import typer

from sdpgym import problems
from sdpgym.agent.lookup import find_problem
from sdpgym.cli.arguments import Json, ProblemName, Set, settings
from sdpgym.cli.listing import listing
from sdpgym.cli.output import show_json
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.export import write_model
from sdpgym.formats.folders import write_folder


def list_problems(as_json: Json = False) -> None:
    """Show the problems, their parameters, and the agents that apply."""
    entries = listing()
    if as_json:
        show_json(entries)
        return
    for entry in entries:
        parameters = (
            key if value is None else f"{key}={value}".replace(" ", "")
            for key, value in entry["parameters"].items()
        )
        print(f"{entry['name']}: {entry['summary']}")
        for line in f"--set    {' '.join(parameters)}", f"agents   {' '.join(entry['agents'])}":
            print(
                textwrap.fill(f"  {line}", 96, subsequent_indent=" " * 11, break_on_hyphens=False)
            )
        print()


def convert(
    name: ProblemName,
    out: Annotated[Path, typer.Argument(help="NAME.sof.json, the same with .gz, or a folder.")],
    parameters: Set = None,
    scenarios: Annotated[int, typer.Option(help="Validation scenarios to draw.")] = 0,
) -> None:
    """Write a policy graph as StochOptFormat, or a built-in system as tables to edit."""
    problem = find_problem(name, settings(parameters, "--set"))
    if problems.is_model_file(name) and out.exists() and Path(name).resolve() == out.resolve():
        raise SdpgymError(f"{out} is the file that is being read. Name another.")
    if out.name.lower().endswith((".problem.json", ".lattice.json")):
        raise SdpgymError("MSPFormat is read, but not written. Name a .sof.json file.")
    if out.name.lower().endswith((".json", ".json.gz")):
        write_model(problem, out, scenarios)
        print(f"Wrote {out}")
    elif hasattr(problem, "sheets") and not scenarios and not out.suffix[1:].isalpha():
        write_folder(out, problem.sheets())
        print(f"Wrote {out}. Edit its tables, and then use --set data={out}")
    else:
        other = ", or a folder for its tables" * hasattr(problem, "sheets")
        raise SdpgymError(f"To write {problem.name}, name a .sof.json or .sof.json.gz file{other}.")
