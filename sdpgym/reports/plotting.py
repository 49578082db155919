"""What a report's plots share: their colours, their axis of gaps, and their files."""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from sdpgym.evaluation.tables import printable
from sdpgym.sweeps.standings import Standing

MARKERS = {"model": "s", "simulator": "D", "samples": "o"}
LINES = {"model": "--", "simulator": "-.", "samples": "-"}
SHAPES = "Circles had samples, diamonds a simulator, and squares the model."
INK, GREY = "#1c2430", "#515c6b"


class Picture(NamedTuple):
    """A plot as a PNG file."""

    name: str
    caption: str
    data: bytes
    panels: Sequence[tuple[str, bytes]] = ()
    """Its parts with their titles, which a page can lay out to suit its width."""


@contextlib.contextmanager
def plain_style() -> Iterator[None]:
    """Within this, a name is text: never a formula, and no fault if the font lacks a letter."""
    style: Any = ["default", {"text.parse_math": False}]
    with matplotlib.style.context(style), warnings.catch_warnings(action="ignore"):
        yield


def colours_of(standings: Sequence[Standing]) -> dict[str, Any]:
    """A colour for the name of each row and of each agent. Learners get the strongest."""
    ranks: dict[str, int] = {}
    for standing in standings:
        for row in standing.rows:
            for name in row.agent, standing.records[row.agent][0].job.agent:
                rank = {"samples": 0, "simulator": 1}.get(row.access or "", 2)
                ranks[name] = min(rank, ranks.get(name, rank))
    palette = [
        *matplotlib.colormaps["tab10"](range(10)),
        *matplotlib.colormaps["tab20b"]([*range(0, 20, 4), *range(1, 20, 4)]),
        *matplotlib.colormaps["Dark2"](range(8)),
    ]
    names = sorted(ranks, key=lambda name: (ranks[name], name))
    return {name: palette[index % len(palette)] for index, name in enumerate(names)}


def short(name: str, most: int = 40) -> str:
    """A name of at most so many characters. Its middle goes, since names differ at both ends."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - (most + 1) // 2 :]}"


def gap_scale(axes: Axes, least_top: float = 1) -> Any:
    """Make the vertical axis linear up to 1% and logarithmic beyond, and return its line at 0."""
    line = axes.axhline(0, color="black", linewidth=1)
    axes.set_yscale("symlog", linthresh=1, linscale=0.7)
    axes.set_ylim(1.5 * min(axes.dataLim.y0, 0) - 0.2, 2 * max(axes.dataLim.y1, least_top))
    axes.yaxis.set_major_formatter(EngFormatter(sep=""))
    return line


def png(figure: Figure, dpi: int = 90, **options: Any) -> bytes:
    """A figure as a file that holds nothing but its pixels."""
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=dpi, metadata={"Software": None}, **options)
    return data.getvalue()
