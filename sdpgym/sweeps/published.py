"""The results that ship with sdpgym: references, and the published rows of each suite."""

import functools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import TypeAdapter

from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import check_version, read_json, shaped, write_json
from sdpgym.formats.files import PathLike
from sdpgym.sweeps import suites
from sdpgym.sweeps.records import Job, Record, as_stored, sound

FORMAT = "sdpgym-published"
VERSION = 1
FOLDER = Path(__file__).with_name("results")
_ENDING = ".json.gz"
_DIGITS = 8
_log = logging.getLogger("sdpgym")
_RECORDS = TypeAdapter(list[Record])


def published_path(suite: str) -> Path:
    """The file of a suite, which is named with its version."""
    return FOLDER / f"{suite}{_ENDING}"


def read_published(path: PathLike) -> list[Record]:
    """The records in a file of published results, marked as published."""
    stored = read_json(path)
    check_version(stored, FORMAT, VERSION, path)
    records = shaped(stored.get("runs"), _RECORDS, path, "runs")
    return [replace(sound(record, path), published=True) for record in records]


def write_published(path: PathLike, suite: str, records: Iterable[Record]) -> None:
    """Store a suite's finished runs, each with the command that makes it again."""
    runs = [{"command": r.job.command, **as_stored(_for_shipping(r))} for r in records]
    write_json(path, {"format": FORMAT, "version": VERSION, "suite": suite, "runs": runs}, None)


def _for_shipping(record: Record) -> Record:
    """The record without its curve and needless digits, and timed by the processor."""
    assert record.result
    assert record.processor_seconds is not None
    scores, controlled = (
        [float(f"{score:.{_DIGITS}g}") for score in own]
        for own in (record.scores, record.controlled)
    )
    result = replace(record.result, seconds=record.processor_seconds)
    job = replace(record.job, curve=False)
    return replace(record, job=job, result=result, scores=scores, controlled=controlled, curve=[])


@functools.cache
def _shipped() -> tuple[Record, ...]:
    return tuple(r for path in sorted(FOLDER.glob(f"*{_ENDING}")) for r in read_published(path))


def shipped_runs(suite: str) -> list[Record]:
    """The records in a suite's own file.

    Args:
        suite: Its name, which without a version means the latest.
    """
    name = suites.suite(suite).name
    if not (own := [record for record in _shipped() if record.job.suite == name]):
        names = ", ".join(dict.fromkeys(str(record.job.suite) for record in _shipped()))
        raise SdpgymError(f"{name} has no published results. These have: {names}.")
    return own


def published_records(suite: str) -> list[Record]:
    """All that ships for a suite, with any better reference that ships for one of its problems.

    Args:
        suite: Its name, which without a version means the latest.
    """
    own = shipped_runs(suite)
    if not any(record.job.ranked for record in own):
        raise SdpgymError(f"{own[0].job.suite} has published references, but no rows. Run it.")
    return with_published(own)


def without_published_references(jobs: Sequence[Job]) -> list[Job]:
    """The jobs, less those that would only solve again for a reference that ships.

    Such a job is kept if its scores are wanted for pairing, and none on its episodes ship.
    """
    served = {
        (record.job.fingerprint, record.job.episode_list)
        for record in _shipped()
        if record.proves_reference
    }
    kept = [job for job in jobs if job.ranked or (job.fingerprint, job.episode_list) not in served]
    titled = {r.job.title for r in _shipped() if r.job.title and r.proves_reference}
    for job in kept:
        if job.title in titled and not job.ranked:
            _log.warning(
                "%s has another fingerprint here than where it was published, so its reference is "
                "solved again and its published rows are left out.",
                job.title,
            )
    return kept


def with_published(records: Sequence[Record], suite: str | None = None) -> list[Record]:
    """Some records, and after each problem's those that ship for that very problem.

    A reference serves any run on a problem with its fingerprint. A published row joins the runs of
    its own suite, and gives way to the same agent's runs here.

    Args:
        records: What was run here.
        suite: The versioned name of a suite whose rows join too, whatever the runs' budgets.
    """
    problems: dict[str, list[Record]] = {}
    for record in records:
        problems.setdefault(record.job.fingerprint, []).append(record)
    return [r for own in problems.values() for r in [*own, *_joining(own, suite)]]


def _joining(own: Sequence[Record], suite: str | None) -> Iterable[Record]:
    """The shipped records that belong beside those of one problem."""
    ranked = [record.job for record in own if record.job.ranked]
    names = {suite, *(job.suite for job in ranked)}
    present = {(job.episode_list, job.agent) for job in ranked}
    for record in _shipped():
        job = record.job
        if job.fingerprint != own[0].job.fingerprint or any(record is other for other in own):
            continue
        if job.suite in names and (job.episode_list, job.agent) not in present:
            yield record
        elif record.proves_reference:
            yield replace(record, job=replace(job, ranked=False))
