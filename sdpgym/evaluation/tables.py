"""A leaderboard as a table for the terminal."""

import math
from collections.abc import Sequence

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from sdpgym.evaluation.rows import Row


def with_margin(value: float, margin: float, like: float | None = None) -> str:
    """A number and its margin, to the fourth significant digit of `like`."""
    size = abs(value if like is None else like)
    scale, suffix = (1e6, "M") if size >= 1e6 else (1, "")
    places = max(3 - math.floor(math.log10(size / scale)), 0) if size else 3
    return f"{value / scale:,.{places}f}{suffix} ± {margin / scale:,.{places}f}{suffix}"


def leaderboard(rows: Sequence[Row]) -> Group:
    """The rows of one problem. Names are passed as `Text`, so that they are never markup."""
    best = rows[0]
    reference = "no reference value"
    if best.reference is not None:
        reference = f"{best.reference_kind} {best.reference:,.10g}"
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
    table.add_column("agent", overflow="fold")
    score = "cost" if best.sense == "min" else "profit"
    for heading in score, "gap %", "behind best", "had", "seconds", "env steps", "repaired":
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows:
        behind = "unranked bound"
        if row.behind is None:
            table.add_section()
        else:
            behind = "" if row is best else with_margin(row.behind, row.behind_ci or 0, best.mean)
        table.add_row(
            Text(row.agent),
            with_margin(row.mean, row.ci, best.mean),
            "" if row.gap is None else f"{100 * row.gap:.2f} ± {100 * (row.gap_ci or 0):.2f}",
            behind,
            row.access or "",
            "" if row.seconds is None else f"{row.seconds:.1f}",
            f"{row.env_steps:,}" if row.env_steps else "",
            f"{row.repaired:.1%}",
        )
    title = f"{best.problem}: {reference}; {best.episodes:,} episodes, 95% intervals"
    return Group(Text(title, style="bold"), table)
