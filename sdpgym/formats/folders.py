"""The tables of a `data=` folder: finding them, and writing them."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

from sdpgym.errors import SdpgymError
from sdpgym.formats.files import PathLike, replacing
from sdpgym.formats.tables import Table, read_table
from sdpgym.model.columns import Array

Sheet: TypeAlias = Sequence[Sequence[object]]
"""A table to be written: its header, and then its rows."""

ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")


class Folder:
    """The tables of a `data=` folder, found whatever their letter case and ending."""

    def __init__(self, path: str) -> None:
        self.path = Path(path)
        try:
            self._files = sorted(self.path.expanduser().iterdir())
        except (OSError, ValueError, RuntimeError):
            raise SdpgymError(f"data={path} is not a folder that can be read.") from None

    def _named(self, name: str) -> list[Path]:
        wanted = {name.lower() + ending for ending in ENDINGS}
        return [path for path in self._files if path.name.lower() in wanted]

    def __contains__(self, name: str) -> bool:
        return bool(self._named(name))

    def __getitem__(self, name: str) -> Table:
        found = self._named(name) or [self.path / f"{name}.csv"]
        if len(found) > 1:
            raise SdpgymError(
                f"{self.path} has both {found[0].name} and {found[1].name}. Keep one."
            )
        return read_table(found[0])


def labelled(labels: Sequence[object], headings: Sequence[object], values: Array) -> Sheet:
    """A table of `values`, with `headings` above its columns and `labels` beside its rows."""
    return [["", *headings], *([a, *b] for a, b in zip(labels, values.tolist(), strict=True))]


def write_folder(path: PathLike, sheets: Mapping[str, Sheet]) -> None:
    """Write each table as a .csv file, into a folder that holds no tables yet."""
    folder = Path(path).expanduser()
    if folder.is_dir() and any(file.suffix.lower() in ENDINGS for file in folder.iterdir()):
        raise SdpgymError(f"{path} already holds tables, which may have been edited. Name another.")
    for name, sheet in sheets.items():
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(sheet)
        with replacing(folder / f"{name}.csv") as file:
            file.write(text.getvalue().encode())
