"""Writing a report in every format."""

import base64
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import jinja2

from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import KEY, PUBLISHED, Board, Cell, board, printable
from sdpgym.formats.files import replacing
from sdpgym.reports import texts
from sdpgym.reports.aggregates import Aggregate, aggregates
from sdpgym.reports.figures import pictures
from sdpgym.reports.heat_map import heat_map
from sdpgym.reports.ladders import ladders
from sdpgym.reports.overview import Overview, reference_of
from sdpgym.reports.plotting import Picture, colours_of, plain_style
from sdpgym.sweeps.records import Record
from sdpgym.sweeps.standings import Standing, in_suite_order, standings

_OF_TABLES = (
    "The agents of each table played the same test episodes. A gap is the distance "
    "from the optimum or the bound, and its interval covers training seeds as well as "
    f"episodes. {KEY}"
)


class _Report(NamedTuple):
    """The parts of a report, in the order in which it shows them."""

    overview: Overview
    heat_map: Picture | None
    ladders: Picture | None
    boards: list[Board]
    """One for each standing, and then the one across problems."""
    plots: list[Picture]
    sources: list[str]


def write_report(records: Sequence[Record], folder: Path) -> list[Path]:
    """Write the tables, the plots and the page, and return their paths."""
    if not (found := standings(in_suite_order(records))):
        raise SdpgymError("No agent has been scored yet. Let the sweep run further.")
    overview, colours = Overview(found), colours_of(found)
    summaries = aggregates(found) if len(found) > 1 else []
    with plain_style():
        report = _Report(
            overview,
            heat_map(overview) if overview.contenders else None,
            ladders(overview, colours),
            [board(standing.rows) for standing in found] + _across(summaries),
            pictures(found, summaries, colours),
            _sources(records),
        )
    drawn = filter(None, [report.heat_map, report.ladders, *report.plots])
    files = {
        "report.html": _page(report, found).encode(),
        "report.md": _markdown(report).encode(),
        "report.csv": texts.as_csv([row for s in found for row in s.rows]).encode(),
        "report.tex": texts.as_latex(report.boards).encode(),
    } | {f"{plot.name}.png": plot.data for plot in drawn}
    for name, data in files.items():
        with replacing(folder / name) as file:
            file.write(data)
    return [folder / name for name in files]


def _across(summaries: Sequence[Aggregate]) -> list[Board]:
    lines = []
    for one in summaries:
        mean, low, high = one.iqm
        lines.append(
            [
                Cell(one.label),
                Cell(printable(one.access or "")),
                Cell(f"{100 * mean:z,.2f}", mean),
                Cell(f"{100 * low:z,.2f} to {100 * high:z,.2f}", low),
                Cell(str(len(one.problems)), len(one.problems)),
            ]
        )
    headings = ["agent", "had", "interquartile mean gap %", "interval", "problems"]
    notes = ["Each agent counts the problems that it ran on, so compare those with the same ones."]
    notes += [
        printable(f"{one.agent} has marked rows: {', '.join(one.marks)}.")
        for one in summaries
        if one.marks
    ]
    if any(one.published for one in summaries):
        notes.append(f"{PUBLISHED} Published with sdpgym, and not run here.")
    return [Board("Across problems", headings, lines, notes)] if lines else []


def _sources(records: Sequence[Record]) -> list[str]:
    def source(record: Record) -> str:
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        suite = f"{record.job.suite or 'none'}" + ", as published" * record.published
        return printable(f"Suite {suite}; {record.machine}; {versions}")

    return sorted({source(record) for record in records if record.versions})


def _markdown(report: _Report) -> str:
    def shown(plot: Picture) -> str:
        return f"{plot.caption}\n\n![{plot.name}]({plot.name}.png)"

    parts = ["# sdpgym leaderboard", *map(texts.in_markdown, report.overview.findings())]
    if report.heat_map:
        notes = texts.in_markdown(" ".join(report.overview.notes()))
        parts += ["## Gaps by agent and problem", shown(report.heat_map), notes]
    if report.ladders:
        parts += ["## Gap against difficulty", shown(report.ladders)]
    parts += ["## Tables", texts.in_markdown(_OF_TABLES), *map(texts.as_markdown, report.boards)]
    if report.plots:
        parts += ["## Training and profiles", *map(shown, report.plots)]
    if report.sources:
        sources = (f"- {texts.in_markdown(source)}" for source in report.sources)
        parts += ["## Where it ran", "\n".join(sources)]
    return "\n\n".join(parts) + "\n"


def _page(report: _Report, found: Sequence[Standing]) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters |= {"printable": printable, "reference": reference_of}
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = environment.from_string(text)
    return template.render(report._asdict(), standings=found, of_tables=_OF_TABLES)
