"""Running a job in a child process, so that a hang or a crash is only that job's failure.

Children are plain subprocesses, which a Dask worker may start too. They are kept for further
jobs, because importing torch takes seconds.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict

from sdpgym.errors import SdpgymError
from sdpgym.formats.documents import shaped
from sdpgym.sweeps.records import RECORD, Job, Record
from sdpgym.sweeps.running import machine

# One thread each, so that jobs do not crowd one another and sums are taken in one order.
_THREADS = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Children:
    """The child processes of one sweep or worker. Threads may share it."""

    def __init__(self) -> None:
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        self._all: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, job: Job, timeout: float) -> Record:
        """The job's record, whatever becomes of it."""
        child, late = self._take(), threading.Event()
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
            self._idle.put(child)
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

    def _take(self) -> subprocess.Popen[bytes]:
        with suppress(queue.Empty):
            while (child := self._idle.get_nowait()).poll() is not None:
                _end(child)
            return child
        with self._lock:
            if self._closed:
                raise SdpgymError("The sweep has ended.")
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
        """End them all."""
        with self._lock:
            self._closed = True
        for child in self._all:
            _end(child)


def _kill(child: subprocess.Popen[bytes]) -> None:
    """With any processes that it has started, which would hold its pipes open."""
    if child.returncode is None and hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
    child.kill()


def _end(child: subprocess.Popen[bytes]) -> None:
    _kill(child)
    child.wait()
    for pipe in filter(None, [child.stdin, child.stdout]):
        with suppress(OSError):
            pipe.close()


_ON_A_WORKER = Children()


def run_on_worker(job: Job, timeout: float) -> Record:
    """The task that a cluster is sent. The children end when the worker does."""
    return _ON_A_WORKER.run(job, timeout)
