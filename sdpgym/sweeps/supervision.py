"""Running a job in a child process, so that a hang or a crash is only that job's failure.

Children are plain subprocesses, which a Dask worker may start too. They are kept for further
jobs, because importing torch takes seconds. But one that has run a user's code serves only that
agent and problem, within that sweep: it holds the modules as they were when it imported them.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict
from typing import TypeAlias

from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import shaped
from sdpgym.sweeps.records import RECORD, Job, Record
from sdpgym.sweeps.running import machine

# One thread each, so that jobs do not crowd one another and sums are taken in one order.
_THREADS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
_Process: TypeAlias = "subprocess.Popen[bytes]"
_Loaded: TypeAlias = tuple[str, ...]
"""A child's sweep, and then any problem and agent of a user's whose modules it holds."""


class Children:
    """The child processes of one sweep or worker. Threads may share it."""

    def __init__(self) -> None:
        self._idle: list[tuple[_Loaded, _Process]] = []
        self._all: list[_Process] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Job, timeout: float, sweep: str = "") -> Record:
        """The job's record, whatever becomes of it.

        Args:
            job: What to run.
            timeout: The seconds after which the child is killed.
            sweep: A name for the sweep, where these children outlive one.
        """
        agent = (job.agent, job.code) if job.code else ()
        problem = job.problem if ":" in job.problem else ""
        loaded = (sweep, problem, *agent) if job.runs_users_code else (sweep,)
        child, late = self._take(loaded), threading.Event()
        assert child.stdin and child.stdout  # noqa: PT018

        def give_up() -> None:
            late.set()
            _kill(child)

        timer, line = threading.Timer(min(timeout, threading.TIMEOUT_MAX), give_up), b""
        timer.start()
        with suppress(OSError, ValueError):  # a dead child's pipes
            child.stdin.write(json.dumps(asdict(job)).encode() + b"\n")
            child.stdin.flush()
            line = child.stdout.readline()
        timer.cancel()
        timer.join()
        if line.endswith(b"\n") and not late.is_set():
            with self._lock:
                self._idle.append((loaded, child))
            try:
                return shaped(json.loads(line), RECORD, "The run's result")
            except SdpgymError as error:
                return Record(job, "failed", str(error), machine=machine())
        _end(child)
        if late.is_set():
            message = f"Stopped after {timeout:g} s. To allow more, set --timeout."
            return Record(job, "timed out", message, machine=machine())
        return Record(
            job, "failed", f"Its process died with code {child.returncode}.", machine=machine()
        )

    def _take(self, wanted: _Loaded) -> _Process:
        """An idle child that holds no other code of the user's, or else a new one."""
        with self._lock:
            if self._closed:
                raise SdpgymError("The sweep has ended.")
            self._idle.sort(key=lambda idle: (idle[0] == wanted, _serves(idle[0], wanted)))
            if self._idle:
                loaded, child = self._idle.pop()
                if _serves(loaded, wanted) and child.poll() is None:
                    return child
                _end(child)  # so that there are never more children than workers
                self._all.remove(child)
            path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)  # noqa: PTH100
            self._all.append(
                subprocess.Popen(
                    [
                        sys.executable,
                        "-P",
                        *["-S"] * sys.flags.no_site,
                        "-m",
                        "sdpgym.sweeps.child",
                    ],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=os.environ | _THREADS | {"PYTHONPATH": path},
                    start_new_session=True,  # Ctrl-C must not pass for the end of its training
                )
            )
            return self._all[-1]

    def close(self) -> None:
        """Kill every child, and refuse further jobs."""
        with self._lock:
            self._closed = True
        for child in self._all:
            _end(child)


def _serves(loaded: _Loaded, wanted: _Loaded) -> bool:
    return wanted[: len(loaded)] == loaded


def _kill(child: _Process) -> None:
    """Kill a child, with any processes that it has started, which would hold its pipes open."""
    if child.returncode is None and hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()


def _end(child: _Process) -> None:
    _kill(child)
    child.wait()
    for pipe in filter(None, [child.stdin, child.stdout]):
        with suppress(OSError):
            pipe.close()


_ON_A_WORKER = Children()


def run_on_worker(job: Job, timeout: float, sweep: str) -> Record:
    """The task that a cluster is sent. The children end when the worker does."""
    return _ON_A_WORKER.run(job, timeout, sweep)
