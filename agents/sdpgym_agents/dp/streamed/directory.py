"""Tables in files that are mapped into memory, from which a killed solve resumes.

The directory holds `sdpgym-tables.json`, and a file of raw little-endian numbers for each array.
The JSON file is replaced whole, and names only arrays that are safely on disk. Any other array
file is scratch space, or was left by a solve that was killed.
"""

import errno
import json
import math
import mmap
import os
import shutil
import sys
import uuid
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from sdpgym.errors import NewerFormatError, SdpgymError
from sdpgym.formats.documents import check_version, parse_json, write_json
from sdpgym.formats.files import read_bytes
from sdpgym.model.columns import Array
from sdpgym_agents.dp.limits import in_gigabytes
from sdpgym_agents.dp.streamed.storage import Storage

FORMAT = "sdpgym-tables"
VERSION = 1
_PATTERN = f"sdpgym-{'[0-9a-f]' * 32}.bin"


class _ArrayFile(pydantic.BaseModel):
    file: Annotated[str, pydantic.Field(pattern=r"^sdpgym-[0-9a-f]{32}\.bin$")]
    dtype: Literal["<i4", "<i8", "<f8", "|u1", "<u2", "<u4"]
    shape: list[pydantic.NonNegativeInt]
    checksum: int | None
    """CRC-32. An array that is still written to has none."""


class _Contents(pydantic.BaseModel):
    problem: str
    model: str
    """The problem's fingerprint, and what else decides which states are held."""
    facts: dict[str, Any] = {}
    arrays: dict[str, _ArrayFile] = {}

    def checksum(self) -> int:
        return zlib.crc32(json.dumps(self.model_dump(), sort_keys=True).encode())


