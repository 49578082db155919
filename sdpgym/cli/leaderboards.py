"""The commands about many policies: bench and report."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from sdpgym.agent.display import TerminalDisplay
from sdpgym.checking import Limit, Positive, PositiveCount, check
from sdpgym.cli.arguments import PROBLEM, Iterations, Json, Seconds, Set, Steps, settings
from sdpgym.cli.output import show, show_json
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import leaderboard, printable
from sdpgym.formats.files import check_writable
from sdpgym.sweeps import suites
from sdpgym.sweeps.planning import plan
from sdpgym.sweeps.records import read_records
from sdpgym.sweeps.standings import standings
from sdpgym.sweeps.sweep import sweep


def bench(
    names: Annotated[list[str] | None, typer.Argument(metavar="[PROBLEM]...", help=PROBLEM)] = None,
    suite: Annotated[
        str | None, typer.Option(help="quick, core or full. Without a problem: quick.")
    ] = None,
    agents: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Names or module:callable. By default, those that suit."),
    ] = None,
    parameters: Set = None,
    seconds: Seconds = None,
    steps: Steps = None,
    iterations: Iterations = None,
    seeds: Annotated[int | None, typer.Option(help="Training seeds for each agent.")] = None,
    episodes: Annotated[int | None, typer.Option(help="How many episodes to play.")] = None,
    out: Annotated[Path | None, typer.Option(help="Store each run here, and resume.")] = None,
    workers: Annotated[int | None, typer.Option(help="Processes. By default up to 4.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")
    ] = None,
    timeout: Annotated[float | None, typer.Option(help="Give up on a run after this long.")] = None,
    as_json: Json = False,
) -> None:
    """Train agents, play them on the same episodes, and rank them."""
    if check("workers", workers, PositiveCount | None) and scheduler:
        raise SdpgymError("Give --workers or --scheduler, not both.")
    check("timeout", timeout, Positive | None)
    budget = suites.Budget(
        check("seconds", seconds, Positive | None),
        check("steps", steps, Limit | None),
        check("iterations", iterations, Limit | None),
    )
    changes: dict[str, Any] = (
        {"budget": budget, "own": {}}
        if seconds or iterations
        else {"steps": steps}
        if steps
        else {}
    )
    if check("episodes", episodes, PositiveCount | None):
        changes["episodes"] = episodes
    chosen = _suite(names or [], suite, settings(parameters, "--set"), changes)
    chosen = replace(chosen, seeds=check("seeds", seeds, PositiveCount | None) or chosen.seeds)
    listed = None if agents is None else [name.strip() for name in agents.split(",")]
    jobs, out = plan(chosen, listed, curves=out is not None), out and out.expanduser()
    if out:
        check_writable(jobs[0].path(out))
    display = TerminalDisplay()
    with display.task(f"{len(jobs)} runs", None):
        records = sweep(
            jobs, out, workers, scheduler, timeout, lambda t: display.notice(printable(t))
        )
    found = standings(records)
    rows = [row for standing in found for row in standing.rows]
    if all(row.mean is None for row in rows):
        raise SdpgymError(f"No run finished. {rows[0].agent}: {rows[0].message}")
    if as_json:
        show_json([*map(asdict, rows)])
        return
    for standing in found:
        print()
        show(leaderboard(standing.rows))


def _suite(
    names: list[str], name: str | None, parameters: dict[str, Any], changes: dict[str, Any]
) -> suites.Suite:
    """A suite keeps its name only while its problems and budgets are its own."""
    if parameters and not names:
        raise SdpgymError("--set applies to named problems, not to a suite. Name a problem.")
    base = suites.suite(name or "quick") if name or not names else suites.Suite("", (), 1)
    entries = [*base.entries, *(suites.Entry(problem, parameters) for problem in names)]
    changed = tuple(replace(entry, **changes) for entry in entries)
    return replace(base, entries=changed, name="" if names or changes else base.name)


def report(
    folders: Annotated[
        list[Path], typer.Argument(metavar="DIR...", help="What bench --out stored. Several merge.")
    ],
    out: Annotated[Path | None, typer.Option(help="By default, the first DIR.")] = None,
) -> None:
    """Write a leaderboard as Markdown, CSV, LaTeX and one HTML page."""
    from sdpgym.reports.report import write_report  # loads matplotlib

    for path in write_report(read_records(folders), out or folders[0]):
        print(path)
