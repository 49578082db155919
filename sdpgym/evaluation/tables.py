"""A leaderboard's cells as text, and as a table for the terminal."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from sdpgym.evaluation.rows import Row

if TYPE_CHECKING:
    from rich.console import Group

WIDTH = 100
"""The most columns that a table takes in a terminal."""
_VAST = 1e4
_WIDEST_NAME = 28  # a longer one is folded before a column is given up for it
# What a terminal's table gives up, in turn, until it fits. The notes repeat each status.
_DISPENSABLE = ("status", "behind best", "repaired", "seconds", "env steps", "seeds")
_UNRANKED = "unranked bound"
PUBLISHED = "*"
TIE = "="
KEY = f"A tie ({TIE}) is the best, or not told from it by a paired test. Intervals are 95%."


class Cell(NamedTuple):
    """A table cell's text, and the number by which its column is sorted."""

    text: str
    figure: float | None = None


class Board(NamedTuple):
    """One problem's table."""

    title: str
    headings: list[str]
    lines: list[list[Cell]]
    notes: list[str]


def printable(text: str) -> str:
    """A user's text on one line, with any control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def with_margin(value: float | None, margin: float | None, like: float | None) -> Cell:
    """A number and its margin, to the fourth significant digit of `like`."""
    if value is None:
        return Cell("")
    size = abs(like or value)
    if abs(value) > _VAST * size:
        return Cell(f"{value:.3g}" + ("" if margin is None else f" ± {margin:.2g}"), value)
    scale, suffix = (1e6, "M") if size >= 1e6 else (1, "")
    places = min(max(3 - math.floor(math.log10(size / scale)), 0), 12) if size else 3
    shown = (
        f"{number / scale:z,.{places}f}{suffix}" for number in (value, margin) if number is not None
    )
    return Cell(" ± ".join(shown), value)


def percent(share: float | None, margin: float | None) -> Cell:
    """A fraction in per cent, with its margin if it has one."""
    if share is None:
        return Cell("")
    if abs(share) > _VAST:
        return Cell(f"{100 * share:.2g}", share)
    return Cell(
        f"{100 * share:z,.2f}" + ("" if margin is None else f" ± {100 * margin:,.2f}"), share
    )


def board(rows: Sequence[Row]) -> Board:
    """The table for one problem's rows, with its heading and notes. Empty columns are left out."""
    best = rows[0]
    reference = "no reference value"
    if best.reference is not None:
        reference = f"{best.reference_kind} {best.reference:,.10g}"
    if best.slack is not None:
        reference += f" (slack at most {percent(best.slack, best.slack_ci).text}%)"
    if best.reference_claimed_by is not None:
        reference += f" (only claimed, by {best.reference_claimed_by})"
    if best.reference_beaten:
        reference += " (suspect: a row beats it)"
    columns = [_cells(row, best) for row in rows]
    headings = [name for name in columns[0] if any(cells[name].text for cells in columns)]
    notes = [printable(f"{r.agent}: {_flags(r)}. {r.message}") for r in rows if _flags(r)]
    if any(row.published for row in rows):
        notes.append(f"{PUBLISHED} Published with sdpgym, and not run here.")
    return Board(
        printable(
            f"{best.problem}: {reference}; {best.episodes:,} episode{'s' * (best.episodes != 1)}"
        ),
        headings,
        [[cells[name] for name in headings] for cells in columns],
        notes,
    )


def _flags(row: Row) -> str:
    return ", ".join([row.status] * (row.status != "done") + [*row.marks])


def _cells(row: Row, best: Row) -> dict[str, Cell]:
    behind = with_margin(row.behind, row.behind_ci, best.mean)
    if row is best or row.access == "future":
        behind = Cell(_UNRANKED * (row.access == "future"), row.behind)
    fewer = row.episodes and row.episodes != best.episodes
    return {
        "agent": Cell(printable(row.agent) + f" {PUBLISHED}" * row.published),
        "tie": Cell(TIE * row.tied),
        "cost" if row.sense == "min" else "profit": with_margin(row.mean, row.ci, best.mean),
        "gap %": percent(row.gap, row.exact_gap_ci if row.gap_method == "exact" else row.gap_ci),
        "gap by": Cell((row.gap_method or "").removesuffix(" variate")),
        "behind best": behind,
        "had": Cell(printable(row.access or "")),
        "seeds": Cell(str(row.seeds) * (row.seeds > 1), row.seeds),
        "seconds": Cell("" if row.seconds is None else f"{row.seconds:.1f}", row.seconds),
        "env steps": Cell(f"{row.env_steps:,}" if row.env_steps else "", row.env_steps),
        "repaired": Cell("" if row.repaired is None else f"{row.repaired:.1%}", row.repaired),
        "episodes": Cell(f"{row.episodes:,}" * bool(fewer), row.episodes),
        "status": Cell(_flags(row)),
    }


def _narrowed(full: Board) -> Board:
    """The board without as many of its dispensable columns as it must lose to fit a terminal."""
    from rich.cells import cell_len

    widths = {
        heading: max(len(heading), *(cell_len(line[k].text) for line in full.lines))
        for k, heading in enumerate(full.headings)
    }
    widths["agent"] = min(widths["agent"], _WIDEST_NAME)
    for heading in _DISPENSABLE:
        if sum(widths.values()) + 2 * (len(widths) - 1) > WIDTH:
            widths.pop(heading, None)
    kept = [full.headings.index(heading) for heading in widths]
    return full._replace(headings=[*widths], lines=[[line[k] for k in kept] for line in full.lines])


def leaderboard(rows: Sequence[Row], key: bool = True) -> "Group":
    """One problem's rows as a table for the terminal. Users' names are never taken as markup.

    Args:
        rows: The rows, in their order.
        key: Whether the line that explains ties and intervals follows.
    """
    from rich import box
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    title, headings, lines, notes = _narrowed(board(rows))
    if "behind best" not in headings:
        bounds = (printable(row.agent) for row in rows if row.access == "future")
        notes = [*(f"{name}: {_UNRANKED}. It saw the future." for name in bounds), *notes]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    table.add_column(headings[0], overflow="fold")
    for heading in headings[1:]:
        table.add_column(heading, justify="right", no_wrap=True)
    for line in lines:
        table.add_row(*(Text(cell.text) for cell in line))
    explained = [Text(KEY, style="dim")] * key
    return Group(Text(title, style="bold"), table, *map(Text, notes), *explained)