class DirectoryStorage(Storage):
    """Arrays in a directory, which one solve at a time may use until it calls `close`.

    Args:
        directory: It is made if it is missing. Files of other names in it are left alone.
        problem: The model in words, for messages.
        model: A text that tells this model from any other.
        memory: The bytes of memory that the threads do not need.
        what: How a refusal begins.
        remedy: What it advises, besides a larger disk.
    """

    def __init__(
        self, directory: str, problem: str, model: str, memory: float, what: str, remedy: str
    ) -> None:
        self._memory = memory
        self._path = Path(directory).expanduser().absolute()
        self._index = self._path / f"{FORMAT}.json"
        self._maps: weakref.WeakValueDictionary[str, mmap.mmap] = weakref.WeakValueDictionary()
        self._listed: set[str] = set()
        with self._reporting():
            self._path.mkdir(parents=True, exist_ok=True)
            self._lock = _lock(self._path)
            try:
                self._contents = self._read(_Contents(problem=problem, model=model))
                self._listed.update(entry.file for entry in self._contents.arrays.values())
                self._remove_unlisted()
                free = shutil.disk_usage(self._path).free
            except BaseException:
                _unlock(self._lock)
                raise
        limit = (
            f"and the disk of {directory} has {in_gigabytes(free)} free. {remedy}, or name a "
            "directory on a disk with more room."
        )
        super().__init__(free, what, limit)
        self.facts = dict(self._contents.facts)

    def _read(self, fresh: _Contents) -> _Contents:
        if not self._index.exists():
            return fresh
        try:
            header = parse_json(read_bytes(self._index), self._index)
            check_version(header, FORMAT, VERSION, self._index)
            contents = _Contents.model_validate(header)
            if header.get("checksum") != contents.checksum():
                raise ValueError("the checksum differs")
        except NewerFormatError:
            raise
        except ValueError:
            raise self.damaged(self._index.name) from None
        if contents.model != fresh.model:
            raise SdpgymError(
                f"{self._path} holds the tables of another model or method "
                f"({contents.problem:.200}). Name another directory, or delete that one."
            )
        return contents

    def damaged(self, file: str) -> SdpgymError:
        """The error for a file that is not as it was written."""
        return SdpgymError(
            f"The tables in {self._path} are damaged, in {file}. Name another directory, or "
            "delete that one to start again."
        )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "Name a directory that can be written"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                remedy = "Make room and solve again, which resumes from the tables that are there"
            elif error.errno == errno.EMFILE:
                remedy = "Raise the limit with ulimit -n, and solve again to resume"
            raise SdpgymError(
                f"Cannot keep tables in {self._path}: {error.strerror}. {remedy}."
            ) from None

    def spare_memory(self) -> float:
        return self._memory

    def _allocate(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        path = self._path / f"sdpgym-{uuid.uuid4().hex}.bin"
        size = max(math.prod(shape) * dtype.itemsize, 1)
        with self._reporting():
            try:
                with path.open("xb+") as file:
                    _reserve(file.fileno(), size)
                    mapped = self._maps[path.name] = mmap.mmap(file.fileno(), size)
            except BaseException:
                path.unlink(missing_ok=True)
                raise
        self._count(mapped, size)
        weakref.finalize(mapped, _remove_unless_listed, path, self._listed)
        return np.ndarray(shape, dtype.newbyteorder("<"), mapped)

    def commit(
        self,
        finished: Mapping[str, Array],
        facts: Mapping[str, Any],
        changing: Mapping[str, Array] | None = None,
    ) -> None:
        entries = dict(self._contents.arrays)
        files = {id(mapped): file for file, mapped in self._maps.items()}
        for name, array in {**finished, **(changing or {})}.items():
            file, checksum = files[id(array.base)], None
            if name in finished:
                checksum = zlib.crc32(self._maps[file])
                with self._reporting():
                    self._maps[file].flush()
            entries[name] = _ArrayFile.model_validate(
                {"file": file, "dtype": array.dtype.str, "shape": array.shape, "checksum": checksum}
            )
        contents = self._contents.model_copy(
            update={"arrays": entries, "facts": {**self.facts, **facts}}
        )
        now = {entry.file for entry in entries.values()}
        self._listed |= now  # until the new index is surely there, the files of both must stay
        header = {"format": FORMAT, "version": VERSION, "checksum": contents.checksum()}
        write_json(self._index, header | contents.model_dump())
        self._listed &= now
        self._contents, self.facts = contents, contents.facts

    def open(self, name: str) -> Array:
        entry = self._contents.arrays[name]
        path, dtype = self._path / entry.file, np.dtype(entry.dtype)
        if (mapped := self._maps.get(entry.file)) is None:
            size = max(math.prod(entry.shape) * dtype.itemsize, 1)
            if not path.is_file() or path.stat().st_size != size:
                raise self.damaged(entry.file)
            with self._reporting(), path.open("rb+") as file:
                mapped = mmap.mmap(file.fileno(), size)
            if entry.checksum is not None and entry.checksum != zlib.crc32(mapped):
                raise self.damaged(entry.file)
            self._maps[entry.file] = mapped
        return np.ndarray(entry.shape, dtype, mapped)

    def close(self) -> None:
        self._remove_unlisted()
        _unlock(self._lock)

    def _remove_unlisted(self) -> None:
        for path in self._path.glob(_PATTERN):
            _remove_unless_listed(path, self._listed)


def _remove_unless_listed(path: Path, listed: set[str]) -> None:
    if path.name not in listed:
        with suppress(OSError):
            path.unlink()


def _reserve(descriptor: int, size: int) -> None:
    """Take a file's room now. On a full disk, a write to a mapped hole would kill the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(descriptor, 0, size)
        return
    while size:
        size -= os.write(descriptor, bytes(min(size, 2**20)))


def _lock(directory: Path) -> int | None:
    """Claim a directory for as long as the returned descriptor is open, or this process lives."""
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        raise SdpgymError(
            f"Another solve is using {directory}. Wait for it, or name another directory."
        ) from None
    except OSError:  # some network file systems have no locks
        pass
    return descriptor


def _unlock(descriptor: int | None) -> None:
    if descriptor is not None:
        os.close(descriptor)
