"""Reading text as people save it, and writing files whole or not at all."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

from sdpgym.errors import SdpgymError

PathLike: TypeAlias = str | os.PathLike[str]


def read_text(path: PathLike, legacy: bool = False) -> str:
    """The text of a file in UTF-8, 16 or 32, with or without a byte-order mark.

    `legacy` also takes an older code page, for files in which only the ASCII matters.
    """
    try:
        data = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise SdpgymError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        if legacy:
            return data.decode("latin-1")
        line = data.count(b"\n", 0, error.start) + 1
        raise SdpgymError(f"{path}, line {line}: the text is not Unicode. Save as UTF-8.") from None


def read_json(path: PathLike) -> Any:
    """The value in a JSON file. A key given twice is an error, not a silent override."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise SdpgymError(f"{path}: the key {key!r} is given twice. Keep one.")
            found[key] = value
        return found

    try:
        return json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise SdpgymError(f"{where}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise SdpgymError(f"{path}: the JSON is nested too deeply.") from None


def absolute(path: str | None) -> str | None:
    """A path by which a stored policy finds its data from any folder."""
    return path and str(Path(path).expanduser().absolute())


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the work whose result is to go there."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise SdpgymError(f"Cannot write {path}: it is a folder. Name a file.")
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SdpgymError(f"Cannot write {path}: {folder} is not a writable folder.")


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    check_writable(path)
    target = Path(path).expanduser()
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise SdpgymError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: PathLike, value: object) -> None:
    """Store a value as JSON."""
    with replacing(path) as file:
        file.write(json.dumps(value, indent=1, allow_nan=False).encode() + b"\n")
