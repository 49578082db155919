"""The file of a stored policy: a zip archive of one JSON manifest and NumPy arrays."""

import json
import logging
import tokenize
import warnings
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.documents import check_version, parse_json
from sdpgym.formats.files import PathLike, replacing
from sdpgym.formats.limits import within_memory
from sdpgym.model.columns import Array
from sdpgym.model.problem import Problem

FORMAT = "sdpgym-policy"
VERSION = 1
_MANIFEST = "manifest.json"
_log = logging.getLogger("sdpgym")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    KeyError,
    OverflowError,
    SyntaxError,
    RuntimeError,
    TypeError,
    ValueError,
    Warning,
)


@dataclass(frozen=True)
class Manifest:
    """Which agent was trained on which problem, and how."""

    agent: str
    options: dict[str, Any]
    problem: str
    parameters: dict[str, Any] | None
    """What rebuilds the problem from its catalogue name or model file. None for a user's own."""
    fingerprint: str
    result: dict[str, Any]
    outline: str | None = None
    """The part of the fingerprint that leaves out code. If None, `fingerprint` is only that."""


def is_trained_on(manifest: Manifest, problem: Problem, path: PathLike) -> bool:
    """Whether the policy stored at `path`, which has this manifest, is for this problem."""
    if manifest.outline is not None:
        return manifest.fingerprint == problem.fingerprint
    if manifest.fingerprint != problem._outline_digest:
        return False
    if problem._can_change():
        _log.warning(
            "%s does not record the code of %s, which is taken to be unchanged. Save it again to "
            "record it.",
            path,
            problem.name,
        )
    return True


def write_policy(path: PathLike, manifest: Manifest, arrays: dict[str, Array]) -> None:
    """Store a policy, replacing any file at `path` only on success."""
    header = {"format": FORMAT, "version": VERSION, **vars(manifest)}
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, True, 1) as zip_:
        zip_.writestr(_MANIFEST, json.dumps(header, indent=1))
        for name, array in arrays.items():
            with zip_.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_policy(path: PathLike) -> tuple[Manifest, dict[str, Array]]:
    """The manifest and arrays of a stored policy."""
    try:
        with within_memory(path), zipfile.ZipFile(Path(path).expanduser()) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.within(path, size, limits.POLICY_BYTES, "bytes unpacked")
            manifest = _read_manifest(archive, path)
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return manifest, {n.removesuffix(".npy"): _read_array(archive, n) for n in names}
    except SdpgymError:
        raise
    except OSError as error:
        raise SdpgymError(f"Cannot read {path}: {error.strerror or error}.") from None
    except _DAMAGE:
        raise SdpgymError(f"{path} is not a stored sdpgym policy, or it is damaged.") from None


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as member, warnings.catch_warnings(action="error"):
        array: Array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end is also what verifies the checksum
            raise ValueError("trailing data")
        return array


def _read_manifest(archive: zipfile.ZipFile, path: PathLike) -> Manifest:
    if "policy.pth" in archive.namelist():
        raise SdpgymError(
            f"{path} is a Stable-Baselines3 file, and opening one runs code. If you trust it, "
            "load it with Stable-Baselines3 and pass the model to sdpgym.evaluate."
        )
    limits.within(path, archive.getinfo(_MANIFEST).file_size, limits.BYTES, "bytes of manifest")
    header = parse_json(archive.read(_MANIFEST), path)
    check_version(header, FORMAT, VERSION, path)
    return pydantic.TypeAdapter(Manifest).validate_python(header)
