"""JSON files: reading them within limits, checking their shape, and writing them."""

import gzip
import json
import re
import reprlib
from typing import Annotated, Any, TypeVar

import numpy as np
import pydantic
from pydantic import Field

from sdpgym.errors import NewerFormatError, SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.files import PathLike, decode, read_bytes, replacing

Shape = TypeVar("Shape")
Number = Annotated[
    float, Field(strict=True, allow_inf_nan=False, ge=-limits.LARGEST, le=limits.LARGEST)
]
Probability = Annotated[Number, Field(ge=0, le=1 + 1e-9)]
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}",'))
_OBJECTS = ("model_type", "dataclass_type", "dict_type")
_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")


def read_json(path: PathLike) -> Any:
    """The value in a JSON file, which may be gzipped."""
    return parse_json(read_bytes(path), path)


def parse_json(data: bytes, source: object) -> Any:
    """The value in some JSON. A key given twice is an error, not a silent override."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            seen: set[str] = set()
            key = next(key for key, _ in pairs if key in seen or seen.add(key))  # type: ignore[func-returns-value]
            raise SdpgymError(f"{source}: the key {key!r:.60} is given twice. Keep one.")
        return found

    with limits.within_memory(source):
        if not json.detect_encoding(data).startswith("utf-8"):
            data = decode(data, source).encode()
        _check_extent(data, source)
        text = decode(data, source)
        try:
            return json.loads(text, object_pairs_hook=unique)
        except SdpgymError:
            raise
        except json.JSONDecodeError as error:
            where = f"{source}, line {error.lineno}, column {error.colno}"
            raise SdpgymError(f"{where}: not valid JSON ({error.msg}).") from None
        except ValueError:
            raise SdpgymError(f"{source} holds a number of thousands of digits.") from None


def _check_extent(data: bytes, source: object) -> None:
    """Refuse JSON that is too large or too deep, before parsing it takes 30 times the room."""
    values = data.count(b",") + data.count(b"[") + data.count(b"{")
    limits.within(source, values, limits.JSON_VALUES, "JSON values")
    marks = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    marks = re.sub(rb'"[^"]*"', b"", marks.replace(b'""', b""))
    steps = np.frombuffer(marks.translate(_STEPS, b'",'), np.int8)
    depth = steps.cumsum(dtype=np.int32).max(initial=0)
    limits.within(source, depth, limits.NESTING, "levels of nesting")


def shaped(value: Any, shape: pydantic.TypeAdapter[Shape], source: object, at: str = "") -> Shape:
    """Validate parsed JSON, or raise an error that says where in the file it is wrong.

    Args:
        value: The parsed JSON.
        shape: The type that it must have.
        source: The file that the error names.
        at: Where in the file the value stands, if it is not the whole.
    """
    try:
        return shape.validate_python(value)
    except pydantic.ValidationError as error:
        fault = max(error.errors(include_url=False)[:20], key=lambda fault: len(fault["loc"]))
    steps = (f"[{part}]" if isinstance(part, int) else f".{part:.40}" for part in fault["loc"])
    where = (at + "".join(steps)).lstrip(".") or "the whole"
    if fault["type"] == "missing":
        raise SdpgymError(f"{source}: {where} is missing.")
    if fault["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
        raise SdpgymError(f"{source}: {where} is not part of the format. Is it misspelt?")
    rule = "input should be an object" if fault["type"].endswith(_OBJECTS) else fault["msg"]
    shown = reprlib.repr(fault["input"])
    raise SdpgymError(f"{source}: {where} cannot be {shown}: {rule[0].lower()}{rule[1:]}.")


def check_version(header: Any, name: str, version: int, source: object) -> None:
    """Refuse a file of ours that has another format, or a version from a later release."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise SdpgymError(f"{source} is not in the format {name}, or it is damaged.")
    if header.get("version") != version:
        raise NewerFormatError(
            f"{source} has format version {header.get('version')!r:.20}, and this sdpgym reads "
            f"version {version}. Upgrade sdpgym."
        )


def write_json(path: PathLike, value: object, indent: int | None = 1) -> None:
    """Store a value as JSON, gzipped if the name ends in .gz."""
    data = json.dumps(value, indent=indent, allow_nan=False).encode() + b"\n"
    with replacing(path) as file:
        file.write(gzip.compress(data, 6, mtime=0) if str(path).lower().endswith(".gz") else data)
