"""Running jobs here or on a cluster, and keeping each record as it comes."""

import os
import uuid
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from pathlib import Path
from typing import Any

from sdpgym.agent.sources import edited, other_modules
from sdpgym.errors import NewerFormatError, SdpgymError
from sdpgym.sweeps.records import Job, Record, read_record, write_record
from sdpgym.sweeps.supervision import Children, run_on_worker

_MOST_WORKERS_UNASKED = 4  # dp may take 2 GB in each
_CONNECTING_SECONDS = 10


def sweep(
    jobs: Sequence[Job],
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None,
    notice: Callable[[str], None],
) -> list[Record]:
    """Run jobs, and return each one's record.

    Args:
        jobs: What to run.
        out: The folder that stores the records. A job that it holds as done is not run again,
            unless a module or file of the user's that it read has changed since.
        workers: How many local processes to use.
        scheduler: The address of a Dask scheduler, to use its workers instead.
        timeout: The seconds after which a job is given up.
        notice: Is called with each line of progress.
    """
    records = {job.key: found for job in jobs if out and (found := _done(job, out, notice))}
    if records:
        notice(f"{len(records)} of {len(jobs)} runs are already in {out}.")
    tasks = [(job, timeout or _default_timeout(job)) for job in jobs if job.key not in records]
    arriving = _on_cluster(tasks, scheduler) if scheduler and tasks else _here(tasks, workers)
    with closing(arriving):
        for record in arriving:
            if out:
                write_record(out, record)
            records[record.job.key] = record
            notice(f"[{len(records)}/{len(jobs)}] {_summary(record)}")
    return [records[job.key] for job in jobs]


def _done(job: Job, out: Path, notice: Callable[[str], None]) -> Record | None:
    if not job.path(out).exists():
        return None
    try:
        record = read_record(job.path(out))
    except NewerFormatError:
        raise
    except SdpgymError as error:
        notice(f"{error} Its run is repeated.")
        return None
    if record.status != "done" or record.job.exact < job.exact:
        return None
    if record.sources is None:  # version 1 of the format did not note them
        return None if job.runs_users_code else record
    if changed := edited(record.sources):
        notice(f"{changed[0].removeprefix('file:')} has changed, so {job.agent} is run again.")
        return None
    return record


def _from_this_code(record: Record) -> Record:
    """A worker's record, or a failure if the worker has another version of a user's module."""
    if not (stale := other_modules(record.sources or {})):
        return record
    message = f"The worker ran another version of the module {stale[0]}. Copy yours to it."
    return Record(record.job, "failed", message, machine=record.machine)


def _default_timeout(job: Job) -> float:
    """A job's default timeout. Beyond training, it may have to compile and play slow episodes."""
    return 600 + 10 * job.budget.seconds if job.budget.seconds else 3600


def _summary(record: Record) -> str:
    job = record.job
    title = f"{job.label}: {job.agent}" + f", seed {job.seed}" * bool(job.seed)
    if record.result:
        return f"{title}, trained for {record.result.seconds:.1f} s"
    return f"{title}: {record.status}. {record.message}"


def _here(tasks: list[tuple[Job, float]], workers: int | None) -> Generator[Record, None, None]:
    children = Children()
    threads = ThreadPoolExecutor(workers or min(os.cpu_count() or 1, _MOST_WORKERS_UNASKED))
    try:
        for future in as_completed([threads.submit(children.run, *task) for task in tasks]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        children.close()
        threads.shutdown()


def _on_cluster(tasks: list[tuple[Job, float]], address: str) -> Generator[Record, None, None]:
    """Yield each task's record from a Dask cluster, which reruns the tasks of a lost worker."""
    try:
        import distributed
    except ImportError:
        raise SdpgymError(
            "--scheduler needs Dask. Install sdpgym with its cluster extra."
        ) from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SdpgymError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        name = uuid.uuid4().hex
        jobs = {client.submit(run_on_worker, *task, name, pure=False): task[0] for task in tasks}
        for future in dask.as_completed(jobs, loop=client.loop):
            try:
                record = _from_this_code(future.result())
            except Exception as error:
                record = Record(jobs[future], "failed", f"{type(error).__name__}: {error}")
            yield record
