"""Tables of numbers with a header and a label for each row, as spreadsheets save them."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats.files import read_text
from sdpgym.model.columns import Array

_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum)\b")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True)
class Table:
    """Headings and labels are in lower case. A gap is NaN."""

    path: Path
    headings: list[str]
    labels: list[str]
    lines: list[int]
    values: Array

    def column(self, heading: str, signed: bool = False) -> Array:
        """The column under a heading, which must have no gap."""
        if self.headings.count(heading) != 1:
            raise SdpgymError(
                f"{self.path} needs one column {heading.upper()}; it has {self.headings}."
            )
        return self.complete([self.headings.index(heading)], signed)[:, 0]

    def complete(self, columns: list[int] | None = None, signed: bool = False) -> Array:
        """Some columns, or all, which must have no gap, and unless `signed` nothing negative."""
        chosen = list(range(len(self.headings))) if columns is None else columns
        values = self.values[:, chosen]
        for row, column in np.argwhere(np.isnan(values) if signed else ~(values >= 0)):
            fault = "is missing" if np.isnan(values[row, column]) else "is negative"
            raise SdpgymError(f"{self.place(row, chosen[column])}: the value {fault}.")
        return values

    def place(self, row: int, column: int) -> str:
        """Where a value stands, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.headings[column]!r}"


def read_table(path: Path, label_columns: int = 1) -> Table:
    """Read a table separated by commas, semicolons or tabs, with decimal points or commas."""
    text = read_text(path, legacy=True)
    splits = {separator: _split(path, text, separator) for separator in ("\t", ";", ",")}
    separator = max(splits, key=lambda candidate: _regularity(splits[candidate]))
    rows = splits[separator]
    width = max((len(cells) for _, cells in rows), default=0)
    while rows and len(rows[0][1]) < min(max(width, 2), 3):  # a title
        rows.pop(0)
    if label_columns > 1:
        rows = [(n, [" ".join(c[:label_columns]), *c[label_columns:]]) for n, c in rows]
    if not rows:
        raise SdpgymError(f"{path} has no header row with a column of labels and one of numbers.")
    (_, header), *body = rows
    for line, cells in body:
        if _TOTAL.match(cells[0]):
            raise SdpgymError(
                f"{path}, line {line}: a row of totals would count as data. Remove it."
            )
        if len(cells) > len(header):
            raise SdpgymError(
                f"{path}, line {line}: {len(cells)} cells under {len(header)} headings."
            )
    grid = [cells[1:] + [""] * (len(header) - len(cells)) for _, cells in body]
    values = np.full((len(body), len(header) - 1), np.nan)
    labels = [re.sub(r"^(\d+)[.,]0+$", r"\1", cells[0]) for _, cells in body]
    table = Table(path, header[1:], labels, [line for line, _ in body], values)
    _fill(table, grid, separator)
    return table


def _split(path: Path, text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, each with its line and without empty cells at its end."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip().lower().replace("\N{MINUS SIGN}", "-") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith(("#", "sep=")):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise SdpgymError(f"{path}, line {reader.line_num}: {error}.") from None
    return rows


def _regularity(rows: list[tuple[int, list[str]]]) -> int:
    """How many rows a separator splits at all. Of separators that tie, the comma comes last."""
    return sum(len(cells) > 1 for _, cells in rows)


def _fill(table: Table, grid: list[list[str]], separator: str) -> None:
    cells = {
        (r, c): cell
        for r, row in enumerate(grid)
        for c, cell in enumerate(row)
        if cell not in _GAPS
    }
    marks: dict[str, list[tuple[int, int]]] = {".": [], ",": []}
    for place, cell in cells.items():
        if not (_NUMBER.fullmatch(cell) and np.isfinite(number := float(cell.replace(",", ".")))):
            raise SdpgymError(
                f"{table.place(*place)}: {cell!r} is not a plain number. "
                "Leave out units and thousands separators."
            )
        table.values[place] = number
        for mark in set(cell) & marks.keys():
            marks[mark].append(place)
    # Semicolons go with decimal commas, so there a point may separate thousands too.
    suspects = marks[","] or (marks["."] if separator == ";" else [])
    unsure = suspects and all(_COULD_BE_THOUSANDS.fullmatch(cells[place]) for place in suspects)
    if unsure or (marks[","] and marks["."]):
        place = min(filter(None, marks.values()), key=len)[0]
        raise SdpgymError(
            f"{table.place(*place)}: the mark in {cells[place]!r} could be a decimal mark or a "
            "thousands separator. Save it comma-separated, with decimal points alone."
        )
