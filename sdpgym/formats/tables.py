"""Tables of numbers under a header, as spreadsheets save them. What is ambiguous is refused."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.files import PathLike
from sdpgym.formats.grids import NUMBER, GridRow, read_grid
from sdpgym.formats.limits import within_memory
from sdpgym.model.columns import Array

_GAPS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum)\b")
_SUMMARY = re.compile(r"(\S+ )?((sub)?totals?|sum|summe|soma|average|mean):?")
_LIKE_A_NUMBER = re.compile(r"[$€£+-]{0,2}\s?[.,]?\d[\d.,'\s]{0,40}[^\d\s]{0,4}|#\S+[!?]")
_DATE = re.compile(r"\d{4}-(\d\d)\b.*")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LABEL_HEADINGS = ("", "year", "month", "unnamed: 0")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


class Matrix(NamedTuple):
    """All of a table's numbers. Numbered or month-named rows and columns are put in order."""

    labels: list[str]
    headings: list[str]
    values: Array


@dataclass(frozen=True)
class Table:
    """Cells in lower case. They become numbers as they are asked for, so others may hold text."""

    path: Path
    headings: list[str]
    rows: list[GridRow]
    """Each as wide as the header."""
    separator: str

    def column(
        self, heading: str, signed: bool = False, rows: Sequence[int] | None = None
    ) -> Array:
        """The numbers under a heading, in all rows or some. None may be missing."""
        if self.headings.count(heading) != 1:
            raise SdpgymError(
                f"{self.path} needs one column {heading.upper()}; it has {self.headings!r:.200}."
            )
        chosen = range(len(self.rows)) if rows is None else rows
        return self._numbers(chosen, [self.headings.index(heading)], signed, False)[:, 0]

    def find(self, *labels: str) -> list[int]:
        """The rows that hold all these labels, in any columns."""
        return [index for index, row in enumerate(self.rows) if set(labels) <= set(row.cells)]

    def row(self, *labels: str) -> int:
        """The one row that holds these labels."""
        if len(found := self.find(*labels)) != 1:
            raise SdpgymError(
                f"{self.path} needs one row {' '.join(labels)}, and has {len(found)}."
            )
        return found[0]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold any number, or nothing but gaps under a heading."""
        columns = [[row.cells[index] for row in self.rows] for index in range(len(self.headings))]
        return [
            index
            for index, cells in enumerate(columns)
            if any(map(_is_figure, cells)) or _GAPS.issuperset(cells)
        ]

    def matrix(self, signed: bool = False, gaps: bool = False) -> Matrix:
        """The numbers beside a column of labels. Columns of text are left out. A gap is NaN."""
        marked = [index for index, name in enumerate(self.headings) if name in _LABEL_HEADINGS]
        side = marked[0] if marked else 0
        labels = [re.sub(r"^(\d+)[.,]0+$", r"\1", row.cells[side]) for row in self.rows]
        columns = [index for index in self.numeric if index != side]
        columns = [columns[k] for k in self._order([self.headings[c] for c in columns], "column")]
        headings = [self.headings[column] for column in columns]
        rows = self._order(labels, "row")
        if sorted(labels) == sorted(headings):
            rows = [*map(labels.index, headings)]
        values = self._numbers(rows, columns, signed, gaps)
        return Matrix([labels[row] for row in rows], headings, values)

    def _order(self, labels: list[str], kind: str) -> list[int]:
        seen: set[str] = set()
        for label in filter(None, labels):
            if label in seen:
                raise SdpgymError(f"{self.path} lists the {kind} {label!r:.40} twice.")
            seen.add(label)
        places = range(len(labels))
        if sorted(label[:3] for label in labels) == sorted(_MONTHS):
            return sorted(places, key=lambda place: _MONTHS.index(labels[place][:3]))
        if len(labels) == len({_DATE.sub(r"\1", x) for x in labels if _DATE.fullmatch(x)}) == 12:
            return sorted(places, key=lambda place: _DATE.sub(r"\1", labels[place]))
        if all(re.fullmatch(r"[0-9]{1,9}", label) for label in labels):
            return sorted(places, key=lambda place: int(labels[place]))
        return list(places)

    def place(self, row: int, column: int | str) -> str:
        """Where a cell stands, for a message."""
        heading = column if isinstance(column, str) else self.headings[column] or column + 1
        return f"{self.path}, row {self.rows[row].number}, column {heading!r:.40}"

    def _numbers(self, rows: Sequence[int], columns: list[int], signed: bool, gaps: bool) -> Array:
        values = np.full((len(rows), len(columns)), np.nan)
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                cell = self.rows[row].cells[column]
                if cell not in _GAPS or not gaps:
                    values[i, j] = self._number(cell, row, column, signed)
        return values

    def _number(self, cell: str, row: int, column: int, signed: bool) -> float:
        if cell in _GAPS:
            fault = "the value is missing."
        elif (
            not NUMBER.fullmatch(cell)
            or abs(value := float(cell.replace(",", "."))) > limits.LARGEST
        ):
            fault = f"{cell!r:.40} is not a plain number. Leave out units and thousands separators."
        elif self._doubtful_marks & set(cell):
            fault = (
                f"the mark in {cell!r:.40} could be a decimal mark or a thousands separator. "
                "Save it comma-separated, with decimal points alone."
            )
        elif value < 0 and not signed:
            fault = "the value is negative."
        else:
            return value
        raise SdpgymError(f"{self.place(row, column)}: {fault}")

    @cached_property
    def _doubtful_marks(self) -> set[str]:
        """A mark is a decimal one only if some number shows it, and no other mark competes."""
        numbers = [cell for row in self.rows for cell in row.cells if NUMBER.fullmatch(cell)]
        marked = {mark: [cell for cell in numbers if mark in cell] for mark in ".,"}
        unsure = {
            m for m, cells in marked.items() if all(map(_COULD_BE_THOUSANDS.fullmatch, cells))
        }
        if marked["."] and marked[","]:
            return unsure
        # Semicolons go with decimal commas, so there a point may separate thousands too.
        # So it may in 1.200 without commas, since a decimal would seldom keep its zeros.
        hinted = self.separator not in ("", ",") and any(cell.endswith("0") for cell in marked["."])
        return unsure & ({",", "."} if self.separator == ";" or hinted else {","})


def _is_figure(cell: str) -> bool:
    """Whether a cell is meant as a number, though perhaps with a unit or as an error."""
    return bool(NUMBER.fullmatch(cell) or _LIKE_A_NUMBER.fullmatch(cell))


def read_table(path: PathLike) -> Table:
    """Read a workbook, or text separated by commas, semicolons or tabs."""
    with within_memory(path):
        rows, separator = read_grid(Path(path))
        rows = _from_the_header(rows)
        if not rows:
            raise SdpgymError(f"{path} has no header row.")
        header, *body = rows
        # The heading of a last column of labels may be empty.
        width = max(len(header.cells), min((len(row.cells) for row in body), default=0))
        width = min(width, len(header.cells) + bool(header.cells and header.cells[0]))
        limits.within(path, width * len(rows), limits.TABLE_CELLS, "cells")
        for number, cells in body:
            unlabelled = (
                number == body[-1].number and not cells[0] and len(body) > 1 and body[-2].cells[0]
            )
            if unlabelled or _TOTAL.match(cells[0]) or any(map(_SUMMARY.fullmatch, cells)):
                raise SdpgymError(
                    f"{path}, row {number}: a row of totals would count as data. Remove it, "
                    "or if it is none, give it another label."
                )
            if len(cells) > width:
                raise SdpgymError(
                    f"{path}, row {number}: {len(cells)} cells under {width} headings."
                )
        padded = [row.cells + [""] * (width - len(row.cells)) for row in rows]
        kept = [index for index in range(width) if any(cells[index] for cells in padded)]
        rows = [
            GridRow(row.number, [cells[index] for index in kept])
            for row, cells in zip(rows, padded, strict=True)
        ]
        return Table(Path(path), rows[0].cells, rows[1:], separator)


def _from_the_header(rows: list[GridRow]) -> list[GridRow]:
    """The rows without any title. A lone column that lacks a header gets an empty one."""
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [GridRow(row.number, row.cells[margin:]) for row in rows]
    width = max((len(row.cells) for row in rows), default=0)
    if width == 1:
        first = next(
            (k for k, row in enumerate(rows) if _is_figure(row.cells[0]) or row.cells[0] in _GAPS),
            len(rows),
        )
        return rows[first - 1 :] if first else [GridRow(0, [""]), *rows]
    first = next((k for k, row in enumerate(rows) if len(row.cells) >= min(width, 3)), 0)
    # A narrow table's header looks like a title if its labels come last, under no heading.
    if first and len(rows[first - 1].cells) == width - 1 and NUMBER.fullmatch(rows[first].cells[0]):
        first -= 1
    while first + 1 < len(rows) and len(cells := rows[first + 1].cells) == width:
        if any(_is_figure(cell) or cell in _GAPS - {""} for cell in cells):
            break
        if not any(map(_is_figure, rows[first].cells)) and all(rows[first].cells):
            break
        first += 1  # a row of words alone is no data, so one such as "Sales,2024" was a title
    return rows[first:]
