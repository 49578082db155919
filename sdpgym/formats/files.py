"""Reading files as people save it, and writing files whole or not at all."""

import codecs
import gzip
import io
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TypeAlias

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits

PathLike: TypeAlias = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    """What a file holds, unpacked if it is gzipped."""
    try:
        with Path(path).expanduser().open("rb") as file:
            limits.within(path, os.fstat(file.fileno()).st_size, limits.BYTES, "bytes")
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = io.BytesIO()
            while chunk := stream.read(1 << 22):
                data.write(chunk)
                limits.within(path, data.tell(), limits.BYTES, "bytes unpacked")
            return data.getvalue()
    except SdpgymError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise SdpgymError(f"{path} is gzipped, but damaged or cut short.") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise SdpgymError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def decode(data: bytes, source: object, legacy: bool = False) -> str:
    """Text in UTF-8, 16 or 32, with or without a byte-order mark.

    `legacy` also takes an older code page, for files in which only the ASCII matters.
    """
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy and encoding.startswith("utf-8"):
            return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        line = data.count(b"\n", 0, error.start) + 1
        raise SdpgymError(
            f"{source}, line {line}: the text is not Unicode. Save as UTF-8."
        ) from None


def absolute(path: str | None) -> str | None:
    """The path made absolute, so that a stored policy finds its data from any folder."""
    return path and str(Path(path).expanduser().absolute())


def check_writable(path: PathLike) -> None:
    """Raise an error if the file could not be written. Call it before the work, not after."""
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
