"""Tables as Markdown, CSV and LaTeX, in each of which a name stays text."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import astuple, fields

from sdpgym.evaluation.rows import Row
from sdpgym.evaluation.tables import KEY, Board, printable

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # which after a line break would be read as its argument
    "*": "{*}",
    "±": r"$\pm$",
}


def as_csv(rows: Sequence[Row]) -> str:
    """Every field of every row. Text that a spreadsheet would run gets an apostrophe."""

    def cell(value: object) -> object:
        if isinstance(value, tuple):
            value = "; ".join(value)
        if not isinstance(value, str):
            return value
        return re.sub(r"^(?=\s*[=+@-])", "'", printable(value))

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(cell, astuple(row)) for row in rows)
    return text.getvalue()


def in_markdown(text: str) -> str:
    """Text with nothing that Markdown would act on."""
    return re.sub(r"[\\`*_\[\]<>|&~#$!@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", printable(text))


def as_markdown(board: Board) -> str:
    """One table under its title."""
    lines = [board.headings, *([cell.text for cell in line] for line in board.lines)]
    table = ["| " + " | ".join(map(in_markdown, line)) + " |" for line in lines]
    table.insert(1, "| --- |" + " ---: |" * (len(board.headings) - 1))
    notes = (f"Note: {in_markdown(note)}" for note in board.notes)
    return "\n\n".join([f"### {in_markdown(board.title)}", "\n".join(table), *notes])


def as_latex(boards: Sequence[Board]) -> str:
    """A table for each board, to be input in a document that uses booktabs and graphicx."""

    def escaped(text: str) -> str:
        return "".join(_LATEX.get(c, c) for c in text).replace("--", "-{}-")

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    lines = [r"% Needs \usepackage{booktabs} and \usepackage{graphicx}."]
    for title, headings, body, notes in boards:
        lines += [
            r"\begin{table}",
            rf"\caption{{{escaped(' '.join([f'{title}.', KEY, *notes]))}}}",
            r"\resizebox{\linewidth}{!}{%",
            rf"\begin{{tabular}}{{l{'r' * (len(headings) - 1)}}}",
            r"\toprule",
            line(headings),
            r"\midrule",
            *(line([cell.text for cell in cells]) for cells in body),
            r"\bottomrule",
            r"\end{tabular}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"
