"""Telling a user's own code from libraries, and noting which version of it a process has read."""

import functools
import hashlib
import importlib.machinery
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

OUR_PACKAGES = ("sdpgym", "sdpgym_agents")
_DATA = "file:"  # begins the name of a data file, where any other name is a module's
_WRITING = os.O_WRONLY | os.O_RDWR


def is_ours(kind: type) -> bool:
    """Whether a class is part of sdpgym. A user's subclass of one is not."""
    return kind.__module__.partition(".")[0] in OUR_PACKAGES


def is_users_module(name: str | None) -> bool:
    """Whether an imported module is neither ours, nor Python's, nor an installed library."""
    if name is None or name == "__main__" or name not in sys.modules:  # a script, or `exec`
        return True
    file = getattr(sys.modules[name], "__file__", None)
    return bool(file and name.partition(".")[0] not in OUR_PACKAGES and not _in_library(file))


@functools.cache
def _in_library(file: str) -> bool:
    folders = [*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), site.USER_SITE]
    path = Path(file).resolve()
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return installed or any(path.is_relative_to(Path(f).resolve()) for f in folders if f)


def file_digest(path: str | Path) -> str | None:
    """A short digest of a file's contents, or None if it is not a file that can be read."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return None


def current_digest(name: str) -> str | None:
    """The digest that a source noted by `Sources` has now, or None if it cannot be found here.

    Nothing is imported, so a name from a result file runs no code.
    """
    if name.startswith(_DATA):
        return file_digest(name.removeprefix(_DATA))
    spec, folders, parts = None, None, name.split(".")
    with suppress(ImportError, ValueError, KeyError):
        for depth in range(1, len(parts) + 1):
            if depth == 1:
                spec = _find_spec(parts[0], None)
            else:  # by the last part alone, since a finder would look for the imported parent
                spec = importlib.machinery.PathFinder.find_spec(parts[depth - 1], folders or [])
            if spec is None:
                return None
            folders = list(spec.submodule_search_locations or ())
        return file_digest(spec.origin) if spec and spec.origin else None
    return None


def edited(sources: Mapping[str, str]) -> list[str]:
    """The names of the noted sources that have since changed or gone."""
    return [name for name, digest in sources.items() if current_digest(name) != digest]


def other_modules(sources: Mapping[str, str]) -> list[str]:
    """The names of the noted modules of which this machine has another version."""
    modules = {name: digest for name, digest in sources.items() if not name.startswith(_DATA)}
    return [name for name in edited(modules) if current_digest(name)]


def _find_spec(name: str, path: Sequence[str] | None) -> importlib.machinery.ModuleSpec | None:
    finders = (f for f in sys.meta_path if not isinstance(f, Sources) and hasattr(f, "find_spec"))
    return next(filter(None, (finder.find_spec(name, path) for finder in finders)), None)


class Sources:
    """An import hook that notes a digest of each of the user's modules as it is imported.

    It compiles those from their text. Python's cache of bytecode goes by a file's size and whole
    seconds, and so can miss an edit.
    """

    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        """By a module's name, or by `file:` and a data file's path."""
        self.packages: set[str] = set()
        """Installed packages that count as the user's, such as a plug-in's."""
        self._working_folder = Path.cwd()
        self._folders = {self._working_folder}
        self._opened: set[Path] = set()

    @classmethod
    @contextmanager
    def in_force(cls) -> Iterator[None]:
        """Import the user's modules from their text within a `with` block."""
        hook = next((f for f in sys.meta_path if isinstance(f, cls)), None) or cls()
        sys.meta_path.insert(0, hook)
        try:
            yield
        finally:
            sys.meta_path.remove(hook)

    def watch_process(self) -> None:
        """Note every later import, and files read in the working folder or beside those modules.

        This cannot be undone, so it is for a process that only runs jobs.
        """
        sys.meta_path.insert(0, self)
        sys.addaudithook(self._audit)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        """What Python would import, with a loader that reads the text if it is the user's."""
        package = name.partition(".")[0]
        if package in OUR_PACKAGES or not (spec := _find_spec(name, path)):
            return None
        origin = spec.origin if spec.has_location else None
        if origin and (package in self.packages or not _in_library(origin)):
            self.digests.setdefault(name, file_digest(origin) or "")
            if not _in_library(origin):
                self._folders.add(Path(origin).parent)
                if isinstance(spec.loader, importlib.machinery.SourceFileLoader):
                    spec.loader = _TextLoader(name, origin)
        return spec

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not isinstance(arguments[0], str | os.PathLike):
            return
        path = Path(os.path.abspath(arguments[0]))  # noqa: PTH100  # it must not follow links
        if path.suffix in (".py", ".pyc") or path in self._opened:
            return
        self._opened.add(path)  # first, since taking the digest opens it too
        inside = (path.relative_to(f) for f in self._folders if path.is_relative_to(f))
        visible = any(
            not any(part.startswith((".", "__pycache__")) for part in relative.parts)
            for relative in inside
        )
        if arguments[2] & _WRITING or not visible or _is_system_file(path):
            return
        if digest := file_digest(path):
            here = self._working_folder
            name = path.relative_to(here) if path.is_relative_to(here) else path
            self.digests[_DATA + name.as_posix()] = digest


def _is_system_file(path: Path) -> bool:
    ours = (getattr(sys.modules.get(name), "__path__", ()) for name in OUR_PACKAGES)
    folders = ["/proc", "/sys", "/dev", *(folder for paths in ours for folder in paths)]
    return _in_library(str(path)) or any(map(path.is_relative_to, folders))


class _TextLoader(importlib.machinery.SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)
