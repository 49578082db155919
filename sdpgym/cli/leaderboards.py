"""The commands about many policies: bench, report and verify."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from sdpgym.agent.display import TerminalDisplay
from sdpgym.checking import Limit, Positive, PositiveCount, check
from sdpgym.cli.arguments import PROBLEM, Iterations, Json, Seconds, Set, Steps, settings
from sdpgym.cli.output import show, show_json
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import WIDTH, leaderboard, printable
from sdpgym.formats.files import check_writable
from sdpgym.sweeps import suites
from sdpgym.sweeps.entries import Budget, Entry, Suite
from sdpgym.sweeps.planning import plan
from sdpgym.sweeps.published import published_records, with_published, without_published_references
from sdpgym.sweeps.records import Job, Record, read_records
from sdpgym.sweeps.standings import in_suite_order, standings
from sdpgym.sweeps.sweep import sweep
from sdpgym.sweeps.verification import compared, selection

Only = Annotated[
    str | None, typer.Option(metavar="A,B", help="Only these entries of the suite, or problems.")
]
Out = Annotated[Path | None, typer.Option(help="Store each run here, and resume.")]
Workers = Annotated[int | None, typer.Option(help="Processes. By default up to 4.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")]
Timeout = Annotated[float | None, typer.Option(help="Give up on a run after this long.")]
Published = Annotated[bool, typer.Option(help="Use the references and rows that ship with sdpgym.")]


def bench(
    names: Annotated[list[str] | None, typer.Argument(metavar="[PROBLEM]...", help=PROBLEM)] = None,
    suite: Annotated[
        str | None, typer.Option(help="quick, core, hard or full. Without a problem: quick.")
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
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
    only: Only = None,
    published: Published = True,
) -> None:
    """Train agents, play them on the same episodes, and rank them among the published rows."""
    _check_where_to_run(workers, scheduler, timeout)
    budget = Budget(
        check("seconds", seconds, Positive | None),
        check("steps", steps, Limit | None),
        check("iterations", iterations, Limit | None),
    )
    changes: dict[str, Any] = (
        {"budget": budget, "own": {}, "options": {}}
        if seconds or iterations
        else {"steps": steps}
        if steps
        else {}
    )
    if check("episodes", episodes, PositiveCount | None):
        changes["episodes"] = episodes
    chosen = _suite(names or [], suite, only, settings(parameters, "--set"), changes)
    chosen = replace(chosen, seeds=check("seeds", seeds, PositiveCount | None) or chosen.seeds)
    if agents is not None or chosen.trains_unasked:
        jobs = plan(chosen, None if agents is None else _names(agents), curves=out is not None)
        jobs = without_published_references(jobs) if published else jobs
        records = _run(jobs, out, workers, scheduler, timeout)
        if not any(record.status == "done" for record in records if record.job.ranked):
            first = next(record for record in records if record.job.ranked)
            raise SdpgymError(f"No run finished. {first.job.agent}: {first.message}")
        if published:
            records = with_published(records, suite and suites.suite(suite).name)
    elif chosen.name and published and not (seeds or out):
        records = _published_alone(chosen)
    else:
        raise SdpgymError(
            f"The suite {suite} trains only the agents that you name. Give --agents, or no other "
            "flag than --only and --json to see its published rows."
        )
    found = standings(records)
    if as_json:
        show_json([asdict(row) for standing in found for row in standing.rows])
        return
    for standing in found:
        print()
        show(leaderboard(standing.rows, key=standing is found[-1]), WIDTH)
    if changes and any(row.published for standing in found for row in standing.rows):
        print("The published rows had the suite's own budgets and episodes, and yours had others.")


def _run(
    jobs: Sequence[Job],
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None,
) -> list[Record]:
    """Run jobs with a line of progress for each."""
    if out := out and out.expanduser():
        check_writable(jobs[0].path(out))
    display = TerminalDisplay()
    with display.task(f"{len(jobs)} runs", None):
        return sweep(jobs, out, workers, scheduler, timeout, lambda t: display.notice(printable(t)))


def _check_where_to_run(workers: int | None, scheduler: str | None, timeout: float | None) -> None:
    if check("workers", workers, PositiveCount | None) and scheduler:
        raise SdpgymError("Give --workers or --scheduler, not both.")
    check("timeout", timeout, Positive | None)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _suite(
    names: list[str],
    name: str | None,
    only: str | None,
    parameters: dict[str, Any],
    changes: dict[str, Any],
) -> Suite:
    """A suite keeps its name only while its problems and budgets are its own."""
    if parameters and not names:
        raise SdpgymError("--set applies to named problems, not to a suite. Name a problem.")
    base = suites.suite(name or "quick") if name or not names else Suite("", (), 1)
    if only is not None:
        if not base.entries:
            raise SdpgymError("--only picks entries of a suite. Give --suite, or leave it out.")
        base = base.only(_names(only))
    entries = [*base.entries, *(Entry(problem, parameters) for problem in names)]
    changed = tuple(replace(entry, **changes) for entry in entries)
    return replace(base, entries=changed, name="" if names or changes else base.name)


def _published_alone(chosen: Suite) -> list[Record]:
    """What ships for the entries of a suite, in their order."""
    labels, records = {entry.label for entry in chosen.entries}, published_records(chosen.name)
    problems = {r.job.fingerprint for r in records if r.job.ranked and r.job.label in labels}
    return [record for record in records if record.job.fingerprint in problems]


def report(
    folders: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DIR]...", help="What bench --out stored. Several merge."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="By default, the first DIR.")] = None,
    suite: Annotated[
        str | None, typer.Option(help="Add all the published rows of this suite.")
    ] = None,
    published: Published = True,
) -> None:
    """Write a leaderboard as Markdown, CSV, LaTeX and one HTML page."""
    from sdpgym.reports.report import write_report  # loads matplotlib

    if not (folders or (suite and out)):
        raise SdpgymError("Give a folder of results, or --suite and --out for published ones.")
    if suite and not published:
        raise SdpgymError("--suite adds published rows, so leave it or --no-published out.")
    records = in_suite_order(read_records(folders or []))
    if published:
        records = with_published(records, suite and suites.suite(suite).name)
    if suite:
        held = {record.job.fingerprint for record in records if record.job.ranked}
        records += [r for r in published_records(suite) if r.job.fingerprint not in held]
        records = in_suite_order(records)
    for path in write_report(records, out or (folders or [])[0]):
        print(path)


def verify(
    suite: Annotated[str, typer.Option(help="The suite whose published results to check.")],
    only: Only = None,
    agents: Annotated[
        str | None, typer.Option(metavar="A,B", help="Check only these agents' runs.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(help="Check only so many seeds of each.")] = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    timeout: Timeout = None,
    as_json: Json = False,
) -> None:
    """Run published jobs again, and compare the results. Exits with 1 if any differs."""
    _check_where_to_run(workers, scheduler, timeout)
    chosen = _suite([], suite, only, {}, {})
    listed = None if agents is None else _names(agents)
    claims = selection(chosen, listed, check("seeds", seeds, PositiveCount | None))
    records = _run([claim.job for claim in claims], out, workers, scheduler, timeout)
    checks = [compared(claim, record) for claim, record in zip(claims, records, strict=True)]
    if as_json:
        show_json([*map(asdict, checks)])
    else:
        print(*(printable(str(one)) for one in checks), sep="\n")
    if not all(one.passed for one in checks):
        raise typer.Exit(1)
