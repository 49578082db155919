"""Writing a report in every format."""

import base64
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import jinja2

from sdpgym.errors import SdpgymError
from sdpgym.evaluation.tables import KEY, Board, Cell, board, printable
from sdpgym.formats.files import replacing
from sdpgym.reports import texts
from sdpgym.reports.aggregates import Aggregate, aggregates
from sdpgym.reports.figures import Picture, pictures
from sdpgym.sweeps.records import Record
from sdpgym.sweeps.standings import standings

_INTRODUCTION = (
    "The agents of each table played the same test episodes. A gap is the distance "
    "from the optimum or the bound, and its interval covers training seeds as well as "
    f"episodes. {KEY}"
)


def write_report(records: Sequence[Record], folder: Path) -> list[Path]:
    """Write the tables, the plots and the page, and return their paths."""
    found = standings(sorted(records, key=lambda record: (record.job.label, record.job.agent)))
    if not found:
        raise SdpgymError("No agent has been scored yet. Let the sweep run further.")
    summaries = aggregates(found) if len(found) > 1 else []
    boards = [board(standing.rows) for standing in found] + _across(summaries)
    plots, sources = pictures(found, summaries), _sources(records)
    markdown = [
        f"# sdpgym leaderboard\n\n{texts.in_markdown(_INTRODUCTION)}",
        *map(texts.as_markdown, boards),
        "## Plots",
        *(f"{plot.caption}\n\n![{plot.name}]({plot.name}.png)" for plot in plots),
        "## Where it ran",
        "\n".join(f"- {texts.in_markdown(source)}" for source in sources),
    ]
    files = {
        "report.html": _page(boards, plots, sources).encode(),
        "report.md": "\n\n".join(markdown).encode() + b"\n",
        "report.csv": texts.as_csv([row for s in found for row in s.rows]).encode(),
        "report.tex": texts.as_latex(boards).encode(),
    } | {f"{plot.name}.png": plot.data for plot in plots}
    for name, data in files.items():
        with replacing(folder / name) as file:
            file.write(data)
    return [folder / name for name in files]


def _across(summaries: Sequence[Aggregate]) -> list[Board]:
    lines = [
        [
            Cell(printable(agent)),
            Cell(printable(access or "")),
            Cell(f"{100 * mean:z,.2f}", mean),
            Cell(f"{100 * low:z,.2f} to {100 * high:z,.2f}", low),
            Cell(str(len(problems)), len(problems)),
        ]
        for agent, access, problems, (mean, low, high), *_ in summaries
    ]
    headings = ["agent", "had", "interquartile mean gap %", "interval", "problems"]
    note = "Each agent counts the problems that it ran on, so compare those with the same ones."
    marked = (
        f"{one.agent} has marked rows: {', '.join(one.marks)}." for one in summaries if one.marks
    )
    return (
        [Board("Across problems", headings, lines, [note, *map(printable, marked)])]
        if lines
        else []
    )


def _sources(records: Sequence[Record]) -> list[str]:
    def source(record: Record) -> str:
        versions = ", ".join(f"{name} {version}" for name, version in record.versions.items())
        return printable(f"Suite {record.job.suite or 'none'}; {record.machine}; {versions}")

    return sorted({source(record) for record in records if record.versions})


def _page(boards: Sequence[Board], plots: Sequence[Picture], sources: Sequence[str]) -> str:
    text = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True
    ).from_string(text)
    embedded = [(plot.caption, base64.b64encode(plot.data).decode()) for plot in plots]
    return template.render(
        introduction=_INTRODUCTION, boards=boards, plots=embedded, sources=sources
    )
