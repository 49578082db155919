"""The cells of a text table or a workbook, however it was saved."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.files import decode, read_bytes

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.ASCII)
_SEPARATORS = "\t;|,"  # of those that tie, the comma comes last, since it is a decimal mark too
_NO_SEPARATOR = "\x1f"
_SAMPLE = 200
_TIDY = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--", "\ufeff\u200b\x1a")


class GridRow(NamedTuple):
    """A row's number in its file, and its cells: trimmed, in lower case, none empty at the end."""

    number: int
    cells: list[str]


def read_grid(path: Path) -> tuple[list[GridRow], str]:
    """The rows that are not empty, and the separator, which for a workbook is none."""
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise SdpgymError(f"{path} is an old or locked Excel file. Save it as .xlsx or .csv.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data), ""
    marks = sum(data.count(mark.encode()) for mark in _SEPARATORS + "\n")
    limits.within(path, max(marks, data.count(b"\r")), limits.TABLE_CELLS, "cells")
    text = decode(data, path, legacy=True)
    samples = {s: [*islice(_split(path, text, s), _SAMPLE)] for s in _SEPARATORS + _NO_SEPARATOR}
    separator = max(_SEPARATORS, key=lambda s: sum(len(row.cells) > 1 for row in samples[s]))
    lines = [row.cells[0] for row in samples[_NO_SEPARATOR]]
    headings = [line for line in lines if not NUMBER.fullmatch(line)]
    if (
        headings == lines[: len(headings)]
        and 0 < len(headings) < len(lines)
        and separator not in headings[-1]
    ):
        separator = _NO_SEPARATOR  # one column, in which a comma is a decimal mark
    rows = [*_split(path, text, separator)]
    for number, cells in rows[1:]:
        if any(separator in cell.partition("\n")[2] for cell in cells):
            raise SdpgymError(f"{path}, row {number}: a quote from further up has swallowed rows.")
    return rows, separator


def _split(path: Path, text: str, separator: str) -> Iterator[GridRow]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        yield from _tidied((reader.line_num, cells) for cells in reader)
    except csv.Error as error:
        raise SdpgymError(f"{path}, row {reader.line_num}: {error}.") from None


def _tidied(rows: Iterable[tuple[int, Iterable[str]]]) -> Iterator[GridRow]:
    for number, raw in rows:
        cells = [cell.translate(_TIDY).strip().lower() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        remark = len(cells) == 1 and cells[0].startswith(("# ", "sep="))
        if cells and not remark:
            yield GridRow(number, cells)


def _workbook(path: Path, data: bytes) -> list[GridRow]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.within(path, size, limits.BYTES, "bytes unpacked")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            saved, typed = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only).worksheets
                for only in (True, False)
            )
            sheets = {
                a.title: [*_tidied(_cells(path, a, b))] for a, b in zip(saved, typed, strict=True)
            }
    except SdpgymError:
        raise
    except Exception:  # openpyxl lets through whatever its parsers raise
        raise SdpgymError(f"{path} is not an .xlsx workbook, or it is damaged.") from None
    filled = [title for title, rows in sheets.items() if rows]
    named = [title for title in filled if title.strip().lower() == path.stem.lower()]
    if len(filled) > 1 and not named:
        raise SdpgymError(
            f"{path} has the sheets {filled!r:.100}. Keep one, or name the table's {path.stem!r}."
        )
    return sheets[(named or filled)[0]] if filled else []


def _cells(path: Path, saved: Any, typed: Any) -> Iterator[tuple[int, list[str]]]:
    """A formula that has no saved value stays as typed, and so is not taken for an empty cell."""
    saved.reset_dimensions(), typed.reset_dimensions()  # which some programs misstate
    count, both = 0, (sheet.iter_rows(values_only=True) for sheet in (saved, typed))
    for number, (values, formulas) in enumerate(zip(*both, strict=True), 1):
        count += max(len(values), 1)
        limits.within(path, count, limits.TABLE_CELLS, "cells")
        pairs = zip(values, formulas, strict=True)
        yield number, [str((formula or "") if value is None else value) for value, formula in pairs]
